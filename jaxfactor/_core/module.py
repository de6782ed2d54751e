"""The base of the library's immutable classes."""

from typing import TypeVar

import equinox as eqx


class Module(eqx.Module):
    """Equinox makes each bound method a pytree, at a hundred times the cost. None need be one."""

    __getattribute__ = object.__getattribute__


Own = TypeVar("Own", bound=Module)


def hashable(module: Own) -> Own:
    """Compiled code is kept under a model's hash."""
    try:
        hash(module)
    except TypeError as error:
        raise TypeError(
            f"the fields of {type(module).__name__} must be hashable, so hold a tuple in place of "
            f"a list or an array ({error})"
        ) from None
    return module
