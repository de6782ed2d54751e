"""Tests for dynamics that ignore the factor structure (Fiorentini and Sentana, 2009, section 2)."""

from typing import Any

import numpy as np

from jaxfactor._results.fits import Fit, FitBatch, Results
from jaxfactor.diagnostics import _products as products
from jaxfactor.diagnostics._groups import (
    centred,
    observations,
    per_sample,
    refuse_if_large,
    second_moments,
)
from jaxfactor.diagnostics._lags import Lags, as_lags, earlier_rows, stacked_rows, too_short
from jaxfactor.diagnostics._result import SINGULAR, TestResult, conclude, estimates_of, one_of
from jaxfactor.diagnostics._static import is_static
from jaxfactor.diagnostics._weights import whitening

HOSKING_FORMS = {
    "full": "no series is correlated with the past of any",
    "diagonal": "no series is correlated with its own past",
    "portfolio": "no serial correlation in the equally weighted portfolio",
}
VECH_FORMS = {
    "full": "no square or cross-product is correlated with the past of any",
    "vech": "no square or cross-product is correlated with its own past",
    "vecd": "no square is correlated with its own past",
    "portfolio": "no ARCH in the equally weighted portfolio",
}


def hosking(
    fit: Fit | FitBatch,
    lags: int = 1,
    form: str = "full",
    *,
    pooled: bool = False,
    presample: Any = None,
) -> TestResult:
    """Hosking's (1981) test for serial correlation in the series of a static fit (proposition 3).

    Args:
        form: `"full"` for every autocovariance, `"diagonal"` for each series' own, or `"portfolio"`
            for that of the equally weighted portfolio.

    The other arguments are those of `factor_dynamics`.
    """
    estimates_of(fit)
    form, past = one_of("form", form, HOSKING_FORMS), as_lags(fit, lags, pooled)
    name = f"Hosking's test ({form}, {past.title()})"
    return _test(fit, name, HOSKING_FORMS[form], form, None, past, presample)


def vech(
    fit: Fit | FitBatch,
    lags: int = 1,
    form: str = "full",
    robust: str = "full",
    *,
    pooled: bool = False,
    presample: Any = None,
) -> TestResult:
    """The VECH test for ARCH in the series of a static fit (proposition 6).

    Args:
        form: `"full"` for every autocovariance of the squares and cross-products, `"vech"` for each
            one's own, `"vecd"` for those of the squares alone, or `"portfolio"` for that of the
            squared equally weighted portfolio.

    The other arguments are those of `factor_dynamics`, but `robust` applies to any fit.
    """
    estimates_of(fit)
    form, past = one_of("form", form, VECH_FORMS), as_lags(fit, lags, pooled)
    robust = one_of("robust", robust, products.ROBUST)
    name = f"VECH test ({form}, {past.title()}, {products.ROBUST[robust]})"
    return _test(fit, name, VECH_FORMS[form], form, robust, past, presample)


def _test(
    fit: Results, name: str, null: str, form: str, robust: str | None, past: Lags, presample: Any
) -> TestResult:
    """`robust` is None for the levels. Only the data matter, about their own mean."""
    estimates, n = fit._estimates, fit._estimates.likelihood.n_series
    if not is_static(estimates):
        raise ValueError(
            f"{name} needs a fit with a constant mean and covariance, and this one is of: "
            f"{fit.model._title()}; ljung_box and arch_lm test the residuals of any fit"
        )
    count = 1 if form == "portfolio" else n
    size = count * (count + 1) // 2 if robust and form != "vecd" else count
    refuse_if_large(name, estimates, max(size, n), "use a form with fewer moments")
    moments = products.rival_moments(form, count, robust is not None)
    features, earlier = moments.features, earlier_rows(fit, presample)

    def work(rows: np.ndarray) -> Any:
        y = observations(estimates, rows)
        residuals = centred(y)
        white, collinear = whitening(second_moments(residuals))
        norms = ((residuals @ white) ** 2).sum(axis=2)
        weights = {"full": white, "portfolio": np.ones((n, 1))}.get(form, np.eye(n))
        signals = residuals @ weights
        cov = second_moments(signals)
        values = features.values(signals, cov)
        both = features.robust_cov(robust or "none", cov, values, norms, n)
        before = (stacked_rows(earlier, rows) - y.mean(axis=1, keepdims=True)) @ weights
        means = products.scaled_means(
            values, products.with_earlier(features, values, before, cov), past
        )
        statistic, singular = products.weighted_squares(moments, means, both, both)
        return statistic, singular | (collinear & (form == "full" or robust == "kurtosis"))

    statistic, singular = per_sample(estimates, work, 2, max(size, n))
    faults = {**too_short(fit, past), f"{SINGULAR}; use a form with fewer moments": singular > 0}
    return conclude(fit, name, null, statistic, past.n_terms * moments.size, faults=faults)
