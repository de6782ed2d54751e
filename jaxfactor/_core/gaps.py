"""Samples with missing cells, in the form that the likelihood takes. It runs in NumPy or in JAX.

A masked NaN still spoils a gradient, so no NaN goes further than `without_nan`. Each gap gets a
stand-in, which only `presample` and the starting values see. The mask of the cells that were
observed rides in the last N columns of x.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.covariance import Covariance
from jaxfactor._core.linalg import root_and_inverse

_RADIUS = (np.pi / 2) ** 0.5  # at which three points have the normal's mean absolute value too


def longest_gap(seen: np.ndarray) -> int:
    """One more than the longest run of gaps after a series' first observation, or 0 for no gap."""
    if seen.all():
        return 0
    dates = np.arange(len(seen))[:, None]
    latest = np.maximum.accumulate(np.where(seen, dates, -1), axis=0)
    return 1 + int(np.where(latest < 0, 0, dates - latest).max())


def _stand_ins(y: AnyArray, seen: AnyArray) -> AnyArray:
    """Each series' mean, plus and minus its standard deviation in pairs, which keeps both."""
    xp = namespace(y)
    length, n_series = y.shape[-2:]
    count = xp.maximum(seen.sum(axis=-2, keepdims=True), 1).astype(y.dtype)
    mean = y.sum(axis=-2, keepdims=True) / count
    variance = (xp.where(seen, y - mean, 0) ** 2).sum(axis=-2, keepdims=True) / count
    rank = xp.cumsum(~seen, axis=-2) - 1
    first = np.random.default_rng(0).choice([-1, 1], (length // 2 + 1, n_series))
    first = first[(None,) * (y.ndim - 2)]
    signs = xp.take_along_axis(xp.asarray(first), rank // 2, axis=-2) * (1 - 2 * (rank % 2))
    return mean + xp.sqrt(variance) * signs.astype(y.dtype)


def without_nan(y: AnyArray, x: AnyArray | None, real: bool = True) -> tuple[AnyArray, AnyArray]:
    """Of (..., T, N) samples. Unless y may be any `real` number, a first value stands for gaps."""
    xp = namespace(y, x)
    seen = ~xp.isnan(y)
    y = xp.where(seen, y, 0)
    first = xp.take_along_axis(y, seen.argmax(axis=-2, keepdims=True), axis=-2)
    return xp.where(seen, y, _stand_ins(y, seen) if real else first), joined(x, seen, y.dtype)


def joined(x: AnyArray | None, seen: AnyArray, dtype: np.dtype | type = float) -> AnyArray:
    mask = seen.astype(dtype)
    return mask if x is None else namespace(x, seen).concatenate([x, mask], axis=-1)


def parted(x: AnyArray, n_series: int) -> tuple[AnyArray | None, AnyArray]:
    """The regressors, and the mask."""
    return x[..., :-n_series] if x.shape[-1] > n_series else None, x[..., -n_series:] > 0


def expected(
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
    count = jnp.maximum((~seen).sum(), 1).astype(y.dtype)
    if n == 1:
        centre = jnp.where(seen, y, mean)
        root = jnp.sqrt(cov.variances())[None]
    else:
        surprise, left = cov.given(y - mean, seen)
        centre = jnp.where(seen, y, mean + surprise)
        both = jnp.outer(~seen, ~seen)
        root = root_and_inverse(jnp.where(both, left.dense(), np.eye(n, dtype=y.dtype)))[0]
    moves = jnp.where(seen[None], 0, root.T) * (_RADIUS * jnp.sqrt(count)).astype(y.dtype)
    reached = jax.vmap(update)(jnp.concatenate([centre[None] + moves, centre[None] - moves]))

    def averaged(middle: Array, around: Array) -> Array:
        if not jnp.issubdtype(middle.dtype, jnp.inexact):
            return middle
        return middle + (around - middle[None]).sum(axis=0) / (np.pi * count).astype(middle.dtype)

    return jax.tree.map(averaged, update(centre), reached)
