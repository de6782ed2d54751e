"""The estimators by name, and what each asks of the model and the distribution."""

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxfactor._core.mixins import EstimatedInSteps, Identification
from jaxfactor._core.params import Theta
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions import (
    AbstractDistribution,
    NonSpherical,
    Normal,
    StudentT,
    as_distribution,
)
from jaxfactor._estimators.protocols import Batch, F
from jaxfactor._estimators.semiparametric import (
    BANDWIDTH,
    MOST_SP_SERIES,
    semiparametrically,
    with_efficient_covariance,
)
from jaxfactor._estimators.sequential import BY_MOMENTS, sequentially, with_sequential_covariance
from jaxfactor._estimators.static_first import iterated, static_first, with_static_covariance
from jaxfactor._estimators.step_errors import has_influences, with_steps_covariance
from jaxfactor._estimators.steps import by_likelihood, in_steps, steps_of
from jaxfactor._likelihood.declaring import declared, sample_width
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.observed import whole

METHODS = {
    "ml": "maximum likelihood",
    "sequential": "Gaussian pseudo ML, then the shape by ML",
    "sequential-mm": "Gaussian pseudo ML, then eta from the kurtosis",
    "sequential-orthogonal": "Gaussian pseudo ML, then eta from an orthogonal polynomial",
    "one-step": "one scoring step from the sequential estimates",
    "two-step": "two steps",
    "composite": "two steps, the second by composite likelihood",
    "iterated": "two steps, iterated to the maximum likelihood",
    "ssp": "spherically symmetric semiparametric",
    "sp": "semiparametric",
}
NOT_TRACED = ("iterated", "sp")


def _unchanged(batch: Batch[F], estimates: F) -> F:
    return estimates


class Estimator(NamedTuple):
    """`run` has the arguments of `by_likelihood`.

    `with_covariance(batch, estimates)` adds what the standard errors need beyond the likelihood.
    """

    run: Callable[..., Any]
    with_covariance: Callable[..., Any] = _unchanged


IN_STEPS = {
    method: Estimator(partial(in_steps, method), with_steps_covariance)
    for method in ("two-step", "composite")
}


def prepared(
    spec: AbstractModel,
    dist: AbstractDistribution | str | None,
    n_series: int,
    n_regressors: int | None,
    gaps: int = 0,
) -> tuple[AbstractModel, Likelihood]:
    """The family as it is under this distribution, and their likelihood."""
    dist = as_distribution(dist)
    spec = spec.with_distribution(dist._public)
    width = sample_width(spec, n_series, n_regressors, gaps)
    return spec, declared(spec, dist, n_series, width, gaps=gaps)


def fixed_by_model(spec: AbstractModel, likelihood: Likelihood) -> np.ndarray:
    """The values that the family itself fixes, flat, and NaN for the other parameters."""
    flat = np.full(likelihood.layout.size, np.nan)
    for name, values in Identification.of(spec).fixed_values(likelihood.n_series).items():
        flat[likelihood.layout.slices[name]] = values.ravel()
    return flat


def default_method(spec: AbstractModel, n_series: int, n_obs: int) -> str:
    family = EstimatedInSteps.of(spec)
    if family.prefers_composite(n_series, n_obs):
        return "composite"
    return "ml" if family.steps(n_series) is None else "two-step"


def resolved(
    method: str,
    bandwidth: float | None,
    spec: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
) -> tuple[str, float | None]:
    """The method, and the bandwidth or its default. Raises if they do not apply."""
    masks = likelihood.layout.unflatten(fixed)
    Identification.of(spec).check_estimable(likelihood.n_series, masks)
    if method in ("ssp", "sp") and bandwidth is None:
        bandwidth = BANDWIDTH
    estimator(method, bandwidth, spec, likelihood, masks)
    return method, None if bandwidth is None else float(bandwidth)


def estimator(
    method: str, bandwidth: float | None, spec: AbstractModel, likelihood: Likelihood, fixed: Theta
) -> Estimator:
    """`fixed` holds a mask for each parameter."""
    n = likelihood.n_series
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}, got {method!r}")
    if bandwidth is not None and method not in ("ssp", "sp"):
        raise ValueError(f"bandwidth applies to method='ssp' and 'sp' only, not to {method!r}")
    if method == "ml":
        return Estimator(by_likelihood)
    (whole(likelihood) if has_influences(spec, n, method) else likelihood).check_separable(
        f"method={method!r}"
    )
    if method in ("two-step", "composite", "iterated"):
        return _in_two_steps(method, spec, likelihood, fixed)
    Identification.of(spec.with_distribution(Normal())).check_estimable(n, fixed)  # its first step
    if method in ("ssp", "sp"):
        return _semiparametric(method, bandwidth, likelihood)
    if all(fixed[name].all() for name in likelihood.dist._params(n)) and method != "one-step":
        raise ValueError(
            f"method={method!r} estimates a shape parameter, and none is free; pass dist='t'"
        )
    if method in BY_MOMENTS and not isinstance(likelihood.dist, StudentT):
        raise ValueError(f"method={method!r} is for dist='t'; 'sequential' takes any distribution")
    own = _unchanged if method == "one-step" else with_sequential_covariance
    return Estimator(partial(sequentially, method), own)


def _semiparametric(method: str, bandwidth: float | None, likelihood: Likelihood) -> Estimator:
    if not isinstance(likelihood.dist, Normal):
        raise ValueError(f"method={method!r} estimates the density itself, so leave dist out")
    if method == "sp" and likelihood.n_series > MOST_SP_SERIES:
        raise ValueError(
            f"method='sp' would estimate a density in {likelihood.n_series} dimensions, which no "
            f"sample can support; the limit is {MOST_SP_SERIES} series, and method='ssp' has none"
        )
    if not isinstance(bandwidth, numbers.Real) or not 1e-3 <= float(bandwidth) < math.inf:
        raise ValueError(
            "bandwidth is a multiple of Silverman's rule, and must be a number of at least 0.001, "
            f"such as the default {BANDWIDTH}; got {bandwidth!r}"
        )
    return Estimator(
        partial(semiparametrically, method, float(bandwidth)), with_efficient_covariance
    )


def _in_two_steps(
    method: str, spec: AbstractModel, likelihood: Likelihood, fixed: Theta
) -> Estimator:
    n = likelihood.n_series
    dist = likelihood.dist
    if method != "iterated" and (steps := steps_of(spec, n, method)) is not None:
        if fixed[steps.targeted].any():
            raise ValueError(
                f"a sample moment estimates {steps.targeted}; to fix it use method='ml'"
            )
        if steps.influences and isinstance(dist, NonSpherical) and dist.root == "symmetric":
            raise ValueError(
                "the symmetric root does not split into volatilities and correlations, as "
                f"method={method!r} needs; use root='cholesky' or method='ml'"
            )
        return IN_STEPS[method]
    if method == "composite" or (static := EstimatedInSteps.of(spec).static_part()) is None:
        raise ValueError(f"method={method!r} does not apply to: {spec.title()}")
    Identification.of(static).check_estimable(n, fixed)
    if method == "two-step" and (count := Identification.of(static).n_redundant(fixed)):
        raise ValueError(
            "the first of the two steps is a static model, which leaves the factors' rotation "
            f"open; fix {count} more of the loadings, or use method='iterated' or 'ml'"
        )
    if method == "iterated":
        return Estimator(iterated)
    return Estimator(static_first, with_static_covariance)
