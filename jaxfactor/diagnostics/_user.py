"""Calling a function that the user hands to a test, and looking inside it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxfactor._derivatives.jaxprs import inner_jaxpr, interpret

_STEPS = ("sign", "floor", "ceil", "round")


def called(function: Any, signature: str, p: dict[str, Any], *others: Any) -> list[Any]:
    """The arrays that the function returns, as floats. A failure is explained."""
    if not callable(function):
        raise TypeError(f"expected a function of {signature}, got {function!r}")
    try:
        parts = [jnp.asarray(part) for part in jax.tree.leaves(function(p, *others))]
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        if isinstance(error, jax.errors.JAXTypeError):
            cause += " (use jax.numpy, and jnp.where in place of if)"
        elif isinstance(error, KeyError):
            cause += f" (the parameters are {list(p)})"
        raise ValueError(f"the function of {signature} failed with {cause}") from error
    if not parts:
        raise ValueError(f"the function of {signature} returned nothing")
    if any(part.dtype == bool for part in parts):
        raise ValueError(
            f"the function of {signature} returned True or False; return numbers that are zero "
            "under the null, as in a - b for a == b"
        )
    return [part.astype(float) for part in parts]


def has_jumps(function: Callable[[Any, Any], Any], moving: Any, still: Any) -> bool:
    """Whether an indicator of the `moving` arrays enters as a number. Autodiff cannot see those."""
    jumps = []

    def apply(eqn: Any, moves: list[bool]) -> list[bool]:
        if (inner := inner_jaxpr(eqn)) is not None:
            return interpret(inner, moves, apply, lambda *_: False)
        name = eqn.primitive.name
        if name == "convert_element_type":
            jumps.append(moves[0] and eqn.invars[0].aval.dtype == bool != eqn.outvars[0].aval.dtype)
        elif name == "select_n":
            jumps.append(moves[0] and not any(moves[1:]))
        elif name in _STEPS:
            jumps.append(moves[0])
        return [any(moves)] * len(eqn.outvars)

    flags = [True] * len(jax.tree.leaves(moving)) + [False] * len(jax.tree.leaves(still))
    interpret(jax.make_jaxpr(function)(moving, still), flags, apply, lambda *_: False)
    return any(jumps)
