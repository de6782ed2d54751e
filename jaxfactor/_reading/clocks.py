"""Numbers that tell the time: Unix times, a spreadsheet's day numbers, and digits run together."""

import re
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxfactor._reading import cells
from jaxfactor._reading.cells import Column
from jaxfactor._reading.numbers import POINT

Unit = Literal["s", "ms", "us", "ns"]

ORIGIN = "1899-12-30"  # of a spreadsheet's day numbers
ORIGIN_1904 = "1904-01-01"
_BARE = rf"-?[0-9]+({POINT}[0-9]+)?([eE]\+?[0-9]{{2}})?"
_LONG_OR_SERIAL = re.compile(rf"-?(\d{{9,19}}|\d{{4,5}})({POINT}\d+)?|\d({POINT}\d+)?[eE]\+?\d\d")
_SERIALS = 10_000, 80_000  # day numbers for 1927 to 2119
_SECONDS = 1e8, 5e9  # Unix times for 1973 to 2128
_RECENT = 9.4e8, 2.2e9  # for 2000 to 2039
_UNITS: dict[Unit, int] = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_FORMATS = {10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_FEWEST = 3  # rows in which a clock can be seen


def bare(column: Column) -> np.ndarray | None:
    """Its values if all are bare numbers, and as integers if all are whole."""
    if not cells.is_numeric(column):
        if not all(cells.matches(texts, _BARE).all() for _, texts in cells.pieces(column)):
            return None
        try:
            return column.cast(pa.int64()).to_numpy()  # a float would blur nanoseconds
        except pa.ArrowInvalid:
            column = pc.replace_substring_regex(column, POINT, ".").cast(pa.float64())
    values = column.to_numpy()
    if not np.isfinite(values).all():
        return None
    whole = np.abs(values).max() < 2**63 and not (values % 1).any()
    return values.astype(np.int64 if whole else float, copy=False)


def _unit(values: np.ndarray) -> Unit | None:
    largest = max(float(values.max()), -float(values.min()))
    fitting = (unit for unit, size in _UNITS.items() if _SECONDS[0] < largest < _SECONDS[1] * size)
    return next(fitting, None)


def _in_one_unit(values: np.ndarray) -> np.ndarray:
    """Recent Unix times in the finest of their units. Binance changed its unit in 2025."""
    if values.dtype.kind != "i" or not 0 < 100 * int(values.min()) < int(values.max()):
        return values
    sizes = np.zeros(len(values), np.int64)
    for size in _UNITS.values():
        sizes[(_RECENT[0] * size < values) & (values < _RECENT[1] * size)] = size
    return values * (sizes.max() // sizes) if sizes.all() else values


def _are_serials(values: np.ndarray, origin: str) -> bool:
    """Small numbers may count rows or periods, so they are days only if they keep the calendar."""
    if values.min() < 1 or values.max() >= _SERIALS[1]:
        return False
    if values.min() > _SERIALS[0]:
        return True
    days = np.unique(values)
    if values.dtype.kind != "i" or len(days) < 6:
        return False
    dates = pd.DatetimeIndex(np.datetime64(origin) + days.astype("timedelta64[D]"))
    span = days[-1] - days[0]
    # A count that skips every seventh number is a run of trading days.
    trading = 13 < span < 2 * len(days) and not (dates.day_of_week == 6).any()
    weekly = days[0] > 366 and np.median(np.diff(days)) == 7
    daily = days[0] > 366 and days[-1] > _SERIALS[0] and span < 2 * len(days)
    return trading or weekly or daily or dates.is_month_start.all() or dates.is_month_end.all()


def _run_together(values: np.ndarray) -> pd.Index | None:
    """YYYYMMDDHH, with or without minutes and seconds."""
    first = str(values.min())
    last = str(values.max())
    spelling = _FORMATS.get(len(first)) if values.dtype.kind == "i" else None
    if spelling is None or len(last) != len(first) or not "19" <= first <= last < "21":
        return None
    index = pd.to_datetime(values.astype(f"U{len(first)}"), format=spelling, errors="coerce")
    return None if index.hasnans else index


def as_times(values: np.ndarray, origin: str = ORIGIN) -> tuple[pd.Index, str] | None:
    """The times that these numbers would tell, and what kind they are."""
    if _are_serials(values, origin):
        index = pd.to_datetime(pd.Index(values), unit="D", origin=origin).round("s")
        return index.as_unit("us"), "a spreadsheet's day numbers"
    spelled = _run_together(values)
    if spelled is not None:
        return spelled, "dates with their times"
    values = _in_one_unit(values)
    unit = _unit(values)
    if unit is None:
        return None
    return pd.to_datetime(pd.Index(values, copy=False), unit=unit), "Unix times"


def could_be_times(texts: list[str]) -> bool:
    values = bare(pa.chunked_array([texts], pa.string()))
    return values is not None and as_times(values) is not None


def _likeness(values: np.ndarray) -> Literal["sure", "maybe"] | None:
    if len(values) < _FEWEST:
        return None
    values = _in_one_unit(values)
    steps = np.diff(values.astype(float, copy=False))
    steady = (steps >= 0).all() or (steps <= 0).all()
    moves = steps[steps != 0]
    regular = len(moves) > 1 and 2 * (moves == np.median(moves)).sum() >= len(moves)
    unit = _unit(values)
    if unit is None:  # prices and counts have as many digits as day numbers
        clocklike = steady and regular and steps.all() and _are_serials(values, ORIGIN)
        return "maybe" if clocklike else None
    if not len(moves):
        return None
    size = _UNITS[unit]
    recent = _RECENT[0] * size < float(values.min()) and float(values.max()) < _RECENT[1] * size
    by_minutes = len(np.unique(moves)) + regular > 1 and not (np.diff(values) % (60 * size)).any()
    if steady and steps.all() and (regular or recent):
        return "sure"
    if (by_minutes and (recent or steady or regular)) or _run_together(values) is not None:
        return "sure"
    return "maybe" if steady and 2 * len(moves) > len(steps) else None


def likeness(column: Column) -> Literal["sure", "maybe"] | None:
    """Whether a column rises or falls like a clock, whatever it is called."""
    if not _LONG_OR_SERIAL.fullmatch(cells.cell(column, 0)):
        return None
    first = bare(column[: cells.SAMPLE])
    if first is None or (len(set(first.tolist())) > _FEWEST and not _likeness(first)):
        return None
    values = bare(column)
    return None if values is None else _likeness(values)


def tell_same_time(column: Column, index: pd.Index, origin: str) -> bool:
    """Whether a clock starts and ends with the dates, as a bar's closing time does."""
    values = bare(column)
    told = None if values is None else as_times(np.array([values.min(), values.max()]), origin)
    if told is None:
        return False
    ends = pd.DatetimeIndex([index.min(), index.max()]).as_unit("s")
    slack = max(pd.Timedelta(days=1), 2 * (ends[1] - ends[0]) / len(index))
    return bool((abs(told[0].as_unit("s") - ends) <= slack).all())
