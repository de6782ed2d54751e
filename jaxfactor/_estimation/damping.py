"""How a spherical density plays down large observations (Fiorentini and Sentana, 2009, 3.1)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfactor._distributions import Distribution
from jaxfactor._estimation.estimates import Estimates
from jaxfactor._estimation.samples import in_blocks


class Damping(NamedTuple):
    """A row a sample."""

    factor: np.ndarray  # delta_t = -2 dg / d squared_norm, for each date
    location: np.ndarray  # M_ll
    scale: np.ndarray  # M_ss
    kurtosis: np.ndarray  # Mardia's kappa, which may be infinite


@functools.partial(jax.jit, static_argnums=(0, 1))
def _factors(dist: Distribution, n: int, points: Any) -> Any:
    return jax.vmap(lambda point: -2 * jax.grad(dist._log_kernel)(point[0], point[1:], n))(points)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _moments(dist: Distribution, n: int, shapes: Any) -> Any:
    def one(shape: Any) -> Any:
        weights = dist._information_weights(shape, n)
        return jnp.array([weights.location, weights.scale, dist._kurtosis(shape, n)])

    return jax.vmap(one)(shapes)


def spherical_moments(dist: Distribution, n: int, shapes: np.ndarray) -> np.ndarray:
    """M_ll, M_ss and kappa, each with an entry a row of `shapes`."""
    return in_blocks(functools.partial(_moments, dist, n), 64, shapes).T


def parametric_damping(
    estimates: Estimates, rows: np.ndarray, squared_norms: np.ndarray
) -> Damping:
    likelihood = estimates.likelihood
    dist, n = likelihood.dist, likelihood.n_series
    shapes = estimates.outcome.theta[rows, likelihood.n_model :]
    points = np.column_stack([squared_norms.ravel(), shapes.repeat(squared_norms.shape[1], axis=0)])
    factors = in_blocks(functools.partial(_factors, dist, n), 8192, points)
    return Damping(factors.reshape(squared_norms.shape), *spherical_moments(dist, n, shapes))
