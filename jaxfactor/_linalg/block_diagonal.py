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
    """A block-diagonal matrix, stored as its blocks. They all have one shape."""

    each: Float[Array, "blocks rows columns"]

    def __matmul__(self, vector: Array) -> Array:
        count, _, columns = self.each.shape
        return (self.each * vector.reshape(count, 1, columns)).sum(2).ravel()

    def __rmatmul__(self, vector: Array) -> Array:
        count, rows, _ = self.each.shape
        return (self.each * vector.reshape(count, rows, 1)).sum(1).ravel()

    def __sub__(self, other: "Blocks") -> "Blocks":
        return Blocks(self.each - other.each)


def zeros(rows: int, columns: int, dtype: np.dtype, blocks: int) -> PyTree[Array]:
    """A matrix of zeros in this many `blocks`, or a dense one if that is 0."""
    if not blocks:
        return jnp.zeros((rows, columns), dtype)
    return Blocks(jnp.zeros((blocks, rows // blocks, columns // blocks), dtype))


def _is_blocks(leaf: object) -> bool:
    return isinstance(leaf, Blocks)


def _split(leaf: Blocks | Array, count: int) -> Array | None:
    """The leaf with the blocks on a first axis. None for a scalar, which all blocks share."""
    if isinstance(leaf, Blocks):
        return leaf.each
    if np.ndim(leaf) == 0:
        return None
    return leaf.reshape(count, len(leaf) // count)


def _joined(stacked: Array) -> Blocks | Array:
    """The blocks' matrices as `Blocks`, or their vectors end to end."""
    return Blocks(stacked) if stacked.ndim == 3 else stacked.ravel()


def by_block(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Let a function of dense matrices take `Blocks` too.

    It is then called on each block in turn, with that block's part of every vector.
    """

    @functools.wraps(function)
    def wrapped(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(args, _is_blocks)
        count = next((len(leaf.each) for leaf in leaves if _is_blocks(leaf)), 0)
        if not count:
            return function(*args, **kwargs)

        def on_one_block(parts: list[Array | None]) -> Result:
            block_leaves = [
                leaf if part is None else part for leaf, part in zip(leaves, parts, strict=True)
            ]
            return function(*jax.tree.unflatten(structure, block_leaves), **kwargs)

        stacked = lax.map(on_one_block, [_split(leaf, count) for leaf in leaves])
        return jax.tree.map(_joined, stacked)

    return wrapped
