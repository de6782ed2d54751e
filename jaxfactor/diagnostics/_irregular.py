"""Nulls that leave a parameter unidentified, under which no statistic is chi-squared."""

import numpy as np
from scipy.special import chdtri

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._core.mixins import Nesting
from jaxfactor._estimators.estimates import Estimates
from jaxfactor._inference import covariances
from jaxfactor._search.nesting import family_of
from jaxfactor.diagnostics._statistics import restrictions
from jaxfactor.diagnostics._subject import Subject

BOOTSTRAP = "get a p-value from jf.bootstrap of the restricted fit"
IRREGULAR = (
    "some parameters are not identified under the null, as with one regime, no GARCH or an absent "
    f"factor, so the statistic is not chi-squared; {BOOTSTRAP}"
)
NEARLY_IRREGULAR = (
    "the fit is not clearly better than one in which the tested parameters are not identified, "
    f"as with a regime fewer, so the statistic is not chi-squared; {BOOTSTRAP}"
)
# The gain over such a model has a heavier tail than the chi-squared, so the level is strict.
_GAIN_LEVEL = 0.001


def unidentified_under_null(estimates: Estimates, tested: np.ndarray) -> np.ndarray:
    """Which tested parameters have no effect under the null, as beta has none when alpha = 0."""
    layout = estimates.likelihood.layout
    others = estimates.fixed & ~tested
    named = covariances.named_unidentified(estimates, layout.unflatten(others))
    return (named | estimates.solution.unidentified) & tested


def declared_unidentified(subject: Subject, null: Estimates, away: Estimates) -> AnyArray:
    """Whether the model says that a parameter is unidentified at the null, and not away from it."""
    fixed = subject.estimates.fixed_by_name
    at_null = covariances.named_unidentified(null, fixed)
    elsewhere = covariances.named_unidentified(away, fixed)
    return (at_null & ~elsewhere).any(axis=1)


def loses_identification(subject: Subject, null: Estimates, away: Estimates) -> AnyArray:
    """Whether the null loses a parameter: by the model's word, or by the information's rank."""
    free = ~subject.fixed
    estimated = free & ~away.solution.unidentified
    lower_rank = subject.each(
        restrictions.loses_rank, null.information, away.information, estimated, width=len(free)
    )
    return lower_rank | declared_unidentified(subject, null, away)


def barely_identified(subject: Subject, used: AnyArray) -> AnyArray:
    """Whether the data leave open a nested model in which some of the `used` parameters are idle.

    Equal means in two regimes is a regular null only if there are two. The nearest null does
    not show that, so the smaller model is fitted. A parameter counts with all of its entries, since
    any of the regimes may be the idle one.
    """
    estimates = subject.estimates
    theta = estimates.solution.theta
    xp = namespace(theta)
    barely = xp.zeros(len(theta), bool)
    if not any(nested.idle for nested in Nesting.of(subject.model).nested(subject.n)):
        return barely
    layout = subject.likelihood.layout
    options = estimates.options.for_refit()
    family = family_of(subject.model, subject.likelihood, subject.fixed)
    # An idle parameter on a bound, such as the chance of leaving a regime, may give no likelihood.
    inside = xp.where(covariances.at_bounds(estimates) == 0, theta, layout.vector("start")[None])
    for position in family[-1].nests:
        smaller = family[position]
        held = smaller.held & ~subject.fixed
        idle = held & np.isnan(smaller.values)
        if not idle.any():
            continue
        held_values = xp.where(idle[None], inside, smaller.values[None])
        held_values = xp.where(subject.fixed[None], theta, held_values).astype(theta.dtype)
        restricted = estimates.batch.maximise(options.fixing(subject.fixed | held), held_values)
        gain = 2 * (estimates.solution.loglik - restricted.loglik)
        affected = np.zeros_like(idle)
        for entries in layout.slices.values():
            affected[entries] = idle[entries].any()
        insignificant = gain < chdtri(held.sum(), _GAIN_LEVEL)
        barely |= (used & affected[None]).any(axis=1) & insignificant
    return barely
