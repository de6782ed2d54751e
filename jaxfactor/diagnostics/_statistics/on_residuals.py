"""Tests on standardised residuals. Each gives its statistic, and whether it has none."""

import functools
import itertools

import numpy as np
from jax import export

from jaxfactor._core.algebra import diagonal
from jaxfactor._core.arrays import AnyArray, fori_loop, namespace
from jaxfactor._estimators.inversion import root_among
from jaxfactor.diagnostics._statistics import self_normalised
from jaxfactor.diagnostics._statistics.self_normalised import Block
from jaxfactor.diagnostics._statistics.weights import (
    centred,
    inverse_on_range,
    quadratic_form,
    sample_kurtosis,
    second_moments,
    whitening,
)

Statistic = tuple[AnyArray, AnyArray]


def normality(norms: AnyArray, *, n: int, form: str, one_sided: bool) -> Statistic:
    """The score test of eta = 0 (Fiorentini, Sentana and Calzolari, 2003, section 3.1)."""
    xp = namespace(norms)
    scores = n * (n + 2) / 4 - (n + 2) * norms / 2 + norms**2 / 4
    variance: AnyArray | np.floating | float
    if form == "hessian":
        cubic = ((norms / 3 - (n + 4) / 2) * norms + 4 + 2 * n) * norms
        variance = (n * (n + 2) * (n - 5) / 6 + cubic).sum()
    else:
        variance = scores @ scores if form == "outer-product" else n * (n + 2) / 2 * norms.shape[0]
    total = scores.sum()
    counts = (total > 0) | (not one_sided)
    return counts * total**2 / xp.where(variance > 0, variance, 1), counts & (variance <= 0)


def _whitened(residuals: AnyArray) -> Statistic:
    residuals = centred(residuals.reshape(residuals.shape[0], -1))
    white, singular = whitening(second_moments(residuals))
    return residuals @ white, singular


def mardia(residuals: AnyArray, *, skewness: bool, kurtosis: bool) -> Statistic:
    """The sum of those asked for of Mardia's (1970) two statistics.

    The residuals are centred and whitened again by their own moments. That makes the tests valid
    whatever was estimated (Fiorentini, Sentana and Calzolari, 2003, section 3).
    """
    z, singular = _whitened(residuals)
    length, n = residuals.shape

    def add(total: AnyArray, i: int) -> AnyArray:
        return total + (((z * z[:, i, None]).T @ z) ** 2).sum() / (6 * length)

    flat = length * n * (n + 2) / 8 * sample_kurtosis((z**2).sum(axis=1), n) ** 2
    if export.is_symbolic_dim(length):  # a kernel has no loop around a pass
        return functools.reduce(add, range(n * skewness), kurtosis * flat), singular
    return fori_loop(namespace(z), n * skewness, lambda i, a: add(a, i), kurtosis * flat), singular


def third_moments(residuals: AnyArray) -> Statistic:
    """Every third-order Hermite product. Under symmetry no estimate affects their sums."""
    z, collinear = _whitened(residuals)
    i, j, k = np.array(list(itertools.combinations_with_replacement(range(z.shape[1]), 3))).T
    values = z[:, i] * z[:, j] * z[:, k]
    for lone, paired in ((i, j == k), (j, i == k), (k, i == j)):
        values = values - z[:, lone] * paired[None]
    statistic, singular = self_normalised.statistic([Block(values)])
    return statistic, collinear | singular


def asymmetry(residuals: AnyArray, norms: AnyArray | None) -> Statistic:
    """The moments of the Gaussian score test for skewness, weighted by their own outer product.

    Without the model's squared `norms`, they are those of the residuals' sample covariance.
    """
    z, collinear = _whitened(residuals)
    n = z.shape[1]
    norms = (z**2).sum(axis=1) if norms is None else norms * (n / norms.mean())
    statistic, singular = self_normalised.statistic([Block(z * (norms - n - 2)[:, None])])
    return statistic, collinear | singular


def portmanteau(
    values: AnyArray, slopes: AnyArray | None, *, lags: int, free: np.ndarray, n_estimated: int
) -> Statistic:
    """The autocovariances of `ljung_box`, each lag weighted by its own outer products.

    The values' (T, N, p) `slopes` show where the `n_estimated` lags of the mean shrink them.
    """
    z = centred(values.reshape(values.shape[0], -1))
    if z.shape[0] <= lags:
        return 0 * z[0, 0], namespace(z).ones((), bool)
    if slopes is not None:
        slopes = slopes[:, :, free]
        flat = slopes.reshape(-1, slopes.shape[2])
        slopes = slopes @ root_among(flat.T @ flat, True)

    def block(lag: int) -> Block:
        each = self_normalised.products(z[lag:], z[:-lag])
        if slopes is None:
            return Block(each)
        effects = namespace(z).tensordot(z[:-lag], slopes[lag:], (0, 0)).swapaxes(0, 1)
        return Block(each, effects.reshape(each.shape[1], -1))

    return self_normalised.statistic(map(block, range(1, lags + 1)), n_estimated)


def ljung_box(values: AnyArray, *, lags: int) -> Statistic:
    z, singular = _whitened(values)
    length = values.shape[0]
    each = range(1, min(lags + 1, length))
    total = sum(((z[lag:].T @ z[:-lag]) ** 2).sum() / (length - lag) for lag in each)
    return total * ((length + 2) / length if z.shape[1] == 1 else 1) + 0 * z[0, 0], singular


def ljung_box_with_gaps(values: AnyArray, *, lags: int) -> Statistic:
    """Each sum of products has its own variance, since dates differ in their numbers of cells."""
    xp = namespace(values)
    seen = ~xp.isnan(values)
    z = xp.where(seen, values, 0)
    z, total = xp.where(seen, z - z.sum() / seen.sum(), 0), 0 * z[0]
    for lag in range(1, min(lags + 1, z.shape[0])):
        total = total + (z[lag:] @ z[:-lag]) ** 2 / (z[lag:] ** 2 @ z[:-lag] ** 2)
    return total, ~xp.isfinite(total)


def _regression(
    norms: AnyArray, regressors: AnyArray, derivatives: AnyArray | None, free: np.ndarray
) -> Statistic:
    """T R^2 of the squared norm on regressors that may skip the first dates.

    Given `passes.derivatives`, it leaves out what a Gauss-Newton step in the `free` parameters
    would explain. The mean's own regression is in that step, since the mean's effect on the
    variance resembles a sign bias.
    """
    xp = namespace(norms)
    length, count = regressors.shape
    if length <= count + 1:
        return xp.zeros((), norms.dtype), xp.ones((), bool)
    right = centred(regressors)
    left = centred(norms[-length:])
    score = left @ right / length
    variance = second_moments(right)
    spread = left @ left / length
    size = diagonal(variance)
    if derivatives is not None:
        used = derivatives[-length:][:, :, np.append(True, free)]
        own = centred(used[:, 0] - used[0, 0])  # so that a constant is exactly zero
        gram = second_moments(own) + spread * second_moments(used[:, 1])
        cross = right.T @ own[:, 1:] / length
        step = cross @ inverse_on_range(gram[1:, 1:])[0] if free.any() else cross
        score = score - step @ gram[1:, 0]
        variance = variance - step @ cross.T
    explained, singular = quadratic_form(score, variance, size)
    return length * explained / spread, singular


def arch_lm(
    norms: AnyArray, derivatives: AnyArray | None, *, lags: int, free: np.ndarray
) -> Statistic:
    count = max(norms.shape[0] - lags, 0)
    lagged = namespace(norms).stack([norms[i : i + count] for i in range(lags)], axis=1)
    return _regression(norms, lagged, derivatives, free)


def sign_bias(
    norms: AnyArray,
    residuals: AnyArray,
    derivatives: AnyArray | None,
    *,
    columns: np.ndarray,
    free: np.ndarray,
) -> Statistic:
    xp = namespace(norms)
    last = residuals[:-1]
    every = xp.column_stack([last < 0, xp.minimum(last, 0), xp.maximum(last, 0)])
    return _regression(norms, every[:, columns], derivatives, free)
