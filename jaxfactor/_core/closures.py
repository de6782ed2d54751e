"""A user's functions as values: compared by what they compute with, and open to pickling.

Python compares functions by identity, so a model built again would compile again, and one whose
global constant has changed would not. A `Frozen` function carries its own copy of each number and
array that it reads. Anything else, such as a list or an object, counts by its identity.
"""

import dis
import functools
import hashlib
import pickle
from collections.abc import Callable, Hashable
from types import CellType, CodeType, FunctionType
from typing import Any

import jax
import numpy as np

_DEEPEST = 8
_PLAIN = bool, int, float, complex, str, bytes, type(None), np.generic
_WRITES = {"STORE_GLOBAL", "DELETE_GLOBAL", "STORE_DEREF", "DELETE_DEREF"}
_LOOKUPS = {"globals", "eval", "exec"}  # through which any name may be read


class _Identity:
    """It holds the object, so that no other can take its address."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._value is self._value


@functools.lru_cache(maxsize=1024)
def _read(code: CodeType) -> tuple[Hashable, frozenset[str], frozenset[str]]:
    """What the code does wherever it was written, the globals that it reads, and what it sets."""
    steps = list(dis.get_instructions(code))
    reads = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    writes, constants = {step.argval for step in steps if step.opname in _WRITES}, []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            key, more_reads, more_writes = _read(constant)
            reads, writes = reads | more_reads, writes | more_writes
        constants.append(key if isinstance(constant, CodeType) else repr(constant))
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    key = (
        code.co_code,
        code.co_exceptiontable,
        code.co_flags & 0x2F,
        counts,
        names,
        tuple(constants),
    )
    return key, frozenset(reads), frozenset(writes - set(code.co_cellvars))


def _copy(value: Any, home: dict[str, Any], path: tuple[Any, ...]) -> tuple[Any, Hashable]:
    """A value that cannot change, and its key. Functions of other modules are taken as they are."""
    if isinstance(value, _PLAIN):
        return value, f"{type(value)} {value!r}"
    if isinstance(value, Frozen):
        return value, value
    concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    if (concrete or type(value) is np.ndarray) and getattr(value.dtype, "kind", "O") in "biufc":
        array = np.array(value)
        digest = hashlib.blake2b(array.tobytes()).digest()
        weak = getattr(value, "weak_type", None)
        return value if concrete else array, (weak, array.dtype.str, array.shape, digest)
    if type(value) is tuple:
        pairs = [_copy(item, home, path) for item in value]
        return tuple(item for item, _ in pairs), tuple(key for _, key in pairs)
    if type(value) is functools.partial:
        parts = value.func, value.args, tuple(value.keywords.items())
        (function, arguments, keywords), key = _copy(parts, home, path)
        return functools.partial(function, *arguments, **dict(keywords)), (functools.partial, key)
    if isinstance(value, FunctionType) and value not in path and len(path) < _DEEPEST:
        made_here = value.__globals__ is home or not path
        if made_here and (copied := _copy_function(value, (*path, value))):
            return copied
    return value, _Identity(value)


def _copy_function(function: FunctionType, path: tuple[Any, ...]) -> tuple[Any, Hashable] | None:
    code, home = function.__code__, function.__globals__
    key, reads, writes = _read(code)
    if writes or reads & _LOOKUPS or vars(function):
        return None
    try:
        cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    except ValueError:  # a name that is not yet assigned
        return None
    names = tuple((name, home[name]) for name in sorted(reads) if name in home)
    parts = names, cells, function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
    (names, cells, defaults, keywords), values = _copy(parts, home, path)
    scope = {name: home[name] for name in ("__name__", "__package__") if name in home} | dict(names)
    copy = FunctionType(code, scope, function.__name__, defaults, tuple(map(CellType, cells)))
    copy.__kwdefaults__ = dict(keywords) or None
    return copy, (key, values)


class Frozen:
    """A function as it stands now."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._key = _copy(function, {}, ())
        self._hash = hash(self._key)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key == other._key

    def __reduce__(self) -> Any:
        return by_value(Frozen, self._function)


def frozen(function: Any) -> Any:
    return function if function is None or isinstance(function, Frozen) else Frozen(function)


def _rebuilt(packed: bytes) -> Any:
    constructor, arguments = pickle.loads(packed)
    return constructor(*arguments)


def by_value(constructor: Callable[..., Any], *arguments: Any) -> Any:
    """What `__reduce__` returns for an object whose arguments may be lambdas."""
    import cloudpickle

    return _rebuilt, (cloudpickle.dumps((constructor, arguments)),)
