"""Quantiles, tail means and probabilities of returns, one date ahead or several."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxfactor._core import filter as filtering
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._estimation import chunks
from jaxfactor._estimation.filters import Filter, batched
from jaxfactor._estimation.forecasts import Outlook
from jaxfactor._estimation.samples import block_width, in_blocks, take
from jaxfactor._estimation.shocks import Shocks

Measure = Literal["quantile", "tail_mean", "cdf"]
_BLOCK_NUMBERS = 2**22


def _exposures(likelihood: Likelihood, spherical: bool, weights: Any, mean: Any, cov: Any) -> Any:
    """A row a portfolio: its mean, then its loadings on the shocks, or if `spherical` their norm.

    With no weights, each series is a portfolio.
    """
    if weights is None and spherical:
        return jnp.column_stack([mean, jnp.sqrt(cov._variances())])
    rows = np.eye(len(mean)) if weights is None else weights[None]
    colour = likelihood.dist._rooted(cov)._colour
    loadings = jax.vmap(jax.vjp(colour, jnp.zeros_like(mean))[1])(rows)[0]
    spread = jnp.sqrt((loadings * loadings).sum(axis=1))
    return jnp.column_stack([rows @ mean, spread if spherical else loadings])


@functools.cache
def _by_date(spherical: bool) -> Any:
    def function(likelihood: Likelihood, flat: Any, y: Any, x: Any, length: Any, *w: Any) -> Any:
        own = functools.partial(_exposures, likelihood, spherical, w[0] if w else None)
        return likelihood.observe(lambda _, mean, cov: own(mean, cov), flat, y, x, length)

    return function


@functools.cache
def _next(spherical: bool) -> Any:
    def function(likelihood: Likelihood, flat: Any, state: Any, x: Any, weights: Any) -> Any:
        p, row = likelihood.split(flat)[0], None if x is None else x[0]
        moments = filtering.moments(likelihood.model, p, state, row, likelihood.n_series)
        return _exposures(likelihood, spherical, weights, *moments)

    return function


def _of_draws(measure: Measure, at: Any, draws: np.ndarray) -> np.ndarray:
    """Over the last axis. Half a draw is added at each end, so that no probability is 0 or 1."""
    if measure == "cdf":
        below = (draws < at[..., None]).sum(axis=-1) + 0.5
        return np.where(np.isnan(at), np.nan, below / (draws.shape[-1] + 1))
    quantile = np.quantile(draws, at, axis=-1)
    return quantile if measure == "quantile" else _tail_mean(draws, quantile)


def _tail_mean(draws: np.ndarray, quantile: np.ndarray) -> np.ndarray:
    tail = draws <= quantile[..., None]
    return draws.sum(axis=-1, where=tail) / tail.sum(axis=-1)


def _measured(
    measure: Measure, at: Any, shocks: Shocks, row: int, exposures: np.ndarray
) -> np.ndarray:
    """`at` is a level, or for the `cdf` the returns, laid out as all but the last axis here."""
    mean, loadings = exposures[..., 0].ravel(), exposures[..., 1:].reshape(-1, len(exposures.T) - 1)
    spread = np.linalg.norm(loadings, axis=1)
    z, out = (np.ravel(at) - mean) / spread if measure == "cdf" else None, np.empty(len(mean))
    if shocks.marginal(row, False) is not None:
        for reflected in np.unique(negative := loadings[:, 0] < 0):
            own = negative == reflected
            law = shocks.marginal(row, bool(reflected))
            out[own] = getattr(law, measure)(at if z is None else z[own])
    else:
        pool, units = shocks.pool(row), loadings / spread[:, None]
        back: Any = slice(None)
        if z is None and len(units) > 1:  # most dates of one series, or of a static model, repeat
            units, back = np.unique(units, axis=0, return_inverse=True)
        step = max(1, _BLOCK_NUMBERS // len(pool))
        blocks = [slice(first, first + step) for first in range(0, len(units), step)]
        found = [_of_draws(measure, at if z is None else z[s], units[s] @ pool.T) for s in blocks]
        out = np.concatenate(found)[back]
    return (mean + spread * out if z is None else out).reshape(exposures.shape[:-1])


def dated(
    measure: Measure, level: float | None, filter: Filter, shocks: Shocks, weights: Any
) -> np.ndarray:
    """(B, T, M) for each date's return given the dates before it."""
    n = filter.likelihood.n_series
    shape = n if weights is None else 1, 2 if shocks.symmetric else 1 + n
    given = () if weights is None else (weights,)
    exposures = filter.compute(_by_date(shocks.symmetric), *shape, dated=True, given=given)
    out = np.full(exposures.shape[:-1], np.nan)
    with chunks.numerics():
        for row in filter.present.tolist():
            y = filter.samples[row].y
            at = level if measure != "cdf" else y if weights is None else y @ weights
            out[row, : len(y)] = _measured(measure, at, shocks, row, exposures[row, : len(y)])
    return out


def first_step(
    measure: Measure, levels: Sequence[float], outlook: Outlook, weights: np.ndarray | None
) -> np.ndarray:
    """(levels, B, 1, M), as in `dated`."""
    filter, shocks, n = outlook.filter, outlook.shocks, outlook.filter.likelihood.n_series
    shape = len(levels), len(filter.theta), 1, n if weights is None else 1
    out, rows = np.full(shape, np.nan), filter.present
    if not rows.size:
        return out
    each = None if weights is None else np.broadcast_to(weights, (len(rows), n))
    width = 1 if filter.alone else block_width(64, 8 * n * n)
    with chunks.numerics():
        kernel = functools.partial(batched, _next(shocks.symmetric), filter.likelihood)
        data = *take((filter.last, outlook.x), rows), each
        for row, own in zip(rows, in_blocks(kernel, width, filter.theta[rows], data), strict=True):
            out[:, row, 0] = [_measured(measure, level, shocks, row, own) for level in levels]
    return out


def later_steps(
    levels: Sequence[float], outlook: Outlook, weights: np.ndarray | None, cumulative: bool
) -> dict[Measure, np.ndarray]:
    """Quantiles and tail means from one simulation, each (levels, B, H - 1, M)."""
    filter = outlook.filter
    width = filter.likelihood.n_series if weights is None else 1
    quantiles, means = np.full((2, len(levels), len(filter.theta), outlook.horizon, width), np.nan)

    def simulate(row: int) -> None:
        steps = itertools.chain.from_iterable(outlook.stretches(row, weights))
        total = np.zeros(())
        for step, returns in enumerate(steps):
            total = total + returns if cumulative else returns
            if step:
                found = quantiles[:, row, step] = np.quantile(total, levels, axis=-1)
                means[:, row, step] = [_tail_mean(total, quantile) for quantile in found]

    if outlook.horizon > 1 and filter.present.size:
        outlook.in_parallel(simulate, filter.present)
    return {"quantile": quantiles[:, :, 1:], "tail_mean": means[:, :, 1:]}
