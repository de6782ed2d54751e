"""Copy a user's function together with the present values of the variables that it reads.

The copy is used to trace an old fit again, and for pickling. It plays no part in deciding whether
compiled code can be reused. Modules, classes, and the functions of other modules are not copied.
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

DYNAMIC_LOOKUPS = {"globals", "eval", "exec"}  # code that calls one may read any name


@functools.lru_cache(maxsize=1024)
def names_in(code: CodeType) -> frozenset[str]:
    """The global and attribute names in this code, and in the functions nested in it."""
    inner = (names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return frozenset(code.co_names).union(*inner)


class _Copier:
    """A deep copy that also follows a function's closure, defaults and globals."""

    def __init__(self, function: object) -> None:
        unwrapped = getattr(function, "func", function)  # of a `functools.partial`
        self._home_module = getattr(unwrapped, "__module__", None)
        # By the original's id. The original is kept too, so that no other object takes that id.
        self._copies: dict[int, tuple[object, Any]] = {}
        self.met_an_array = False

    def _remember(self, original: object, duplicate: Value) -> Value:
        """Call this before filling the duplicate, since its contents may refer back to it."""
        self._copies[id(original)] = original, duplicate
        return duplicate

    def copy(self, value: Any) -> Any:
        if id(value) in self._copies:
            _, duplicate = self._copies[id(value)]
            return duplicate
        kind = type(value)
        if kind is np.ndarray or (kind.__module__.startswith("pandas") and hasattr(value, "iloc")):
            self.met_an_array = True
            return self._remember(value, value.copy())
        if kind is tuple:
            return tuple(map(self.copy, value))
        if kind is list:
            duplicate = self._remember(value, [])
            duplicate.extend(map(self.copy, value))
            return duplicate
        if kind is dict:
            duplicate = self._remember(value, {})
            duplicate.update({key: self.copy(item) for key, item in value.items()})
            return duplicate
        if kind is functools.partial:
            return functools.partial(
                self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords)
            )
        if kind is MethodType:
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if kind is FunctionType and value.__module__ == self._home_module:
            return self._copy_function(value)
        if kind in (SimpleNamespace, jax.custom_jvp) or kind.__module__ == self._home_module:
            return self._copy_instance(value)
        return value

    def _copy_instance(self, instance: object) -> object:
        duplicate = instance
        with suppress(TypeError):  # it has no attributes of its own, or cannot be copied
            if not isinstance(instance, type) and vars(instance):
                duplicate = copy.copy(instance)
            if duplicate is not instance:
                self._remember(instance, duplicate)
                vars(duplicate).update(self.copy(dict(vars(instance))))
        return duplicate

    def _copy_function(self, function: FunctionType) -> FunctionType:
        code = function.__code__
        names = names_in(code)
        if names & DYNAMIC_LOOKUPS:
            return function
        old_globals = function.__globals__
        new_globals: dict[str, object] = {
            name: old_globals[name] for name in ("__name__", "__package__") if name in old_globals
        }
        old_cells = function.__closure__ or ()
        new_cells = tuple(CellType() for _ in old_cells)
        duplicate = FunctionType(code, new_globals, function.__name__, closure=new_cells)
        self._remember(function, duplicate)

        new_globals.update(
            {name: self.copy(old_globals[name]) for name in names if name in old_globals}
        )
        for new_cell, old_cell in zip(new_cells, old_cells, strict=True):
            with suppress(ValueError):  # a name that is not yet assigned
                new_cell.cell_contents = self.copy(old_cell.cell_contents)
        duplicate.__defaults__ = self.copy(function.__defaults__)
        duplicate.__kwdefaults__ = self.copy(function.__kwdefaults__)
        duplicate.__module__ = function.__module__  # so that a copy of the copy reaches as far
        vars(duplicate).update(self.copy(vars(function)))
        return duplicate


def snapshot(function: Value) -> Value:
    """A copy of the function that later changes to the variables it reads do not affect."""
    return cast(Value, _Copier(function).copy(function))


def with_new_arrays(function: Value) -> Value:
    """A `snapshot` if the function reads an array, and otherwise the function itself.

    JAX may hold a conversion of the old array, to another precision or of earlier values.
    """
    copier = _Copier(function)
    copied = copier.copy(function)
    return cast(Value, copied) if copier.met_an_array else function


def _rebuilt(packed: bytes) -> object:
    """Undo `by_value`. Pickles refer to this function by name."""
    constructor, arguments = pickle.loads(packed)
    return constructor(*arguments)


def by_value(constructor: Callable[..., object], *arguments: object) -> tuple[Any, ...]:
    """What `__reduce__` returns for an object whose arguments may be lambdas."""
    import cloudpickle

    return _rebuilt, (cloudpickle.dumps((constructor, arguments)),)
