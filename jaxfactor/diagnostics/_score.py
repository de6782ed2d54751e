"""Tests from the scores: of the values that a fit holds fixed, and of stability."""

from collections.abc import Sequence

import numpy as np

from jaxfactor._core.algebra import finite
from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._estimators import inference
from jaxfactor._estimators.names import selection
from jaxfactor.diagnostics._estimate_subject import Tested, maximum_likelihood, traceable
from jaxfactor.diagnostics._irregular import (
    BOOTSTRAP,
    loses_identification,
    unidentified_under_null,
)
from jaxfactor.diagnostics._result import TestResult
from jaxfactor.diagnostics._statistics import cones, restrictions
from jaxfactor.diagnostics._statistics.tails import bridge_tail
from jaxfactor.diagnostics._subject import Subject


def listed(each: list[str]) -> str:
    return ", ".join(each[:8]) + (f" and {len(each) - 8} more" if len(each) > 8 else "")


def null_in_words(subject: Subject, theta: AnyArray, usable: AnyArray, tested: np.ndarray) -> str:
    names = [subject.names[i] for i in np.flatnonzero(tested)]
    if subject.is_traced:
        return f"{listed(names)} as in the restricted fit"
    values = theta[usable.argmax()][tested]
    return listed([f"{name} = {value:g}" for name, value in zip(names, values, strict=True)])


def one_sided_test(
    subject: Subject,
    found: tuple[AnyArray, AnyArray, AnyArray | None],
    theta: AnyArray,
    jacobian: AnyArray,
    moving: np.ndarray,
    usable: AnyArray,
) -> tuple[AnyArray, AnyArray, bool]:
    """`cones.confined` of what was `found`, and whether any null is known to be on a boundary."""
    null = cones.Null(
        theta, jacobian, *subject.constraints(theta), inference.units(subject.estimates)
    )
    bounds = {
        k: subject.likelihood.layout.vector(k).astype(theta.dtype) for k in ("lower", "upper")
    }
    statistic, pvalue, on_boundary = subject.each(
        cones.confined, *found, null, usable, width=len(moving), moving=moving, **bounds
    )
    return statistic, pvalue, not subject.is_traced and bool(on_boundary.any())


def picking(tested: np.ndarray, theta: AnyArray) -> np.ndarray:
    """The Jacobians of the restrictions that fix the `tested` parameters."""
    rows = np.eye(len(tested), dtype=theta.dtype)[tested]
    return np.broadcast_to(rows, (len(theta), *rows.shape))


@traceable
def score_test(
    fit: Tested,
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
        fit: a fit, a batch or an `Estimate`, made with `fixed=`.
        kind: how the score's variance is estimated; any kind that `se` takes, with the same
            default.
        subset: the fixed parameters to test, if not all. The rest stay fixed.
        one_sided: if the values lie on a bound or a constraint, count only the feasible side
            against the null, and give the chi-bar-squared p-value.
        lags: for `"hac"`.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.score_test(jf.fit(model, returns, fixed={"mu": 0.0}))
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (1, 18.2, 0.0)
    """
    subject = maximum_likelihood(fit, "score_test", gaps=True)
    estimates = subject.estimates
    tested = subject.fixed
    kind = inference.as_kind(estimates, kind, lags)
    if not tested.any():
        raise ValueError("a score test needs a restricted fit: pass fixed= to fit")
    if subset is not None:
        tested = selection("subset", subset, subject.likelihood.layout, subject.names)
        if (free := tested & ~subject.fixed).any():
            raise ValueError(
                f"subset names {subject.names[free.argmax()]}, which the fit does not fix"
            )
    theta, _, gradient = estimates.solution[:3]
    information = estimates.information
    arrays = gradient, information, *inference.ingredients(estimates, kind, lags), subject.estimated
    in_use = tested | ~subject.fixed
    found = subject.each(
        restrictions.score, *arrays, width=len(tested), tested=tested, in_use=in_use
    )
    statistic = found.statistic
    pvalue = None
    confined = False
    if one_sided:
        usable = estimates.converged & ~found.redundant & ~found.indefinite
        statistic, pvalue, confined = one_sided_test(
            subject, found[:3], theta, picking(tested, theta), in_use, usable
        )
    idle = unidentified_under_null(estimates, tested)
    names = "a tested parameter"
    if not subject.is_traced:
        names = ", ".join(
            subject.names[i] for i in np.flatnonzero(idle[estimates.converged].any(0))
        )
    sure = "information" if subject.likelihood.has_information else "opg"
    start = subject.likelihood.layout.vector("start").astype(theta.dtype)
    away = estimates.at(namespace(theta).where(tested[None], start[None], theta))
    faults = {
        f"{names} is not identified under the null; name the others in subset=, or "
        f"{BOOTSTRAP}": idle.any(axis=1),
        "an estimated parameter is not identified under the null; fix it too and leave it out of "
        f"subset=, or {BOOTSTRAP}": loses_identification(subject, estimates, away),
        "its weight matrix is singular, as the tested and estimated parameters are not "
        f"identified together; test fewer with subset=, or {BOOTSTRAP}": found.redundant,
        f"the {kind!r} weight matrix is not positive definite; {sure!r} is": found.indefinite,
    }
    name = f"Score test ({kind}{', one-sided' * confined})"
    null = null_in_words(subject, theta, estimates.converged, tested)
    return subject.conclude(name, null, statistic, int(tested.sum()), pvalue, faults)


@traceable
def nyblom(fit: Tested, subset: str | Sequence[str] | None = None) -> TestResult:
    """Test that the parameters are constant, from the cumulated scores.

    It is the test of Nyblom (1989), in the form of Hansen (1992). The statistic is not chi-squared:
    it is the integrated square of `df` Brownian bridges. `df` counts the identified parameters
    tested. In a `FitBatch` each p-value has its own fit's count, and the largest is reported.

    Args:
        fit: a fit, a batch or an `Estimate`.
        subset: the parameters to test, if not all the free ones.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.nyblom(fit, "beta")
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (1, 0.7, 0.01)
    """
    subject = maximum_likelihood(fit, "nyblom")
    estimates = subject.estimates
    tested = ~subject.fixed
    p = len(subject.fixed)
    if subset is not None:
        tested = selection("subset", subset, subject.likelihood.layout, subject.names)
        if (fixed := tested & subject.fixed).any():
            raise ValueError(f"subset names {subject.names[fixed.argmax()]}, which the fit fixes")
    if not tested.any():
        raise ValueError("nyblom needs a fit with a free parameter")
    subject.refuse_if_large("Nyblom's test", p, "fit a smaller model")
    named = inference.named_unidentified(estimates, estimates.fixed_by_name)
    arrays = subject.scores, named | estimates.solution.unidentified
    statistic, rank = subject.each(restrictions.nyblom, *arrays, width=p, tested=tested)
    pvalue = bridge_tail(finite(statistic), namespace(rank).maximum(rank, 1))
    names = ", ".join(subject.names[i] for i in np.flatnonzero(tested))
    null = f"{'the parameters' if subset is None else names} stay constant over the sample"
    if subject.lacks_arch:
        null += ", with no ARCH"  # to such a model, ARCH is a variance that drifts
    return subject.conclude(
        "Nyblom's stability test",
        null,
        statistic,
        rank if subject.is_traced else rank.max(),
        pvalue,
        faults={"no tested parameter is identified": rank == 0},
        remarks={"the directions that are not identified are left out": rank < tested.sum()},
    )
