"""Quantiles, tail means and probabilities of one sample's returns, from its moments."""

import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfactor._core import filter as filtering
from jaxfactor._core.covariance import Covariance
from jaxfactor._core.filter import State
from jaxfactor._core.indexing import Index
from jaxfactor._core.params import Theta
from jaxfactor._core.sample import Row, Sample
from jaxfactor._forecasts.shocks import Shocks, check_paths
from jaxfactor._likelihood.likelihood import Likelihood

Measure = Literal["quantile", "tail_mean", "cdf"]


_BLOCK_NUMBERS = 2**22


def exposures(
    likelihood: Likelihood, spherical: bool, weights: Array | None, mean: Array, cov: Covariance
) -> Array:
    """A row a portfolio: its mean, then its loadings on the shocks, or if `spherical` their norm.

    With no weights, each series is a portfolio.
    """
    if weights is None and spherical:
        return jnp.column_stack([mean, jnp.sqrt(cov.variances())])
    rows = np.eye(len(mean)) if weights is None else weights[None]
    colour = likelihood.dist._rooted(cov).colour
    _, transposed_root = jax.vjp(colour, jnp.zeros_like(mean))
    (loadings,) = jax.vmap(transposed_root)(rows)
    spread = jnp.sqrt((loadings * loadings).sum(axis=1))
    return jnp.column_stack([rows @ mean, spread if spherical else loadings])


@functools.cache
def exposures_by_date(spherical: bool) -> Callable[..., Array]:
    """`exposures` at each date of a sample. It is cached, so that it is compiled once."""

    def function(likelihood: Likelihood, flat: Array, sample: Sample, *w: Array) -> Array:
        of_date = functools.partial(exposures, likelihood, spherical, w[0] if w else None)
        return likelihood.observe(lambda _, mean, cov: of_date(mean, cov), flat, sample)

    return function


@functools.cache
def next_exposures(spherical: bool) -> Callable[..., Array]:
    """`exposures` at the date after a sample. It is cached, so that it is compiled once."""

    def function(
        likelihood: Likelihood, flat: Array, state: State, x: Array | None, weights: Array | None
    ) -> Array:
        p, _ = likelihood.split(flat)
        x_t = None if x is None else x[0]
        mean, cov = filtering.moments(likelihood.model, p, state, x_t, likelihood.n_series)
        return exposures(likelihood, spherical, weights, mean, cov)

    return function


def standardised_returns(
    likelihood: Likelihood, flat: Array, sample: Sample, *weights: Array
) -> Array:
    """Each series' or a portfolio's return, less its mean, over its volatility.

    A missing cell is NaN. A portfolio keeps only the series that were seen on each date.
    """

    def date(p: Theta, state: State, row: Row) -> Array:
        mean, cov = filtering.moments(likelihood.model, p, state, row.x, likelihood.n_series)
        seen = True if row.seen is None else row.mask
        if not weights:
            return jnp.where(seen, (row.y - mean) / jnp.sqrt(cov.variances()), jnp.nan)
        held = jnp.where(seen, weights[0], 0)
        centre, spread = exposures(likelihood, True, held, mean, cov).T
        return (held @ row.y - centre) / spread

    return likelihood.each_date(date, flat, sample)


def of_draws(measure: Measure, at: np.ndarray | float, draws: np.ndarray) -> np.ndarray:
    """The measure of the draws along the last axis.

    The `cdf` adds half a draw at each end, so that no probability is 0 or 1.
    """
    if measure == "cdf":
        below = (draws <= np.expand_dims(at, -1)).sum(axis=-1) + 0.5
        return np.where(np.isnan(at), np.nan, below / (draws.shape[-1] + 1))
    check_paths(draws.shape[-1], float(at))
    quantile = np.quantile(draws, at, axis=-1)
    return quantile if measure == "quantile" else tail_mean(draws, quantile)


def tail_mean(draws: np.ndarray, quantile: np.ndarray) -> np.ndarray:
    tail = draws <= quantile[..., None]
    return draws.sum(axis=-1, where=tail) / tail.sum(axis=-1)


def measured(
    measure: Measure, at: np.ndarray | float, shocks: Shocks, row: int, exposed: np.ndarray
) -> np.ndarray:
    """The measure of each return whose `exposures` lie along the last axis of `exposed`.

    `at` is a level, or for the `cdf` the returns, with the other axes of `exposed`.
    """
    mean = exposed[..., 0].ravel()
    loadings = exposed[..., 1:].reshape(-1, len(exposed.T) - 1)
    spread = np.linalg.norm(loadings, axis=1)
    z = (np.ravel(at) - mean) / spread if measure == "cdf" else None
    out = np.empty(len(mean))
    if shocks.marginal(row, False) is not None:
        is_negative = loadings[:, 0] < 0
        for reflected in np.unique(is_negative):
            chosen = is_negative == reflected
            law = shocks.marginal(row, bool(reflected))
            out[chosen] = getattr(law, measure)(at if z is None else z[chosen])
    else:
        pool = shocks.pool(row)
        directions = loadings / spread[:, None]
        inverse: Index = slice(None)
        # For one series, or a static model, most dates have the same direction.
        if z is None and len(directions) > 1:
            directions, inverse = np.unique(directions, axis=0, return_inverse=True)
        step = max(1, _BLOCK_NUMBERS // len(pool))
        parts = []
        for first in range(0, len(directions), step):
            part = slice(first, first + step)
            parts.append(of_draws(measure, at if z is None else z[part], directions[part] @ pool.T))
        out = np.concatenate(parts)[inverse]
    if z is None:
        out = mean + spread * out
    return out.reshape(exposed.shape[:-1])
