"""Rotations of the factors or shocks: for starting values, and for their normalisation."""

import jax
import numpy as np

from jaxfactor._arrays import AnyArray, fori_loop, namespace, possibly
from jaxfactor._core.params import Theta
from jaxfactor._core.specification import Samples
from jaxfactor._linalg.eigen import eigh
from jaxfactor._linalg.lapack import factorised
from jaxfactor._linalg.stacks import identity, solve
from jaxfactor.models._least_squares import lagged

_MEMORY = 0.9  # the decay of the weights in `by_volatility`
_DOUBLINGS = 9  # a date 2^9 back has a weight of 4e-24


def seeded(count: int, k: int) -> np.ndarray:
    """Random (count, k, k) rotations, the same at every call."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(count, k, k)))[0]


def toward_fixed(loadings: AnyArray, samples: Samples, name: str = "loadings") -> AnyArray:
    """Rotate (B, C, N, k) loadings to be small at fixed zeros, and to have the other values' signs.

    Columns go in order of their number of zeros (Rubio-Ramirez, Waggoner and Zha, 2010). What the
    zeros leave open stays as near as it can to the rotation given.
    """
    fixed = samples.fixed[name][None, None]
    if not fixed.any():
        return loadings
    xp = namespace(loadings)
    k = loadings.shape[-1]
    precision = np.finfo(loadings.dtype)
    values = xp.where(fixed, samples.given[name][:, None], 0)
    zeros = fixed & (values == 0)
    order = xp.argsort(-zeros.sum(axis=2, keepdims=True), stable=True)
    unit = loadings / xp.maximum(xp.linalg.norm(loadings, axis=-1, keepdims=True), precision.tiny)
    pull = max(1e-6, 1e5 * float(precision.eps))  # toward the rotation given

    def with_column(i: int, rotation: AnyArray) -> AnyArray:
        column = order[..., i, None] == np.arange(k)[None, None, None]
        rows = unit * (zeros & column).any(axis=-1, keepdims=True)
        cost = rows.mT @ rows + 1e3 * rotation @ rotation.mT - pull * (column & column.mT)
        _, vectors = eigh(cost)
        return xp.where(column, vectors[..., :1], rotation)

    if possibly(zeros):
        rotation = fori_loop(xp, k, with_column, xp.zeros_like(loadings[..., :k, :]))
        loadings = xp.where(zeros.any(axis=(2, 3), keepdims=True), loadings @ rotation, loadings)
    return xp.where((loadings * values).sum(axis=2, keepdims=True) < 0, -loadings, loadings)


def by_volatility(z: AnyArray) -> AnyArray:
    """Rotations of (B, T, k) white series that separate their volatilities, the liveliest first.

    They diagonalise the covariance of the cross-products with the recent squared norm.
    """
    norms = namespace(z).minimum((z**2).sum(axis=2), 10 * z.shape[2])
    recent = lagged(norms - norms.mean(axis=1, keepdims=True), 1)
    for lag in (2**i for i in range(_DOUBLINGS) if 2**i < z.shape[1]):
        recent = recent + _MEMORY**lag * lagged(recent, lag)
    _, vectors = eigh(z.mT @ (z * recent[..., None]))
    return vectors[..., ::-1]


def by_independence(z: AnyArray, first: AnyArray) -> AnyArray:
    """Rotate (..., T, k) white series from `first` to be least normal (Hyvarinen, 1999)."""
    xp = namespace(z)

    def improved(_: int, rotation: AnyArray) -> AnyArray:
        damped = xp.tanh(rotation.mT @ z.mT)
        slopes = (1 - damped**2).mean(axis=-1)[..., None, :]
        left, _, right = factorised("svd", (damped @ z).mT / z.shape[-2] - rotation * slopes)
        return left @ right

    return fori_loop(xp, 50, improved, first)


def canonical(loadings: AnyArray, cov: AnyArray, columns: AnyArray) -> AnyArray:
    """The rotation of the (B, k) masked columns that makes C' cov^-1 C diagonal and decreasing."""
    xp = namespace(loadings)
    eye = identity(loadings)
    if not possibly(columns.sum(axis=1) > 1):
        return eye
    # The other columns get negative eigenvalues, which come last and in the columns' order.
    last = np.diag(-1 - np.arange(columns.shape[1])).astype(cov.dtype)[None]
    among = columns[:, None] & columns[..., None]
    _, rising = eigh(xp.where(among, loadings.mT @ solve(cov, loadings), last))
    vectors = rising[..., ::-1]
    rank = xp.argsort(xp.argsort(~columns, stable=True))
    return xp.where(among, xp.take_along_axis(vectors, rank[:, None], axis=2), eye)


def assignment(weights: AnyArray) -> AnyArray:
    """For (B, N, N) weights, the column for each row that gives the largest total."""
    xp = namespace(weights)
    costs = xp.where(xp.isfinite(weights), -weights, 0)
    if xp is np:
        from scipy.optimize import linear_sum_assignment

        return np.array([linear_sum_assignment(cost)[1] for cost in costs])
    from optax.assignment import hungarian_algorithm

    rows, columns = jax.vmap(hungarian_algorithm)(jax.lax.stop_gradient(costs))
    return xp.take_along_axis(columns, xp.argsort(rows), axis=1)


def flips(loadings: AnyArray, criterion: AnyArray, fixed: np.ndarray) -> AnyArray:
    """-1 for the columns whose (B, k) criterion is negative, unless a fixed value would move."""
    pinned = (fixed[None] & (loadings != 0)).any(axis=1)
    return namespace(loadings).where((criterion < 0) & ~pinned, -1.0, 1.0)


def reordered(theta: Theta, rank: AnyArray, axes: dict[str, int]) -> Theta:
    """Put the named parameters in each sample's order along their axes, the batch being axis 0."""
    moved = {}
    for name, axis in axes.items():
        if name in theta:
            values = theta[name].swapaxes(axis, 1)
            places = rank[:, : values.shape[1]]
            moved[name] = values[np.arange(len(rank))[:, None], places].swapaxes(1, axis)
    return theta | moved


def rotations_left(fixed: np.ndarray) -> int:
    """How many rotations of these columns the fixed loadings leave open."""
    # A column with j fixed loadings uses up j of the rotations that involve it.
    counts = np.sort(fixed.sum(axis=0))
    return int(np.maximum(np.arange(fixed.shape[1]) - counts, 0).sum())
