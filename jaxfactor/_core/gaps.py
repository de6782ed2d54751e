"""Samples with missing cells, in the form that the likelihood takes. It runs in NumPy or in JAX.

A masked NaN still spoils a gradient, so no NaN goes further than `without_nan`. Each gap gets a
stand-in, which only `presample` and the starting values see.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._core.covariance import Covariance
from jaxfactor._core.sample import AnyValues, Sample
from jaxfactor._linalg.definite import root_and_inverse

# At this distance from the mean, three points also match the normal's mean absolute value.
_RADIUS = (np.pi / 2) ** 0.5


def longest_gap(seen: np.ndarray) -> int:
    """One more than the longest run of gaps after a series' first observation, or 0 for no gap."""
    if seen.all():
        return 0
    dates = np.arange(len(seen))[:, None]
    last_seen = np.maximum.accumulate(np.where(seen, dates, -1), axis=0)
    return 1 + int(np.where(last_seen < 0, 0, dates - last_seen).max())


def _stand_ins(y: AnyArray, seen: AnyArray) -> AnyArray:
    """Values for the gaps that keep each series' mean and variance.

    The gaps are taken in pairs. One of a pair gets the mean plus the standard deviation, and the
    other the mean minus it.
    """
    xp = namespace(y)
    length, n_series = y.shape[-2:]
    count = xp.maximum(seen.sum(axis=-2, keepdims=True), 1).astype(y.dtype)
    mean = y.sum(axis=-2, keepdims=True) / count
    variance = (xp.where(seen, y - mean, 0) ** 2).sum(axis=-2, keepdims=True) / count
    gap_number = xp.cumsum(~seen, axis=-2) - 1
    pair_signs = np.random.default_rng(0).choice([-1, 1], (length // 2 + 1, n_series))
    pair_signs = pair_signs[(None,) * (y.ndim - 2)]
    sign_of_pair = xp.take_along_axis(xp.asarray(pair_signs), gap_number // 2, axis=-2)
    signs = sign_of_pair * (1 - 2 * (gap_number % 2))
    return mean + xp.sqrt(variance) * signs.astype(y.dtype)


def without_nan(y: AnyArray, x: AnyArray | None, real: bool = True) -> Sample:
    """Fill the gaps of (..., T, N) samples, and note which cells were observed.

    Unless y may be any `real` number, a series' gaps are filled with its first observation.
    """
    xp = namespace(y, x)
    mask = ~xp.isnan(y)
    y = xp.where(mask, y, 0)
    first = xp.take_along_axis(y, mask.argmax(axis=-2, keepdims=True), axis=-2)
    filling = _stand_ins(y, mask) if real else first
    return Sample(xp.where(mask, y, filling), x, mask.astype(y.dtype))


def with_nan(sample: Sample) -> AnyValues:
    """The observations as they were given, with NaN in the gaps."""
    if sample.seen is None:
        return sample.y
    return namespace(sample).where(sample.mask, sample.y, np.nan)


def expected_update(
    update: Callable[[Array], PyTree],
    y: Float[Array, " N"],
    seen: Bool[Array, " N"],
    mean: Array,
    cov: Covariance,
) -> PyTree:
    """The mean of `update(y)` over the missing cells, given the others.

    It is a sum over points with their conditional mean and covariance, so it is exact for an update
    that is quadratic in y. Whole numbers and flags take their values at the conditional mean.
    """
    n = len(y)
    n_missing = jnp.maximum((~seen).sum(), 1).astype(y.dtype)
    if n == 1:
        centre = jnp.where(seen, y, mean)
        root = jnp.sqrt(cov.variances())[None]
    else:
        surprise, remaining_cov = cov.given(y - mean, seen)
        centre = jnp.where(seen, y, mean + surprise)
        both_missing = jnp.outer(~seen, ~seen)
        padded_cov = jnp.where(both_missing, remaining_cov.dense(), np.eye(n, dtype=y.dtype))
        root, _ = root_and_inverse(padded_cov)
    moves = jnp.where(seen[None], 0, root.T) * (_RADIUS * jnp.sqrt(n_missing)).astype(y.dtype)
    points = jnp.concatenate([centre[None] + moves, centre[None] - moves])
    states_around = jax.vmap(update)(points)

    def averaged(middle: Array, around: Array) -> Array:
        if not jnp.issubdtype(middle.dtype, jnp.inexact):
            return middle
        total_change = (around - middle[None]).sum(axis=0)
        return middle + total_change / (np.pi * n_missing).astype(middle.dtype)

    return jax.tree.map(averaged, update(centre), states_around)
