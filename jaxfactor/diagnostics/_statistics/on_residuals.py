"""Tests on standardised residuals. Each returns its statistic, and whether that is undefined."""

import itertools

import numpy as np
from jax import export

from jaxfactor._arrays import AnyArray, fori_loop, namespace
from jaxfactor._linalg.semidefinite import root_among
from jaxfactor._linalg.stacks import diagonal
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
    elif form == "outer-product":
        variance = scores @ scores
    else:
        variance = n * (n + 2) / 2 * norms.shape[0]
    total = scores.sum()
    is_evidence = (total > 0) | (not one_sided)
    statistic = is_evidence * total**2 / xp.where(variance > 0, variance, 1)
    return statistic, is_evidence & (variance <= 0)


def _whitened(residuals: AnyArray) -> Statistic:
    """The values with zero sample mean and unit sample covariance, and whether that is singular."""
    residuals = centred(residuals.reshape(residuals.shape[0], -1))
    white, singular = whitening(second_moments(residuals))
    return residuals @ white, singular


def mardia(residuals: AnyArray, *, skewness: bool, kurtosis: bool) -> Statistic:
    """Mardia's (1970) statistic for skewness, that for kurtosis, or their sum.

    The residuals are centred and whitened again by their own moments. That makes the tests valid
    whatever was estimated (Fiorentini, Sentana and Calzolari, 2003, section 3).
    """
    z, singular = _whitened(residuals)
    length, n = residuals.shape

    def add_skewness(i: int, total: AnyArray) -> AnyArray:
        """Add the squares of the third moments whose first index is `i`."""
        return total + (((z * z[:, i, None]).T @ z) ** 2).sum() / (6 * length)

    of_kurtosis = length * n * (n + 2) / 8 * sample_kurtosis((z**2).sum(axis=1), n) ** 2
    total = kurtosis * of_kurtosis
    n_terms = n if skewness else 0
    if export.is_symbolic_dim(length):  # a kernel has no loop around a pass
        for i in range(n_terms):
            total = add_skewness(i, total)
        return total, singular
    return fori_loop(namespace(z), n_terms, add_skewness, total), singular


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

    `slopes` are the (T, N, p) derivatives of the values. They show in which directions estimating
    `n_estimated` lags of the mean has shrunk the autocovariances.
    """
    z = centred(values.reshape(values.shape[0], -1))
    if z.shape[0] <= lags:
        return 0 * z[0, 0], namespace(z).ones((), bool)
    if slopes is not None:
        slopes = slopes[:, :, free]
        flat = slopes.reshape(-1, slopes.shape[2])
        slopes = slopes @ root_among(flat.T @ flat, True)

    def block(lag: int) -> Block:
        products = self_normalised.products(z[lag:], z[:-lag])
        if slopes is None:
            return Block(products)
        effects = namespace(z).tensordot(z[:-lag], slopes[lag:], (0, 0)).swapaxes(0, 1)
        return Block(products, effects.reshape(products.shape[1], -1))

    return self_normalised.statistic(map(block, range(1, lags + 1)), n_estimated)


def ljung_box(values: AnyArray, *, lags: int) -> Statistic:
    z, singular = _whitened(values)
    length = values.shape[0]
    usable_lags = range(1, min(lags + 1, length))
    total = sum(((z[lag:].T @ z[:-lag]) ** 2).sum() / (length - lag) for lag in usable_lags)
    correction = (length + 2) / length if z.shape[1] == 1 else 1
    return total * correction + 0 * z[0, 0], singular  # an array, even with no usable lag


def ljung_box_with_gaps(values: AnyArray, *, lags: int) -> Statistic:
    """Each sum of products has its own variance, since dates differ in their numbers of cells."""
    xp = namespace(values)
    observed = ~xp.isnan(values)
    z = xp.where(observed, values, 0)
    total = 0 * z[0]
    z = xp.where(observed, z - z.sum() / observed.sum(), 0)
    for lag in range(1, min(lags + 1, z.shape[0])):
        total = total + (z[lag:] @ z[:-lag]) ** 2 / (z[lag:] ** 2 @ z[:-lag] ** 2)
    return total, ~xp.isfinite(total)


def _regression(
    norms: AnyArray, regressors: AnyArray, derivatives: AnyArray | None, free: np.ndarray
) -> Statistic:
    """T R^2 of the squared norm on regressors that may skip the first dates.

    Given `sample_passes.derivatives`, it leaves out what a Gauss-Newton step in the `free`
    parameters would explain. The mean's own regression is in that step, since the mean's effect on
    the variance resembles a sign bias.
    """
    xp = namespace(norms)
    length, n_regressors = regressors.shape
    if length <= n_regressors + 1:
        return xp.zeros((), norms.dtype), xp.ones((), bool)
    regressors = centred(regressors)
    response = centred(norms[-length:])
    score = response @ regressors / length
    variance = second_moments(regressors)
    response_variance = response @ response / length
    size = diagonal(variance)
    if derivatives is not None:
        used = derivatives[-length:][:, :, np.append(True, free)]
        of_norm = centred(used[:, 0] - used[0, 0])  # so that a constant is exactly zero
        gram = second_moments(of_norm) + response_variance * second_moments(used[:, 1])
        cross = regressors.T @ of_norm[:, 1:] / length
        step = cross @ inverse_on_range(gram[1:, 1:])[0] if free.any() else cross
        score = score - step @ gram[1:, 0]
        variance = variance - step @ cross.T
    explained, singular = quadratic_form(score, variance, size)
    return length * explained / response_variance, singular


def arch_lm(
    norms: AnyArray, derivatives: AnyArray | None, *, lags: int, free: np.ndarray
) -> Statistic:
    n_rows = max(norms.shape[0] - lags, 0)
    lagged = namespace(norms).stack([norms[i : i + n_rows] for i in range(lags)], axis=1)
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
    previous = residuals[:-1]
    regressors = xp.column_stack([previous < 0, xp.minimum(previous, 0), xp.maximum(previous, 0)])
    return _regression(norms, regressors[:, columns], derivatives, free)
