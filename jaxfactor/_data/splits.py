"""Isolated returns that an unadjusted split explains, or a price that stands among the returns.

A crash comes with turbulence before or after it. A split or a slip of the pen does not. Any other
large return is taken for real. The thresholds are listed in docs/warnings.md.
"""

from typing import NamedTuple

import numpy as np

from jaxfactor._estimators.screening import DECIMAL_MEDIAN, ISOLATED, PERCENT_MEDIAN, SPLIT_SIZE

_INTRADAY_DECIMAL_MEDIAN = (
    0.003  # intraday returns in percent are as small as daily ones in decimals
)
_NEIGHBOURS = 10  # on each side
_TAIL_RANK = 10
_TAIL_RATIO = 3
_SAME_SIZE = 0.1
_COMMON_RATIO = 5  # over a series' median size
_ORDINARY = 5  # the move of the day itself, in usual sizes
_FAR_ISOLATED = 100
_LEAST_ORDINARY = 0.03  # since a split falls overnight, however calm the minutes around it
_CODES = -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999  # vendors', for a missing value

# Shares after a split for each share before it. The last two are also slips of units.
_RATIOS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100, 1000])
_PRICE_FACTORS = np.concatenate([1 / _RATIOS, _RATIOS])


class Isolated(NamedTuple):
    position: int
    times_usual: float


def isolated_returns(
    values: np.ndarray, known: int, panel: np.ndarray, is_intraday: bool
) -> list[Isolated]:
    """The largest first, and none among the first `known`. `panel` has a row for each series."""
    if values.min() >= 0 or len(values) <= _NEIGHBOURS:
        return []
    sizes = np.abs(values)
    median = np.median(sizes[sizes > 0])
    if median > PERCENT_MEDIAN or sizes.max() < ISOLATED * median:
        return []
    in_decimals = median <= (_INTRADAY_DECIMAL_MEDIAN if is_intraday else DECIMAL_MEDIAN)
    whole = 1 if in_decimals else 100  # a return of 100%
    large = known + np.flatnonzero(sizes[known:] >= max(ISOLATED * median, SPLIT_SIZE * whole))
    ordered = np.sort(sizes)
    isolated = []
    for i in large[np.argsort(-sizes[large], kind="stable")].tolist():
        if not _beyond_the_tail(ordered, sizes[i]):
            break
        usual = max(median, _usual_size(sizes, i))
        if sizes[i] < ISOLATED * usual:
            continue
        is_split = _is_near_a_split(values[i] / whole, usual / whole) and not _is_common(panel, i)
        if is_split or _is_price_sized(values[i], usual, whole):
            isolated.append(Isolated(i, sizes[i] / usual))
    return isolated


def _is_near_a_split(value: float, usual: float) -> bool:
    """As a log return or as a simple one, both in decimals."""
    in_logs = np.abs(value - np.log(_PRICE_FACTORS))
    as_simple = np.abs((1 + value) / _PRICE_FACTORS - 1)
    return bool(min(in_logs.min(), as_simple.min()) <= max(_ORDINARY * usual, _LEAST_ORDINARY))


def _is_price_sized(value: float, usual: float, whole: float) -> bool:
    return value >= min(whole, _FAR_ISOLATED * usual) or value in _CODES


def _is_common(panel: np.ndarray, i: int) -> bool:
    """Whether most of the other series also move far on this date, which no split explains."""
    panel = panel[~np.isnan(panel[:, i])]
    sizes = np.abs(panel)
    far = np.count_nonzero(sizes[:, i] >= _COMMON_RATIO * np.nanmedian(sizes, axis=1)) - 1
    return bool(len(panel) > 2 and 2 * far >= len(panel) - 1)


def _usual_size(sizes: np.ndarray, i: int) -> float:
    """The mean size on the more turbulent side, without any that repeat or reverse this return."""
    sides = sizes[max(0, i - _NEIGHBOURS) : i], sizes[i + 1 : i + 1 + _NEIGHBOURS]
    others = (side[np.abs(side - sizes[i]) > _SAME_SIZE * sizes[i]] for side in sides)
    return max((float(side.mean()) for side in others if side.size), default=0.0)


def _beyond_the_tail(ordered: np.ndarray, size: float) -> bool:
    """Overnight gaps among intraday returns are isolated too, but come in every size."""
    below = np.searchsorted(ordered, (1 - _SAME_SIZE) * size)
    above = np.searchsorted(ordered, (1 + _SAME_SIZE) * size, side="right")
    rank = min(_TAIL_RANK, len(ordered) // 10) - (len(ordered) - above)
    return bool(0 < rank <= below and size >= _TAIL_RATIO * ordered[below - rank])
