"""Each date's distribution of a `DensityModel`, from its `cdf` or by integrating its density."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfactor._core import filter as filtering
from jaxfactor._core.compiling import jitted
from jaxfactor._core.filter import State
from jaxfactor._core.indexing import take
from jaxfactor._distributions.laws import Law, crossing
from jaxfactor._forecasts.integration import NODES, Cells, Integral
from jaxfactor._likelihood.likelihood import Likelihood

_WIDTH = len(NODES)
_FEW_ROWS = 64  # rows of points in a call. There are only two sizes, as each is compiled.
_MANY_ROWS = 1024
# Distances from a centre are scale sinh(t), which reaches 1e12 scales at the last of these t.
_OUTWARD = np.array([0, 0.75, 1.5, 2.25, 3, 4, 5.5, 8, 12, 18, 28])
_CENTRES = 4 * _WIDTH  # the quantiles of the data among which a density's peak is sought
_WHOLE = 1e-8  # a density whose mass is this near to 1 needs no other support tried
_NEARLY_WHOLE = 1e-3  # such as a sum over the number of jumps that was cut short
_DIVERGENT = 1e-3  # the share of an integral in its outermost cell
_NEGLIGIBLE = 1e-14
_MOST_COUNTS = 2**14  # whole numbers over which a date's probabilities may be spread


@jitted(3)
def _evaluated(
    likelihood: Likelihood,
    name: str,
    series: int,
    flat: Array,
    states: State,
    x: Array | None,
    points: Array,
) -> Array:
    """The model's `cdf` or `logpdf`, as `name` says, at a row of points for each state."""
    p, _ = likelihood.split(flat)

    def at_point(state: State, x: Array | None, point: Array) -> Array:
        y = jnp.full(likelihood.n_series, point)
        if name == "cdf":
            return filtering.chances_below(likelihood.model, p, state, y, x)[series]
        return filtering.log_density(likelihood.model, p, state, y, x)

    return jax.vmap(jax.vmap(at_point, (None, None, 0)))(states, x, points)


@dataclasses.dataclass(frozen=True, eq=False)
class Dates:
    """Some dates of one sample. `observed` holds values that this series is known to take."""

    likelihood: Likelihood
    flat: np.ndarray
    states: State
    x: np.ndarray | None
    count: int
    series: int
    observed: np.ndarray

    @property
    def every(self) -> np.ndarray:
        return np.arange(self.count)

    @property
    def has_whole_numbers(self) -> bool:
        return bool((self.observed % 1 == 0).all())

    def evaluate(
        self, name: Literal["cdf", "logpdf"], dates: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """The model's function `name`, at one point or a multiple of `_WIDTH` for each date."""
        rows = points.reshape(-1, 1 if points.ndim == 1 else _WIDTH)
        dates = dates.repeat(len(rows) // max(1, len(dates)))
        size = _FEW_ROWS if len(rows) <= 4 * _FEW_ROWS else _MANY_ROWS
        out = np.empty(rows.shape)
        for first in range(0, len(rows), size):
            padded = np.minimum(first + np.arange(size), len(rows) - 1)
            states, x = take((self.states, self.x), dates[padded])
            out[padded] = _evaluated(
                self.likelihood, name, self.series, self.flat, states, x, rows[padded]
            )
        return out.reshape(points.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class FromCdf:
    """The model's own distribution function, inverted and integrated."""

    dates: Dates

    def _cdf(self, dates: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The user's formula, mended where it is NaN or outside [0, 1] beyond the support."""
        chances = self.dates.evaluate("cdf", dates, y)
        below = y < self.dates.observed.min()
        above = y > self.dates.observed.max()
        return np.where(np.isnan(chances) & (below | above), above, np.clip(chances, 0, 1))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(y), np.nan, self._cdf(self.dates.every, y))

    @property
    def _data_range(self) -> float:
        return float(np.ptp(self.dates.observed)) or 1.0

    @property
    def _is_of_counts(self) -> bool:
        """Whether the data are whole numbers, and the cdf is flat just above them."""
        values = np.resize(self.dates.observed, self.dates.count)
        return self.dates.has_whole_numbers and (self.cdf(values) == self.cdf(values + 0.5)).all()

    def _bracket_end(self, level: float, side: int) -> np.ndarray:
        """For each date, a point below its quantile if `side` is -1, or above it if 1."""
        out = np.full(self.dates.count, side * (side * self.dates.observed).max())
        dates = self.dates.every
        for distance in self._data_range * 4.0 ** np.arange(-2, 25):
            chances = self._cdf(dates, out[dates])
            falls_short = chances < level if side > 0 else chances >= level
            dates = dates[falls_short]
            if not len(dates):
                return out
            out[dates] += side * distance
        raise ValueError(
            f"the model's cdf does not {'rise to' if side > 0 else 'fall below'} {level:g}; it "
            "must go from 0 to 1, and hold for any y, also outside the density's support"
        )

    def quantile(self, level: float) -> np.ndarray:
        points = crossing(
            lambda dates, y: self._cdf(dates, y) - level,
            self._bracket_end(level, -1),
            self._bracket_end(level, 1),
            self._data_range / _CENTRES,
        )
        return points.round() if self._is_of_counts else points

    def _overshoot(self, quantile: np.ndarray, side: int) -> np.ndarray:
        """The expected distance beyond the quantile, which is the area of that tail of the cdf."""

        def beyond(dates: np.ndarray, distances: np.ndarray) -> np.ndarray:
            chances = self._cdf(dates, quantile[dates, None] + side * distances)
            chances = 1 - chances if side > 0 else chances
            # Rounding error would otherwise add up over the whole of an endless tail.
            return np.where(chances < _NEGLIGIBLE, 0, chances)

        if self._is_of_counts:
            area = np.zeros(self.dates.count)
            dates = self.dates.every
            for first in range(0, _MOST_COUNTS, _WIDTH):
                chances = beyond(dates, first + 0.5 + np.arange(_WIDTH)[None])
                area[dates] += chances.sum(axis=1)
                dates = dates[chances[:, -1] > 0]
                if not len(dates):
                    return area
        scale = self._data_range / _CENTRES
        cells = Cells(
            lambda dates, t: beyond(dates, scale * np.sinh(t)) * scale * np.cosh(t),
            _OUTWARD,
            self.dates.count,
        )
        integral = Integral(cells, cells.values)
        diverges = integral.in_last_cell > _DIVERGENT * integral.total
        return np.where(diverges, np.inf, integral.total)

    def lower_mean(self, level: float) -> np.ndarray:
        quantile = self.quantile(level)
        return quantile - self._overshoot(quantile, -1) / level

    def upper_mean(self, level: float) -> np.ndarray:
        quantile = self.quantile(1 - level)
        return quantile + self._overshoot(quantile, 1) / level


class _Support(NamedTuple):
    """An interval, a map onto it from the whole line, that map's log slope, and its inverse."""

    low: float
    high: float
    onto: Callable[[np.ndarray], np.ndarray]
    log_slope: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]

    def inside(self, values: np.ndarray) -> np.ndarray:
        return values[(values > self.low) & (values < self.high)]


# A density's formula need not be zero outside its support, so the narrowest is tried first.
_SUPPORTS = (
    _Support(
        low=0,
        high=1,
        onto=lambda u: 1 / (1 + np.exp(-u)),
        log_slope=lambda u: -np.logaddexp(0, u) - np.logaddexp(0, -u),
        back=lambda y: np.log(y / (1 - y)),
    ),
    _Support(low=0, high=np.inf, onto=np.exp, log_slope=np.asarray, back=np.log),
    _Support(low=-np.inf, high=np.inf, onto=np.asarray, log_slope=np.zeros_like, back=np.asarray),
)
_SUPPORTS_OF_COUNTS = ((0, 1), (1, np.inf), (0, np.inf), (-np.inf, np.inf))


class _Integrated:
    """A density over one support, in the variable t of u = centre + scale sinh(t)."""

    def __init__(self, dates: Dates, support: _Support) -> None:
        self._dates = dates
        self._support = support
        inside = support.inside(dates.observed)
        centres = np.quantile(support.back(inside), np.linspace(0, 1, _CENTRES))
        heights = self._density(dates.every, np.tile(centres, (dates.count, 1)))
        self._centres = centres[heights.argmax(axis=1)]
        # A density is about as wide as one over its height, unless the centre misses its peak.
        self._scales = np.minimum(1 / heights.max(axis=1), np.ptp(centres) / 8 or 1) / 2
        edges = np.append(-np.flip(_OUTWARD[1:]), _OUTWARD)
        self._cells = Cells(self._density_in_t, edges, dates.count)
        self._mass = Integral(self._cells, self._cells.values)
        self.total = self._mass.total

    def _density(self, dates: np.ndarray, u: np.ndarray) -> np.ndarray:
        logs = self._dates.evaluate("logpdf", dates, self._support.onto(u))
        return np.nan_to_num(np.exp(logs + self._support.log_slope(u)), posinf=0)

    def _u(self, dates: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self._centres[dates, None] + self._scales[dates, None] * np.sinh(t)

    def _density_in_t(self, dates: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self._density(dates, self._u(dates, t)) * self._scales[dates, None] * np.cosh(t)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        u = self._support.back(np.clip(y, self._support.low, self._support.high))
        below = self._mass.up_to(np.arcsinh((u - self._centres) / self._scales))
        return np.clip(below / self.total, 0, 1)

    def quantile(self, level: float) -> np.ndarray:
        t = self._mass.reaching(level * self.total)
        return self._support.onto(self._u(self._dates.every, t[:, None]))[:, 0]

    def _moment(self) -> Integral:
        """The integral of y times its density."""
        cells = self._cells
        y = self._support.onto(self._u(cells.dates, cells.points))
        return Integral(cells, np.where(cells.values > 0, y * cells.values, 0))

    def _tail_mean(self, moment: np.ndarray, outermost: np.ndarray, level: float) -> np.ndarray:
        """Infinite where the `outermost` cell still adds to the tail's `moment`."""
        size = np.abs(moment) + level * self._scales
        diverges = np.abs(outermost) > _DIVERGENT * size
        moment = np.where(diverges, outermost * np.inf, moment)
        return moment / (level * self.total)

    def lower_mean(self, level: float) -> np.ndarray:
        moment = self._moment()
        below = moment.up_to(self._mass.reaching(level * self.total))
        return self._tail_mean(below, moment.in_first_cell, level)

    def upper_mean(self, level: float) -> np.ndarray:
        moment = self._moment()
        above = moment.total - moment.up_to(self._mass.reaching((1 - level) * self.total))
        return self._tail_mean(above, moment.in_last_cell, level)


class _Counted:
    """The probabilities of the whole numbers from `low` to `high`, as far as they matter."""

    def __init__(self, dates: Dates, low: float, high: float) -> None:
        centres = np.quantile(dates.observed, np.linspace(0, 1, _CENTRES), method="nearest")
        logs = dates.evaluate("logpdf", dates.every, np.tile(centres, (dates.count, 1)))
        peaks = centres[np.nan_to_num(logs, nan=-np.inf).argmax(axis=1)]
        width = 2 * _WIDTH
        while True:
            self._values = np.maximum(peaks - width // 2, low)[:, None] + np.arange(width)[None]
            logs = dates.evaluate("logpdf", dates.every, self._values)
            chances = np.nan_to_num(np.exp(logs))
            chances[self._values > high] = 0
            self.total = chances.sum(axis=1)
            chance_at_ends = chances[:, -1] + chances[:, 0] * (self._values[:, 0] > low)
            width *= 2
            if (chance_at_ends <= _NEGLIGIBLE * self.total).all() or width > _MOST_COUNTS:
                break
        self._chances = chances / self.total[:, None]

    def cdf(self, y: np.ndarray) -> np.ndarray:
        below = self._chances.sum(axis=1, where=self._values <= y[:, None])
        return np.where(np.isnan(y), np.nan, np.minimum(below, 1))

    def quantile(self, level: float) -> np.ndarray:
        return self._values[:, 0] + (self._chances.cumsum(axis=1) < level).sum(axis=1)

    def lower_mean(self, level: float) -> np.ndarray:
        quantile = self.quantile(level)
        shortfalls = np.maximum(quantile[:, None] - self._values, 0)
        return quantile - (self._chances * shortfalls).sum(axis=1) / level

    def upper_mean(self, level: float) -> np.ndarray:
        quantile = self.quantile(1 - level)
        excesses = np.maximum(self._values - quantile[:, None], 0)
        return quantile + (self._chances * excesses).sum(axis=1) / level


def _candidates(dates: Dates, of_counts: bool) -> Iterator[_Counted | _Integrated]:
    """The density's law over each support that holds the data, narrowest first."""
    least = dates.observed.min()
    most = dates.observed.max()
    if of_counts:
        for low, high in _SUPPORTS_OF_COUNTS:
            if low <= least and most <= high:
                yield _Counted(dates, low, high)
        return
    for support in _SUPPORTS:
        if support.low <= least and most <= support.high and support.inside(dates.observed).size:
            yield _Integrated(dates, support)


def from_density(dates: Dates, of_counts: bool) -> Law | None:
    """The law on the first support that holds the data and all the probability, or None."""
    best = None
    best_error = _NEARLY_WHOLE
    for law in _candidates(dates, of_counts):
        error = np.abs(law.total - 1).max()
        if error < _WHOLE:
            return law
        if error < best_error:
            best = law
            best_error = error
    return best
