"""The likelihood-ratio test, with the nesting of the two fits checked and not assumed."""

import dataclasses
import functools

import numpy as np

from jaxfactor._core.algebra import negligible
from jaxfactor._core.arrays import AnyArray, namespace, possibly
from jaxfactor._core.params import same_up_to_unit_axes
from jaxfactor._estimators import inference
from jaxfactor._estimators.protocols import Fitted
from jaxfactor._likelihood.sweeps import observation_scores
from jaxfactor._search.tasks import by_row
from jaxfactor.diagnostics._estimate_subject import Tested, maximum_likelihood, traceable
from jaxfactor.diagnostics._irregular import (
    IRREGULAR,
    NEARLY_IRREGULAR,
    barely_identified,
    loses_identification,
    unidentified_under_null,
)
from jaxfactor.diagnostics._pairs import check_same_samples
from jaxfactor.diagnostics._result import TestResult, one_of, whole_number
from jaxfactor.diagnostics._score import (
    null_in_words,
    one_sided_test,
    picking,
)
from jaxfactor.diagnostics._statistics import embedding, restrictions, sample_passes
from jaxfactor.diagnostics._subject import Subject

_SAME = 1e-11  # log-likelihoods this close, relative to their size and the sample's, are equal
_VOUCH = "; if they are nested in a way that their names do not show, pass df="


def _places(small: Fitted, large: Fitted) -> np.ndarray:
    """Where each parameter of the larger model lies in the smaller, by name and position, or -1."""
    own = small.likelihood.layout.unflatten(np.arange(len(small.fixed)))
    places = np.full(len(large.fixed), -1)
    for name, target in large.likelihood.layout.unflatten(places).items():
        if name not in own:
            continue
        source = own[name].reshape(own[name].shape + (1,) * (target.ndim - own[name].ndim))
        if same_up_to_unit_axes(source.shape, target.shape):
            target[...] = source.reshape(target.shape)
        elif source.ndim == target.ndim:
            corner = tuple(map(slice, np.minimum(source.shape, target.shape)))
            target[corner] = source[corner]
    return places


def _size(estimates: Fitted) -> AnyArray:
    return abs(estimates.solution.loglik) + estimates.lengths


def _embedded(restricted: Subject, unrestricted: Subject) -> tuple[Fitted, np.ndarray]:
    """The larger model at the smaller's estimates, and the parameters that the smaller fixes."""
    small = restricted.estimates
    large = unrestricted.estimates
    places = _places(small, large)
    xp = namespace(small.solution)
    lost = np.setdiff1d(np.flatnonzero(~small.fixed), places[~large.fixed])
    if lost.size:
        raise ValueError(
            f"the models are not nested: the restricted fit estimates {restricted.names[lost[0]]},"
            f" and the unrestricted one does not. Give the restricted fit first{_VOUCH}"
        )
    tested = ~large.fixed & ((places < 0) | small.fixed[places])
    absent = (places < 0) & ~large.fixed
    own = xp.where(large.fixed, large.solution.theta, small.solution.theta[:, places])
    unmatched = small.converged & large.converged
    solution = None
    for fill in (0.0, large.likelihood.layout.vector("start"), 1.0)[: 3 if absent.any() else 1]:
        found = large.at(xp.where(absent, fill, own)).solution
        solution = found if solution is None else by_row(unmatched, found, solution)
        gap = abs(solution.loglik - small.solution.loglik)
        if not possibly(
            unmatched := unmatched & ~(gap <= negligible(100 * _SAME, gap) * _size(small))
        ):
            break
    reason = (
        "the models are not nested: the unrestricted one does not reach the restricted one's "
        f"likelihood at the restricted estimates{_VOUCH}"
    )
    if not unrestricted.holds(~unmatched, reason):
        raise ValueError(reason)
    return dataclasses.replace(large, solution=solution, fixed=large.fixed | tested), tested


def _closest(small: Subject, large: Subject) -> tuple[Fitted, AnyArray]:
    """The larger model where it is most like the smaller fit, and whether it is the same there."""
    target = small.estimates.compute(sample_passes.log_densities, per_observation=True)
    search = functools.partial(embedding.closest, large.likelihood, ~large.fixed)
    arrays = large.estimates.solution.theta, target, large.y, large.x
    theta, matched = large.in_jax(search, len(large.fixed) + large.n)(*arrays)
    return large.estimates.at(theta), matched


def _restrictions(small: Subject, large: Subject, null: Fitted, df: int) -> np.ndarray:
    """Their Jacobians, where they do more than fix some of the parameters."""
    scores = small.estimates.compute(observation_scores, len(small.fixed), per_observation=True)
    jacobian = functools.partial(embedding.restrictions, large.likelihood, ~large.fixed, df)
    arrays = null.solution.theta, scores[..., ~small.fixed], large.y, large.x
    return large.in_jax(jacobian, len(large.fixed) + large.n)(*arrays)


def _robust_kind(large: Subject, robust: str | None) -> str | None:
    """The sandwich that scales the ratio. By default it is that of the standard errors, if any."""
    default = inference.as_kind(large.estimates, None)
    if robust is not None and one_of("robust", robust, ("full", "none")) == "none":
        return None
    if inference.KINDS[default][1] is not None:
        return default
    return None if robust is None else "sandwich"


def _covariances(
    small: Subject, large: Subject, null: Fitted, tested: np.ndarray | None, df: int, kind: str
) -> list[AnyArray]:
    """The restrictions' plain covariance, and the sandwich.

    At the null they give the better size. A Hessian need not be definite there, so one is taken at
    the estimates, if the restrictions' Jacobian is known that far away.
    """
    bread = inference.KINDS[kind][0]
    point = dataclasses.replace(null, fixed=large.fixed)
    if tested is None or tested.sum() != df:
        jacobian = _restrictions(small, large, null, df)
    else:
        jacobian = picking(tested, null.solution.theta)
        point = large.estimates if bread == "hessian" else point
    return [inference.function_covariance(point, jacobian, name, None)[0] for name in (bread, kind)]


@traceable
def lr_test(
    restricted: Tested,
    unrestricted: Tested,
    *,
    one_sided: bool = True,
    df: int | None = None,
    robust: str | None = None,
) -> TestResult:
    """The likelihood-ratio test.

    The restricted fit may fix parameters, or lack them: lower orders, a zero mean, the normal
    within the t. A null that leaves a parameter unidentified is refused, since it needs
    `jaxfactor.bootstrap`.

    Args:
        restricted: the fit under the null.
        unrestricted: the fit of the larger model to the same sample.
        one_sided: if the null lies on a bound or a constraint, give the chi-bar-squared p-value.
        df: the number of restrictions, for models whose nesting their parameters' names do not
            show. The nesting is then taken on trust, and the p-value is the chi-squared's.
        robust: `"full"` scales the ratio by a sandwich covariance, so that the fitted distribution
            need not be the true one. `"none"` gives the plain ratio. The default is `"full"` where
            the larger fit's standard errors are a sandwich, as a Gaussian fit's are.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.lr_test(normal_fit, fit)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (1, 135.2, 0.0)
    """
    small, large = (
        maximum_likelihood(fit, "lr_test", gaps=True) for fit in (restricted, unrestricted)
    )
    check_same_samples("lr_test", large, small)
    kind = _robust_kind(large, robust)
    gain = large.estimates.solution.loglik - small.estimates.solution.loglik
    rounding = max(_SAME, 4 * np.finfo(gain.dtype).eps) * _size(small.estimates)
    gain = namespace(gain).where(abs(gain) < rounding, 0, gain)
    both = small.estimates.converged & large.estimates.converged
    free = ~large.fixed
    extra = large.n_estimated - small.n_estimated
    if df is not None:
        df = whole_number("df", df)
        words = "the restricted model holds"
        tested = None
        null, matched = _closest(small, large)
        # Where the search cannot show it, parameters beyond the restrictions are those that vanish.
        irregular = ~matched & (extra > df)
    else:
        null, tested = _embedded(small, large)
        df = extra
        if df < 1:
            raise ValueError("the models are not nested: the second has no more free parameters")
        words = null_in_words(large, null.solution.theta, both, tested)
        arrays = null.solution.information, ~null.solution.unidentified
        cov, singular, gained = large.each(
            restrictions.under_null, *arrays, width=len(free), tested=tested, free=free
        )
        irregular = (gained != df) | unidentified_under_null(null, tested).any(axis=1)
    irregular = irregular | loses_identification(large, null, large.estimates)
    lower = "the unrestricted fit is the lower; fit it again with start= the restricted estimates"
    faults = {"the restricted fit failed": ~both, lower: gain < 0, IRREGULAR: irregular}
    faults[NEARLY_IRREGULAR] = barely_identified(large, (free if tested is None else tested)[None])
    statistic = 2 * gain
    if kind is not None:
        covariances = _covariances(small, large, null, tested, df, kind)
        statistic, lacking = large.each(
            restrictions.robust_ratio, statistic, *covariances, width=df
        )
        faults[f"the restrictions have no {kind!r} covariance under the null"] = lacking
    pvalue = None
    confined = False
    if one_sided and tested is not None and df == tested.sum():
        theta = null.solution.theta
        statistic, pvalue, confined = one_sided_test(
            large, (statistic, cov, None), theta, picking(tested, theta), free,
            both & ~irregular & ~singular,
        )  # fmt: skip
    forms = ", ".join(["robust"] * (kind is not None) + ["one-sided"] * confined)
    name = "Likelihood-ratio test" + f" ({forms})" * bool(forms)
    return large.conclude(name, words, statistic, df, pvalue, faults)
