"""The confidence intervals of the fits that an analysis returns, as `conf_int` gives them.

Near a bound they take several more fits each. So a study that has not kept them works them out only
when its coverage is asked for, by running its replications again.
"""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
import pandas as pd

from jaxfactor._core.indexing import take
from jaxfactor._estimators.host_batch import HostBatch
from jaxfactor._estimators.on_host import fitted
from jaxfactor._results.estimate import Estimate
from jaxfactor._results.fits import FitBatch
from jaxfactor._studies.truths import Fitted

Intervals = dict[tuple[str, float], np.ndarray]  # by column and level, with a row a replication


class Unavailable(Exception):
    """Why a study cannot give its fits' own intervals."""


def _as_batch(estimate: Estimate) -> FitBatch | None:
    """Fit the samples again from their estimates, as a batch. None if they cannot form one."""
    if estimate.code.ndim != 1:
        return None
    options = estimate._options
    converged = np.asarray(estimate.converged)
    theta = np.asarray(estimate._solution.theta, float)
    fixed = np.where(options.fixed, theta[converged.argmax()], np.nan)
    share_fixed_values = (theta[converged] == fixed[None])[:, options.fixed].all()
    if not converged.any() or not share_fixed_values:
        return None
    data = jax.tree.map(lambda a: np.asarray(a, float), estimate._sample)
    samples = [
        take(data, row) if has_converged else None for row, has_converged in enumerate(converged)
    ]
    estimates = fitted(options.for_refit(), estimate._estimator, HostBatch(samples), theta)
    return FitBatch(estimates, [], [], pd.RangeIndex(len(theta)), list(Fitted.of(estimate).names))


def intervals_of(returned: Mapping[str, FitBatch | Estimate], levels: Sequence[float]) -> Intervals:
    intervals: Intervals = {}
    if not levels:
        return intervals
    for prefix, fits in returned.items():
        batch = _as_batch(fits) if isinstance(fits, Estimate) else fits
        if batch is None:
            continue
        for level in levels:
            limits = batch.conf_int(level)
            for i in np.flatnonzero(~batch._estimates.fixed):
                intervals[f"{prefix}.{batch._names[i]}", level] = limits[:, i].copy()
    return intervals
