"""How a spherical density plays down large observations (Fiorentini and Sentana, 2009, 3.1)."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core.compiling import jitted
from jaxfactor._distributions import Distribution, SphericalFamily
from jaxfactor._estimators.implied import spherical_weights
from jaxfactor._estimators.semiparametric import radial_moments
from jaxfactor._estimators.smoothing import damping_factors
from jaxfactor._likelihood.samples import in_blocks

_PIECE = 256  # dates; samples of any length then share one compilation


class Damping(NamedTuple):
    """A row a sample."""

    factor: np.ndarray  # delta_t = -2 dg / d squared_norm, for each date
    location: np.ndarray  # M_ll
    scale: np.ndarray  # M_ss
    kurtosis: np.ndarray  # Mardia's kappa, which may be infinite


@jitted(2)
def _factors(dist: SphericalFamily, n: int, shapes: Array, squared_norms: Array) -> Array:
    def one(shape: Array, norms: Array) -> Array:
        derivatives = jax.vmap(jax.grad(dist._log_kernel), (0, None, None))
        return -2 * derivatives(norms, dist._derived(shape, n), n)

    return jax.vmap(one)(shapes, squared_norms)


def spherical_moments(dist: Distribution, n: int, shapes: np.ndarray) -> np.ndarray:
    """M_ll, M_ss and kappa, each with an entry a row of `shapes`."""
    weights, kurtosis = spherical_weights(dist, n, shapes)
    return np.array([weights.location, weights.scale, kurtosis])


def damping_of(estimates: Estimates, rows: np.ndarray, squared_norms: np.ndarray) -> Damping:
    """Under the fitted spherical density: a parametric one, or the kernel estimate of SSP."""
    likelihood = estimates.likelihood
    dist, n = likelihood.dist, likelihood.n_series
    if estimates.bandwidth is not None:
        factors = damping_factors(squared_norms, n, estimates.bandwidth)
        return Damping(factors, *radial_moments(factors, squared_norms, n))
    shapes, length = estimates.solution.theta[rows, likelihood.n_model :], squared_norms.shape[1]
    pieces = np.pad(squared_norms, ((0, 0), (0, -length % _PIECE)), "edge").reshape(-1, _PIECE)
    each = shapes.repeat(len(pieces) // len(rows), axis=0)
    factors = in_blocks(functools.partial(_factors, dist, n), 32, each, [pieces])
    factors = factors.reshape(len(rows), -1)[:, :length]
    return Damping(factors, *spherical_moments(dist, n, shapes))
