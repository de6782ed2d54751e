"""Quantiles, tail means and probabilities of returns, one date ahead or several."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfactor._batches.filters import Filter, batched
from jaxfactor._core import devices
from jaxfactor._forecasts.by_state import ByState
from jaxfactor._forecasts.empirical import Empirical
from jaxfactor._forecasts.forecaster import Forecaster
from jaxfactor._forecasts.holding import Holding
from jaxfactor._forecasts.measures import (
    Measure,
    exposures_by_date,
    measured,
    next_exposures,
    standardised_returns,
    tail_mean,
)
from jaxfactor._forecasts.residual_shocks import Residuals
from jaxfactor._forecasts.shocks import Shocks
from jaxfactor._likelihood.functions import as_given
from jaxfactor._likelihood.samples import block_width, in_blocks, take


def portfolio(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Its returns, which a gap in a series with no weight leaves known."""
    return y[..., weights != 0] @ weights[weights != 0]


def _width(filter: Filter, weights: np.ndarray | None) -> int:
    return filter.likelihood.n_series if weights is None else 1


def _has_one_law(shocks: Shocks | Residuals) -> bool:
    """Whether a standardised return has one law at all of a sample's dates."""
    if isinstance(shocks, Residuals):
        return True
    return shocks.symmetric and shocks.has_marginal and shocks.likelihood.has_iid_shocks


def _standardised(
    measure: Measure,
    levels: Sequence[float],
    filter: Filter,
    shocks: Shocks | Residuals,
    weights: np.ndarray | None,
) -> np.ndarray:
    """(levels, B, 1, M): the measure of that one law."""
    out = np.full((len(levels), len(filter.theta), 1, _width(filter, weights)), np.nan)

    def of_residuals(rows: np.ndarray, law: Empirical) -> None:
        for target, level in zip(out, levels, strict=True):
            target[rows] = getattr(law, measure)(level).reshape(len(rows), 1, -1)

    if isinstance(shocks, Residuals):
        shocks.each_chunk(weights, of_residuals)
        return out
    with devices.numerics():
        for row in filter.present.tolist():
            law = shocks.marginal(row, False)
            out[:, row, 0] = [[getattr(law, measure)(level)] for level in levels]
    return out


def _by_residuals(filter: Filter, shocks: Residuals, weights: np.ndarray | None) -> np.ndarray:
    """Where each date's standardised return lies among those of the fit."""
    given = () if weights is None else (weights,)
    width = _width(filter, weights)
    out = filter.compute(standardised_returns, width, per_observation=True, given=given)
    if weights is not None and filter.likelihood.gaps:  # part of a portfolio is not its return
        for row in filter.present.tolist():
            returns = portfolio(as_given(filter.likelihood, filter.samples[row]).y, weights)
            out[row, np.flatnonzero(np.isnan(returns))] = np.nan

    def transform(rows: np.ndarray, law: Empirical) -> None:
        chances = law.cdf(out[rows].swapaxes(1, 2).reshape(len(rows) * width, -1))
        out[rows] = chances.reshape(len(rows), width, -1).swapaxes(1, 2)

    shocks.each_chunk(weights, transform)
    return out


def _exposures(filter: Filter, spherical: bool, weights: np.ndarray | None) -> np.ndarray:
    shape = _width(filter, weights), 2 if spherical else 1 + filter.likelihood.n_series
    given = () if weights is None else (weights,)
    return filter.compute(exposures_by_date(spherical), *shape, per_observation=True, given=given)


def per_observation(
    measure: Measure,
    level: float | None,
    filter: Filter,
    shocks: Shocks | Residuals,
    weights: np.ndarray | None,
) -> np.ndarray:
    """(B, T, M) for each date's return given the dates before it. The `cdf` has no level."""
    if level is not None and _has_one_law(shocks):
        exposures = _exposures(filter, True, weights)
        standardised = _standardised(measure, [level], filter, shocks, weights)[0]
        with devices.numerics():
            out = exposures[..., 1] * standardised
            out += exposures[..., 0]
        return out
    if isinstance(shocks, Residuals):
        return _by_residuals(filter, shocks, weights)
    iid = filter.likelihood.has_iid_shocks
    by_date = _exposures(filter, shocks.symmetric, weights) if iid else filter.states()
    out = np.full((len(filter.samples), filter.lengths.max(), _width(filter, weights)), np.nan)
    with devices.numerics():
        for row in filter.present.tolist():
            sample = filter.samples[row]
            y = as_given(filter.likelihood, sample).y
            returns = y if weights is None else portfolio(y, weights)[:, None]
            at = returns if level is None else level
            dated = take(take(by_date, row), slice(len(y)))
            if iid:
                out[row, : len(y)] = measured(measure, at, shocks, row, dated)
            else:
                dates = ByState(shocks, row, sample, dated, sample.x, len(y))
                out[row, : len(y)] = dates.measured(measure, at, weights)
    return out


def _next_exposures(outlook: Forecaster, spherical: bool, weights: np.ndarray | None) -> np.ndarray:
    """A row for each sample that is present."""
    filter = outlook.filter
    rows = filter.present
    n = filter.likelihood.n_series
    each = None if weights is None else np.broadcast_to(weights, (len(rows), n))
    width = 1 if filter.unbatched else block_width(64, 8 * n * n, len(rows))
    kernel = functools.partial(batched, next_exposures(spherical), filter.likelihood)
    data = *take((filter.last, outlook.x), rows), each
    return in_blocks(kernel, width, filter.theta[rows], data)


def first_step(
    measure: Measure, levels: Sequence[float], outlook: Forecaster, weights: np.ndarray | None
) -> np.ndarray:
    """(levels, B, 1, M), as in `per_observation`."""
    filter = outlook.filter
    shocks = outlook.shocks
    rows = filter.present
    out = np.full((len(levels), len(filter.theta), 1, _width(filter, weights)), np.nan)
    if not rows.size:
        return out
    with devices.numerics():
        if isinstance(shocks, Residuals) or _has_one_law(shocks):
            exposures = _next_exposures(outlook, True, weights)[None, :, None]
            standardised = _standardised(measure, levels, filter, shocks, weights)[:, rows]
            out[:, rows] = exposures[..., 0] + exposures[..., 1] * standardised
        elif filter.likelihood.has_iid_shocks:
            exposures = _next_exposures(outlook, shocks.symmetric, weights)
            for row, own in zip(rows, exposures, strict=True):
                out[:, row, 0] = [measured(measure, level, shocks, row, own) for level in levels]
        else:
            for row in rows.tolist():
                state = take(filter.last, np.array([row]))
                date = ByState(shocks, row, filter.samples[row], state, take(outlook.x, row), 1)
                out[:, row] = [date.measured(measure, level, weights) for level in levels]
    return out


def further_steps(
    levels: Sequence[float], outlook: Forecaster, weights: np.ndarray | None, holding: Holding
) -> dict[Measure, np.ndarray]:
    """Quantiles and tail means from one simulation, each (levels, B, H - 1, M)."""
    filter = outlook.filter
    shape = len(levels), len(filter.theta), outlook.horizon, _width(filter, weights)
    quantiles, means = np.full((2, *shape), np.nan)

    def of_sample(row: int) -> None:
        def simulate(weights: np.ndarray | None) -> Iterator[np.ndarray]:
            return itertools.chain.from_iterable(outlook.stretches(row, weights))

        for step, gains in enumerate(holding.gains(simulate, weights)):
            if step:
                quantiles[:, row, step] = np.quantile(gains, levels, axis=-1)
                means[:, row, step] = [tail_mean(gains, own) for own in quantiles[:, row, step]]

    if outlook.horizon > 1 and filter.present.size:
        outlook.in_parallel(of_sample, filter.present)
    return {"quantile": quantiles[:, :, 1:], "tail_mean": means[:, :, 1:]}
