"""From a table's columns of dates to an index, and the order of the rows."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxfactor._reading import cells, clocks, dates, numbers, roles, spellings
from jaxfactor._reading.cells import Column, Panel

# The most rows with a time and no date: whichever is more.
_STRAYS = 2
_STRAY_SHARE = 0.05
_YEAR = re.compile(r"(\w+[ _])?year", re.IGNORECASE)
_QUARTERS = {"I": "Q1", "II": "Q2", "III": "Q3", "IV": "Q4"}


class Options(NamedTuple):
    dayfirst: bool | None
    date_format: str | None
    origin: str  # of a spreadsheet's day numbers
    chosen: bool  # the column, by the user


class Timeline(NamedTuple):
    """The times of the rows that are `kept`.

    `doubtful` ones come from numbers, which only their order can show to be times.
    """

    times: dates.Times
    kept: np.ndarray
    lines: pd.Index
    doubtful: bool = False


def _as_quarters(column: Column) -> Column:
    codes, texts = cells.coded(column)
    quarters = [
        _QUARTERS.get(text.upper(), re.sub(r"^\D*(\d)\D*$", r"Q\1", text)) for text in texts
    ]
    return pa.chunked_array([pa.array(quarters).take(codes)])


def _as_times_of_day(column: Column) -> Column:
    """HHMM or HHMMSS, whose first zeros a spreadsheet may have dropped."""
    if not cells.where(column, "[0-9]+").all():
        return column
    digits = pc.utf8_lpad(column, 6 if cells.where(column, ".{5,}").any() else 4, "0")
    return pc.replace_substring_regex(pc.utf8_rpad(digits, 6, "0"), "(..)(..)(..)", r"\1:\2:\3")


def joined(panel: Panel, when: roles.When) -> Column:
    """The parts of a date as one column."""
    if len(when.places) == 1:
        return panel.columns[when.days[0]]
    parts = [cells.as_whole(panel.columns[j]) for j in when.days]
    if len(parts) == 2 and roles.QUARTER.fullmatch(panel.names[when.days[1]]):
        parts[1] = _as_quarters(parts[1])
    days = pc.binary_join_element_wise(*parts, "-")
    if when.time is None:
        return days
    times = _as_times_of_day(cells.as_whole(panel.columns[when.time]))
    return pc.binary_join_element_wise(days, times, " ")


def are_blank(column: Column) -> np.ndarray:
    return numbers.are_missing(pc.utf8_trim_whitespace(cells.as_text(column)))


def _are_dated(column: Column, lines: pd.Index, notices: list[str]) -> np.ndarray:
    """All the rows, but for a few with a time alone."""
    if not pa.types.is_string(column.type):
        return np.ones(len(column), bool)
    strays = cells.where(column, spellings.LONE_TIME)
    count = int(strays.sum())
    if not 0 < count <= max(_STRAYS, _STRAY_SHARE * len(strays)) or strays.all():
        return np.ones(len(column), bool)
    row = int(strays.argmax())
    more = f", as are {count - 1} more" if count > 1 else ""
    notices.append(
        f"line {lines[row]} has the time {cells.cell(column, row)!r} and no date, and is left "
        f"out{more}"
    )
    return ~strays


def _are_repeated_years(values: np.ndarray, name: str) -> bool:
    """As in a long table, where they need not run on one by one."""
    if not (_YEAR.fullmatch(name) or roles.YEAR.fullmatch(name)) or values.dtype.kind != "i":
        return False
    return bool(values.min() >= 1600 and values.max() < 2200 and not pd.Index(values).is_unique)


def _from_numbers(
    column: Column, name: str, options: Options, notices: list[str]
) -> pd.Index | None:
    values = clocks.bare(column)
    if values is None or _are_repeated_years(values, name):
        return None
    told = clocks.as_times(values, options.origin)
    which = f"the column {name!r}" if name else "a column with no name"
    if told is None:
        counts = (np.diff(np.unique(values)) == 1).all()
        if name and not (counts or options.chosen):
            notices.append(
                f"{which} orders the rows, but holds no dates that are known; date_format= reads "
                "them, and naming it in dates= keeps the numbers"
            )
        return pd.Index(values)
    index, kind = told
    notices.append(f"{which} is read as {kind}, from {index.min().date()}; dates=False keeps it")
    return index


def read(
    panel: Panel, when: roles.When, name: str, options: Options, paired: bool, notices: list[str]
) -> Timeline:
    """`paired` says that these dates serve only some of the series, and may end early."""
    column = joined(panel, when)
    kept = _are_dated(column, panel.lines, notices)
    if paired:
        kept &= ~are_blank(column)
    lines = panel.lines
    if not kept.all():
        column = column.filter(kept)
        lines = lines[kept]

    def place(row: int) -> str:
        return f"line {lines[row]}"

    if not len(lines):
        times = dates.Times(pd.DatetimeIndex([]))
    elif pa.types.is_timestamp(column.type):
        times = dates.stored(column, place)
    elif options.date_format is not None:
        times = dates.formatted(column, options.date_format, place)
    else:
        # In a long table the first rows may all have one date.
        distinct = cells.head(column[: cells.STEP].unique())
        respell = spellings.respelling([text.partition(" ")[0] for text in distinct])
        respell = respell or spellings.respelling(cells.head(column))
        index = None if respell else _from_numbers(column, name, options, notices)
        if index is not None:
            doubtful = clocks.likeness(column) != "sure"
            return Timeline(dates.Times(index.rename(name or None)), kept, lines, doubtful)
        times = dates.parse(column, respell or spellings.plain, options.dayfirst, place, notices)
    name = name if name and len(when.days) == 1 else "date"
    universal = None if times.universal is None else times.universal.rename(name)
    return Timeline(dates.Times(times.local.rename(name), universal), kept, lines)


def label(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")


def _without_live_quote(index: pd.Index, lines: pd.Index, notices: list[str]) -> slice:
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
    index, universal = timeline.times
    lines = timeline.lines
    if universal is not None and not index.is_unique and universal.is_unique:
        index = universal
    rises = index.is_monotonic_increasing
    ordered = rises or index.is_monotonic_decreasing
    if timeline.doubtful and not ordered:
        raise ValueError(
            f"the column {index.name or ''!r} holds numbers that are no dates and are in no order; "
            "name the dates with dates=, or pass date_format= or dates=False"
        )
    if not index.is_unique:
        again = int(index.duplicated().argmax())
        raise ValueError(
            f"lines {lines[int((index == index[again]).argmax())]} and {lines[again]} both have "
            f"the date {label(index[again])}; the table needs a row a date and a column a series, "
            "or else series= to name the column that tells its series apart"
        )
    rest = _without_live_quote(index, lines, notices)
    if rest == slice(None) and ordered:
        return (index, rest) if rises else (index[::-1], slice(None, None, -1))
    if not ordered:
        up = np.asarray(index[1:] > index[:-1])
        line = lines[int((up != (up.mean() >= 0.5)).argmax()) + 1]
        notices.append(f"the dates are out of order, first at line {line}, so the rows are sorted")
    order = np.arange(len(index))[rest][index[rest].argsort()]
    return index[order], order
