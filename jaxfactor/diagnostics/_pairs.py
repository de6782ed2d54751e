"""What the tests of two fits check."""

import numpy as np

from jaxfactor._core.arrays import namespace
from jaxfactor.diagnostics._fit_subject import Fits
from jaxfactor.diagnostics._subject import Subject


def check_same_samples(test: str, subject: Subject, other: Subject) -> None:
    """Under a trace, samples whose values differ are a fault of the `subject`."""
    kinds = {type(own.fit if isinstance(own, Fits) else own) for own in (subject, other)}
    pairs = [own.estimates.samples for own in (subject, other)]
    if len(kinds) > 1 or len(pairs[0]) != len(pairs[1]):
        raise ValueError(
            f"{test} needs two fits, two estimates, or two batches of the same samples"
        )
    both = [True] if subject.is_traced else subject.estimates.converged & other.estimates.converged
    for i in np.flatnonzero(both).tolist():
        one, two = (samples[i].y for samples in pairs)
        reason = "the fits are of different samples"
        place = f"{reason} at position {i} of the batches" if len(both) > 1 else reason
        if one.shape != two.shape:
            raise ValueError(
                f"{place}: y has shape {one.shape} in one and {two.shape} in the other"
            )
        if not subject.holds(namespace(one).array_equal(one, two) * np.ones(1, bool), reason):
            raise ValueError(f"{place}: y differs at row {(one != two).any(axis=1).argmax()}")
