"""Adaptive quadrature of one function for each of some dates, in NumPy."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from jaxfactor._distributions.laws import crossing

# The nodes include both ends of a cell, so that no step in a function can hide beside an edge.
NODES = chebyshev.chebpts2(17)
_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))
_INTEGRAL = chebyshev.chebint(_COEFFICIENTS, lbnd=-1)
_WEIGHTS = _INTEGRAL.sum(axis=0)
_TOLERANCE = 1e-10  # of a cell's error, relative to its date's whole integral
_DEPTH = 45
_MOST_SPLIT = 64  # cells of one date at one depth. A function that needs more is noise.


class Cells:
    """Intervals on which `function(dates, points)` is nearly a polynomial, by date and in order.

    The function is never negative, and takes a row of points for each date given.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray, np.ndarray], np.ndarray],
        edges: np.ndarray,
        count: int,
    ) -> None:
        dates = np.repeat(np.arange(count), len(edges) - 1)
        lefts = np.tile(edges[:-1], count)
        half_widths = np.tile(np.diff(edges) / 2, count)
        settled_areas = np.zeros(count)
        settled_cells = []
        for depth in range(_DEPTH + 1):
            values = function(dates, lefts[:, None] + half_widths[:, None] * (NODES[None] + 1))
            areas = values @ _WEIGHTS * half_widths
            totals = settled_areas + np.bincount(dates, areas, count)
            errors = np.abs(values @ _COEFFICIENTS[-2:].T).sum(axis=1) * half_widths
            split = (errors > _TOLERANCE * totals[dates]) & (depth < _DEPTH)
            split &= np.bincount(dates, split, count)[dates] <= _MOST_SPLIT
            settled_cells.append([array[~split] for array in (dates, lefts, half_widths, values)])
            settled_areas += np.bincount(dates, areas * ~split, count)
            if not split.any():
                break
            dates = np.tile(dates[split], 2)
            lefts = np.append(lefts[split], (lefts + half_widths)[split])
            half_widths = np.tile(half_widths[split] / 2, 2)
        dates, lefts, half_widths, values = map(np.concatenate, zip(*settled_cells, strict=True))
        order = np.lexsort((lefts, dates))
        self.dates = dates[order]
        self.lefts = lefts[order]
        self.half_widths = half_widths[order]
        self.values = values[order]
        self.counts = np.bincount(dates, minlength=count)
        self.firsts = np.cumsum(self.counts) - self.counts

    @property
    def points(self) -> np.ndarray:
        return self.lefts[:, None] + self.half_widths[:, None] * (NODES[None] + 1)

    def by_date(self, values: np.ndarray, padding: float) -> np.ndarray:
        """Lay out one number a cell with a row a date, padded on the right."""
        out = np.full((len(self.counts), self.counts.max()), padding, float)
        out[self.dates, np.arange(len(self.dates)) - self.firsts[self.dates]] = values
        return out


class Integral:
    """The integral from the first edge on, of a function with these values at `cells.points`."""

    def __init__(self, cells: Cells, values: np.ndarray) -> None:
        self._cells = cells
        self._within = values @ _INTEGRAL.T * cells.half_widths[:, None]
        areas = self._within.sum(axis=1)
        self._before = np.cumsum(np.pad(cells.by_date(areas, 0), ((0, 0), (1, 0))), axis=1)
        self.total = self._before[:, -1]
        self.in_first_cell = areas[cells.firsts]
        self.in_last_cell = areas[cells.firsts + cells.counts - 1]

    def _inside(self, dates: np.ndarray, places: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The integral up to `points`, given the place of each one's cell among its date's."""
        cells = self._cells
        chosen = cells.firsts[dates] + places
        scaled = np.clip((points - cells.lefts[chosen]) / cells.half_widths[chosen] - 1, -1, 1)
        part = chebyshev.chebval(scaled, self._within[chosen].T, tensor=False)
        return self._before[dates, places] + part

    def up_to(self, points: np.ndarray) -> np.ndarray:
        lefts = self._cells.by_date(self._cells.lefts, np.nan)
        places = np.maximum((lefts <= points[:, None]).sum(axis=1) - 1, 0)
        return self._inside(np.arange(len(points)), places, points)

    def reaching(self, targets: np.ndarray) -> np.ndarray:
        """The point at which each date's integral is its target."""
        cells = self._cells
        places = (self._before[:, 1:] >= targets[:, None]).argmax(axis=1)
        chosen = cells.firsts + places
        return crossing(
            lambda dates, points: self._inside(dates, places[dates], points) - targets[dates],
            cells.lefts[chosen],
            cells.lefts[chosen] + 2 * cells.half_widths[chosen],
            scale=1,
        )
