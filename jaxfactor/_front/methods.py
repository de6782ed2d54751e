"""An estimator by name, run on the host with its covariance."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxfactor._core.params import Theta
from jaxfactor._core.specification import Specification
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._estimation import methods
from jaxfactor._estimation.chunks import numerics
from jaxfactor._estimation.estimates import Estimates
from jaxfactor._estimation.host import HostBatch
from jaxfactor._estimation.samples import Sample


def estimator(
    method: str, bandwidth: float | None, spec: Specification, likelihood: Likelihood, masks: Theta
) -> Callable[..., Estimates]:
    """Its `fixed` is (p,) and its `start` is (B, p). Both are NaN where not given."""
    chosen = methods.estimator(method, bandwidth, spec, likelihood, masks)

    def run(
        spec: Specification,
        likelihood: Likelihood,
        samples: Sequence[Sample | None],
        fixed: np.ndarray,
        start: np.ndarray,
        done: Callable[[int], object] | None,
        **options: Any,
    ) -> Estimates:
        batch, mask = HostBatch(samples, done, **options), ~np.isnan(fixed)
        with numerics():
            found = chosen.run(batch, spec, likelihood, mask, np.where(mask, fixed, start))
            found = chosen.with_covariance(batch, found)
        if done is not None and chosen is methods.IN_STEPS:  # whose own fits are of other samples
            done(sum(sample is not None for sample in samples))
        return found

    return run
