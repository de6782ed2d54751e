"""Quantiles, tail means and probabilities of returns, one date ahead or several."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxfactor._batches.filters import Filter, batched
from jaxfactor._batches.outlook import Outlook
from jaxfactor._core import devices
from jaxfactor._forecasts.by_state import measured_by_state
from jaxfactor._forecasts.measures import (
    Measure,
    exposures_by_date,
    measured,
    next_exposures,
    tail_mean,
)
from jaxfactor._forecasts.shocks import Shocks
from jaxfactor._likelihood.functions import as_given
from jaxfactor._likelihood.samples import block_width, in_blocks, take


def portfolio(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Its returns, which a gap in a series with no weight leaves known."""
    return y[..., weights != 0] @ weights[weights != 0]


def _of_one_law(
    measure: Measure, level: float, filter: Filter, shocks: Shocks, exposures: np.ndarray
) -> np.ndarray:
    """If the standardised return has one law at all of a sample's dates, so has its measure."""
    standardised = np.full((len(exposures), 1, 1), np.nan)
    with devices.numerics():
        for row in filter.present.tolist():
            standardised[row] = getattr(shocks.marginal(row, False), measure)(level)
        out = exposures[..., 1] * standardised
        out += exposures[..., 0]
    return out


def per_observation(
    measure: Measure,
    level: float | None,
    filter: Filter,
    shocks: Shocks,
    weights: np.ndarray | None,
) -> np.ndarray:
    """(B, T, M) for each date's return given the dates before it."""
    n = filter.likelihood.n_series
    shape = n if weights is None else 1, 2 if shocks.symmetric else 1 + n
    if iid := filter.likelihood.has_iid_shocks:
        given = () if weights is None else (weights,)
        exposures = filter.compute(
            exposures_by_date(shocks.symmetric), *shape, per_observation=True, given=given
        )
        if level is not None and shocks.symmetric and shocks.has_marginal:
            return _of_one_law(measure, level, filter, shocks, exposures)
    else:
        states = filter.states()
    out = np.full((len(filter.samples), filter.lengths.max(), shape[0]), np.nan)
    with devices.numerics():
        for row in filter.present.tolist():
            x = filter.samples[row].x
            y = as_given(filter.likelihood, filter.samples[row]).y
            at = level if level is not None else y if weights is None else portfolio(y, weights)
            if iid:
                found = measured(measure, at, shocks, row, exposures[row, : len(y)])
            else:
                found = measured_by_state(
                    measure, at, shocks, row, take(states, row), x, weights, len(y)
                )
            out[row, : len(y)] = found
    return out


def first_step(
    measure: Measure, levels: Sequence[float], outlook: Outlook, weights: np.ndarray | None
) -> np.ndarray:
    """(levels, B, 1, M), as in `per_observation`."""
    filter, shocks, n = outlook.filter, outlook.shocks, outlook.filter.likelihood.n_series
    shape = len(levels), len(filter.theta), 1, n if weights is None else 1
    out, rows = np.full(shape, np.nan), filter.present
    if not rows.size:
        return out
    if not filter.likelihood.has_iid_shocks:
        with devices.numerics():
            for row, (i, level) in itertools.product(rows.tolist(), enumerate(levels)):
                start = take(filter.last, np.array([row])), take(outlook.x, row)
                out[i, row] = measured_by_state(measure, level, shocks, row, *start, weights, 1)
        return out
    each = None if weights is None else np.broadcast_to(weights, (len(rows), n))
    width = 1 if filter.unbatched else block_width(64, 8 * n * n, len(rows))
    with devices.numerics():
        kernel = functools.partial(batched, next_exposures(shocks.symmetric), filter.likelihood)
        data = *take((filter.last, outlook.x), rows), each
        for row, own in zip(rows, in_blocks(kernel, width, filter.theta[rows], data), strict=True):
            out[:, row, 0] = [measured(measure, level, shocks, row, own) for level in levels]
    return out


def further_steps(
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
                means[:, row, step] = [tail_mean(total, quantile) for quantile in found]

    if outlook.horizon > 1 and filter.present.size:
        outlook.in_parallel(simulate, filter.present)
    return {"quantile": quantiles[:, :, 1:], "tail_mean": means[:, :, 1:]}
