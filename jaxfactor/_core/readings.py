"""Telling that a function cannot trace differently than before, which spares tracing it again.

That is known only if all that it can reach is plain data, other such functions, and the numerical
libraries. Anything else, such as an object, a class or another module, may hide a change.
"""

import dis
import functools
import hashlib
import sys
from collections.abc import Hashable
from types import CodeType, FunctionType, ModuleType

import jax
import numpy as np

from jaxfactor._compiler.fingerprints import Identity
from jaxfactor._core.closures import LOOKUPS, names_in

_PLAIN = bool, int, float, complex, str, type(None)
_LIBRARIES = {"jax", "jaxfactor", "math", "numpy", "scipy"}


class _Opaque(Exception):
    pass


@functools.lru_cache(maxsize=1024)
def _imports(code: CodeType) -> bool:
    inner = (_imports(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return any(inner) or any(own.opname == "IMPORT_NAME" for own in dis.get_instructions(code))


def _is_of_a_library(value: object) -> bool:
    """One of its modules or their members, and not what it has made of a user's function."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    home = getattr(value, "__module__", None)
    name = getattr(value, "__name__", None)
    if not (isinstance(home, str) and isinstance(name, str)):
        return False
    return home.partition(".")[0] in _LIBRARIES and vars(sys.modules[home]).get(name) is value


def _reading(value: object, within: tuple[int, ...]) -> Hashable:
    if type(value) in _PLAIN:
        return repr(value)
    if isinstance(value, jax.core.Tracer) or id(value) in within:
        raise _Opaque
    if isinstance(value, jax.Array):  # which cannot change
        return Identity(value)
    if (type(value) is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufc":
        digest = hashlib.blake2b(value.tobytes()).digest()
        return type(value).__name__, value.dtype.str, value.shape, digest
    within = (*within, id(value))
    if type(value) is tuple or type(value) is list:
        return type(value), *(_reading(item, within) for item in value)
    if type(value) is dict:
        return dict, *(_reading(item, within) for item in value.items())
    if _is_of_a_library(value):
        return id(value)
    if type(value) is not FunctionType:
        raise _Opaque
    if (names := names_in(code := value.__code__)) & LOOKUPS or _imports(code):
        raise _Opaque
    try:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:  # a name that is not yet assigned
        raise _Opaque from None
    outside = {name: value.__globals__[name] for name in names if name in value.__globals__}
    parts = cells, outside, value.__defaults__, value.__kwdefaults__, vars(value)
    return code, _reading(parts, within)


def reading(functions: tuple[object, ...]) -> Hashable | None:
    """Equal for as long as all that the functions can read is, or None if that cannot be told."""
    try:
        return _reading(functions, ())
    except _Opaque:
        return None
