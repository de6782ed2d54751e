"""Which of a table's columns say when, and the index that they give."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._reading import dates, numbers
from jaxfactor._reading.layout import Panel, as_position

_NAMES = re.compile(
    r"(\w+[ _])?(dates?|datum|fecha|datetime|time|timestamp|period|day|week|month|quarter|year|"
    r"caldt|yyyymm(dd)?)",
    re.IGNORECASE,
)
_SERIALS = 10_000, 80_000  # a spreadsheet's numbers for 1927 to 2119
_SAMPLE = 60


class Options(NamedTuple):
    column: Any
    dayfirst: bool | None
    date_format: str | None


def position(option: str, key: Any, names: list[str]) -> int:
    """Of a column given by its name, or else by its position in the file."""
    if str(key).strip() in names:
        return names.index(str(key).strip())
    if (place := as_position(key, len(names))) is not None:
        return place
    shown = [name for name in names if name]
    more = f" and {len(shown) - 20} more" * (len(shown) > 20)
    raise ValueError(f"{option}= names {key!r}, but the columns are {shown[:20]}{more}")


def _cells(column: Any) -> list[str]:
    return column if isinstance(column, list) else list(map(repr, column.tolist()))


def _mostly(test: Callable[[str], Any], column: Any) -> bool:
    cells = _cells(column[:_SAMPLE])
    return sum(bool(test(cell)) for cell in cells) > len(cells) / 2


def _counts_rows(column: Any) -> bool:
    if not isinstance(column, list) or len(column) < 3 or not all(map(str.isdecimal, column)):
        return False
    return set(np.diff(list(map(float, column))).tolist()) in ({1}, {-1})


def _find(panel: Panel, first: int) -> int | None:
    places = range(first, len(panel.columns))
    text = [j for j in places if isinstance(panel.columns[j], list)][:40]
    spelled = [j for j in text if _mostly(dates.is_spelled, panel.columns[j])]
    named = [j for j in places if _NAMES.fullmatch(panel.names[j])]
    packed = [
        j for j in (*named, first) if j in text and dates.are_packed(panel.columns[j][:_SAMPLE])
    ]
    return next(iter(spelled + packed + named), None)


def _plain(cells: list[str], name: str, notices: list[str]) -> pd.Index:
    """Numbers that order the rows."""
    values = pd.Index(pd.to_numeric([cell.replace(",", ".") for cell in cells]))
    if values.min() > _SERIALS[0] and values.max() < _SERIALS[1]:
        index = pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
        kind = "a spreadsheet's day numbers"
    elif values.min() > 1e8 and values.max() < 5e12:
        index = pd.to_datetime(values, unit="s" if values.max() < 5e9 else "ms")
        kind = "Unix times"
    else:
        return values
    notices.append(
        f"the column {name!r} is read as {kind}, from {index.min().date()}; dates=False keeps it"
    )
    return index


def index_of(
    panel: Panel, options: Options, notices: list[str]
) -> tuple[pd.Index | None, set[int]]:
    """The index, if there is one, and the columns that are no series."""
    if options.column is False:
        return None, set()
    columns, lower = panel.columns, [name.lower() for name in panel.names]
    first = next((j for j, own in enumerate(columns) if lower[j] or any(_cells(own[:_SAMPLE]))), 0)
    used = {first} if _counts_rows(columns[first]) and len(columns) > 1 else set()
    if options.column is not None:
        j: Any = position("dates", options.column, panel.names)
    elif (j := _find(panel, first)) is None and options.date_format is not None:
        j = first
    elif j is None and not lower[first] and any(lower) and len(columns) > first + 1:
        j = first  # the row labels of pandas or R
        if not _mostly(str.isdecimal, columns[j]):
            return None, used
    if j is None:
        return None, used
    cells, name = _cells(columns[j]), panel.names[j]
    used.add(j)
    parts = [lower.index(part) for part in ("year", "month", "day") if part in lower]
    if len(parts) > 1 and j in parts and "year" in lower and "month" in lower:
        cells = ["-".join(row) for row in zip(*(_cells(columns[k]) for k in parts), strict=True)]
        used, name = used | set(parts), "date"
    if j + 1 < len(columns) and _mostly(dates.TIME.fullmatch, columns[j + 1]):
        cells = [f"{day} {time}" for day, time in zip(cells, columns[j + 1], strict=True)]
        used.add(j + 1)
    is_plain = all(re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", cell) for cell in cells)
    if is_plain and options.date_format is None and not dates.are_packed(cells[:_SAMPLE]):
        index = _plain(cells, name, notices)
        if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
            raise ValueError(
                f"the column {name!r} holds numbers that are no dates and are in no order; name "
                "the dates with dates=, or pass date_format= or dates=False"
            )
        return index.rename(name or None), used
    absent = [i for i, cell in enumerate(cells) if numbers.is_missing(cell)]
    for i in absent:
        raise ValueError(f"line {panel.lines[i]} has no date")
    index = dates.parse(cells, *options[1:], lambda i: f"line {panel.lines[i]}", notices)
    return index.rename(name or "date"), used


def oldest_first(index: pd.Index, lines: Any, notices: list[str]) -> np.ndarray:
    """The order of the rows."""
    for i in np.flatnonzero(index.duplicated()).tolist():
        label = str(index[i]).removesuffix(" 00:00:00")
        raise ValueError(
            f"lines {lines[int((index == index[i]).argmax())]} and {lines[i]} both have the date "
            f"{label}; the table needs a row a date and a column a series"
        )
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        rises = np.asarray(index[1:] > index[:-1])
        line = lines[int((rises != (rises.mean() >= 0.5)).argmax()) + 1]
        notices.append(f"the dates are out of order, first at line {line}, so the rows are sorted")
    return np.asarray(index.argsort())
