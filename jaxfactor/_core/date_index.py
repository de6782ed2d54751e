"""Finding the dates in an index of any type."""

import contextlib
import datetime
import functools
import itertools
import numbers
import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

Dates: TypeAlias = pd.DatetimeIndex | pd.PeriodIndex

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?|\d{4}/\d\d/\d\d")
_TIME_OF_DAY = re.compile(r"\d\d:\d\d(:.*)?")
_YEARS = range(1800, 2201)
_LABELS_INSPECTED = 20  # the first of these that is not blank sets the type of all
_MOST_UNPARSED = 0.1  # share of the labels. With more, they are codes such as 1019-47.

# Whole numbers as 1975, 197501, 19750131, 197501311600 and 19750131160000.
_FORMAT_BY_DIGITS = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_UNIX_UNIT_BY_DIGITS = {10: "s", 13: "ms", 16: "us", 19: "ns"}

# Text that is not ISO 8601 is rewritten as words between single spaces, to match `_FORMATS`.
_REWRITES = (
    (r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*", ""),
    (r"(?i)^(\d{4})\W*m(\d+)$", r"\1 \2"),
    (r"(?i)^q([1-4])\W*(\d{4})$", r"\2q\1"),
    (r"(?i)^(\d{4})\W*q([1-4])$", lambda match: f"{match[1]} {3 * int(match[2]) - 2}"),
    (r"(?i)^(\d{4})\W*w(\d+)$", r"\1 week \2 1"),
    (r"(?i)(?<=\d)(?:st|nd|rd|th|t)(?![a-z])", " "),
    (r"([A-Za-z]{3})[A-Za-z]*", r" \1 "),
    (r"(?i)\s*([ap]m)\b", r" \1"),
    (r"[^0-9A-Za-z]+", " "),
)
_DAY_FORMATS = (
    *("%Y %m %d", "%m %d %Y", "%d %m %Y", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%Y%m%d"),
    *("%m %d %y", "%d %m %y", "%y %m %d", "%d %b %y", "%b %d %y"),
)
_CLOCK_FORMATS = "", " %H%M%S", " %H %M", " %H %M %S", " %H %M %S %f", " %I %M %p", " %I %M %S %p"
_FORMATS = (
    *(day + clock for day, clock in itertools.product(_DAY_FORMATS, _CLOCK_FORMATS)),
    *("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y", "%G wee %V %u"),
)


def as_dates(index: pd.Index | None) -> Dates | None:
    """The labels as dates, or None if they are not dates.

    A MultiIndex gives its finest level of dates. Where text can be read in two ways, as 01/02/2024
    can, the reading that is nearer to being in order is taken.
    """
    if index is None or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    # A range counts rows, unless it runs backwards over years.
    if not len(index) or (isinstance(index, pd.RangeIndex) and index.step > 0):
        return None
    first = next((label for label in index[:_LABELS_INSPECTED] if not _is_blank(label)), None)
    if isinstance(first, tuple):
        return _parse_levels(index)
    if isinstance(first, datetime.timedelta):
        return pd.Timestamp(0) + pd.to_timedelta(index.astype(object), errors="coerce")
    if isinstance(first, numbers.Real):
        return _parse_numbers(index)
    if isinstance(first, pd.Period):
        starts = [label.start_time if isinstance(label, pd.Period) else None for label in index]
        return pd.DatetimeIndex(starts)
    if isinstance(first, datetime.date | np.datetime64):
        return pd.to_datetime(index.astype(object), errors="coerce", utc=True)
    if isinstance(first, bytes):
        return _parse_text(index.str.decode("latin-1"), first.decode("latin-1"))
    if isinstance(first, str):
        return _parse_text(index.astype(str), first)
    return None


def _is_blank(label: object) -> bool:
    return pd.api.types.is_scalar(label) and bool(pd.isna(label))


def _parse_numbers(index: pd.Index) -> pd.DatetimeIndex | None:
    """Years with fractions, Unix times or digits such as 19750131. None unless all are dates."""
    values = np.asarray(pd.to_numeric(index.astype(object), errors="coerce"))
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return None
    if _YEARS.start <= values.min() and values.max() < _YEARS.stop:
        years = np.floor(values).astype(int)
        starts = pd.to_datetime(years.astype(str), format="%Y", utc=True)
        return starts + pd.to_timedelta(365 * (values - years), "D")
    if (values % 1).any() or values.min() < 0 or values.max() >= 2e18:
        return None
    whole = values.astype(np.int64)
    digits = len(str(whole.max()))
    if digits != len(str(whole.min())):
        return None
    if digits in _UNIX_UNIT_BY_DIGITS and str(whole.max()).startswith("1"):
        return pd.to_datetime(whole, unit=_UNIX_UNIT_BY_DIGITS[digits], utc=True)
    if digits not in _FORMAT_BY_DIGITS or int(str(whole[0])[:4]) not in _YEARS:
        return None
    dates = pd.to_datetime(
        whole.astype(str), format=_FORMAT_BY_DIGITS[digits], errors="coerce", utc=True
    )
    return None if dates.hasnans else dates


def _parse_text(text: pd.Index, first: str) -> pd.DatetimeIndex | None:
    if first.isdecimal():
        return _parse_numbers(text)
    if _ISO_DATE.fullmatch(first):
        readings = [pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)]
    else:
        formats = _formats_of(first)
        words = _as_words(text) if formats else text
        readings = [_parse_words(words, date_format) for date_format in formats]
    if "." in first:  # 1871.1 may be October, but 1871.25 is the second quarter
        fractional_years = _parse_numbers(text)
        if fractional_years is not None:
            readings.append(fractional_years)
    readable = [dates for dates in readings if dates.isna().mean() < _MOST_UNPARSED]
    return min(readable, key=_implausibility, default=None)


def _as_words(text: pd.Index) -> pd.Index:
    words = text.astype(object).str.strip()
    for pattern, replacement in _REWRITES:
        words = words.str.replace(pattern, replacement, regex=True)
    return words.str.strip()


@functools.lru_cache(maxsize=256)
def _formats_of(label: str) -> tuple[str, ...]:
    """The formats under which this label is a date in a plausible year."""
    words = _as_words(pd.Index([label]))[0]
    formats = []
    for date_format in _FORMATS:
        with contextlib.suppress(ValueError):
            if datetime.datetime.strptime(words, date_format).year in _YEARS:
                formats.append(date_format)
    return tuple(formats)


def _parse_words(words: pd.Index, date_format: str) -> pd.DatetimeIndex:
    dates = pd.to_datetime(words, format=date_format, errors="coerce", utc=True)
    if "%y" not in date_format or dates.hasnans:
        return dates
    # A year of two digits lies in the century that puts it nearest to the one before.
    years = np.unwrap(dates.year.to_numpy(), period=100)
    shifts = years - dates.year.to_numpy()
    shifts -= shifts.max()
    if shifts.min() < -200:  # they jump about, in any century
        return dates
    moved = dates.to_series()
    for shift in np.unique(shifts[shifts < 0]).tolist():
        moved[shifts == shift] += pd.DateOffset(years=shift)
    return pd.DatetimeIndex(moved)


def _implausibility(dates: pd.DatetimeIndex) -> tuple[int, int, float]:
    """A key that sorts the best reading first.

    It counts the labels not parsed, then the steps against the usual direction, and then the total
    length of the steps.
    """
    steps = np.diff(dates.dropna().asi8.astype(float))
    against = min(np.count_nonzero(steps <= 0), np.count_nonzero(steps >= 0))
    return int(dates.isna().sum()), int(against), float(np.abs(steps).sum())


def _parse_levels(index: pd.Index) -> Dates | None:
    """The dates of a MultiIndex, or of an index of tuples.

    Levels of years, months and days are combined, and a level of times of day is added to them.
    """
    if not isinstance(index, pd.MultiIndex):
        if not all(isinstance(label, tuple) and label and is_hashable(label) for label in index):
            return None
        index = pd.MultiIndex.from_tuples(list(index))
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    clocks = [clock for clock in map(_time_of_day, levels) if clock is not None]
    others = [level for level in levels if _time_of_day(level) is None]
    candidates = [dates for dates in map(_parse_level, others) if dates is not None]
    for first in range(len(others) - 1):
        calendar = _parse_calendar_levels(others[first:])
        if calendar is not None:
            candidates.append(calendar)
    if not candidates:
        return None
    finest = max(candidates, key=lambda dates: dates.nunique())
    return as_timestamps(finest) + clocks[0] if clocks else finest


def _holds_integers_in(level: pd.Index, allowed: range) -> bool:
    return level.dtype.kind in "iu" and level.min() in allowed and level.max() in allowed


def _parse_level(level: pd.Index) -> Dates | None:
    """Years that repeat are not taken as dates, since another level tells their rows apart."""
    return None if _holds_integers_in(level, _YEARS) and not level.is_unique else as_dates(level)


def _parse_calendar_levels(levels: list[pd.Index]) -> pd.DatetimeIndex | None:
    """Dates from a level of years, one of months or quarters, and perhaps one of days."""
    years, months, *rest = levels
    if isinstance(months[0], str):
        names = months.astype(str).str[:3]
        months = pd.to_datetime(names, format="%b", errors="coerce").month
    if not (_holds_integers_in(years, _YEARS) and _holds_integers_in(months, range(1, 13))):
        return None
    if rest and not _holds_integers_in(rest[0], range(1, 32)):
        return None
    are_quarters = months.max() == 4 and years.nunique() > 1
    if are_quarters:
        months = 3 * months - 2
    parts = pd.DataFrame({"year": years, "month": months, "day": rest[0] if rest else 1})
    return pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce", utc=True))


def _time_of_day(level: pd.Index) -> pd.TimedeltaIndex | None:
    """The level as times since midnight, or None if it holds something else."""
    if isinstance(level[0], datetime.timedelta):
        return pd.to_timedelta(level, errors="coerce")
    if isinstance(level[0], datetime.time | str) and _TIME_OF_DAY.fullmatch(str(level[0])):
        clock = [f"{label}:00" if len(str(label)) == 5 else str(label) for label in level]
        return pd.to_timedelta(clock, errors="coerce")
    return None


def as_timestamps(dates: Dates) -> pd.DatetimeIndex:
    return dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates


def in_order(index: pd.Index | None) -> bool:
    """Whether each date is later than the one before. Labels that are not dates pass."""
    if index is None:
        return True
    # pandas caches these two properties, so samples that share an index need no parsing.
    if _sorts_by_date(index) and index.is_monotonic_increasing and index.is_unique:
        return True
    dates = as_dates(index)
    return dates is None or bool(dates.is_monotonic_increasing and dates.is_unique)


def _sorts_by_date(index: pd.Index) -> bool:
    """Whether labels of this type, if they are dates, sort in the order of time."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.RangeIndex) or not len(index):
        return True
    if isinstance(index, pd.CategoricalIndex) or isinstance(index[0], tuple | bytes):
        return False
    return not isinstance(index[0], str) or bool(_ISO_DATE.fullmatch(index[0]))
