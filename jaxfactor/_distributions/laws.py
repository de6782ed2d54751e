"""One series' distribution at each of some dates, in NumPy, where no one shock describes it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from jaxtyping import PyTree

from jaxfactor._distributions.marginal import Marginal

_TOLERANCE = 1e-13
_MOST_STEPS = 200


class Law(Protocol):
    """Each method gives a number a date."""

    def cdf(self, y: np.ndarray) -> np.ndarray: ...

    def quantile(self, level: float) -> np.ndarray: ...

    def lower_mean(self, level: float) -> np.ndarray:
        """The mean of the lowest outcomes that have this probability."""

    def upper_mean(self, level: float) -> np.ndarray:
        """And of the highest."""


class KnownLaws:
    """For a model of a density that builds each series from the distribution's shock."""

    def _laws(self, p: PyTree, states: PyTree, shock: Marginal) -> Sequence[Law]:
        """One for each series. The `states` have a row a date."""
        raise NotImplementedError


def crossing(
    rising: Callable[[np.ndarray, np.ndarray], np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    scale: float,
) -> np.ndarray:
    """For each date, the first point between these at which `rising(dates, points)` reaches zero.

    Chandrupatla's (1997) method interpolates where the function is smooth, and bisects at a step.
    The error is relative to the point's size, or near zero to `scale`.
    """
    out = np.full(len(low), np.nan)
    dates = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
    # Rows: the latest point, the other end of the bracket, and the point that was dropped.
    points = np.array([low, high, high])[:, dates]
    values = np.array([rising(dates, points[0]), *[rising(dates, points[1])] * 2])
    shares = np.full(len(dates), 0.5)
    for _ in range(_MOST_STEPS):
        if not len(dates):
            break
        point = points[0] + shares * (points[1] - points[0])
        value = rising(dates, point)
        same_side = (value < 0) == (values[0] < 0)
        points = np.vstack([point, np.where(same_side[None], points[1::-1], points[:2])])
        values = np.vstack([value, np.where(same_side[None], values[1::-1], values[:2])])
        out[dates] = np.where(np.isnan(value), np.nan, points[:2].max(axis=0))
        least = _TOLERANCE * (np.abs(point) + scale) / np.abs(points[1] - points[0])
        shares = np.clip(_interpolated(points, values), least, 1 - least)
        going = (least < 0.5) & ~np.isnan(value)
        dates = dates[going]
        points = points[:, going]
        values = values[:, going]
        shares = shares[going]
    return out


def _interpolated(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far across the bracket an inverse quadratic puts the root, or a half if it bends."""
    a, b, c = points
    at_a, at_b, at_c = values
    place = (a - b) / (c - b)
    height = (at_a - at_b) / (at_c - at_b)
    share = at_a / (at_b - at_a) * at_c / (at_b - at_c)
    share += (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
    return np.where((height**2 < place) & ((1 - height) ** 2 < 1 - place), share, 0.5)


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """With each of these chances, that mean plus that scale times the shock. All are (T, K)."""

    chances: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    shock: Marginal

    def _cdf(self, dates: np.ndarray | slice, y: np.ndarray) -> np.ndarray:
        z = (y[:, None] - self.means[dates]) / self.scales[dates]
        return np.einsum("tk,tk->t", self.chances[dates], self.shock.cdf(z))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self._cdf(slice(None), y)

    def quantile(self, level: float) -> np.ndarray:
        """It lies between those of the components."""
        each = self.means + self.scales * self.shock.quantile(level)
        if each.shape[1] == 1:
            return each[:, 0]
        margin = 1e-9 * self.scales.max(axis=1)  # for rounding
        return crossing(
            lambda dates, y: np.log(self._cdf(dates, y) / level),  # nearer to a line in a tail
            each.min(axis=1) - margin,
            each.max(axis=1) + margin,
            np.fmin.reduce(self.scales, axis=None),
        )

    def lower_mean(self, level: float) -> np.ndarray:
        z = (self.quantile(level)[:, None] - self.means) / self.scales
        each = self.means * self.shock.cdf(z) + self.scales * self.shock.partial_mean(z)
        return (self.chances * each).sum(axis=1) / level

    def upper_mean(self, level: float) -> np.ndarray:
        mean = (self.chances * self.means).sum(axis=1)
        return (mean - (1 - level) * self.lower_mean(1 - level)) / level
