"""Inverses and roots of symmetric matrices.

Small ones take plain arithmetic. A LAPACK call inside a scan costs more than the elimination itself
at those sizes, and it keeps the loop from compiling as one kernel.

Larger ones go to LAPACK one matrix at a time, and their derivatives are matrix products. A batched
call waits for helpers in JAX's thread pool, and the process hangs if every thread makes one.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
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


@sequential_vmap
def _by_lapack(matrix: Array) -> tuple[Array, Array]:
    root = jnp.linalg.cholesky(matrix)
    return root, solve_triangular(root, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


@jax.custom_jvp
def _large_roots(matrix: Array) -> tuple[Array, Array]:
    return _by_lapack(matrix)


@_large_roots.defjvp
def _large_roots_jvp(primals: Any, tangents: Any) -> Any:
    root, inverse = _large_roots(*primals)
    weights = (np.tri(len(root)) - np.eye(len(root)) / 2).astype(root.dtype)
    half = weights * (inverse @ (tangents[0] + tangents[0].T) @ inverse.T) / 2
    return (root, inverse), (root @ half, -half @ inverse)


@jax.custom_jvp
def _large_inverse(matrix: Array) -> tuple[Array, Array]:
    root, inverse = _by_lapack(matrix)
    return inverse.T @ inverse, 2 * jnp.log(jnp.diagonal(root)).sum()


@_large_inverse.defjvp
def _large_inverse_jvp(primals: Any, tangents: Any) -> Any:
    (inverse, log_det), change = _large_inverse(*primals), tangents[0]
    return (inverse, log_det), (-inverse @ change @ inverse, (inverse * change).sum())


def inverse_and_log_det(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The log determinant is not finite unless the matrix is positive definite."""
    if matrix.shape[0] > SMALL:
        return _large_inverse(matrix)
    inverse, pivots = eliminate(matrix)
    return inverse, jnp.log(pivots).sum()


def root_and_inverse(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Cholesky's lower root, and its inverse."""
    if (n := matrix.shape[0]) > SMALL:
        return _large_roots(matrix)
    work, rows = jnp.concatenate([matrix, np.eye(n, dtype=matrix.dtype)], axis=1), []
    for j in range(n):
        rows.append(jnp.where(np.arange(2 * n) < j, 0, work[j]) / jnp.sqrt(work[j, j]))
        work = work - jnp.outer(rows[-1][:n], rows[-1])
    both = jnp.stack(rows)
    return both[:, :n].T, both[:, n:]
