"""Tests of normality from the third and fourth moments of the standardised residuals.

The residuals are centred and whitened again by their own sample moments. That makes the tests valid
whatever was estimated (Fiorentini, Sentana and Calzolari, 2003, section 3).
"""

from typing import Any

import numpy as np

from jaxfactor._results.fits import Fit, FitBatch, Results
from jaxfactor.diagnostics._groups import centred, on_residuals, refuse_if_large, second_moments
from jaxfactor.diagnostics._products import sample_kurtosis
from jaxfactor.diagnostics._result import NoStatistic, TestResult, conclude, estimates_of
from jaxfactor.diagnostics._weights import whitening

_MOST_SKEWED_SERIES = 256


def skewness_df(n: int) -> int:
    return n * (n + 1) * (n + 2) // 6


def kurtosis_dates(n: int) -> int:
    """With fewer, the sample kurtosis is biased by more than half its standard error."""
    return 2 * n * (n + 2)


def _test(fit: Results, name: str, null: str, skewness: bool, kurtosis: bool) -> TestResult:
    estimates = estimates_of(fit)
    n = estimates.likelihood.n_series
    refuse_if_large(name, estimates, n, "use normality")
    if skewness and n > _MOST_SKEWED_SERIES:
        raise NoStatistic(
            f"{name} is too large: {n} series have {skewness_df(n):,} third moments, and the limit "
            f"is {_MOST_SKEWED_SERIES} series; use asymmetry"
        )

    def work(residuals: np.ndarray) -> Any:
        residuals, length = centred(residuals), residuals.shape[1]
        white, singular = whitening(second_moments(residuals))
        z, statistic = residuals @ white, np.zeros(len(residuals))
        for i in range(n * skewness):
            statistic += (((z * z[..., i, None]).mT @ z) ** 2).sum(axis=(1, 2)) / (6 * length)
        if kurtosis:
            statistic += length * n * (n + 2) / 8 * sample_kurtosis((z**2).sum(axis=2), n) ** 2
        return statistic, singular

    statistic, singular = on_residuals(estimates, work, 2, n)
    faults = {"the residuals' covariance is singular": singular > 0}
    least = kurtosis_dates(n)
    biased = f"the sample kurtosis is biased down with fewer than {least} dates; use normality"
    warnings = {biased: kurtosis & (estimates.lengths < least)}
    df = skewness * skewness_df(n) + kurtosis
    return conclude(fit, name, null, statistic, df, faults=faults, warnings=warnings)


def mardia_kurtosis(fit: Fit | FitBatch) -> TestResult:
    """Mardia's (1970) test that the squared norm has the normal's mean square, N (N + 2)."""
    null = "the innovations have the normal's kurtosis"
    return _test(fit, "Mardia's kurtosis test", null, False, True)


def mardia_skewness(fit: Fit | FitBatch) -> TestResult:
    """Mardia's (1970) test that every third moment is zero. Fat tails make it reject too often."""
    null = "the innovations are normal, with no skewness"
    return _test(fit, "Mardia's skewness test", null, True, False)


def jarque_bera(fit: Fit | FitBatch) -> TestResult:
    """The test of Jarque and Bera (1980). For several series it is the sum of Mardia's two."""
    return _test(fit, "Jarque-Bera test", "the innovations are normal", True, True)
