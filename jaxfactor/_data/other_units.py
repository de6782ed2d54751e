"""Whether new returns are plainly in other units than those before them.

Percent and decimals differ by a factor of 100. Volatility can rise tenfold in a month, and falls
more slowly, so the limits lie between. The thresholds are listed in docs/warnings.md.
"""

import numpy as np

from jaxfactor._data.findings import Finding

_SMALLER = 15  # the earlier median size, over most of the new sizes
_LARGER = 25  # the same, the other way
_LARGER_AT_ONCE = 50  # for a few dates of many series, all of which one crash can move
FEWEST_SMALL = 6  # returns, since one may be tiny by chance
_FEWEST_LARGE = 3
_FEWEST_SERIES = 6

_REMEDY = "give them in the units of the sample, percent or decimals"


def median_size(earlier: np.ndarray) -> np.ndarray:
    """Of each series, with dates on the last axis. It is NaN unless they take both signs."""
    sizes = np.abs(earlier)
    ordered = np.sort(np.where(sizes > 0, sizes, np.inf), axis=-1)
    middle = np.count_nonzero(sizes > 0, axis=-1, keepdims=True) // 2
    median = np.take_along_axis(ordered, middle, axis=-1)[..., 0]
    return np.where((earlier < 0).any(axis=-1) & (earlier > 0).any(axis=-1), median, np.nan)


def _are_most(count: np.ndarray, among: np.ndarray, margin: int) -> np.ndarray:
    return count - (among - count) >= margin


def _factor_of(ratios: np.ndarray, larger: float) -> np.ndarray:
    """-1 or 1 where most ratios on the last axis are too small or too large. Zeros say nothing."""
    among = np.count_nonzero(ratios > 0, axis=-1)
    small = np.count_nonzero((ratios > 0) & (ratios < 1 / _SMALLER), axis=-1)
    large = np.count_nonzero(ratios > larger, axis=-1)
    return _are_most(large, among, _FEWEST_LARGE).astype(int) - _are_most(
        small, among, FEWEST_SMALL
    )


def in_other_units(series: np.ndarray, known: int) -> np.ndarray:
    """For each series, whose first `known` dates, on the last axis, came earlier.

    A few new dates are judged with the last of those, so that they may come one at a time.
    """
    suspected = np.zeros(series.shape[:-1], bool)
    firsts = {min(known, series.shape[-1] - fewest) for fewest in (FEWEST_SMALL, _FEWEST_LARGE)}
    if min(firsts) < FEWEST_SMALL:
        return suspected
    usual = median_size(series[..., : min(firsts)])[..., None]
    for first in firsts:
        suspected |= _factor_of(np.abs(series[..., first:]) / usual, _LARGER) != 0
    return suspected


def evidence(values: np.ndarray, known: int) -> tuple[str, str]:
    """The sizes that differ, and the remedy."""
    new = np.abs(values[known:])
    before = median_size(values[: min(known, len(values) - FEWEST_SMALL)])
    return f"about {np.median(new):.2g} in size, where earlier ones are about {before:.2g}", _REMEDY


def over_the_usual(series: np.ndarray, known: int) -> np.ndarray:
    """The sizes of the new returns, over the median size of each series' earlier ones."""
    return np.abs(series[..., known:]) / median_size(series[..., :known])[..., None]


def across_series(ratios: np.ndarray, n_series: int) -> Finding | None:
    """For too few dates to judge any one series, from what `over_the_usual` gives for all."""
    if n_series < _FEWEST_SERIES or not _factor_of(ratios, _LARGER_AT_ONCE):
        return None
    return Finding(
        f"the new rows of y look like returns in other units: across {n_series} series they are "
        f"about {np.median(ratios[ratios > 0]):.2g} times the size of the earlier ones",
        _REMEDY,
    )
