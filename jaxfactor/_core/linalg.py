"""Inverses of small matrices in plain arithmetic.

A LAPACK call inside a scan costs more than the elimination itself at these sizes, and it keeps the
loop from compiling as one kernel.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

SMALL = 6


def eliminate(matrix: Float[Array, "n n"], *, swap: bool = False) -> tuple[Array, Array]:
    """The inverse and the pivots, by Gauss-Jordan elimination.

    Without `swap` this is stable for a matrix that is positive definite up to a scaling of its
    rows, and the pivots are then all positive. With it, they multiply to plus or minus the
    determinant.
    """
    n = matrix.shape[0]
    work = jnp.concatenate([matrix, np.eye(n, dtype=matrix.dtype)], axis=1)
    pivots = []
    for j in range(n):
        if swap:
            rows = list(work)
            for i in range(j + 1, n):
                larger = jnp.abs(rows[i][j]) > jnp.abs(rows[j][j])
                rows[j], rows[i] = (
                    jnp.where(larger, rows[i], rows[j]),
                    jnp.where(larger, rows[j], rows[i]),
                )
            work = jnp.stack(rows)
        pivots.append(work[j, j])
        row = work[j : j + 1] / work[j, j]
        work = jnp.where(np.arange(n)[:, None] == j, row, work - work[:, j : j + 1] * row)
    return work[:, n:], jnp.stack(pivots)


def inverse_and_log_det(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """For a symmetric matrix. The log determinant is not finite unless it is positive definite."""
    if matrix.shape[0] <= SMALL:
        inverse, pivots = eliminate(matrix)
        return inverse, jnp.log(pivots).sum()
    root = jnp.linalg.cholesky(matrix)
    inverse = cho_solve((root, True), jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverse, 2 * jnp.log(jnp.diagonal(root)).sum()
