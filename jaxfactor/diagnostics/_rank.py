"""The likelihood-ratio test of the number of factors."""

from typing import Any

import numpy as np

from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor.diagnostics._groups import observations, per_sample, second_moments
from jaxfactor.diagnostics._normality import is_gaussian
from jaxfactor.diagnostics._result import TestResult, conclude, estimates_of
from jaxfactor.diagnostics._static import fitted_factors, is_static_factor
from jaxfactor.diagnostics._weights import whitening
from jaxfactor.models import StaticFactor


def number_of_factors(fit: Fit | FitBatch, *, bartlett: bool = True) -> TestResult:
    """Test a Gaussian `StaticFactor` fit against an unrestricted covariance. It assumes normality.

    Args:
        bartlett: put Bartlett's T - 1 - (2N + 5)/6 - 2k/3 in place of T, as R's `factanal` does.
    """
    estimates = estimates_of(fit)
    if not (
        isinstance(fit.model, StaticFactor)
        and is_static_factor(estimates)
        and is_gaussian(estimates)
    ):
        raise ValueError(
            "number_of_factors needs a StaticFactor with a constant mean, fitted under the normal"
        )
    n, k, fixed = estimates.likelihood.n_series, fit.model.factors, estimates.fixed_by_name
    df = n * (n + 1) // 2 - fit._n_estimated + int((~fixed.get("mu", np.ones(0, bool))).sum())
    if df < 1:
        raise ValueError(
            f"{k} factors leave the covariance of {n} series unrestricted: nothing to test"
        )
    factors = fitted_factors(estimates)

    def work(rows: np.ndarray) -> Any:
        y = observations(estimates, rows)
        cov = second_moments(y - factors.mean[rows, None])
        return np.linalg.slogdet(cov)[1], whitening(cov)[1]

    (log_det, singular), length = (
        per_sample(estimates, work, 2, n),
        np.maximum(estimates.lengths, 1),
    )
    misfit = -2 * estimates.solution.loglik / length - log_det - n * (1 + np.log(2 * np.pi))
    return conclude(
        fit,
        f"Likelihood-ratio test of the number of factors{' (Bartlett)' * bool(bartlett)}",
        "one factor is enough" if k == 1 else f"{k} factors are enough",
        np.maximum(misfit, 0) * (length - bool(bartlett) * (1 + (2 * n + 5) / 6 + 2 * k / 3)),
        df,
        faults={"the sample covariance is singular": singular > 0},
        remarks={
            "a specific variance is 0, so the p-value is approximate": (factors.specific == 0).any(
                axis=1
            )
        },
    )
