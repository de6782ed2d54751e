"""The forecasts that other estimates would have given, as in Pascual, Romo and Ruiz (2006).

Each resample is fitted, and its estimates are run over the data that were really observed.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfactor._batches import resampling
from jaxfactor._batches.estimates import Estimates
from jaxfactor._batches.filters import Filter
from jaxfactor._distributions import Normal
from jaxfactor._forecasts.forecaster import Forecaster
from jaxfactor._forecasts.residual_shocks import Residuals
from jaxfactor._likelihood.samples import Sample

_NUMBERS_AT_ONCE = 2**22


def _joined(pieces: Sequence[Sample]) -> Sample:
    ys, xs = zip(*pieces, strict=True)
    return Sample(np.concatenate(ys), None if xs[0] is None else np.concatenate(xs))


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """`since` holds each batch of observations that came after the fitted samples."""

    estimates: Estimates
    since: Sequence[Sequence[Sample | None]]
    reps: int

    def outlook(self, own: Forecaster, row: int) -> Forecaster | None:
        """One sample's, at the estimates of each resample that converged."""
        estimates = self.estimates.one(row)
        shocks = own.shocks
        likelihood = estimates.likelihood
        sample = estimates.samples[0]
        historical = isinstance(shocks, Residuals)
        # A Gaussian fit has tails by default, also where its residuals are too few to resample.
        by_default = (
            isinstance(shocks, Residuals) and shocks.pareto and isinstance(likelihood.dist, Normal)
        )
        from_residuals = (historical and not by_default) or resampling.prefers_residuals(estimates)
        source = resampling.source_of(estimates, from_residuals)
        thetas: list[np.ndarray] = []
        resamples: list[Sample | None] = []
        parts = min(self.reps, -(-self.reps * sample.y.size // _NUMBERS_AT_ONCE))
        for numbers in np.array_split(np.arange(self.reps), parts):
            found = resampling.refitted(estimates, source, shocks.seed, numbers)
            thetas += list(found.solution.theta[found.converged])
            if historical:
                resamples += [found.samples[i] for i in np.flatnonzero(found.converged).tolist()]
        if not thetas:
            return None
        theta = np.array(thetas)
        count = len(thetas)
        filter = Filter(likelihood, theta, [sample] * count, False)
        if pieces := [piece for batch in self.since if (piece := batch[row]) is not None]:
            filter = filter.continued([_joined(pieces)] * count)
        x = None if own.x is None else np.broadcast_to(own.x[row], (count, *own.x.shape[1:]))
        if isinstance(shocks, Residuals):
            shocks = dataclasses.replace(shocks, fitted=Filter(likelihood, theta, resamples, False))
        else:
            shocks = dataclasses.replace(shocks, theta=theta, samples=[sample] * count)
        return Forecaster(filter, shocks, own.horizon, x)
