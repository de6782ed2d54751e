"""Confidence intervals: Wald's, cut at each parameter's range, unless those are known to fail."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfactor._core.compiling import jitted
from jaxfactor._core.devices import numerics
from jaxfactor._core.mixins import EstimatedInSteps
from jaxfactor._core.specification import AbstractModel
from jaxfactor._estimators.estimates import Estimates
from jaxfactor._inference import covariances, profiles, weak
from jaxfactor._inference.ranges import ranges
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._linalg.stacks import diagonal

MOST_PROFILED = 32  # parameters
_NEAR = 2.5  # standard errors


class Intervals(NamedTuple):
    """`limits` is (B, p, 2). The (B, p) masks tell which are not Wald's."""

    limits: np.ndarray
    profiled: np.ndarray
    unlimited: np.ndarray  # the parameter's whole range


def within_range(likelihood: Likelihood, limits: np.ndarray) -> np.ndarray:
    """(..., p, 2) limits, cut at the values that the parameters can take."""
    lower, upper = ranges(likelihood)
    return np.clip(limits, lower[:, None], upper[:, None])


def wald(estimates: Estimates, se: np.ndarray, critical: float) -> Intervals:
    limits = estimates.solution.theta[..., None] + critical * se[..., None] * np.array([-1, 1])
    none = np.zeros(se.shape, bool)
    return Intervals(within_range(estimates.likelihood, limits), none, none)


def intervals(
    estimates: Estimates, se: np.ndarray, critical: float, kind: str, cov: Callable[[], np.ndarray]
) -> Intervals:
    """`critical` is the normal's quantile. `cov` is called only for a model that is small."""
    usual = wald(estimates, se, critical)
    if not estimates.converged.any():
        return usual
    limits = usual.limits
    steps = EstimatedInSteps.of(estimates.specification).steps(estimates.likelihood.n_series)
    if steps is not None and steps.slack is not None:
        place = estimates.likelihood.layout.slices[steps.targeted].start
        limits[:, place] = _of_targeted_variance(estimates, cov(), place, critical)
    small = len(estimates.fixed) <= MOST_PROFILED
    if not estimates.estimator.is_maximum or not small or not estimates.likelihood.has_information:
        _, lost = weak.by_family(estimates, critical * se)
        _, places = np.nonzero(lost)
        limits[lost] = np.column_stack(ranges(estimates.likelihood))[places]
        return usual._replace(unlimited=lost)
    return usual._replace(profiled=_profile(estimates, limits, se, critical, kind))


@jitted(2)
def _slack_and_gradient(
    specification: AbstractModel, likelihood: Likelihood, theta: Array
) -> tuple[Array, Array]:
    steps = EstimatedInSteps.of(specification).steps(likelihood.n_series)
    assert steps is not None and steps.slack is not None
    slack = steps.slack
    return jax.vmap(jax.value_and_grad(lambda flat: slack(likelihood.split(flat)[0])))(theta)


def _of_targeted_variance(
    estimates: Estimates, cov: np.ndarray, place: int, critical: float
) -> np.ndarray:
    """Wald's interval for the reciprocal of a targeted variance, turned back into the variance's.

    The variance is omega / slack, and so its reciprocal is the nearer to normal.

    Its standard error divides by the slack too. The reciprocal of an estimated slack is uncertain
    and skewed, for which the factor 1 + its squared relative error makes up.
    """
    theta = estimates.solution.theta
    model = estimates.options.as_fitted
    with numerics():
        slack, gradient = map(np.asarray, _slack_and_gradient(model, estimates.likelihood, theta))
    uncertainty = np.einsum("bi,bij,bj->b", gradient, np.nan_to_num(cov), gradient)
    variance = theta[:, place]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = critical * np.sqrt(cov[:, place, place]) / variance * (1 + uncertainty / slack**2)
        return variance[:, None] / np.maximum(1 + share[:, None] * np.array([1, -1]), 0)


def _ratio_scale(estimates: Estimates, kind: str, among: np.ndarray) -> np.ndarray:
    """How much more the scores `among` these parameters vary than the likelihood says they do.

    Weak parameters have no reliable errors of their own, but their scores' variances are sound.
    """
    _, meat = covariances.ingredients(estimates, kind)
    if meat is None:
        return np.ones(len(among))
    information = diagonal(estimates.information)
    among = among & (information > 0)
    ratios = np.divide(diagonal(meat), information, out=np.zeros(among.shape), where=among)
    return np.where(among.any(axis=1), ratios.sum(axis=1) / np.maximum(among.sum(axis=1), 1), 1)


def _profile(
    estimates: Estimates, limits: np.ndarray, se: np.ndarray, critical: float, kind: str
) -> np.ndarray:
    """Write the weak parameters' intervals into `limits`, and return their mask."""
    lower, upper = ranges(estimates.likelihood)
    reach = max(_NEAR, critical) * se
    by_family = weak.by_family(estimates, reach)
    by_information = weak.by_information(estimates, reach)
    near, lost = np.logical_or(by_family, by_information)
    chosen = (near | lost) & (np.isfinite(lower) | np.isfinite(upper))
    if not chosen.any():
        return chosen
    drop = critical**2 / 2 * _ratio_scale(estimates, kind, chosen)
    size = np.abs(estimates.solution.theta) + covariances.units(estimates)
    guess = np.where(se > 0, critical * se, size)
    for place in np.flatnonzero(chosen.any(axis=0)).tolist():
        rows = np.flatnonzero(chosen[:, place])
        for column, end in enumerate((lower[place], upper[place])):
            # A profile can fall and rise again, so a lost parameter is tried at its end first.
            first = np.where(lost[rows, place] & np.isfinite(end), np.inf, guess[rows, place])
            side = profiles.Side(place=place, end=end, rows=rows, guess=first, drop=drop[rows])
            limits[rows, place, column] = profiles.limit(estimates, side)
    return chosen
