"""Numbers that tell the time: Unix times, a spreadsheet's day numbers, and digits run together."""

import re
from typing import Literal

import numpy as np
import pandas as pd

from jaxfactor._reading.columns import Column, shapes

_PLAIN = re.compile(r"-?1+([.,]1+)?([eE]\+?11)?")  # as a shape
_LONG_OR_SERIAL = re.compile(r"-?(\d{9,19}|\d{5})([.,]\d+)?|\d([.,]\d+)?[eE]\+?\d\d")
_SERIALS = 10_000, 80_000  # a spreadsheet's numbers for 1927 to 2119
_SECONDS = 1e8, 5e9  # Unix times for 1973 to 2128
_RECENT = 9.4e8, 2.2e9  # for 2000 to 2039
_UNITS: dict[Literal["s", "ms", "us", "ns"], int] = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_FORMATS = {10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_FEWEST = 3  # rows in which a clock can be seen


def _as_numbers(cells: list[str]) -> np.ndarray | None:
    if not all(map(_PLAIN.fullmatch, set(shapes(cells)))):
        return None
    try:
        return np.array(list(map(int, cells)), np.int64)
    except (ValueError, OverflowError):
        return np.array([float(cell.replace(",", ".")) for cell in cells])


def plain(column: Column) -> np.ndarray | None:
    """Its values if all are bare numbers, and as integers if all are whole."""
    if (values := column.numbers()) is None:
        parts = []
        for cells in column.chunks():
            if (part := _as_numbers(cells)) is None:
                return None
            parts.append(part)
        values = np.concatenate(parts)
    elif values.dtype.kind != "f":
        return values.astype(np.int64 if values.max() < 2**63 else float, copy=False)
    if not np.isfinite(values).all():
        return None
    whole = column.numbers() is not None or values.max() > 1e15  # text keeps the type that it shows
    if whole and np.abs(values).max() < 2**63 and not (values % 1).any():
        return values.astype(np.int64)
    return values if values.dtype.kind == "i" else values.astype(float, copy=False)


def _unit(values: np.ndarray) -> Literal["s", "ms", "us", "ns"] | None:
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


def _are_serials(values: np.ndarray) -> bool:
    return bool(_SERIALS[0] < values.min() and values.max() < _SERIALS[1])


def _run_together(values: np.ndarray) -> pd.Index | None:
    """YYYYMMDDHH, with or without minutes and seconds."""
    ends = str(values.min()), str(values.max())
    spelling = _FORMATS.get(len(ends[0])) if values.dtype.kind == "i" else None
    if spelling is None or len(ends[1]) != len(ends[0]) or not "19" <= ends[0] <= ends[1] < "21":
        return None
    index = pd.to_datetime(values.astype(f"U{len(ends[0])}"), format=spelling, errors="coerce")
    return None if index.hasnans else index


def as_times(values: np.ndarray) -> tuple[pd.Index, str] | None:
    """The times that these numbers would tell, and what kind they are."""
    if _are_serials(values):
        index = pd.to_datetime(pd.Index(values), unit="D", origin="1899-12-30").round("s")
        index = index.as_unit("us")  # as other dates are, whatever pandas chose
        return index, "a spreadsheet's day numbers"
    if (spelled := _run_together(values)) is not None:
        return spelled, "dates with their times"
    if (unit := _unit(values := _in_one_unit(values))) is None:
        return None
    return pd.to_datetime(pd.Index(values, copy=False), unit=unit), "Unix times"


def could_be_times(cells: list[str]) -> bool:
    return (values := _as_numbers(cells)) is not None and as_times(values) is not None


def _likeness(values: np.ndarray) -> Literal["sure", "maybe"] | None:
    if len(values) < _FEWEST:
        return None
    values = _in_one_unit(values)
    steps = np.diff(values.astype(float, copy=False))
    steady = (steps >= 0).all() or (steps <= 0).all()
    moves = steps[steps != 0]
    regular = len(moves) > 1 and 2 * (moves == np.median(moves)).sum() >= len(moves)
    if _are_serials(values):  # prices and counts have five digits too
        return "maybe" if steady and regular and steps.all() else None
    if (unit := _unit(values)) is None or not len(moves):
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
    if not all(map(_LONG_OR_SERIAL.fullmatch, column.head(1))):
        return None
    if (first := _as_numbers(column.head())) is None:
        return None
    if len(set(first.tolist())) > _FEWEST and not _likeness(first):
        return None
    return None if (values := plain(column)) is None else _likeness(values)


def tell_same_time(column: Column, index: pd.Index) -> bool:
    """Whether a clock starts and ends with the dates, as a bar's closing time does."""
    values = plain(column)
    if values is None or not (found := as_times(np.array([values.min(), values.max()]))):
        return False
    ends = index.min(), index.max()
    slack = max(pd.Timedelta(days=1), 2 * (ends[1] - ends[0]) / len(index))
    own = (time.as_unit("s") for time in found[0])
    return all(abs(time - end.as_unit("s")) <= slack for time, end in zip(own, ends, strict=True))
