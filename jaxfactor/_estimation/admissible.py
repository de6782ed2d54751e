"""What a sample must be for any model to be estimated on it."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxfactor._estimation.algebra import finite, inverse_root, negligible

NUMBERS_A_PARAMETER = 3
CONSTANT = 1e-14  # a column's range, over its highest value
COLLINEAR = 1e-12  # eigenvalue of the correlations


def fewest_rows(n_free: int, n_series: int) -> int:
    return max(-(-NUMBERS_A_PARAMETER * n_free // n_series), NUMBERS_A_PARAMETER)


def is_admissible(y: Array, x: Array | None, nonnegative: Sequence[int], initial: int) -> Array:
    """Whether `fit` would take these values. The first `initial` rows only start the lags."""
    lowest, highest = y.min(axis=0), y.max(axis=0)
    varies = highest - lowest > max(CONSTANT, 4 * jnp.finfo(y.dtype).eps) * jnp.abs(highest)
    sound = jnp.isfinite(y).all() & varies.all() & _independent(y - y.mean(axis=0))
    if x is None:
        return sound
    sound &= jnp.isfinite(x).all() & (x != 0).any(axis=0).all() & _independent(x)
    return sound & (x[initial:, list(nonnegative)] >= 0).all() if nonnegative else sound


def _independent(columns: Array) -> Array | bool:
    length, count = columns.shape
    if count == 1:
        return True
    unit = columns / jnp.abs(columns).max(axis=0)
    unit = unit / jnp.linalg.norm(unit, axis=0)
    cosines, least = finite(unit.T @ unit), negligible(COLLINEAR, columns)
    if not 2 < count < length:  # with more columns than rows, some always are collinear
        return (jnp.abs(jnp.triu(cosines, 1)) <= 1 - least).all()
    return inverse_root(cosines)[1][0] >= least
