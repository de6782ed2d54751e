"""Normal against Student t innovations (Fiorentini, Sentana and Calzolari, 2003, section 3.1)."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfactor._batches.estimates import Estimates
from jaxfactor._distributions import Normal, SphericalFamily, StudentT
from jaxfactor._likelihood import per_observation
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor._results.summary import density_title
from jaxfactor.diagnostics._chibar import half_chi_squared
from jaxfactor.diagnostics._result import TestResult, as_form, conclude, estimates_of

_FORMS = ("information", "hessian", "outer-product")


def is_gaussian(estimates: Estimates) -> bool:
    """Whether the fit is by the normal likelihood, which a t with eta fixed at 0 is too."""
    dist, eta = estimates.likelihood.dist, estimates.solution.theta[estimates.converged, -1]
    held_at_zero = isinstance(dist, StudentT) and estimates.fixed[-1] and not eta.any()
    return (isinstance(dist, Normal) or bool(held_at_zero)) and estimates.bandwidth is None


def is_spherical(estimates: Estimates) -> bool:
    return isinstance(estimates.likelihood.dist, SphericalFamily) and estimates.method != "sp"


def _sums(likelihood: Likelihood, flat: Any, y: Any, x: Any, length: Any) -> Any:
    """The score for eta at 0, minus its derivative, and its square, summed over dates."""
    n, s = likelihood.n_series, per_observation.squared_norms(likelihood, flat, y, x, length)
    score = n * (n + 2) / 4 - (n + 2) * s / 2 + s**2 / 4
    curvature = n * (n + 2) * (n - 5) / 6 + (4 + 2 * n) * s - (n + 4) * s**2 / 2 + s**3 / 3
    inside = (jnp.arange(len(y)) < length)[None]
    return jnp.stack([score, curvature, score**2]).sum(axis=1, where=inside)


def normality(fit: Fit | FitBatch, form: str = "information", one_sided: bool = True) -> TestResult:
    """The score test of normal against Student t innovations, from a Gaussian fit.

    Args:
        form: how the score's variance is estimated: `"information"`, which has the best size,
            `"hessian"` or `"outer-product"` (also `"opg"`).
        one_sided: count only fat tails against the null. Thin tails then give a statistic of 0.
    """
    estimates, form = estimates_of(fit), as_form(form, _FORMS)
    if not is_gaussian(estimates):
        raise ValueError(
            "the normality test needs a fit under the normal, and this one is under the "
            f"{density_title(estimates)}; fit again with dist='normal'"
        )
    n = estimates.likelihood.n_series
    score, curvature, squares = estimates.compute(_sums, 3).T
    expected = estimates.lengths * n * (n + 2) / 2
    variance = {"information": expected, "hessian": curvature, "outer-product": squares}[form]
    counts = score > 0 if one_sided else np.ones(len(score), bool)
    statistic = np.where(counts, score**2 / np.where(variance > 0, variance, 1), 0 * score**2)
    return conclude(
        fit,
        f"Normality test ({form} form, {'one' if one_sided else 'two'}-sided)",
        "the innovations are normal (eta = 0)",
        statistic,
        1,
        half_chi_squared(statistic) if one_sided else None,
        {"the Hessian's estimate of the score's variance is negative": counts & (variance <= 0)},
    )
