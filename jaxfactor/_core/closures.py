"""A copy of a user's function that keeps the outside values that it reads now.

The copy serves later traces of an old fit, and pickling. It decides nothing about compiled code.
Modules, classes, and the functions of other modules are shared with the original.
"""

import copy
import functools
import pickle
from collections.abc import Callable
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any, TypeVar, cast

import jax
import numpy as np

Value = TypeVar("Value")

LOOKUPS = {"globals", "eval", "exec"}  # through which any name may be read


@functools.lru_cache(maxsize=1024)
def names_in(code: CodeType) -> frozenset[str]:
    inner = (names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return frozenset(code.co_names).union(*inner)


class _Copier:
    def __init__(self, function: object) -> None:
        inner = getattr(function, "func", function)
        self._home = getattr(inner, "__module__", None)
        self._made: dict[int, tuple[object, Any]] = {}
        self.met_an_array = False

    def _noted(self, original: object, made: Value) -> Value:
        self._made[id(original)] = original, made
        return made

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if id(value) in self._made:
            return self._made[id(value)][1]
        if kind is np.ndarray or (kind.__module__.startswith("pandas") and hasattr(value, "iloc")):
            self.met_an_array = True
            return self._noted(value, value.copy())
        if kind is tuple:
            return tuple(map(self, value))
        if kind is list:
            self._noted(value, []).extend(map(self, value))
        elif kind is dict:
            self._noted(value, {}).update({key: self(item) for key, item in value.items()})
        elif kind is functools.partial:
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        elif kind is MethodType:
            return MethodType(self(value.__func__), self(value.__self__))
        elif kind is FunctionType and value.__module__ == self._home:
            self._function(value)
        elif kind in (SimpleNamespace, jax.custom_jvp) or kind.__module__ == self._home:
            with suppress(TypeError):  # it has no attributes of its own, or cannot be copied
                if (
                    not isinstance(value, type)
                    and vars(value)
                    and (made := copy.copy(value)) is not value
                ):
                    vars(self._noted(value, made)).update(self(dict(vars(value))))
        return self._made.get(id(value), (value, value))[1]

    def _function(self, function: FunctionType) -> None:
        code = function.__code__
        home = function.__globals__
        if (names := names_in(code)) & LOOKUPS:
            return
        cells = tuple(CellType() for _ in function.__closure__ or ())
        scope: dict[str, object] = {
            name: home[name] for name in ("__name__", "__package__") if name in home
        }
        made = self._noted(function, FunctionType(code, scope, function.__name__, None, cells))
        scope.update({name: self(home[name]) for name in names if name in home})
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a name that is not yet assigned
                cell.cell_contents = self(original.cell_contents)
        made.__defaults__, made.__kwdefaults__ = self(
            (function.__defaults__, function.__kwdefaults__)
        )
        made.__module__ = function.__module__  # so that a copy of the copy reaches as far
        vars(made).update(self(vars(function)))


def snapshot(function: Value) -> Value:
    return cast(Value, _Copier(function)(function))


def with_new_arrays(function: Value) -> Value:
    """A `snapshot` if the function reads an array, and otherwise the function itself.

    JAX may hold a conversion of the old array, to another precision or of earlier values.
    """
    copier = _Copier(function)
    copied = copier(function)
    return cast(Value, copied) if copier.met_an_array else function


def _rebuilt(packed: bytes) -> object:
    constructor, arguments = pickle.loads(packed)
    return constructor(*arguments)


def by_value(constructor: Callable[..., object], *arguments: object) -> tuple[Any, ...]:
    """What `__reduce__` returns for an object whose arguments may be lambdas."""
    import cloudpickle

    return _rebuilt, (cloudpickle.dumps((constructor, arguments)),)
