"""Forecasts from the ends of some samples: exact where `propagation` says so, else simulated."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._batches import chunks
from jaxfactor._batches.filters import Filter, batched
from jaxfactor._core import devices
from jaxfactor._core.filter import State
from jaxfactor._forecasts import paths, propagation
from jaxfactor._forecasts.residual_shocks import Residuals
from jaxfactor._forecasts.shocks import Shocks
from jaxfactor._likelihood.samples import Index, block_width, in_blocks, put, take

_BLOCK_NUMBERS, _STATES_A_BLOCK = 2**21, 4  # the states may take so many times those numbers
_MOST_STEPS, _PATH_NUMBERS = 64, 320  # of one path in a stretch
_WIDE = 12
_FEWEST_PATHS = 1000


class Predicted(NamedTuple):
    """A row a sample, and then a step ahead."""

    mean: np.ndarray
    cov: np.ndarray  # of the forecast error
    conditional_cov: np.ndarray
    exact: np.ndarray  # (B, 3): the mean, the variances, and the whole covariance
    largest_share: np.ndarray  # of one path in a simulated variance


def _variances(covs: np.ndarray) -> np.ndarray:
    return np.diagonal(covs, axis1=-2, axis2=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class Forecaster:
    """The `horizon` dates after each sample of a filter. `x` is None or (B, horizon, K)."""

    filter: Filter
    shocks: Shocks | Residuals
    horizon: int
    x: np.ndarray | None

    def _start(self, rows: Index) -> tuple[np.ndarray, State, np.ndarray | None]:
        return take((self.filter.theta, self.filter.last, self.x), rows)

    def _each(self, function: Callable[..., PyTree], rows: np.ndarray, *more: np.ndarray) -> PyTree:
        likelihood = self.filter.likelihood
        n = self.filter.likelihood.n_series
        size = 8 * n * n * (self.horizon + 50 * n)
        width = 1 if self.filter.unbatched else block_width(64, size, len(rows))
        flat, *rest = self._start(rows)
        with devices.numerics():
            kernel = functools.partial(batched, function, likelihood)
            return in_blocks(kernel, width, flat, (*rest, *more))

    @property
    def _state_size(self) -> int:
        return sum(leaf[0].size for leaf in jax.tree.leaves(self.filter.last))

    def _blocks(self, steps: int, paths: int | None = None) -> tuple[int, int]:
        """How many equal blocks of paths are drawn for `steps` at a time, and their size."""
        n = self.filter.likelihood.n_series
        total = paths or self.shocks.paths
        numbers = max(n * (steps + n), self._state_size // _STATES_A_BLOCK)
        count = -(-total // max(1, _BLOCK_NUMBERS // numbers))
        return count, -(-total // count)

    def in_parallel(self, work: Callable[[int], object], rows: np.ndarray) -> None:
        self.filter.last  # noqa: B018  (found once, before the threads want it)
        chunks.in_parallel(lambda own, _: work(int(own[0])), [(own, 0) for own in rows[:, None]])

    def _stretch(self, width: int) -> tuple[int, int]:
        """The steps that are simulated at a time, and the numbers that a path then holds.

        Between stretches each path keeps its state. One stretch serves if that would take more.
        """
        state = self._state_size
        count = -(-self.horizon // max(1, min(_MOST_STEPS, _PATH_NUMBERS // width)))
        if count == 1 or self.horizon * width <= state:
            return self.horizon, self.horizon * width
        steps = -(-self.horizon // count)
        return steps, steps * width + state

    def numbers_held(self, width: int) -> int:
        """By `stretches`, for `width` series or portfolios."""
        return self.shocks.paths * self._stretch(width)[1]

    def stretches(self, row: int, weights: np.ndarray | None) -> Iterator[np.ndarray]:
        """One sample's simulated returns, or its portfolio's, as (steps, M, paths) at a time.

        Each stretch overwrites the one before, so memory does not grow with the horizon.
        """
        likelihood = self.filter.likelihood
        flat, start, x = self._start(row)
        width = likelihood.n_series if weights is None else 1
        steps = self._stretch(width)[0]
        count, size = self._blocks(steps)
        goes_on = steps < self.horizon
        states = [jax.tree.map(lambda a: np.broadcast_to(a, (size, *a.shape)), start)] * count
        out = np.empty((steps, width, count, size))
        source = self.shocks.source(row)
        for stretch, first in enumerate(range(0, self.horizon, steps)):
            dates = np.arange(first, first + steps)
            own = None if x is None else x.take(dates, axis=0, mode="clip")
            for block in range(count):
                shocks = source.draw(stretch * count + block, size, steps)
                y, states[block] = paths.returns(
                    likelihood, goes_on, flat, states[block], own, source.mixing, shocks
                )
                kept = np.asarray(y) if weights is None else (np.asarray(y) @ weights)[..., None]
                out[:, :, block] = kept.transpose(1, 2, 0)
            yield out.reshape(steps, width, -1)[: self.horizon - first]

    def _simulated(self, row: int, centres: np.ndarray, known: bool) -> tuple[np.ndarray, ...]:
        """If the means and variances are `known`, few paths settle a wide model's correlations."""
        likelihood = self.filter.likelihood
        n = centres.shape[1]
        wanted = self.shocks.paths
        fewer = max(int(wanted * (_WIDE / n) ** 2), _FEWEST_PATHS) if known else wanted
        count, size = self._blocks(self.horizon, min(fewer, wanted))
        totals = [np.zeros(())] * 3
        largest = 0 * centres
        source = self.shocks.source(row)
        for block in range(count):
            shocks = source.draw(block, size, self.horizon)
            averages = paths.averages(likelihood, *self._start(row), centres, source.mixing, shocks)
            *found, most = map(np.asarray, averages)
            totals = [total + own for total, own in zip(totals, found, strict=True)]
            largest = np.maximum(largest, most)
        gaps, squares, covs = (np.asarray(total) / count for total in totals)
        share = (largest / _variances(covs)).max() / self.shocks.paths
        return centres + gaps, squares - gaps[:, :, None] * gaps[:, None], covs, share

    @functools.cached_property
    def predicted(self) -> Predicted:
        count = len(self.filter.theta)
        n = self.filter.likelihood.n_series
        rows = self.filter.present
        shapes = (self.horizon, n), (self.horizon, n, n), (self.horizon, n, n)
        blanks = (np.full((count, *shape), np.nan) for shape in shapes)
        out = Predicted(*blanks, np.zeros((count, 3), bool), np.zeros(count))  # type: ignore[call-arg]
        if rows.size:
            put(out, rows, self._predict(rows))
        return out

    def _predict(self, rows: np.ndarray) -> Predicted:
        expectations = propagation.Expectations(self.horizon, self.shocks.symmetric)
        if (likelihood := self.filter.likelihood).model.cov is None:
            size = (len(rows), self.horizon)
            n = likelihood.n_series
            mean = np.zeros((*size, n))
            within = np.ones((*size, n, n))
            known = np.zeros((*size, 3), bool)
            moves = np.zeros(len(rows), bool)
        else:
            mean, within, known, moves = self._each(expectations, rows)
        between = np.zeros_like(within)
        linear = np.ones(mean.shape[:2], bool)
        separate = np.ones(len(rows), bool)
        moving = np.flatnonzero(moves)

        def respond() -> propagation.MeanVariance:
            found = self._each(propagation.mean_variance, rows[moving], within[moving])
            between[moving] = np.where(found.exact[..., None, None], found.cov, between[moving])
            return found

        if moving.size:
            _, linear[moving], separate[moving] = respond()
        exact = np.column_stack([known[:, -1, 0], known[:, -1, 1:] & linear[:, -1:]])
        exact[:, 1] &= separate | exact[:, 2]
        shares = np.zeros(len(rows))

        def simulate(i: int) -> None:
            centres = np.where(np.isfinite(mean[i]), mean[i], mean[i, :1])
            means, between[i], covs, shares[i] = self._simulated(
                rows[i], centres, bool(exact[i, :2].all())
            )
            mean[i] = np.where(known[i, :, :1], mean[i], means)
            ratio = np.sqrt(np.where(known[i, :, 1:2], _variances(within[i]) / _variances(covs), 1))
            covs = covs * ratio[:, :, None] * ratio[:, None]
            within[i] = np.where(known[i, :, 2, None, None], within[i], covs)

        if (unknown := np.flatnonzero(~exact.all(axis=1))).size:
            self.in_parallel(simulate, unknown)
            if moving.size:
                respond()
        return Predicted(mean, within + between, within, exact, shares * ~exact[:, 1])
