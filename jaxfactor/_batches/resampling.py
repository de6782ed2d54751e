"""Samples drawn from a fit, and the estimates that they give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfactor._batches.estimates import Estimates
from jaxfactor._batches.host import HostBatch
from jaxfactor._core.compiling import jitted
from jaxfactor._core.devices import numerics
from jaxfactor._distributions import Normal
from jaxfactor._estimators import methods
from jaxfactor._likelihood import per_observation
from jaxfactor._likelihood.functions import as_given, simulated
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample
from jaxfactor._likelihood.stack import Stack

_DATES_A_SERIES = 10  # with fewer, whitening distorts the residuals


class Source(NamedTuple):
    """One fit. Shocks are rows of the `pool`, or without one come from the distribution."""

    theta: np.ndarray
    sample: Sample
    pool: np.ndarray | None


def residuals(estimates: Estimates) -> np.ndarray:
    n = estimates.likelihood.n_series
    return estimates.compute(per_observation.standardised, n, per_observation=True)


def complete_rows(rows: np.ndarray) -> np.ndarray:
    return rows[~np.isnan(rows).any(axis=1)]


def prefers_residuals(estimates: Estimates) -> bool:
    """A Gaussian fit is rarely meant literally, and normal draws would understate its errors."""
    likelihood = estimates.likelihood
    length = len(complete_rows(as_given(likelihood, estimates.samples[0]).y))
    return (
        likelihood.has_iid_shocks
        and isinstance(likelihood.dist, Normal)
        and length > _DATES_A_SERIES * likelihood.n_series
    )


def source_of(estimates: Estimates, from_residuals: bool) -> Source:
    if from_residuals:
        estimates.likelihood.check_iid_shocks("a residual bootstrap")
    pool = _whitened(complete_rows(residuals(estimates)[0])) if from_residuals else None
    return Source(estimates.solution.theta[0], estimates.samples[0], pool)


def _whitened(residuals: np.ndarray) -> np.ndarray:
    """With zero mean and identity covariance, so that the fit's estimates are the truth."""
    if len(residuals) <= residuals.shape[1]:
        raise ValueError("a residual bootstrap needs more dates than series; use 'parametric'")
    centred = residuals - residuals.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
    if values[0] < 1e-10 * values[-1]:
        raise ValueError("a residual bootstrap needs more dates than series; use 'parametric'")
    return centred @ (vectors / np.sqrt(values)) @ vectors.T


def resample(likelihood: Likelihood, source: Source, key: Array) -> Array:
    """With the fit's regressors and its first state."""
    theta, (y, x), pool = jax.tree.map(jnp.asarray, source)
    if pool is None:
        noise = likelihood.noise(key, theta, len(y))
    else:
        noise = jax.random.choice(key, pool, (len(y),))
    state = likelihood.first_state(likelihood.split(theta)[0], y, x, None)
    return simulated(likelihood, theta, state, noise, x)


@jitted(1)
def _resamples(likelihood: Likelihood, source: Source, seed: Array, numbers: Array) -> Array:
    root = jax.random.split(jax.random.key(seed, impl="threefry2x32"))[1]  # not a forecast's own
    return jax.vmap(lambda i: resample(likelihood, source, jax.random.fold_in(root, i)))(numbers)


def refitted(estimates: Estimates, source: Source, seed: int, numbers: np.ndarray) -> Estimates:
    """The resamples with these numbers, each fitted as the first of `estimates` was."""
    spec = estimates.as_fitted
    likelihood = estimates.likelihood
    fixed = estimates.fixed
    chosen = methods.estimator(
        estimates.method, estimates.bandwidth, spec, likelihood, estimates.fixed_by_name
    )
    given = np.tile(np.where(fixed, source.theta, np.nan), (len(numbers), 1))
    with numerics():
        ys = np.asarray(_resamples(likelihood, source, np.int64(seed), numbers.astype(np.uint32)))
        samples = Stack.of_draws(ys, source.sample.x)
        batch = HostBatch(samples, None, unbatched=False, max_iter=200)
        return chosen.run(batch, spec, likelihood, fixed, given)
