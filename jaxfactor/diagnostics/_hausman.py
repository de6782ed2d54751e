"""The Hausman tests of Fiorentini and Sentana (2006, section 5.2): which pair, and of what."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxfactor._arrays import AnyArray, finite, namespace, possibly
from jaxfactor._core.argument_checks import one_of
from jaxfactor._core.mixins import Identification
from jaxfactor._core.params import Theta
from jaxfactor._distributions import Normal, StudentT
from jaxfactor._estimators.estimates import Estimates
from jaxfactor._estimators.implied import Implied, implied
from jaxfactor._estimators.semiparametric import SP, Semiparametric
from jaxfactor._estimators.sequential import Sequential, kurtosis_eta
from jaxfactor._inference import covariances
from jaxfactor._likelihood.names import selection
from jaxfactor._linalg.stacks import times
from jaxfactor.diagnostics._estimate_subject import Tested, subject_of, traceable
from jaxfactor.diagnostics._nulls import selection_jacobian
from jaxfactor.diagnostics._pairs import check_same_samples
from jaxfactor.diagnostics._result import TestResult
from jaxfactor.diagnostics._statistics import contrasts
from jaxfactor.diagnostics._statistics.contrasts import PML, SEQUENTIAL, UNRESTRICTED
from jaxfactor.diagnostics._subject import Subject
from jaxfactor.diagnostics._wald import differentiated

Compared = str | Sequence[str] | Callable[[Theta], PyTree] | None

_LARGEST_SHARE = 0.25  # of the fourth moment that one residual may make up
_SCALE = "the overall scale"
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
_SKEWED = "if the shocks are skewed, the Wald form rejects a true null too often; use form='score'"
_ON_BOUND = "an estimate lies on a bound, which distorts the Wald form; use form='score'"
_BY_SCORE = "an estimate lies on a bound, so the score form is used"


class Rival(NamedTuple):
    """The estimator that is compared with the efficient one. The score form needs no estimates.

    With `score_on_bound`, a sample in which either estimate lies on a bound gets that form.
    """

    name: str
    fixed: np.ndarray
    estimates: Estimates | None = None
    score_on_bound: bool = False


@traceable
def hausman(
    efficient: Tested, robust: Tested, form: str | None = None, subset: Compared = None
) -> TestResult:
    """Test the distribution behind an efficient estimator, by comparing it with a more robust one.

    The degrees of freedom are the rank of the difference's variance. In a batch where that varies,
    `df` is an array. With a rank of 0, as at eta = 0, the statistic is 0 and the p-value 1.

    Args:
        efficient: a fit by maximum likelihood, perhaps with a fixed shape, or by `"ssp"` or `"sp"`.
        robust: the same model's Gaussian fit; or, under the same distribution, its fit with more of
            the shape free, or its `"sequential"` fit.
        form: `"wald"` compares the estimates. `"score"` takes the robust estimator's equations at
            the efficient estimates, and allows for estimates on a bound. The default is `"score"`
            for `"ssp"` and `"sp"`, where it has the better size, and for a sample with an estimate
            on a bound. Otherwise it is `"wald"`.
        subset: what to compare: the names of parameters; a function of a dict like `fit.theta`, in
            `jax.numpy`; or `"scale"` for the mean of log |Sigma_t|. By default it is the model's
            parameters, or the shape's against a sequential fit.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.hausman(fit, normal_fit, subset=["alpha", "beta"])
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (2, 6.6, 0.038)
    """
    first = subject_of(efficient)
    second = subject_of(robust)
    by_default = form is None
    default_form = "score" if first.estimator.is_semiparametric else "wald"
    form = one_of("form", default_form if form is None else form, ("wald", "score"))
    for subject in (first, second):
        subject.likelihood.check_separable("hausman")
    check_same_samples("hausman", first, second)
    _check_same_model(first, second)
    rival = _rival(first, second)
    if rival is None:
        if _rival(second, first) is not None:
            raise ValueError("hausman takes the efficient fit first, and the robust one second")
        raise ValueError(
            "hausman compares a Gaussian fit with one by ML under another distribution, by 'ssp' "
            "or by 'sp'; or, under one distribution, a fixed shape with a free one, or ML with "
            f"'sequential'. These are by {first.estimator.name!r} under the {first.dist._title} "
            f"and {second.estimator.name!r} under the {second.dist._title}"
        )
    rotates = Identification.of(first.model).n_redundant(first.estimates.fixed_by_name)
    if form == "wald" and rotates:
        raise ValueError("the factors' rotation is arbitrary, so compare them with form='score'")
    fixed = first.fixed if rival == PML else second.fixed
    other = second.estimates if form == "wald" else None
    return compare(
        first, Rival(name=rival, fixed=fixed, estimates=other, score_on_bound=by_default), subset
    )


def _differing(first: Subject, second: Subject, positions: np.ndarray) -> AnyArray:
    """Where both fits converged, and these of their parameters differ."""
    one = first.estimates
    other = second.estimates
    both = (one.converged & other.converged)[:, None]
    return both & (one.solution.theta[:, positions] != other.solution.theta[:, positions])


def _check_same_model(first: Subject, second: Subject) -> None:
    specs = [subject.model.with_distribution(Normal()) for subject in (first, second)]
    if specs[0] != specs[1]:
        titles = f"one is of: {specs[0].title()}; and the other of: {specs[1].title()}"
        raise ValueError(f"hausman needs two fits of the same model; {titles}")
    m = first.likelihood.n_model
    reason = "the fits must fix the same values"
    differ = first.fixed[:m] != second.fixed[:m]
    moved = _differing(first, second, np.arange(m)) & first.fixed[:m]
    if not first.holds(~moved.any(axis=1), reason):
        differ |= moved.any(axis=0)
    if differ.any():
        raise ValueError(f"{reason}, but they differ in {first.names[differ.argmax()]}")


def _rival(first: Subject, second: Subject) -> str | None:
    """The name of the second fit as a rival of the first, or None if they cannot be compared."""
    by_likelihood = first.estimator.is_efficient
    if second.is_gaussian and not second.in_steps:
        usable = first.estimator.is_semiparametric or (by_likelihood and not first.is_gaussian)
        return PML if usable else None
    if not by_likelihood or first.dist != second.dist or (second.fixed & ~first.fixed).any():
        return None
    moved = _differing(first, second, np.flatnonzero(second.fixed)).any(axis=1)
    if not first.holds(~moved, "the fits fix different values"):
        return None
    if (first.fixed == second.fixed).all():
        return SEQUENTIAL if second.estimator == Sequential() else None
    return None if second.in_steps else UNRESTRICTED


def _matrices(estimates: Estimates, rival: Rival) -> tuple[Implied, AnyArray, AnyArray]:
    """The scores' covariances, the efficient score, and where the t's tails were overruled.

    Lighter tails than a t's, such as a mixture's, drive eta up and its kurtosis towards infinity,
    which would blind the test. The paper's remedy is to take eta from the residuals' kurtosis.
    Under a true t that rejects too often, so it is kept for samples whose tails refute the t.
    """
    likelihood = estimates.likelihood
    light_tails = estimates.converged & False
    shapes = None
    if isinstance(estimates.estimator, Semiparametric):
        score, _, matrices = estimates.estimator.efficient_scores(estimates)
        return matrices, score, light_tails
    if isinstance(likelihood.dist, StudentT) and rival.name != UNRESTRICTED:
        eta = estimates.solution.theta[:, -1]
        sample_eta = kurtosis_eta(estimates)
        largest = estimates.radial.norms[:, 2]
        n = likelihood.n_series
        refuted = contrasts.refutes_the_t(largest, eta, estimates.lengths, n)
        light_tails = refuted & (sample_eta < eta)
        shapes = namespace(eta).where(light_tails, sample_eta, eta)[:, None]
    return implied(estimates, shapes), estimates.solution.score, light_tails


def _compared(
    subject: Subject, rival: Rival, subset: str | Sequence[str] | None
) -> tuple[AnyArray, str]:
    """The (B, k, p) weights on the parameters that give what is compared, and its name."""
    theta = subject.estimates.solution.theta
    m = subject.likelihood.n_model
    if isinstance(subset, str) and subset == "scale":
        level = 2 * finite(subject.estimates.radial.level)
        return namespace(level).pad(level, ((0, 0), (0, theta.shape[1] - m)))[:, None], _SCALE
    if subset is None:
        of_shape = np.arange(theta.shape[1]) >= m
        chosen = of_shape if rival.name == SEQUENTIAL else ~of_shape
        words = "the shape" if rival.name == SEQUENTIAL else "all parameters"
    else:
        chosen = selection("subset", subset, subject.likelihood.layout, subject.names)
        words = ", ".join([subset] if isinstance(subset, str) else subset)
        if rival.name == PML and chosen[m:].any():
            raise ValueError(f"the Gaussian fit has no {subject.names[m + chosen[m:].argmax()]}")
    chosen = chosen & ~rival.fixed
    if not chosen.any():
        raise ValueError("subset names only parameters that both fits fix")
    return selection_jacobian(chosen, theta), words


def _difference(
    efficient: Estimates, robust: Estimates, picks: AnyArray, of_scale: bool
) -> AnyArray:
    """The robust estimate of what is compared, less the efficient one."""
    if of_scale and possibly(robust.converged):
        return (robust.radial.log_det - efficient.radial.log_det)[:, None]
    shared = min(len(efficient.fixed), len(robust.fixed))
    change = robust.solution.theta[:, :shared] - efficient.solution.theta[:, :shared]
    return times(picks[..., :shared], finite(change))


def _of_function(
    subject: Subject, rival: Rival, function: Callable[[Theta], PyTree]
) -> tuple[AnyArray, AnyArray | None, dict[str, AnyArray]]:
    """A function's Jacobian, its difference between the estimates if there are two, and faults."""
    evaluate, _ = differentiated(subject, function)
    theta = subject.estimates.solution.theta
    values, jacobian = evaluate(theta)
    xp = namespace(theta)
    m = subject.likelihood.n_model
    finite_jacobian = (xp.isfinite(jacobian) | rival.fixed).all(axis=(1, 2))
    is_finite = xp.isfinite(values).all(axis=1) & finite_jacobian
    jacobian = xp.where(rival.fixed, 0, finite(jacobian))
    difference = None
    if rival.estimates is not None:
        other = rival.estimates.solution.theta
        other_values, _ = evaluate(xp.hstack([other, theta[:, other.shape[1] :]]))
        difference = other_values - values
        is_finite &= xp.isfinite(difference).all(axis=1) | ~rival.estimates.converged
    estimates = subject.estimates
    unidentified = covariances.named_unidentified(estimates, estimates.fixed_by_name)
    used = (jacobian != 0).any(axis=1)
    reads_shape = used[:, m:].any(axis=1) & (rival.name == PML)
    reads_unidentified = (used & (unidentified | estimates.solution.unidentified)).any(axis=1)
    faults = {
        "the function or its derivative is not finite": ~is_finite,
        "no free parameter moves the function": ~used.any(axis=1),
        "the function reads the shape, which a Gaussian fit lacks": reads_shape,
        "the function depends on a parameter that is not identified": reads_unidentified,
    }
    return jacobian, None if difference is None else finite(difference), faults


def compare(subject: Subject, rival: Rival, subset: Compared) -> TestResult:
    """The Hausman test of the subject against a rival that is known to suit it."""
    estimates = subject.estimates
    rival_estimates = rival.estimates
    m = subject.likelihood.n_model
    if not possibly(estimates.converged):
        raise ValueError("no fit of the batch converged, so there is nothing to compare")
    if callable(subset):
        picks, difference, faults = _of_function(subject, rival, subset)
        words = "a function"
    else:
        picks, words = _compared(subject, rival, subset)
        faults = {}
        difference = None
        if rival_estimates is not None:
            difference = _difference(estimates, rival_estimates, picks, words == _SCALE)
    matrices, score, light_tails = _matrices(estimates, rival)
    on_bound = light_tails & False
    curvature = None
    if rival_estimates is not None:
        if rival.name == SEQUENTIAL:
            curvature = -finite(estimates.hessian + rival_estimates.hessian)
        faults["the robust fit failed"] = ~rival_estimates.converged
        on_bound = _on_bound(estimates) | _on_bound(rival_estimates)
        if subject.estimator.is_semiparametric:
            _, fourth, largest = estimates.radial.norms.T
            faults[_DOMINATED] = largest**2 > _LARGEST_SHARE * fourth
    by_score = on_bound & rival.score_on_bound
    unidentified = covariances.named_unidentified(estimates, estimates.fixed_by_name)
    identified = ~unidentified & ~estimates.solution.unidentified
    scores = namespace(score).hstack([score, estimates.radial.gaussian_score])
    statistic, df, infinite = subject.each(
        contrasts.hausman,
        matrices,
        identified,
        picks,
        estimates.lengths,
        scores,
        difference,
        curvature,
        by_score,
        width=2 * len(unidentified[0]),
        rival=rival.name,
        fixed=subject.fixed,
        fixed_by_rival=rival.fixed,
    )

    restricted = bool(subject.fixed[m:].any())
    all_by_score = rival_estimates is None or not possibly(~by_score)
    form = "score" if all_by_score else "Wald"
    if isinstance(subject.estimator, Semiparametric):
        title = subject.estimator.name.upper()
        null = subject.estimator.null
    else:
        title = "restricted ML" if restricted else "ML"
        null = f"the innovations are {subject.dist._title}"
    if restricted:
        null += " with the fixed shape"
    return subject.conclude(
        f"Hausman test ({title} against {rival.name}, {words}, {form} form)",
        null,
        statistic,
        df,
        faults={_INFINITE: infinite, **faults},
        warnings={
            _ON_BOUND: on_bound & ~by_score & (df > 0),
            _SKEWED: (df > 0) & (rival_estimates is not None and isinstance(subject.estimator, SP)),
        },
        remarks={_BY_SCORE: by_score & (df > 0), _SAME: df == 0, _LIGHT: light_tails},
    )


def _on_bound(estimates: Estimates) -> AnyArray:
    """Whether a bound or a constraint binds, of the model or of the shape."""
    bounds = (covariances.at_bounds(estimates) != 0) & ~estimates.fixed
    return bounds.any(axis=1) | estimates.solution.binding.any(axis=1)
