"""The check that two fits, which a test compares, are of the same samples."""

import numpy as np

from jaxfactor._arrays import namespace
from jaxfactor.diagnostics._fit_subject import Fits
from jaxfactor.diagnostics._subject import Subject


def _kind(subject: Subject) -> type:
    return type(subject.fit if isinstance(subject, Fits) else subject)


def check_same_samples(test: str, subject: Subject, other: Subject) -> None:
    """Raise if the samples differ. Under a trace, different values are a fault of `subject`."""
    samples = subject.estimates.samples
    other_samples = other.estimates.samples
    if _kind(subject) is not _kind(other) or len(samples) != len(other_samples):
        raise ValueError(
            f"{test} needs two fits, two estimates, or two batches of the same samples"
        )
    both_converged = (
        [True] if subject.is_traced else subject.estimates.converged & other.estimates.converged
    )
    for i in np.flatnonzero(both_converged).tolist():
        one = samples[i].y
        two = other_samples[i].y
        reason = "the fits are of different samples"
        place = f"{reason} at position {i} of the batches" if len(both_converged) > 1 else reason
        if one.shape != two.shape:
            raise ValueError(
                f"{place}: y has shape {one.shape} in one and {two.shape} in the other"
            )
        equal = namespace(one).array_equal(one, two) * np.ones(1, bool)  # as a batch of one
        if not subject.holds(equal, reason):
            raise ValueError(f"{place}: y differs at row {(one != two).any(axis=1).argmax()}")
