"""Samples in the forms that a likelihood with gaps, and a model's own methods, take."""

from collections.abc import Sequence

import numpy as np

from jaxfactor._arrays import AnyArray
from jaxfactor._core.sample import Sample
from jaxfactor._core.specification import Samples
from jaxfactor._likelihood.likelihood import Likelihood


def with_mask(sample: Sample | None) -> Sample | None:
    """A sample without gaps, in the form of those that have some."""
    return None if sample is None else sample._replace(seen=np.ones_like(sample.y))


def as_named(
    likelihood: Likelihood, samples: Sequence[Sample | None], given: AnyArray, fixed: np.ndarray
) -> Samples:
    """The samples that were not refused, as a model's `starts` and steps see them."""
    present = [sample for sample in samples if sample is not None]
    return Samples(
        y=[sample.y for sample in present],
        x=[sample.x for sample in present],
        given=likelihood.layout.unflatten(given),
        fixed=likelihood.layout.unflatten(fixed),
        seen=[sample.mask for sample in present] if likelihood.has_gaps else None,
    )
