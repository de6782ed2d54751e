"""The score test of the values that a fit holds fixed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core.algebra import times
from jaxfactor._estimators import inference
from jaxfactor._estimators.names import selection
from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor.diagnostics._boundary import cones, on_cones
from jaxfactor.diagnostics._result import TestResult, conclude, maximum_likelihood
from jaxfactor.diagnostics._weights import invert, quadratic_form

_SYNONYMS = {"outer-product": "opg", "robust": "bollerslev-wooldridge"}
IRREGULAR = (
    "some parameters are not identified under the null, so the statistic does not have its usual "
    "distribution; take the p-value as a rough guide"
)


def as_test_kind(estimates: Estimates, kind: Any, lags: Any) -> str:
    return inference.as_kind(estimates, _SYNONYMS.get(kind, kind), lags)


def restrictions_in_words(names: list[str], values: np.ndarray, mask: np.ndarray) -> str:
    each = [f"{names[i]} = {values[i]:g}" for i in np.flatnonzero(mask)]
    return ", ".join(each[:8]) + (f" and {len(each) - 8} more" if len(each) > 8 else "")


def fixed_values(estimates: Estimates) -> np.ndarray:
    """A row of estimates, whose fixed entries are every row's."""
    return estimates.solution.theta[estimates.converged.argmax()]


def unidentified_under_null(estimates: Estimates, tested: np.ndarray) -> np.ndarray:
    """Which tested parameters have no effect under the null, as beta has none when alpha = 0."""
    layout, others = estimates.likelihood.layout, estimates.fixed & ~tested
    named = inference.named_unidentified(estimates, layout.unflatten(others))
    return (named | estimates.solution.unidentified) & tested


def net_of_estimated(estimates: Estimates, matrix: np.ndarray, tested: np.ndarray) -> Any:
    """The rows that take the estimated parameters' scores out of the tested ones'."""
    basis = inference.identified_basis(estimates, ~estimates.fixed)
    inverse, definite = inference.inverse_on(basis, matrix)
    return np.eye(len(tested))[tested] - matrix[:, tested] @ inverse, definite


def score_test(
    fit: Fit | FitBatch,
    kind: str | None = None,
    *,
    subset: str | Sequence[str] | None = None,
    one_sided: bool = True,
    lags: int | None = None,
) -> TestResult:
    """Test the values in a fit's `fixed`, without estimating the larger model.

    The score is taken net of those of the estimated parameters, so the test holds when one of these
    lies on a bound.

    Args:
        kind: how the score's variance is estimated; any kind that `se` takes, with the same
            default. `"outer-product"` means `"opg"`, and `"robust"` Bollerslev-Wooldridge.
        subset: the fixed parameters to test, if not all. The rest stay fixed.
        one_sided: if the values lie on a bound or a constraint, count only the feasible side
            against the null, and give the chi-bar-squared p-value.
        lags: for `"hac"`.
    """
    estimates = maximum_likelihood(fit, "score_test")
    kind, tested = as_test_kind(estimates, kind, lags), estimates.fixed
    if not tested.any():
        raise ValueError("a score test needs a restricted fit: pass fixed= to fit")
    if subset is not None:
        tested = selection("subset", subset, estimates.likelihood.layout, fit._names)
        if (free := tested & ~estimates.fixed).any():
            raise ValueError(
                f"subset names {fit._names[free.argmax()]}, which the fit does not fix"
            )

    in_use = tested | ~estimates.fixed
    both = np.outer(in_use, in_use)
    bread, meat = inference.ingredients(estimates, kind, lags)
    information, bread = (np.where(both, a, 0) for a in (estimates.solution.information, bread))
    size = np.diagonal(information, axis1=1, axis2=2)[:, tested]
    net = net_of_estimated(estimates, information, tested)[0]
    inverse_information, redundant = invert(net @ information @ net.mT, size)
    net, definite = net_of_estimated(estimates, bread, tested)
    score = times(net, np.where(in_use, estimates.solution.score, 0))
    variance = net @ (bread if meat is None else np.where(both, meat, 0)) @ net.mT
    precision, singular = invert(variance, size)

    idle = unidentified_under_null(estimates, tested)
    idle_names = ", ".join(fit._names[i] for i in np.flatnonzero(idle[estimates.converged].any(0)))
    faults = {
        f"{idle_names} is not identified under the null; name the others in subset=": idle.any(1),
        "its weight matrix is singular, as the tested and estimated parameters are not "
        "identified together; test fewer with subset=": redundant,
        f"the {kind!r} weight matrix is not positive definite; 'information' is": singular
        | ~definite,
    }
    statistic, pvalue = quadratic_form(score, precision), None
    picks = np.broadcast_to(np.eye(len(tested))[tested], net.shape)
    usable = estimates.converged & ~redundant & ~singular & bool(one_sided)
    if found := cones(estimates, estimates.solution.theta, picks, in_use, usable):
        step = precision if meat is None else inverse_information
        statistic, pvalue = on_cones(found, statistic, step @ variance @ step, times(step, score))
    return conclude(
        fit,
        f"Score test ({kind}{', one-sided' * bool(found)})",
        restrictions_in_words(fit._names, fixed_values(estimates), tested),
        statistic,
        tested.sum(),
        pvalue,
        faults,
    )
