"""The likelihood-ratio test, with the nesting of the two fits checked and not assumed."""

import dataclasses

import numpy as np

from jaxfactor._core.algebra import negligible
from jaxfactor._core.arrays import AnyArray, namespace, possibly
from jaxfactor._core.params import same_up_to_unit_axes
from jaxfactor._estimators.protocols import Fitted
from jaxfactor._search.search import by_row
from jaxfactor._statistics import restrictions
from jaxfactor.diagnostics._pairs import check_same_samples
from jaxfactor.diagnostics._result import TestResult, whole_number
from jaxfactor.diagnostics._score import (
    IRREGULAR,
    null_in_words,
    one_sided_test,
    picking,
    unidentified_under_null,
)
from jaxfactor.diagnostics._subject import Subject
from jaxfactor.diagnostics._traced import Tested, maximum_likelihood, traceable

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
    small, large = restricted.estimates, unrestricted.estimates
    places, xp = _places(small, large), namespace(small.solution)
    lost = np.setdiff1d(np.flatnonzero(~small.fixed), places[~large.fixed])
    if lost.size:
        raise ValueError(
            f"the models are not nested: the restricted fit estimates {restricted.names[lost[0]]},"
            f" and the unrestricted one does not. Give the restricted fit first{_VOUCH}"
        )
    tested, absent = (
        ~large.fixed & ((places < 0) | small.fixed[places]),
        (places < 0) & ~large.fixed,
    )
    own = xp.where(large.fixed, large.solution.theta, small.solution.theta[:, places])
    unmatched, solution = small.converged & large.converged, None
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


@traceable
def lr_test(
    restricted: Tested,
    unrestricted: Tested,
    *,
    one_sided: bool = True,
    df: int | None = None,
) -> TestResult:
    """The likelihood-ratio test. It holds only if the fitted distribution is the true one.

    The restricted fit may fix parameters, or lack them: lower orders, a zero mean, the normal
    within the t.

    Args:
        restricted: the fit under the null.
        unrestricted: the fit of the larger model to the same sample.
        one_sided: if the null lies on a bound or a constraint, give the chi-bar-squared p-value.
        df: the number of restrictions, for models whose nesting their parameters' names do not
            show. The nesting is then taken on trust, and the p-value is the chi-squared's.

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
    gain = large.estimates.solution.loglik - small.estimates.solution.loglik
    rounding = max(_SAME, 4 * np.finfo(gain.dtype).eps) * _size(small.estimates)
    gain = namespace(gain).where(abs(gain) < rounding, 0, gain)
    statistic, pvalue, confined, warnings = 2 * gain, None, False, {}
    if df is not None:
        df, words = whole_number("df", df), "the restricted model holds"
    else:
        (null, tested), free = _embedded(small, large), ~large.fixed
        if (df := large.n_estimated - small.n_estimated) < 1:
            raise ValueError("the models are not nested: the second has no more free parameters")
        theta, information = null.solution.theta, null.solution.information
        both = small.estimates.converged & large.estimates.converged
        words, known = null_in_words(large, theta, both, tested), ~null.solution.unidentified
        cov, singular, gained = large.each(
            restrictions.under_null, information, known, width=len(free), tested=tested, free=free
        )
        warnings[IRREGULAR] = (gained != df) | unidentified_under_null(null, tested).any(axis=1)
        if one_sided and df == tested.sum():
            usable, jacobian = both & ~warnings[IRREGULAR] & ~singular, picking(tested, theta)
            statistic, pvalue, confined = one_sided_test(
                large, (statistic, cov, None), theta, jacobian, free, usable
            )
    lower = "the unrestricted fit is the lower; fit it again with start= the restricted estimates"
    faults = {"the restricted fit failed": ~small.estimates.converged, lower: gain < 0}
    name = f"Likelihood-ratio test{' (one-sided)' * confined}"
    return large.conclude(name, words, statistic, df, pvalue, faults, warnings)
