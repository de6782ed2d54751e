"""From a column of dates to an index, and the order of the rows."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._reading import clocks, dates, numbers
from jaxfactor._reading.columns import Column, Lines, Panel, lines_kept
from jaxfactor._reading.roles import When

_STRAY_SHARE, _STRAYS = 0.05, 2  # the most rows with a time and no date: whichever is more
_YEAR = re.compile(r"(\w+[ _])?year", re.IGNORECASE)


class Options(NamedTuple):
    dayfirst: bool | None
    date_format: str | None


class Timeline(NamedTuple):
    """The times of the rows that are `kept`, which is None for all.

    `doubtful` ones come from numbers, which only their order can show to be times.
    """

    times: dates.Times
    kept: np.ndarray | None
    lines: Lines
    doubtful: bool = False


def _dated_rows(column: Column, lines: Lines, own: bool, notices: list[str]) -> np.ndarray | None:
    """Not those with a time alone, nor the padding below a series that has its `own` dates."""
    if column.numbers() is not None and not own:
        return None
    out = column.where(dates.is_time)
    if (count := int(out.sum())) > max(_STRAYS, _STRAY_SHARE * len(out)) or count == len(out):
        out[:] = False
    elif count:
        row, more = int(out.argmax()), f", as are {count - 1} more" * (count > 1)
        notices.append(
            f"line {lines[row]} has the time {column.cell(row)!r} and no date, and is left "
            f"out{more}"
        )
    if own:
        out |= column.where(lambda cell: numbers.is_missing(cell.strip()))
    return ~out if out.any() else None


def _are_repeated_years(values: np.ndarray, name: str) -> bool:
    """As in a long table, where they need not run on one by one."""
    if not _YEAR.fullmatch(name) or values.dtype.kind != "i":
        return False
    return bool(values.min() >= 1600 and values.max() < 2200 and not pd.Index(values).is_unique)


def _bare(column: Column, name: str, notices: list[str]) -> pd.Index | None:
    """From numbers that order the rows, and are not dates with their digits run together."""
    if dates.are_packed(column.head()) or (values := clocks.plain(column)) is None:
        return None
    if _are_repeated_years(values, name):
        return None
    if (found := clocks.as_times(values)) is None:
        return pd.Index(values)
    which = f"the column {name!r}" if name else "a column with no name"
    notices.append(
        f"{which} is read as {found[1]}, from {found[0].min().date()}; dates=False keeps it"
    )
    return found[0]


def read(
    panel: Panel, when: When, name: str, options: Options, own: bool, notices: list[str]
) -> Timeline:
    """`own` says that these dates serve only some of the series, and may end early."""
    kept = _dated_rows(column := when.column(panel), panel.lines, own, notices)
    column, lines = column.only(kept), lines_kept(panel.lines, kept)
    if not len(lines):
        return Timeline(dates.Times(pd.DatetimeIndex([], name=name or "date")), kept, lines)
    if options.date_format is None and (index := _bare(column, name, notices)) is not None:
        doubtful = clocks.likeness(column) != "sure"
        return Timeline(dates.Times(index.rename(name or None)), kept, lines, doubtful)
    local, universal = dates.parse(column, *options, lambda i: f"line {lines[i]}", notices)
    name = name if name and len(when.days) == 1 else "date"
    universal = None if universal is None else universal.rename(name)
    return Timeline(dates.Times(local.rename(name), universal), kept, lines)


def label(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")


def _without_live_quote(index: pd.Index, lines: Lines, notices: list[str]) -> slice:
    """The last of daily rows may come twice, the second time with the hour of the download."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 5:
        return slice(None)
    for end, beside, rest in ((-1, -2, slice(-1)), (0, 1, slice(1, None))):
        if index[beside] == index[end].normalize() != index[end] and index[rest].is_normalized:
            notices.append(
                f"line {lines[end]} is an intraday row, at {index[end]}, for a day that has its "
                "own row, and is left out"
            )
            return rest
    return slice(None)


def oldest_first(timeline: Timeline, notices: list[str]) -> tuple[pd.Index, slice | np.ndarray]:
    """The index of a table with a row a date, and the rows that it takes."""
    (index, universal), lines = timeline.times, timeline.lines
    if universal is not None and not index.is_unique and universal.is_unique:
        index = universal
    rises, falls = index.is_monotonic_increasing, index.is_monotonic_decreasing
    if timeline.doubtful and not (rises or falls):
        raise ValueError(
            f"the column {index.name or ''!r} holds numbers that are no dates and are in no order; "
            "name the dates with dates=, or pass date_format= or dates=False"
        )
    for i in () if index.is_unique else np.flatnonzero(index.duplicated())[:1].tolist():
        raise ValueError(
            f"lines {lines[int((index == index[i]).argmax())]} and {lines[i]} both have the date "
            f"{label(index[i])}; the table needs a row a date and a column a series, or else "
            "series= to name the column that tells its series apart"
        )
    rest = _without_live_quote(index, lines, notices)
    if rest == slice(None) and (rises or falls):
        return (index, rest) if rises else (index[::-1], slice(None, None, -1))
    if not (rises or falls):
        up = np.asarray(index[1:] > index[:-1])
        line = lines[int((up != (up.mean() >= 0.5)).argmax()) + 1]
        notices.append(f"the dates are out of order, first at line {line}, so the rows are sorted")
    order = np.arange(len(index))[rest][index[rest].argsort()]
    return index[order], order
