"""Block-diagonal matrices, for a problem with thousands of entries in small groups.

If the information and the constraints' Jacobian are both block diagonal, the quadratic model falls
apart into one small problem a block. So the solver's own functions serve, a block at a time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks:
    each: Float[Array, "blocks rows columns"]

    def __matmul__(self, vector: Array) -> Array:
        return (
            (self.each * vector.reshape(self.each.shape[0], 1, self.each.shape[2])).sum(2).ravel()
        )

    def __rmatmul__(self, vector: Array) -> Array:
        return (self.each * vector.reshape(*self.each.shape[:2], 1)).sum(1).ravel()

    def __sub__(self, other: "Blocks") -> "Blocks":
        return Blocks(self.each - other.each)


def zeros(rows: int, columns: int, dtype: np.dtype, blocks: int) -> PyTree[Array]:
    """A dense matrix if there are no `blocks`."""
    if not blocks:
        return jnp.zeros((rows, columns), dtype)
    return Blocks(jnp.zeros((blocks, rows // blocks, columns // blocks), dtype))


def _is_blocks(leaf: object) -> bool:
    return isinstance(leaf, Blocks)


def by_block(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Given any `Blocks`, the function gets each block in turn, with its share of every vector."""

    @functools.wraps(function)
    def each(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(args, _is_blocks)
        if not (count := next((len(a.each) for a in leaves if _is_blocks(a)), 0)):
            return function(*args, **kwargs)
        shares = [
            a.each if _is_blocks(a) else a.reshape(count, len(a) // count) if np.ndim(a) else None
            for a in leaves
        ]

        def one(own: list[Array | None]) -> Result:
            given = [
                whole if part is None else part for whole, part in zip(leaves, own, strict=True)
            ]
            return function(*jax.tree.unflatten(structure, given), **kwargs)

        return jax.tree.map(lambda a: Blocks(a) if a.ndim == 3 else a.ravel(), lax.map(one, shares))

    return each
