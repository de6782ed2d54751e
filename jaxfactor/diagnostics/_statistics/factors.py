"""Tests of a static factor model, and their rivals (Fiorentini and Sentana, 2009, sections 2-3).

`factors` is what `sample_passes.static_factors` gives: a row a series, with its mean, its specific
variance and then its loadings. `earlier` holds the rows before the sample.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from jaxfactor._arrays import AnyArray, finite, namespace
from jaxfactor._estimators.semiparametric import radial_moments
from jaxfactor._estimators.smoothing import damping_factors
from jaxfactor._linalg.semidefinite import inverse_root
from jaxfactor._linalg.stacks import diagonal
from jaxfactor.diagnostics._statistics import self_normalised
from jaxfactor.diagnostics._statistics.products import Lags, Moments
from jaxfactor.diagnostics._statistics.weights import (
    centred,
    sample_kurtosis,
    second_moments,
    whitening,
)

_HIGHEST_RANK = 0.975  # the normal's quantile at which `_damping` caps the squared norms


class Signals(NamedTuple):
    """The filtered factors.

    A specific factor is divided by its variance, so that it does not vanish in a Heywood case.
    """

    values: AnyArray  # (signal, date)
    weights: AnyArray  # on the residuals
    cov: AnyArray
    squared_norms: AnyArray
    singular: AnyArray


def filtered(factors: AnyArray, y: AnyArray, chosen: np.ndarray) -> Signals:
    """The `chosen` signals, which are numbered through the common factors and then the series."""
    xp = namespace(factors)
    loadings = factors[:, 2:]
    residuals = (y - factors[:, 0]).T
    white, singular = whitening(loadings @ loadings.T + xp.diag(factors[:, 1]))
    half = xp.vstack([loadings.T @ white, white])[chosen]
    weights = half @ white.T
    norms = ((white.T @ residuals) ** 2).sum(axis=0)
    return Signals(
        values=weights @ residuals,
        weights=weights,
        cov=half @ half.T,
        squared_norms=norms,
        singular=singular,
    )


def specific_powers(moments: Moments, n_common: int) -> np.ndarray:
    """For each moment: 0 for the common factors, 1 for a specific one's level, 2 for its square."""
    features = moments.features
    signal = np.concatenate([features.levels, features.first])[moments.current]
    is_square = moments.current >= len(features.levels)
    return np.where(signal >= n_common, 1 + is_square, 0)


def _sharing(powers: np.ndarray, variances: AnyArray) -> AnyArray:
    """The chain rule for one coefficient on all the specific factors."""
    identity = np.eye(len(powers), dtype=variances.dtype)
    shared = [
        variances**power @ identity[powers == power] for power in np.unique(powers[powers > 0])
    ]
    return namespace(variances).vstack([identity[powers == 0], *shared])


def _stacked(by_part: list[tuple[AnyArray, AnyArray]]) -> tuple[AnyArray, AnyArray]:
    """The parts' statistics as one array, and whether each is singular as another."""
    xp = namespace(by_part)
    statistics, singular = zip(*by_part, strict=True)
    return xp.stack(statistics), xp.stack(singular)


def dynamics(
    factors: AnyArray,
    y: AnyArray,
    earlier: AnyArray,
    damping: AnyArray | None,
    weights: AnyArray | None,
    *,
    chosen: np.ndarray,
    moments: Moments,
    parts: tuple[np.ndarray, ...],
    lags: Lags,
    robust: str,
    bandwidth: float | None,
    shared: bool,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Each part's statistic and whether it is singular; and the fitted kurtosis over the sample's.

    `parts` mask the moments to test together. A density other than the normal has its `damping` of
    each date and its `weights` M_ll, M_ss and kappa, or else the `bandwidth` to estimate them.
    """
    xp = namespace(factors)
    features = moments.features
    n = len(factors)
    signals = filtered(factors, y, chosen)
    kurtosis_ratio = xp.zeros((), y.dtype)
    cov = signals.cov
    norms = signals.squared_norms
    undamped = features.values(signals.values, cov)
    if bandwidth is not None:
        damping = damping_factors(norms[None], n, bandwidth)[0]
        weights = radial_moments(damping[None], norms[None], n)[:, 0]
    earlier_signals = signals.weights @ (earlier - factors[:, 0]).T
    past = features.with_presample(earlier_signals, cov, undamped)

    combine = None
    if shared:
        series = chosen - (factors.shape[1] - 2)  # negative for a common factor
        powers = specific_powers(moments, int((series < 0).sum()))
        combine = _sharing(powers, factors[series[series >= 0], 1])

    current = undamped
    if robust in ("iid", "arch"):
        # Two independent terms of mean zero, whatever the density and the estimates' limits.
        current = centred(features.values(signals.values, cov, damping).T).T
        absent = xp.isnan(earlier).any(axis=1)[: past.shape[1] - len(y)]
        past -= undamped.mean(axis=1)[:, None] * xp.append(~absent, np.ones(len(y), bool))[None]
    if robust == "arch":
        terms = lags.terms(past, len(y))
        statistics, singular = _stacked(
            [moments.subset(part).self_normalised(current, terms, combine) for part in parts]
        )
        return statistics, singular | signals.singular, kurtosis_ratio

    if robust == "iid":
        current_cov = second_moments(current.T)
        past_cov = second_moments(centred(undamped.T))
    elif weights is None:
        current_cov = past_cov = features.robust_cov(robust, cov, undamped, norms, n)
    else:
        m_ll = weights[0]
        m_ss = weights[1]
        kappa = weights[2]
        current = features.values(signals.values, cov, damping)
        if bandwidth is not None:
            # SSP's one step leaves these means away from 0, and under skewness they stay so.
            current = current - current.mean(axis=1, keepdims=True)
        current_cov = features.spherical_cov(cov, m_ll, m_ss)
        past_cov = features.spherical_cov(cov, scale=kappa + 1)
        if len(features.first):
            sampled = features.robust_cov("full", cov, undamped, norms, n)
            past_cov = xp.where(xp.isinf(kappa), sampled, past_cov)
            kurtosis_ratio = (kappa + 1) / (sample_kurtosis(norms, n) + 1)
    past_cov = lags.cov(past_cov)

    lazy_sums = lags.scaled_sums(current, past)
    sums = list(lazy_sums) if len(parts) > 1 else lazy_sums  # every part reads them all
    statistics, singular = _stacked(
        [
            moments.subset(part).weighted_squares(sums, current_cov, past_cov, combine)
            for part in parts
        ]
    )
    return statistics, singular | signals.singular, kurtosis_ratio


def arch(
    factors: AnyArray, y: AnyArray, *, chosen: np.ndarray, form: str
) -> tuple[AnyArray, AnyArray]:
    """The t ratio of Sentana and Fiorentini (1997, section 4.2), and whether it is singular."""
    signals = filtered(factors, y, chosen)
    squares = signals.values[0] ** 2 - signals.cov[0, 0]
    now = squares[1:]
    before = squares[:-1]
    variance = (now**2).mean() * (before @ before) if form == "hessian" else now**2 @ before**2
    return now @ before / variance**0.5, signals.singular | (variance == 0)


def misfit(factors: AnyArray, y: AnyArray, loglik: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The likelihood ratio against an unrestricted covariance, divided by the number of dates.

    Also whether the sample covariance is singular.
    """
    xp = namespace(y)
    white, singular = whitening(second_moments(y - factors[:, 0]))
    unrestricted = xp.log(diagonal(white)).sum() - y.shape[1] * (1 + float(np.log(2 * np.pi))) / 2
    return xp.maximum(2 * (unrestricted - loglik / len(y)), 0), singular


def unexplained_covariances(
    factors: AnyArray, y: AnyArray, *, free: np.ndarray, df: int
) -> tuple[AnyArray, AnyArray]:
    """Browne's (1984) test of the `df` directions of the covariance that no parameter moves.

    `free` masks the specific variances and the loadings, as they lie in `factors`. A moving
    variance of any factor lies in the other directions, so these are martingale differences.
    """
    xp = namespace(factors)
    loadings = factors[:, 2:]
    white, singular = whitening(loadings @ loadings.T + xp.diag(factors[:, 1]))
    rows, columns = np.triu_indices(len(factors))
    # Each parameter moves the whitened covariance by a symmetric product of two vectors.
    series, column = np.nonzero(free)
    first = white[series]
    is_variance = (column == 0)[:, None]
    second = xp.where(is_variance, first, (loadings.T @ white)[np.maximum(column - 1, 0)])
    moved = first[:, rows] * second[:, columns] + first[:, columns] * second[:, rows]
    moved = finite(moved / xp.linalg.norm(moved, axis=1, keepdims=True))
    _, _, directions = inverse_root(moved.T @ moved)
    unmoved = directions[:, :df]
    z = (y - factors[:, 0]) @ white
    gaps = z[:, rows] * z[:, columns] - (rows == columns).astype(z.dtype)[None]
    statistic, singular_weight = self_normalised.statistic([self_normalised.Block(gaps @ unmoved)])
    return statistic, singular | singular_weight


def rival(
    y: AnyArray, earlier: AnyArray, *, moments: Moments, lags: Lags, form: str, robust: str
) -> tuple[AnyArray, AnyArray]:
    """Hosking's test or the VECH test, and whether it is singular. Only the data matter."""
    residuals = centred(y)
    features = moments.features
    n = y.shape[1]
    white, collinear = whitening(second_moments(residuals))
    if form == "full":
        weights = white.T
    elif form == "portfolio":
        weights = np.ones((1, n), y.dtype)
    else:
        weights = np.eye(n, dtype=y.dtype)
    signals = weights @ residuals.T
    norms = ((residuals @ white) ** 2).sum(axis=1)
    earlier_residuals = earlier - y.mean(axis=0)
    earlier_signals = weights @ earlier_residuals.T
    if robust == "damped":
        signals = signals * _damping(norms, norms, n)[None]
        earlier_norms = ((earlier_residuals @ white) ** 2).sum(axis=1)
        earlier_signals = earlier_signals * _damping(earlier_norms, norms, n)[None]
    cov = second_moments(signals.T)
    values = features.values(signals, cov)
    past = features.with_presample(earlier_signals, cov, values)
    if robust == "arch":
        statistic, singular = moments.self_normalised(values, lags.terms(past, len(y)))
    else:
        feature_cov = features.robust_cov(robust, cov, values, norms, n)
        sums = lags.scaled_sums(values, past)
        statistic, singular = moments.weighted_squares(sums, feature_cov, feature_cov)
    uses_whitening = form == "full" or robust in ("kurtosis", "damped")
    return statistic, singular | (collinear & uses_whitening)


def _damping(norms: AnyArray, sample: AnyArray, n: int) -> AnyArray:
    """Factors that scale each date to the size of a normal one of the same rank in `sample`.

    Normal data hardly move, so little power is lost. Their largest dates are held back too, since
    even those make a test of so many cross-products reject too often.
    """
    xp = namespace(norms, sample)
    ranks = np.minimum((np.arange(len(sample)) + 0.5) / len(sample), _HIGHEST_RANK)
    normal = (2 * gammaincinv(n / 2, ranks)).astype(sample.dtype)
    return (xp.interp(norms, xp.sort(sample), normal) / xp.where(norms == 0, 1, norms)) ** 0.5
