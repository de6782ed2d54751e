"""Nulls that leave a parameter unidentified, under which no statistic is chi-squared."""

import numpy as np

from jaxfactor._core.arrays import AnyArray
from jaxfactor._estimators import inference
from jaxfactor._estimators.protocols import Fitted
from jaxfactor._statistics import restrictions
from jaxfactor.diagnostics._subject import Subject

BOOTSTRAP = "get a p-value from jf.bootstrap of the restricted fit"
IRREGULAR = (
    "some parameters are not identified under the null, as with one regime, no GARCH or an absent "
    f"factor, so the statistic is not chi-squared; {BOOTSTRAP}"
)


def unidentified_under_null(estimates: Fitted, tested: np.ndarray) -> np.ndarray:
    """Which tested parameters have no effect under the null, as beta has none when alpha = 0."""
    layout, others = estimates.likelihood.layout, estimates.fixed & ~tested
    named = inference.named_unidentified(estimates, layout.unflatten(others))
    return (named | estimates.solution.unidentified) & tested


def named_as_lost(subject: Subject, null: Fitted, away: Fitted) -> AnyArray:
    """Whether the model says that a parameter is unidentified at the null, and not away from it."""
    fixed = subject.estimates.fixed_by_name
    at_null, elsewhere = (inference.named_unidentified(point, fixed) for point in (null, away))
    return (at_null & ~elsewhere).any(axis=1)


def loses_identification(subject: Subject, null: Fitted, away: Fitted) -> AnyArray:
    """The same, or whether the information of the subject's free parameters has a lower rank."""
    free = ~subject.fixed
    arrays = null.information, away.information, free & ~away.solution.unidentified
    lower_rank = subject.each(restrictions.loses_rank, *arrays, width=len(free))
    return lower_rank | named_as_lost(subject, null, away)
