"""The precision of matrix products, and thresholds that allow for rounding error."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxfactor._arrays import AnyArray

Result = TypeVar("Result")


def full_precision(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, with the matrix products that it traces in full precision.

    On a GPU a product of float32 matrices would by default keep only three digits of each entry.
    The library's `jit` applies this. A derivative's rule needs it too, since JAX may trace that
    after the call has returned.
    """

    @functools.wraps(function)
    def precise(*args: object) -> Result:
        types = (getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(args))
        # Float64 needs no setting, and under a new one JAX would trace all that it has again.
        if jax.config.jax_enable_x64 and not any(dtype == np.float32 for dtype in types):
            return function(*args)
        with jax.default_matmul_precision("highest"):
            return function(*args)

    return precise


def above_rounding(least: float, like: AnyArray, multiple: int = 16) -> float:
    """A threshold meant for float64, raised to `multiple` rounding errors in the type of `like`."""
    return max(least, multiple * float(np.finfo(like.dtype).eps))


def negligible(value: float, like: AnyArray) -> float:
    """`above_rounding`, with the margin for a result that has gathered many rounding errors."""
    return above_rounding(value, like, multiple=100)


def singular(matrices: AnyArray) -> float:
    """The size up to which an eigenvalue of a matrix with a unit diagonal is rounding error."""
    return negligible(1e-11, matrices)
