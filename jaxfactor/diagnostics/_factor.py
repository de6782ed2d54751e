"""Score tests for dynamics in the common and specific factors of a static factor model."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfactor._batches.damping import damping_of
from jaxfactor._likelihood.samples import take
from jaxfactor._results.fits import Fit, FitBatch, Results
from jaxfactor._results.summary import density_title
from jaxfactor.diagnostics import _products as products
from jaxfactor.diagnostics._chibar import half_chi_squared
from jaxfactor.diagnostics._groups import observations, per_sample, refuse_if_large
from jaxfactor.diagnostics._lags import as_lags, earlier_rows, stacked_rows, too_short
from jaxfactor.diagnostics._normality import is_gaussian, is_spherical
from jaxfactor.diagnostics._result import (
    SINGULAR,
    TestResult,
    as_form,
    conclude,
    estimates_of,
    one_of,
)
from jaxfactor.diagnostics._static import Factors, factor_structure, fitted_factors
from jaxfactor.diagnostics._weights import invert

_ABSENT = {
    "ar": "serial correlation",
    "ma": "serial correlation",
    "arch": "ARCH",
    "garch": "GARCH",
    "ar+arch": "serial correlation or ARCH",
}
_OVERSTATED = 4  # the fitted fourth moment over the sample's, beyond which the test warns
_HEYWOOD = "a specific variance is 0 (a Heywood case), and the statistic is its limit from above"


class Signals(NamedTuple):
    """The filtered factors. A specific one is over its variance, so it survives a Heywood case."""

    values: np.ndarray
    weights: np.ndarray  # on the residuals
    cov: np.ndarray
    residuals: np.ndarray
    precision: np.ndarray  # of the residuals
    singular: np.ndarray

    @property
    def squared_norms(self) -> np.ndarray:
        return np.einsum("bti,bti->bt", self.residuals @ self.precision, self.residuals)


def filtered(factors: Factors, y: np.ndarray, chosen: np.ndarray) -> Signals:
    """`chosen` counts through the common factors, then the series."""
    mean, specific, loadings = factors
    identity = np.broadcast_to(np.eye(mean.shape[1]), (*mean.shape, mean.shape[1]))
    precision, singular = invert(loadings @ loadings.mT + specific[:, None] * identity)
    directions = np.concatenate([loadings, identity], axis=2)[:, :, chosen]
    weights, residuals = precision @ directions, y - mean[:, None]
    cov = directions.mT @ weights
    return Signals(residuals @ weights, weights, cov, residuals, precision, singular)


def _positions(given: Any, names: Sequence[Any] | None, count: int, what: str) -> np.ndarray:
    """Names where there are any; else, or failing that, numbers counted from 1."""
    found = []
    for key in given if isinstance(given, list | tuple | np.ndarray) else [given]:
        if names is not None and key in names:
            found.append(list(names).index(key))
        elif isinstance(key, numbers.Integral) and 1 <= int(key) <= count:
            found.append(int(key) - 1)
        else:
            known = f"numbered 1 to {count}" if names is None else f"{list(names)[:12]}"
            raise ValueError(f"there is no {what} {key!r}; they are {known}")
    if not found:
        raise ValueError(f"no {what} is named")
    return np.unique(found)


def _series_names(fit: Results) -> Sequence[Any] | None:
    columns = {tuple(labels.columns) for labels in fit._labels if labels.columns is not None}
    return columns.pop() if len(columns) == 1 else None


def _choose(fit: Results, test: str, where: str, subset: Any) -> tuple[Any, Any, str]:
    """The common factors and the series to test, and their description."""
    (k, correlated), n = factor_structure(fit, test), fit._estimates.likelihood.n_series
    common, own = np.arange(k * (where != "specific")), np.arange(n * (where != "common"))
    if subset is None:
        words = {"joint": "common or specific factors", "common": f"common factor{'s' * (k > 1)}"}
        return common, own, "the " + words.get(where, "specific factors")
    if where == "joint":
        raise ValueError("subset needs where='common' for factors, or where='specific' for series")
    if where == "specific":
        names = _series_names(fit)
        own = _positions(subset, names, n, "series")
        shown = ", ".join(
            f"series {i + 1}" if names is None else str(names[i]) for i in own.tolist()
        )
        return common, own, f"the specific factor of {shown}"
    if correlated:
        raise ValueError("correlated factors can only be tested together")
    common = _positions(subset, None, k, "factor")
    return common, own, "common factor " + ", ".join(str(j + 1) for j in common)


def _sharing(moments: products.Moments, n_common: int, specific: np.ndarray) -> np.ndarray:
    """The chain rule for one coefficient on all the specific factors."""
    features, rows = moments.features, []
    signal = np.concatenate([features.levels, features.first])[moments.current]
    power = 1 + (np.asarray(moments.current) >= len(features.levels))
    for own in np.unique(power):
        members = np.flatnonzero((signal >= n_common) & (power == own))
        rows.append(np.zeros((len(specific), 1, moments.size)))
        rows[-1][:, 0, members] = specific**own
    common = np.eye(moments.size)[signal < n_common]
    return np.concatenate([np.broadcast_to(common, (len(specific), *common.shape)), *rows], axis=1)


def factor_dynamics(
    fit: Fit | FitBatch,
    against: str = "ar",
    where: str = "joint",
    lags: int = 1,
    pooled: bool = False,
    decay: float = 0.94,
    robust: str = "full",
    presample: Any = None,
    *,
    subset: Any = None,
    shared: bool = False,
) -> TestResult:
    """Test a static factor model against dynamics (Fiorentini and Sentana, 2009, sections 2-3).

    Args:
        against: `"ar"` (or `"ma"`, the same test), `"arch"`, `"garch"` or `"ar+arch"`.
        where: in the `"common"` factors, the `"specific"` ones, or both: `"joint"`.
        lags: the order of the AR and ARCH alternatives.
        pooled: give all lags one coefficient.
        decay: the beta of the GARCH alternative, which the null leaves open.
        robust: for a Gaussian fit, the departures from normality that the test allows: `"full"` for
            any, `"kurtosis"` for spherical ones, or `"none"`. A fit under another spherical
            density, or with `method="ssp"`, gets that density's more powerful test in any case.
        presample: the rows before the sample; for a batch, a list, dict or (B, rows, N) array.
            Without it the lags before the first date count as zero.
        subset: one or a list of the factors, numbered from 1, or of the series, by name or number.
        shared: give all the specific factors one coefficient.
    """
    estimates = estimates_of(fit)
    against, robust = one_of("against", against, _ABSENT), one_of("robust", robust, products.ROBUST)
    where = one_of("where", where, ("joint", "common", "specific"))
    common, own, place = _choose(fit, "factor_dynamics", where, subset)
    if not is_spherical(estimates):
        raise ValueError(
            "factor_dynamics needs a fit under a spherical density, or with method='ssp'; "
            "the test of a Gaussian fit allows for skewness"
        )
    if against == "garch" and lags != 1:
        raise ValueError("against='garch' weights all lags by decay; for an order use 'arch'")
    if shared and where == "common":
        raise ValueError("shared applies to the specific factors, so not to where='common'")
    past = as_lags(fit, lags, pooled, decay if against == "garch" else None)
    levels, squares = against in ("ar", "ma", "ar+arch"), "arch" in against
    n, k, gaussian = estimates.likelihood.n_series, len(common), is_gaussian(estimates)
    size = levels * (k**2 + len(own)) + squares * ((k * (k + 1) // 2) ** 2 + len(own))
    refuse_if_large("The factor test", estimates, max(size, n), "test fewer factors with subset=")
    moments = products.factor_moments(k, len(own), levels, squares)
    features, earlier = moments.features, earlier_rows(fit, presample)
    factors = fitted_factors(estimates)
    chosen = np.concatenate([common, factors.loadings.shape[2] + own])

    def work(rows: np.ndarray) -> Any:
        signals = filtered(take(factors, rows), observations(estimates, rows), chosen)
        cov = signals.cov
        norms: Any = None if gaussian and robust != "kurtosis" else signals.squared_norms
        current = plain = features.values(signals.values, cov)
        excess = np.zeros(len(rows))
        if gaussian:
            current_cov = past_cov = features.robust_cov(robust, cov, plain, norms, n)
        else:
            damping, observed = (
                damping_of(estimates, rows, norms),
                products.sample_kurtosis(norms, n),
            )
            current = features.values(signals.values, cov, damping.factor)
            if estimates.bandwidth is not None:
                # SSP's one step leaves these means away from 0, and under skewness they stay so.
                current = current - current.mean(axis=1, keepdims=True)
            current_cov = features.spherical_cov(cov, damping.location, damping.scale)
            past_cov = features.spherical_cov(cov, scale=damping.kurtosis + 1)
            if squares and (heavy := np.isinf(damping.kurtosis)).any():
                past_cov[heavy] = features.robust_cov("full", cov, plain, norms, n)[heavy]
            excess += (damping.kurtosis + 1) / (observed + 1) if squares else 0
        before = (stacked_rows(earlier, rows) - factors.mean[rows, None]) @ signals.weights
        means = products.scaled_means(
            current, products.with_earlier(features, plain, before, cov), past
        )
        combine = _sharing(moments, k, factors.specific[rows][:, own]) if shared else None
        statistic, singular = products.weighted_squares(
            moments, means, current_cov, past_cov, combine
        )
        return statistic, singular | signals.singular, excess

    statistic, singular, excess = per_sample(estimates, work, 3, max(size, n))
    form = products.ROBUST[robust] if gaussian else density_title(estimates)
    options = f"{where}, {past.title()}{', shared' * shared}, {form}"
    return conclude(
        fit,
        f"Factor test against {against.upper()} ({options})",
        f"no {_ABSENT[against]} in {place}",
        statistic,
        past.n_terms * (size - shared * (levels + squares) * (len(own) - 1)),
        faults={
            **too_short(fit, past),
            f"{SINGULAR}: the series cannot tell these factors' dynamics apart": singular > 0,
        },
        warnings={
            "the fitted kurtosis is infinite (for the t, eta >= 1/4), so the past squares are "
            "scaled by their sample covariance, and the p-value is approximate": np.isinf(excess),
            "the fitted kurtosis is far above the sample's, which leaves the test little power; "
            "use a Gaussian fit": np.isfinite(excess) & (excess > _OVERSTATED),
        },
        remarks={_HEYWOOD: (factors.specific == 0).any(axis=1)},
    )


def factor_arch(
    fit: Fit | FitBatch, factor: int = 1, form: str = "hessian", one_sided: bool = True
) -> TestResult:
    """Test for ARCH(1) in one common factor (Sentana and Fiorentini, 1997, section 4.2).

    Args:
        factor: its number, from 1.
        form: `"hessian"` regresses the filtered factor's centred square on its lag.
            `"outer-product"` regresses 1 on the product of the two.
        one_sided: count only a positive coefficient against the null.
    """
    estimates, form = estimates_of(fit), as_form(form, ("hessian", "outer-product"))
    if not isinstance(factor, numbers.Integral):
        raise ValueError(f"factor must be one factor's number, from 1; got {factor!r}")
    chosen, _, place = _choose(fit, "factor_arch", "common", factor)
    if not is_gaussian(estimates):
        raise ValueError("factor_arch needs a fit under the normal; factor_dynamics takes any")
    factors = fitted_factors(estimates)

    def work(rows: np.ndarray) -> Any:
        signals = filtered(take(factors, rows), observations(estimates, rows), chosen)
        squares = signals.values[..., 0] ** 2 - signals.cov[:, 0]
        now, before = squares[:, 1:], squares[:, :-1]
        if form == "hessian":
            variance = (now**2).mean(axis=1) * (before**2).sum(axis=1)
        else:
            variance = ((now * before) ** 2).sum(axis=1)
        return (now * before).sum(axis=1) / np.sqrt(variance), signals.singular | (variance == 0)

    ratio, singular = per_sample(estimates, work, 2, estimates.likelihood.n_series)
    statistic = (np.maximum(ratio, 0) if one_sided else ratio) ** 2
    return conclude(
        fit,
        f"Test for ARCH in a common factor ({form} form, {'one' if one_sided else 'two'}-sided)",
        f"no ARCH in {place}",
        statistic,
        1,
        half_chi_squared(statistic) if one_sided else None,
        {SINGULAR: singular > 0},
        remarks={_HEYWOOD: (factors.specific == 0).any(axis=1)},
    )
