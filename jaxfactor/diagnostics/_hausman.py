"""Two estimators that agree if the distribution is right (Fiorentini and Sentana, 2006, 5.2).

Each estimator's error is linear in the efficient score and the Gaussian one. The variance of their
difference follows from the two scores' joint covariance at one point, so it is semidefinite.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtr

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core.algebra import times
from jaxfactor._distributions import StudentT
from jaxfactor._estimators import inference
from jaxfactor._estimators.implied import Implied, implied
from jaxfactor._estimators.names import selection
from jaxfactor._estimators.semiparametric import efficient_scores
from jaxfactor._estimators.sequential import gaussian_influence, kurtosis_eta
from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor.diagnostics._normality import is_gaussian
from jaxfactor.diagnostics._result import (
    TestResult,
    check_same_samples,
    conclude,
    estimates_of,
    one_of,
)

# A direction counts if the efficient estimator saves over _LEAST_SAVING / T of the other's variance
# in it. Below that, the terms of order 1 / T in their difference outweigh those that are tested.
_LEAST_SAVING = 10.0
_LIGHT_TAILS, _LARGEST_SHARE = 0.01, 0.25

PML, UNRESTRICTED, SEQUENTIAL = "Gaussian PML", "unrestricted ML", "sequential ML"
_NULLS = {
    "ssp": "the innovations are i.i.d. and spherical",
    "sp": "the innovations are i.i.d.",
}
_SAME = "the two estimators are equally efficient here, as under normality, so nothing is tested"
_INFINITE = (
    "the fitted kurtosis is infinite (for the t, eta >= 1/4), so the Gaussian estimates have no "
    "variance to compare; test restricted against unrestricted ML instead"
)
_DOMINATED = (
    "one residual makes up over a quarter of the fourth moment, as when the kurtosis is infinite, "
    "so the Gaussian estimates have no reliable variance; use form='score'"
)
_LIGHT = (
    "the largest residual is far too small for the fitted t, so the weights are those of the t "
    "with the residuals' own kurtosis"
)
_ON_BOUND = "an estimate lies on a bound, which distorts the Wald form; use form='score'"


class Rival(NamedTuple):
    """The estimator that is compared with the efficient one. The score form needs no `fit`."""

    name: str
    fixed: np.ndarray
    fit: Any = None


def hausman(
    efficient: Fit | FitBatch, robust: Fit | FitBatch, form: str = "wald", subset: Any = None
) -> TestResult:
    """Test the distribution behind an efficient estimator, by comparing it with a more robust one.

    The degrees of freedom are the rank of the difference's variance. In a batch where that varies,
    `df` is an array. With a rank of 0, as at eta = 0, the statistic is 0 and the p-value 1.

    Args:
        efficient: a fit by maximum likelihood, perhaps with a fixed shape, or by `"ssp"` or `"sp"`.
        robust: the same model's Gaussian fit; or, under the same distribution, its fit with more of
            the shape free, or its `"sequential"` fit.
        form: `"wald"` compares the estimates. `"score"` takes the robust estimator's equations at
            the efficient estimates, and allows for estimates on a bound.
        subset: the names of the parameters to compare, or `"scale"` for the mean of log |Sigma_t|.
            By default they are the model's, or the shape's against a sequential fit.
    """
    first, second = estimates_of(efficient), estimates_of(robust)
    form = one_of("form", form, ("wald", "score"))
    check_same_samples("hausman", efficient, robust)
    _check_same_model(efficient, robust)
    if (rival := _rival(first, second)) is None:
        if _rival(second, first) is not None:
            raise ValueError("hausman takes the efficient fit first, and the robust one second")
        raise ValueError(
            "hausman compares a Gaussian fit with one by ML under another distribution, by 'ssp' "
            "or by 'sp'; or, under one distribution, a fixed shape with a free one, or ML with "
            f"'sequential'. These are by {first.method!r} under the {efficient.dist._title} and "
            f"{second.method!r} under the {robust.dist._title}"
        )
    if form == "wald" and efficient.model._n_redundant(first.fixed_by_name):
        raise ValueError("the factors' rotation is arbitrary, so compare them with form='score'")
    return compare(efficient, rival._replace(fit=robust if form == "wald" else None), subset)


def _check_same_model(one: Fit | FitBatch, other: Fit | FitBatch) -> None:
    first, second = one._estimates, other._estimates
    specs = [fit.model._with_independent_shocks(False) for fit in (one, other)]
    if specs[0] != specs[1]:
        titles = f"one is of: {specs[0]._title()}; and the other of: {specs[1]._title()}"
        raise ValueError(f"hausman needs two fits of the same model; {titles}")
    m, both = first.likelihood.n_model, first.converged & second.converged
    moved = (first.solution.theta[both, :m] != second.solution.theta[both, :m]).any(axis=0)
    for i in np.flatnonzero((first.fixed[:m] != second.fixed[:m]) | (first.fixed[:m] & moved)):
        raise ValueError(f"the fits must fix the same values, but they differ in {one._names[i]}")


def _rival(first: Estimates, second: Estimates) -> Rival | None:
    by_likelihood = not first.in_steps or first.method == "one-step"
    if is_gaussian(second) and not second.in_steps:
        usable = first.method in _NULLS or (by_likelihood and not is_gaussian(first))
        return Rival(PML, first.fixed) if usable else None
    if not by_likelihood or first.likelihood.dist != second.likelihood.dist:
        return None
    both = first.converged & second.converged
    held = (e.solution.theta[both][:, second.fixed] for e in (first, second))
    if (second.fixed & ~first.fixed).any() or not np.array_equal(*held):
        return None
    if (first.fixed == second.fixed).all():
        return Rival(SEQUENTIAL, second.fixed) if second.method == "sequential" else None
    return None if second.in_steps else Rival(UNRESTRICTED, second.fixed)


def _matrices(estimates: Estimates, rival: Rival) -> tuple[Implied, np.ndarray, np.ndarray]:
    """The scores' covariances, the efficient score, and where the t's tails were overruled.

    Lighter tails than a t's, such as a mixture's, drive eta up and its kurtosis towards infinity,
    which would blind the test. The paper's remedy is to take eta from the residuals' kurtosis.
    Under a true t that rejects too often, so it is kept for samples whose tails refute the t.
    """
    likelihood, light = estimates.likelihood, np.zeros(len(estimates.samples), bool)
    if estimates.method in _NULLS:
        score, _, matrices = efficient_scores(estimates)
        return matrices, score, light
    shapes = None
    if isinstance(likelihood.dist, StudentT) and rival.name != UNRESTRICTED:
        n, eta, own = likelihood.n_series, estimates.solution.theta[:, -1], kurtosis_eta(estimates)
        below = fdtr(n, 1 / eta, estimates.radial.norms[:, 2] / (n * (1 - 2 * eta)))
        light = (below**estimates.lengths < _LIGHT_TAILS) & (own < eta)
        shapes = np.where(light, own, eta)[:, None]
    return implied(estimates, shapes), estimates.solution.score, light


def _compared(fit: Fit | FitBatch, rival: Rival, subset: Any) -> tuple[np.ndarray, str]:
    """(B, k, p) weights on the parameters, and their name."""
    estimates = fit._estimates
    (count, p), m = estimates.solution.theta.shape, estimates.likelihood.n_model
    if isinstance(subset, str) and subset == "scale":
        level = inference.finite(estimates.radial.level)
        return 2 * np.pad(level, ((0, 0), (0, p - m)))[:, None], "the overall scale"
    if subset is None:
        chosen = (np.arange(p) >= m) == (rival.name == SEQUENTIAL)
        words = "the shape" if rival.name == SEQUENTIAL else "all parameters"
    else:
        chosen = selection("subset", subset, estimates.likelihood.layout, fit._names)
        words = ", ".join([subset] if isinstance(subset, str) else subset)
        if rival.name == PML and chosen[m:].any():
            raise ValueError(f"the Gaussian fit has no {fit._names[m + chosen[m:].argmax()]}")
    if not (chosen := chosen & ~rival.fixed).any():
        raise ValueError("subset names only parameters that both fits fix")
    return np.broadcast_to(np.eye(p)[chosen], (count, chosen.sum(), p)), words


def compare(fit: Fit | FitBatch, rival: Rival, subset: Any) -> TestResult:
    estimates = fit._estimates
    (count, p), m = estimates.solution.theta.shape, estimates.likelihood.n_model
    if not estimates.converged.any():
        raise ValueError("no fit of the batch converged, so there is nothing to compare")
    picks, words = _compared(fit, rival, subset)
    with np.errstate(all="ignore"):
        matrices, score, light = _matrices(estimates, rival)
    lost = inference.named_unidentified(estimates, estimates.fixed_by_name)
    known = ~lost & ~estimates.solution.unidentified & estimates.converged[:, None]

    def by_likelihood(fixed: np.ndarray) -> np.ndarray:
        inverse = inference.inverse_among(matrices.information, known & ~fixed)
        return np.pad(inverse, ((0, 0), (0, 0), (0, m)))

    if rival.name == UNRESTRICTED:
        robust, infinite = by_likelihood(rival.fixed), np.zeros(count, bool)
    else:
        robust = gaussian_influence(estimates, matrices, known & ~rival.fixed)
        free = ~rival.fixed[:m]
        infinite = ~np.isfinite(matrices.meat[:, np.outer(free, free)]).all(axis=1)
    gap = robust - by_likelihood(estimates.fixed)
    if rival.name == SEQUENTIAL:  # only the error that the first step hands on can be saved
        robust[:, :, :p] = 0
    observed = gap.copy()
    if rival.name == SEQUENTIAL and rival.fit is not None:
        observed[:, m:] = _effect_on_shape(estimates, rival, known & ~rival.fixed) @ gap[:, :m]
    joint, gap, robust = inference.finite(matrices.joint()), picks @ gap, picks @ robust
    faults, warnings = {_INFINITE: infinite}, {}
    if rival.fit is None:
        scores = inference.finite(np.hstack([score, estimates.radial.gaussian_score]))
        difference = times(gap, scores)
    else:
        other = rival.fit._estimates
        change = np.zeros((count, p))
        shared = m if rival.name == PML else p
        change[:, :shared] = other.solution.theta[:, :shared] - estimates.solution.theta[:, :shared]
        difference = times(picks, inference.finite(change))
        if words == "the overall scale" and other.converged.any():
            difference = (other.radial.log_det - estimates.radial.log_det)[:, None]
        faults["the robust fit failed"] = ~other.converged
        if estimates.method in _NULLS:
            _, fourth, largest = estimates.radial.norms.T
            faults[_DOMINATED] = largest**2 > _LARGEST_SHARE * fourth
        warnings[_ON_BOUND] = _on_bound(estimates) | _on_bound(other)

    whiten = inference.root_among(robust @ joint @ robust.mT, True)
    savings, directions = np.linalg.eigh(whiten.mT @ gap @ joint @ gap.mT @ whiten)
    counted = savings * estimates.lengths[:, None] > _LEAST_SAVING
    tested = (whiten @ directions).mT
    observed = tested @ picks @ observed
    weights = inference.root_among(observed @ joint @ observed.mT, counted).mT @ tested
    statistic = (times(weights, difference) ** 2).sum(axis=1)
    df = counted.sum(axis=1)
    title = "restricted " * bool(estimates.fixed[m:].any()) + "ML"
    title = estimates.method.upper() if estimates.method in _NULLS else title
    return conclude(
        fit,
        f"Hausman test ({title} against "
        f"{rival.name}, {words}, {'score' if rival.fit is None else 'Wald'} form)",
        _NULLS.get(estimates.method, f"the innovations are {fit.dist._title}")
        + " with the fixed shape" * bool(estimates.fixed[m:].any()),
        statistic,
        df,
        np.where(df > 0, chdtrc(np.maximum(df, 1), statistic), 1),
        faults,
        {reason: mask & (df > 0) for reason, mask in warnings.items()},
        {_SAME: df == 0, _LIGHT: light},
    )


def _effect_on_shape(estimates: Estimates, rival: Rival, free: np.ndarray) -> np.ndarray:
    """How the best shape moves with the model's parameters, (B, q, m), by both fits' Hessians.

    The information's version is small beside their noise, and would double the Wald form's size.
    """
    m = estimates.likelihood.n_model
    curvature = -inference.finite(estimates.hessian + rival.fit._estimates.hessian)
    inverse = inference.inverse_among(curvature[:, m:, m:], free[:, m:])
    return -inverse @ inference.finite(curvature[:, m:, :m])


def _on_bound(estimates: Estimates) -> np.ndarray:
    """Whether one of the model's own bounds or constraints binds."""
    bounds = (inference.at_bounds(estimates) != 0) & ~estimates.fixed
    return bounds[:, : estimates.likelihood.n_model].any(axis=1) | estimates.solution.binding.any(1)
