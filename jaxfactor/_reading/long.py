"""Long tables, which have a row for each series and date."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._reading import dates, limits, numbers
from jaxfactor._reading.columns import Column, Lines
from jaxfactor._reading.keys import Key, as_position, listed
from jaxfactor._reading.prices import Series
from jaxfactor._reading.timeline import Timeline, label

IDENTIFIER = re.compile(
    r"<?(\w+[ _])?(l?permno|permco|gvkey|n?cusip|isin|sedol|figi|ric|tic|ticker|symbol|secid|"
    r"stkcd|id|code|name|series|stock|asset|firm|security|instrument)>?",
    re.IGNORECASE,
)
_WHOLE = re.compile(r"\d+(\.0)?")
_MOST_REPEATED = 0.2  # share of the rows, in a column that is still taken to tell the series apart
_MOST_DATES = 0.8  # over the rows, in a table that is taken to be long


class Coded(NamedTuple):
    """Each row's place among some labels."""

    codes: np.ndarray
    labels: Sequence[str] | pd.Index


def _coded_times(index: pd.Index) -> Coded:
    codes, labels = index.factorize(sort=True)
    return Coded(codes.astype(np.int32), labels.rename(index.name))


def _cells(ids: Coded, times: Coded) -> np.ndarray:
    """Each row's place in the flat table of series by date."""
    return ids.codes * np.int64(len(times.labels)) + times.codes


def _repeats(ids: Coded, times: Coded) -> int:
    cells = _cells(ids, times)
    cells.sort()
    return int((cells[1:] == cells[:-1]).sum())


def identifiers(column: Column, name: str) -> Coded:
    if (found := column.coded(limits.MOST_COLUMNS)) is None:
        raise ValueError(
            f"the column {name!r} names more series than the limit of {limits.MOST_COLUMNS:,}"
        )
    return Coded(*found)


def series_column(
    columns: dict[str, Column], timeline: Timeline, notices: list[str]
) -> tuple[str, Coded] | None:
    """The one column that tells apart the rows of each date, if dates come more than once."""
    index, universal = timeline.times
    if (index.is_monotonic_increasing or index.is_monotonic_decreasing) and index.is_unique:
        return None
    times, rows = _coded_times(index), len(index)
    if len(times.labels) == rows:
        return None
    many = len(times.labels) <= _MOST_DATES * rows
    found: dict[str, tuple[bool, int, Coded]] = {}
    for name, column in columns.items():
        named, cells = bool(IDENTIFIER.fullmatch(name)), list(filter(None, column.head()))
        if not (named or many) or any(dates.is_spelled(c) or dates.is_time(c) for c in cells[:5]):
            continue
        worded = not all(numbers.is_number(cell) or numbers.is_missing(cell) for cell in cells)
        worded = worded and not any("." in cell and numbers.is_amount(cell) for cell in cells)
        if not (worded or all(map(_WHOLE.fullmatch, cells)) or named):
            continue
        most = min(limits.MOST_COLUMNS, rows - 1 if named or worded else rows // 2)
        if not (coded := column.coded(most)) or len(coded[1]) < 2:
            continue
        if (repeats := _repeats(ids := Coded(*coded), times)) <= _MOST_REPEATED * rows:
            found[name] = named or worded, repeats, ids
    plain = [name for name, own in found.items() if own[0]]
    if not plain and universal is not None and universal.is_unique:
        return None
    names = plain or list(found)
    names = [name for name in names if not found[name][1]] or names
    if len(names) > 1:
        raise ValueError(
            "it is a long table, and several columns tell its series apart; pass series= with one "
            f"of {listed(names)}"
        )
    if names and not plain:
        notices.append(
            f"it is read as a long table, with a series for each value of {names[0]!r}; series= "
            "confirms this"
        )
    return (names[0], found[names[0]][2]) if names else None


def values_column(columns: dict[str, Column]) -> str:
    """The one column of numbers that is no identifier."""
    names = [
        name
        for name, column in columns.items()
        if any(map(numbers.is_amount, column.distinct())) and not numbers.is_text(column)
    ]
    names = [name for name in names if not IDENTIFIER.fullmatch(name)] or names
    if not names:
        raise ValueError("it holds no column of numbers")
    if len(names) > 1:
        raise ValueError(
            f"it is a long table with several columns of numbers; pass values= with one of "
            f"{listed(names)}"
        )
    return names[0]


def places_of(names: Sequence[str], keys: list[Key]) -> list[int]:
    """Those of the series that `columns=` picks, once `values=` has picked their field."""
    places, found = {name: i for i, name in enumerate(names)}, []
    for key in keys:
        if (place := places.get(str(key).strip(), as_position(key, len(names)))) is None:
            raise ValueError(
                f"columns= names {key!r}, but the series are {listed(names)}; values= picks a field"
            )
        found.append(place)
    return list(dict.fromkeys(found))


def picked(ids: Coded, keys: list[Key]) -> tuple[Coded, np.ndarray]:
    """The series that `columns=` names, in its order, and a mask of their rows."""
    order = places_of(list(ids.labels), keys)
    codes = np.full(len(ids.labels), -1, np.int32)
    codes[order] = range(len(order))
    kept = (codes := codes[ids.codes]) >= 0
    return Coded(codes[kept], [ids.labels[i] for i in order]), kept


def _check_repeats(
    ids: Coded, times: Coded, values: np.ndarray, lines: Lines, notices: list[str]
) -> None:
    """Rows that say the same thing twice are harmless. CRSP has one for each distribution."""
    cells = _cells(ids, times)
    order = np.argsort(cells, kind="stable")
    again = np.flatnonzero(np.diff(cells[order]) == 0)
    one, other = order[again], order[again + 1]
    same = (values[one] == values[other]) | (np.isnan(values[one]) & np.isnan(values[other]))
    i, j = one[same.argmin()], other[same.argmin()]
    both = (
        f"lines {lines[i]} and {lines[j]} both have {ids.labels[ids.codes[i]]!r} on "
        f"{label(times.labels[times.codes[i]])}"
    )
    if not same.all():
        raise ValueError(f"{both}, with different values; a series needs one row a date")
    notices.append(f"{both}, with the same value; each such value is read once")


def pivoted(
    ids: Coded, times: dates.Times, values: np.ndarray, lines: Lines, notices: list[str]
) -> Series:
    """The series in the order in which they first come, on all their dates."""
    when = _coded_times(times.local)
    if _repeats(ids, when):
        universal = None if times.universal is None else _coded_times(times.universal)
        if universal is None or _repeats(ids, universal):
            _check_repeats(ids, when, values, lines, notices)
        else:  # the clocks went back
            when = universal
    limits.check_pivoted(len(when.labels), len(ids.labels))
    table = np.full((len(ids.labels), len(when.labels)), np.nan)
    table[ids.codes, when.codes] = values

    def place(series: int, date: int) -> str:
        row = int(((ids.codes == series) & (when.codes == date)).argmax())
        return f"line {lines[row]}, series {ids.labels[series]!r}"

    return Series(list(ids.labels), table, pd.Index(when.labels), place)
