"""The base of the library's immutable classes."""

import equinox as eqx


class Module(eqx.Module):
    """Equinox makes each bound method a pytree, at a hundred times the cost. None need be one."""

    __getattribute__ = object.__getattribute__
