"""Calling a function that the user hands to a test, and looking inside it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from jaxfactor._compiler.jaxprs import inner_jaxpr, interpret
from jaxfactor._core.filter import USUAL_MISTAKES, explained

_STEP_FUNCTIONS = ("sign", "floor", "ceil", "round")


def call_user_function(
    function: Callable[..., PyTree], signature: str, p: dict[str, Any], *others: PyTree
) -> list[Any]:
    """The arrays that the function returns, as floats. A failure is explained."""
    if not callable(function):
        raise TypeError(f"expected a function of {signature}, got {function!r}")
    _check_indices(function, signature, (p, *others))
    try:
        parts = [jnp.asarray(part) for part in jax.tree.leaves(function(p, *others))]
    except USUAL_MISTAKES as error:
        cause = explained(error, p)
        raise ValueError(f"the function of {signature} failed with {cause}") from error
    if not parts:
        raise ValueError(f"the function of {signature} returned nothing")
    if any(part.dtype == bool for part in parts):
        raise ValueError(
            f"the function of {signature} returned True or False; return numbers that are zero "
            "under the null, as in a - b for a == b"
        )
    return [part.astype(float) for part in parts]


def _check_indices(function: Callable[..., PyTree], signature: str, arguments: PyTree) -> None:
    """Catch an index that is out of bounds, by trying the function on NumPy arrays.

    NumPy raises, whereas JAX clamps the index and would test the wrong entry.
    """
    plain = jax.tree.map(
        lambda a: np.ones(a.shape, a.dtype) if hasattr(a, "dtype") else a, arguments
    )
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: function(*plain))
    except IndexError as error:
        if "out of bounds" in str(error):
            raise ValueError(
                f"in the function of {signature}, {error}. Arrays count from 0, so the parameter "
                "named alpha[1] is p['alpha'][0]"
            ) from None
    except (*USUAL_MISTAKES, ArithmeticError):
        # The user's function may object to made-up NumPy values. If it also fails on
        # the real ones, the call that follows names the cause.
        return


def has_jumps(function: Callable[[Any, Any], Any], moving: PyTree, still: PyTree) -> bool:
    """Whether an indicator of the `moving` arrays enters as a number. Autodiff cannot see those."""
    jumps = []

    def apply(eqn: core.JaxprEqn, moves: list[bool]) -> list[bool]:
        inner = inner_jaxpr(eqn)
        if inner is not None:
            return interpret(inner, moves, apply, lambda *_: False)
        name = eqn.primitive.name
        if name == "convert_element_type":
            before = getattr(eqn.invars[0].aval, "dtype", None)
            after = getattr(eqn.outvars[0].aval, "dtype", None)
            jumps.append(moves[0] and before == np.dtype(bool) and after != np.dtype(bool))
        elif name == "select_n":
            jumps.append(moves[0] and not any(moves[1:]))
        elif name in _STEP_FUNCTIONS:
            jumps.append(moves[0])
        return [any(moves)] * len(eqn.outvars)

    flags = [True] * len(jax.tree.leaves(moving)) + [False] * len(jax.tree.leaves(still))
    interpret(jax.make_jaxpr(function)(moving, still), flags, apply, lambda *_: False)
    return any(jumps)
