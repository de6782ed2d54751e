"""Whether new returns are plainly in other units than those before them.

Percent and decimals differ by a factor of 100. Volatility can rise tenfold in a month, and falls
more slowly, so the limits lie between. The thresholds are listed in docs/warnings.md.
"""

import numpy as np

from jaxfactor._data.findings import Finding

_SMALLER = 15  # most new returns are so many times smaller than the earlier median size
_LARGER = 25  # or so many times larger
_LARGER_AT_ONCE = 50  # for a few dates of many series, all of which one crash can move
FEWEST_SMALL = 6  # returns, since one may be tiny by chance
_FEWEST_LARGE = 3
_FEWEST_SERIES = 6

_REMEDY = "give them in the units of the sample, percent or decimals"


def median_size(earlier: np.ndarray) -> np.ndarray:
    """The median nonzero size of each series, with dates on the last axis.

    It is NaN for a series that does not take both signs.
    """
    sizes = np.abs(earlier)
    ordered = np.sort(np.where(sizes > 0, sizes, np.inf), axis=-1)
    middle = np.count_nonzero(sizes > 0, axis=-1, keepdims=True) // 2
    median = np.take_along_axis(ordered, middle, axis=-1)[..., 0]
    has_both_signs = (earlier < 0).any(axis=-1) & (earlier > 0).any(axis=-1)
    return np.where(has_both_signs, median, np.nan)


def _is_majority(count: np.ndarray, total: np.ndarray, margin: int) -> np.ndarray:
    """Whether `count` exceeds the rest of the `total` by at least `margin`."""
    return count - (total - count) >= margin


def _direction(ratios: np.ndarray, larger: float) -> np.ndarray:
    """1 where most ratios on the last axis are too large, -1 where too small, and otherwise 0.

    Ratios of zero are not counted.
    """
    n_nonzero = np.count_nonzero(ratios > 0, axis=-1)
    n_small = np.count_nonzero((ratios > 0) & (ratios < 1 / _SMALLER), axis=-1)
    n_large = np.count_nonzero(ratios > larger, axis=-1)
    mostly_large = _is_majority(n_large, n_nonzero, _FEWEST_LARGE)
    mostly_small = _is_majority(n_small, n_nonzero, FEWEST_SMALL)
    return mostly_large.astype(int) - mostly_small


def in_other_units(series: np.ndarray, n_earlier: int) -> np.ndarray:
    """Whether each series changes units after its first `n_earlier` dates, on the last axis.

    A few new dates are judged with the last of the earlier ones, so that they may come one by one.
    """
    suspected = np.zeros(series.shape[:-1], bool)
    firsts = {min(n_earlier, series.shape[-1] - fewest) for fewest in (FEWEST_SMALL, _FEWEST_LARGE)}
    if min(firsts) < FEWEST_SMALL:
        return suspected
    usual = median_size(series[..., : min(firsts)])[..., None]
    for first in firsts:
        suspected |= _direction(np.abs(series[..., first:]) / usual, _LARGER) != 0
    return suspected


def evidence(values: np.ndarray, n_earlier: int) -> tuple[str, str]:
    """The sizes that differ, and the remedy."""
    new = np.abs(values[n_earlier:])
    before = median_size(values[: min(n_earlier, len(values) - FEWEST_SMALL)])
    return f"about {np.median(new):.2g} in size, where earlier ones are about {before:.2g}", _REMEDY


def relative_sizes(series: np.ndarray, n_earlier: int) -> np.ndarray:
    """The sizes of the new returns, over the median size of each series' earlier ones."""
    return np.abs(series[..., n_earlier:]) / median_size(series[..., :n_earlier])[..., None]


def across_series(ratios: np.ndarray, n_series: int) -> Finding | None:
    """Judge all series together, from their `relative_sizes`, where each has too few new dates."""
    if n_series < _FEWEST_SERIES or not _direction(ratios, _LARGER_AT_ONCE):
        return None
    return Finding(
        f"the new rows of y look like returns in other units: across {n_series} series they are "
        f"about {np.median(ratios[ratios > 0]):.2g} times the size of the earlier ones",
        _REMEDY,
    )
