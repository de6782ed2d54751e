"""Isolated returns that an unadjusted split explains, or a price that stands among the returns.

A crash comes with turbulence before or after it. A split or a slip of the pen does not. Any other
large return is taken for real. The thresholds are listed in docs/warnings.md.
"""

from typing import NamedTuple

import numpy as np

from jaxfactor._data.screening import DECIMAL_MEDIAN, ISOLATED, PERCENT_MEDIAN, SPLIT_SIZE

# Intraday returns in percent are as small as daily ones in decimals.
_INTRADAY_DECIMAL_MEDIAN = 0.003
_NEIGHBOURS = 10  # on each side
_TAIL_RANK = 10  # the tail is measured by the return of this rank in size
_TAIL_RATIO = 3  # an isolated return is at least so many times that one
_SAME_SIZE = 0.1  # returns within this share of each other count as one size
_COMMON_RATIO = 5  # over a series' median size
_ORDINARY = 5  # the move of the day itself, in usual sizes
_FAR_ISOLATED = 100  # usual sizes, from which a positive value is taken for a price
_LEAST_ORDINARY = 0.03  # since a split falls overnight, however calm the minutes around it
_MISSING_CODES = -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999  # used by vendors

# Shares after a split for each share before it. The last two are also slips of units.
_SPLIT_RATIOS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100, 1000])
_PRICE_FACTORS = np.concatenate([1 / _SPLIT_RATIOS, _SPLIT_RATIOS])


class Isolated(NamedTuple):
    position: int
    times_usual: float


def isolated_returns(
    values: np.ndarray, n_earlier: int, panel: np.ndarray, is_intraday: bool
) -> list[Isolated]:
    """The isolated returns of one series after its first `n_earlier`, the largest first.

    `panel` has a row for each series of the sample.
    """
    if values.min() >= 0 or len(values) <= _NEIGHBOURS:
        return []
    sizes = np.abs(values)
    median = np.median(sizes[sizes > 0])
    if median > PERCENT_MEDIAN or sizes.max() < ISOLATED * median:
        return []
    in_decimals = median <= (_INTRADAY_DECIMAL_MEDIAN if is_intraday else DECIMAL_MEDIAN)
    unit = 1 if in_decimals else 100  # a return of 100%
    threshold = max(ISOLATED * median, SPLIT_SIZE * unit)
    large = n_earlier + np.flatnonzero(sizes[n_earlier:] >= threshold)
    ordered = np.sort(sizes)
    isolated = []
    for i in large[np.argsort(-sizes[large], kind="stable")].tolist():
        if not _beyond_the_tail(ordered, sizes[i]):
            break
        usual = max(median, _usual_size(sizes, i))
        if sizes[i] < ISOLATED * usual:
            continue
        is_split = _is_near_a_split(values[i] / unit, usual / unit) and not _is_common(panel, i)
        if is_split or _is_price_sized(values[i], usual, unit):
            isolated.append(Isolated(position=i, times_usual=sizes[i] / usual))
    return isolated


def _is_near_a_split(value: float, usual: float) -> bool:
    """Whether a split gives about this log return or simple return. Both are in decimals."""
    in_logs = np.abs(value - np.log(_PRICE_FACTORS))
    as_simple = np.abs((1 + value) / _PRICE_FACTORS - 1)
    return bool(min(in_logs.min(), as_simple.min()) <= max(_ORDINARY * usual, _LEAST_ORDINARY))


def _is_price_sized(value: float, usual: float, unit: float) -> bool:
    return value >= min(unit, _FAR_ISOLATED * usual) or value in _MISSING_CODES


def _is_common(panel: np.ndarray, i: int) -> bool:
    """Whether most of the other series also move far on this date, which no split explains."""
    panel = panel[~np.isnan(panel[:, i])]
    sizes = np.abs(panel)
    moves_far = sizes[:, i] >= _COMMON_RATIO * np.nanmedian(sizes, axis=1)
    n_others = len(panel) - 1
    n_others_far = np.count_nonzero(moves_far) - 1
    return bool(n_others > 1 and 2 * n_others_far >= n_others)


def _usual_size(sizes: np.ndarray, i: int) -> float:
    """The mean size on the more turbulent side, without any that repeat or reverse this return."""
    sides = sizes[max(0, i - _NEIGHBOURS) : i], sizes[i + 1 : i + 1 + _NEIGHBOURS]
    others = (side[np.abs(side - sizes[i]) > _SAME_SIZE * sizes[i]] for side in sides)
    return max((float(side.mean()) for side in others if side.size), default=0.0)


def _beyond_the_tail(ordered: np.ndarray, size: float) -> bool:
    """Whether this size stands far above the tail of the `ordered` sizes, its equals aside.

    Overnight gaps among intraday returns are isolated too, but they come in every size.
    """
    n_smaller = np.searchsorted(ordered, (1 - _SAME_SIZE) * size)
    n_larger = len(ordered) - np.searchsorted(ordered, (1 + _SAME_SIZE) * size, side="right")
    rank = min(_TAIL_RANK, len(ordered) // 10) - n_larger  # among the smaller ones
    return bool(0 < rank <= n_smaller and size >= _TAIL_RATIO * ordered[n_smaller - rank])
