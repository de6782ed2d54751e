"""One-sided tests, whose null lies on the boundary (Gourieroux, Holly and Monfort, 1982)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtrc

from jaxfactor._compiler.kernels import Kernel, inline
from jaxfactor._core.algebra import times
from jaxfactor._solver.quadratic import Region, maximise_quadratic
from jaxfactor.diagnostics._weights import quadratic_form

_DRAWS = 10_000  # for the weights of four or more inequalities


def half_chi_squared(statistic: np.ndarray) -> np.ndarray:
    """The p-value under an equal mixture of chi-squares with 0 and 1 degrees of freedom."""
    return np.where(statistic > 0, chdtrc(1, statistic) / 2, 1.0)


@functools.cache
def _projection(size: int) -> Kernel:
    def project(gradient: Array, precision: Array, low: Array, high: Array) -> Array:
        region = Region(low, high, jnp.zeros(0), jnp.zeros((0, size)))
        return maximise_quadratic(gradient, precision, region).step

    vector, matrix = (jax.ShapeDtypeStruct((size,) * rank, float) for rank in (1, 2))
    return Kernel(
        functools.partial(inline, project), (vector, matrix, vector, vector), most_nodes=10**7
    )


def _projected(estimate: np.ndarray, precision: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The nearest point that is at least 0 where `side` is -1, and at most 0 where it is 1."""
    count, size = estimate.shape
    low, high = (np.tile(np.where(side == s, 0, s * np.inf), (count, 1)) for s in (-1, 1))
    return _projection(size)(times(precision, estimate), precision, low, high)


def _standardised(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    return spread, cov / (spread[:, :, None] * spread[:, None])


def cone_statistic(estimate: np.ndarray, cov: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The squared length of a normal estimate, once confined to the feasible side of the null."""
    spread, correlation = _standardised(cov)
    precision = np.linalg.inv(correlation)
    return quadratic_form(_projected(np.nan_to_num(estimate / spread), precision, side), precision)


def chi_bar_pvalue(statistic: np.ndarray, cov: np.ndarray, side: np.ndarray) -> np.ndarray:
    """`side` is -1 for a restriction on a lower bound, 1 on an upper one, and 0 inside."""
    edge = np.flatnonzero(side)
    correlation = _standardised(cov[:, edge][:, :, edge] * np.outer(side[edge], side[edge]))[1]
    dfs = len(side) - len(edge) + np.arange(len(edge) + 1)
    tails = np.where(dfs > 0, chdtrc(np.maximum(dfs, 1), statistic[:, None]), 0)
    return np.where(statistic > 0, (_mixture_weights(correlation) * tails).sum(axis=1), 1.0)


def _orthant(correlation: np.ndarray) -> np.ndarray:
    """The chance that up to three normals are all positive."""
    n = correlation.shape[-1]
    rows, columns = np.triu_indices(n, 1)
    angles = np.arcsin(np.clip(correlation[:, rows, columns], -1, 1)).sum(axis=1)
    return (1 + 2 / np.pi * angles) / 2**n


def _mixture_weights(correlation: np.ndarray) -> np.ndarray:
    """The chance that exactly 0, 1, ... of the confined estimates are off the boundary."""
    n, precision = correlation.shape[-1], np.linalg.inv(correlation)
    if n <= 3:
        none, every = _orthant(_standardised(precision)[1]), _orthant(correlation)
        between = [[], [1 - none - every], [0.5 - every, 0.5 - none]][n - 1]
        return np.stack([none, *between, every], axis=1)
    draws = np.random.default_rng(0).normal(size=(_DRAWS, n))
    weights = []
    for own, inverse in zip(correlation, precision, strict=True):
        estimates = draws @ np.linalg.cholesky(own).T
        confined = _projected(estimates, np.broadcast_to(inverse, (_DRAWS, n, n)), -np.ones(n))
        weights.append(np.bincount((confined > 0).sum(axis=1), minlength=n + 1) / _DRAWS)
    return np.array(weights)
