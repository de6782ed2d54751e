"""The estimators by name, and what each asks of the model and the distribution."""

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

from jaxfactor._core.params import Theta
from jaxfactor._core.specification import Specification
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._distributions import NonSpherical, Normal, StudentT
from jaxfactor._estimation.estimates import Estimates
from jaxfactor._estimation.semiparametric import BANDWIDTH, MOST_SP_SERIES, semiparametrically
from jaxfactor._estimation.sequential import BY_MOMENTS, sequentially
from jaxfactor._estimation.static_first import static_first
from jaxfactor._estimation.steps import by_likelihood, in_steps

METHODS = {
    "ml": "maximum likelihood",
    "sequential": "Gaussian pseudo ML, then the shape by ML",
    "sequential-mm": "Gaussian pseudo ML, then eta from the kurtosis",
    "sequential-orthogonal": "Gaussian pseudo ML, then eta from an orthogonal polynomial",
    "one-step": "one scoring step from the sequential estimates",
    "two-step": "two steps",
    "iterated": "two steps, iterated to the maximum likelihood",
    "ssp": "spherically symmetric semiparametric",
    "sp": "semiparametric",
}


def estimator(
    method: Any, bandwidth: Any, spec: Specification, likelihood: Likelihood, fixed: Theta
) -> Callable[..., Estimates]:
    """A function with the arguments of `by_likelihood`. `fixed` holds a mask for each parameter."""
    n = likelihood.n_series
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}, got {method!r}")
    if bandwidth is not None and method not in ("ssp", "sp"):
        raise ValueError(f"bandwidth applies to method='ssp' and 'sp' only, not to {method!r}")
    if method == "ml":
        return by_likelihood
    if method in ("two-step", "iterated"):
        return _in_two_steps(method, spec, likelihood, fixed)
    spec._with_independent_shocks(False)._check_estimable(n, fixed)  # for the Gaussian first step
    if method in ("ssp", "sp"):
        return _semiparametric(method, bandwidth, likelihood)
    if all(fixed[name].all() for name in likelihood.dist._params(n)) and method != "one-step":
        raise ValueError(
            f"method={method!r} estimates a shape parameter, and none is free; pass dist='t'"
        )
    if method in BY_MOMENTS and not isinstance(likelihood.dist, StudentT):
        raise ValueError(f"method={method!r} is for dist='t'; 'sequential' takes any distribution")
    return partial(sequentially, method)


def _semiparametric(method: str, bandwidth: Any, likelihood: Likelihood) -> Any:
    if not isinstance(likelihood.dist, Normal):
        raise ValueError(f"method={method!r} estimates the density itself, so leave dist out")
    if method == "sp" and likelihood.n_series > MOST_SP_SERIES:
        raise ValueError(
            f"method='sp' would estimate a density in {likelihood.n_series} dimensions, which no "
            f"sample can support; the limit is {MOST_SP_SERIES} series, and method='ssp' has none"
        )
    bandwidth = BANDWIDTH if bandwidth is None else bandwidth
    if not isinstance(bandwidth, numbers.Real) or not 1e-3 <= float(bandwidth) < math.inf:
        raise ValueError(
            "bandwidth is a multiple of Silverman's rule, and must be a number of at least 0.001, "
            f"such as the default {BANDWIDTH}; got {bandwidth!r}"
        )
    return partial(semiparametrically, method, float(bandwidth))


def _in_two_steps(method: str, spec: Specification, likelihood: Likelihood, fixed: Theta) -> Any:
    n, dist = likelihood.n_series, likelihood.dist
    if method == "two-step" and (steps := spec._steps(n)) is not None:
        if fixed[steps.targeted].any():
            raise ValueError(
                f"a sample moment estimates {steps.targeted}; to fix it use method='ml'"
            )
        if steps.auxiliary and isinstance(dist, NonSpherical) and dist.root == "symmetric":
            raise ValueError(
                "the symmetric root does not split into volatilities and correlations, as "
                "method='two-step' needs; use root='cholesky' or method='ml'"
            )
        return in_steps
    if (static := spec._static_part()) is None:
        raise ValueError(f"method={method!r} does not apply to: {spec._title()}")
    static._check_estimable(n, fixed)
    if method == "two-step" and (count := static._n_redundant(fixed)):
        raise ValueError(
            "the first of the two steps is a static model, which leaves the factors' rotation "
            f"open; fix {count} more of the loadings, or use method='iterated' or 'ml'"
        )
    return partial(static_first, method)
