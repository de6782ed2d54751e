"""The eigenvalues of a small symmetric matrix in plain arithmetic, by Jacobi's rotations.

Each round turns disjoint pairs of rows, and then moves the rows as players move in a tournament
(Brent and Luk, 1985). Every round is therefore the same arithmetic, and the graph holds just one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_SWEEPS = 30  # about seven are enough

_Pair = tuple[Array, Array]


def _diagonal(matrix: Array) -> Array:
    return jnp.stack([matrix[i, i] for i in range(len(matrix))])


def _rotated(rows: Array, cosine: Array, sine: Array) -> Array:
    """Rotate row i of the upper half with row i of the lower, and move to the next pairing."""
    upper, lower = jnp.split(rows, 2)
    top = cosine[:, None] * upper - sine[:, None] * lower
    bottom = sine[:, None] * upper + cosine[:, None] * lower
    if len(top) == 1:
        return jnp.concatenate([top, bottom])
    return jnp.concatenate([top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]])


def _round(_: int, pair: _Pair) -> _Pair:
    matrix, vectors = pair
    half = len(matrix) // 2
    upper, lower = jnp.split(_diagonal(matrix), 2)
    between = _diagonal(matrix[:half, half:])
    ratio = (lower - upper) / (2 * jnp.where(between == 0, 1, between))
    tangent = jnp.where(ratio < 0, -1, 1) / (jnp.abs(ratio) + jnp.sqrt(1 + ratio * ratio))
    tangent = jnp.where(between == 0, 0, tangent)
    cosine = 1 / jnp.sqrt(1 + tangent * tangent)
    sine = tangent * cosine
    matrix = _rotated(_rotated(matrix, cosine, sine).T, cosine, sine)
    mirrored = jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)
    return mirrored, _rotated(vectors, cosine, sine)


def eigh(symmetric: Array) -> _Pair:
    """Rising eigenvalues, and their vectors as columns. A matrix that is not finite gives NaN."""
    n = len(symmetric)
    even_size = n + n % 2
    off_diagonal = ~np.eye(even_size, dtype=bool)
    tolerance = jnp.finfo(symmetric.dtype).eps * jnp.abs(symmetric).max()

    def unsettled(state: tuple[Array, _Pair]) -> Array:
        sweeps, (matrix, _) = state
        largest = jnp.abs(jnp.where(off_diagonal, matrix, 0)).max()
        return (largest > tolerance) & (sweeps < _MOST_SWEEPS)

    def sweep(state: tuple[Array, _Pair]) -> tuple[Array, _Pair]:
        """Each row meets every other, and ends where it began."""
        sweeps, pair = state
        return sweeps + 1, lax.fori_loop(0, even_size - 1, _round, pair)

    first = jnp.pad(symmetric, (0, n % 2)), jnp.eye(even_size, dtype=symmetric.dtype)
    _, (matrix, vectors) = lax.while_loop(unsettled, sweep, (jnp.int32(0), first))
    values = _diagonal(matrix)[:n]

    # The compiler has no sort, so the values are ranked and then multiplied by a permutation.
    ties_before = (values[None] == values[:, None]) & np.tri(n, k=-1, dtype=bool)
    ranks = ((values[None] < values[:, None]) | ties_before).sum(axis=1)
    permutation = (ranks[:, None] == np.arange(n)[None]).astype(values.dtype)
    permutation = jnp.where(jnp.isfinite(tolerance), permutation, jnp.nan)
    return values @ permutation, vectors[:n, :n].T @ permutation
