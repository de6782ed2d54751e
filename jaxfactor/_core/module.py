"""The base of the library's immutable classes."""

from typing import TypeVar

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module with plain bound methods."""

    # Equinox makes each bound method a pytree, at a hundred times the cost. None here need be one.
    __getattribute__ = object.__getattribute__


AnyModule = TypeVar("AnyModule", bound=Module)


def hashable(module: AnyModule) -> AnyModule:
    """Return the module if it can be hashed, since compiled code is cached under its hash."""
    try:
        hash(module)
    except TypeError as error:
        raise TypeError(
            f"the fields of {type(module).__name__} must be hashable, so hold a tuple in place of "
            f"a list or an array ({error})"
        ) from None
    return module
