"""Diagonals and submatrices of one matrix by masks, which a kernel can run, and not by indexing."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfactor._linalg.block_diagonal import by_block


def identity(size: int) -> Bool[Array, "p p"]:
    rows = lax.broadcasted_iota(np.int32, (size, size), 0)
    columns = lax.broadcasted_iota(np.int32, (size, size), 1)
    return rows == columns


@by_block
def diagonal(matrix: Float[Array, "p p"]) -> Float[Array, " p"]:
    return jnp.where(identity(len(matrix)), matrix, 0).sum(axis=1)


@by_block
def plus_diagonal(matrix: Float[Array, "p p"], values: Float[Array, "..."]) -> Float[Array, "p p"]:
    return jnp.where(identity(len(matrix)), matrix + jnp.reshape(values, (-1, 1)), matrix)


def among(mask: Bool[Array, " p"], matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The matrix in the rows and columns of `mask`, and the identity elsewhere."""
    return jnp.where(mask[:, None] & mask[None], matrix, identity(len(mask)))
