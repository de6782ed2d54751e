"""Finding the dates in an index of any type, and saying where they are out of order."""

import datetime
import re

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from jaxfactor._data.tables import Rows, Table, date_text

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?|\d{4}/\d\d/\d\d")
_TIME_OF_DAY = re.compile(r"\d\d:\d\d(:.*)?")
_NUMBERED_DATES = (
    ("%Y%m", 1800_01, 2200_12),
    ("%Y%m%d", 1800_01_01, 2200_12_31),
)


def times(index: pd.Index | None) -> pd.DatetimeIndex | pd.PeriodIndex | None:
    """The labels as dates, or None if they are not dates. A MultiIndex gives its first such level.

    Text counts only with the year first, since 01/02/2024 has two readings.
    """
    if index is None or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if isinstance(index, pd.RangeIndex) or not len(index):
        return None
    first = index[0]
    if isinstance(first, tuple):
        return _level_times(index)
    if isinstance(first, int | np.integer):
        return _numbered_times(index)
    if isinstance(first, pd.Period):
        starts = [own.start_time if isinstance(own, pd.Period) else None for own in index]
        return pd.DatetimeIndex(starts)
    if isinstance(first, datetime.date | np.datetime64):
        return pd.to_datetime(index.astype(object), errors="coerce", utc=True)
    if isinstance(first, str) and _ISO_DATE.fullmatch(first):
        found = pd.to_datetime(index.astype(str), format="ISO8601", errors="coerce", utc=True)
        return found if found.isna().mean() < 0.1 else None  # else they are codes, as in 1019-47
    return None


def _numbered_times(index: pd.Index) -> pd.DatetimeIndex | None:
    """Whole numbers are dates if every one reads as 202401, or every one as 20240131."""
    for layout, least, most in _NUMBERED_DATES:
        if least <= index[0] <= most:
            found = pd.to_datetime(index.astype(str), format=layout, errors="coerce", utc=True)
            return None if found.hasnans else found
    return None


def _level_times(index: pd.Index) -> pd.DatetimeIndex | pd.PeriodIndex | None:
    """A level of times of day is added to the dates. Of several dated levels the finest counts."""
    if not isinstance(index, pd.MultiIndex):
        if not all(isinstance(label, tuple) and label and is_hashable(label) for label in index):
            return None
        index = pd.MultiIndex.from_tuples(list(index))
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    dated = [found for found in map(times, levels) if found is not None]
    if not dated:
        return None
    finest = max(dated, key=lambda found: found.nunique()) if len(dated) > 1 else dated[0]
    for level in levels:
        if isinstance(level[0], datetime.timedelta):
            return _stamps(finest) + pd.to_timedelta(level, errors="coerce")
        if isinstance(level[0], datetime.time | str) and _TIME_OF_DAY.fullmatch(str(level[0])):
            clock = [f"{own}:00" if len(str(own)) == 5 else str(own) for own in level]
            return _stamps(finest) + pd.to_timedelta(clock, errors="coerce")
    return finest


def _stamps(dates: pd.DatetimeIndex | pd.PeriodIndex) -> pd.DatetimeIndex:
    return dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates


def in_order(index: pd.Index | None) -> bool:
    """Whether each date is later than the one before. Labels that are not dates pass."""
    if index is None or (_is_flat(index) and index.is_monotonic_increasing and index.is_unique):
        return True  # pandas remembers these two, so samples that share an index parse nothing
    found = times(index)
    return found is None or bool(found.is_monotonic_increasing and found.is_unique)


def _is_flat(index: pd.Index) -> bool:
    """Whether the order of the labels is that of the dates."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.RangeIndex) or not len(index):
        return True
    return not isinstance(index, pd.CategoricalIndex) and not isinstance(index[0], tuple)


def is_intraday(index: pd.Index | None) -> bool:
    """Whether most dates are within twelve hours of the one before."""
    found = times(index)
    if found is None or len(found) < 2:
        return False
    stamps = _stamps(found)
    return bool(abs(stamps[1:] - stamps[:-1]).median() < pd.Timedelta(hours=12))


def order_warning(y: Table, rows: Rows) -> str | None:
    """Where the dates of these rows go back, repeat or are missing, and what to do about it."""
    if y.dates is None or in_order(y.dates) or (found := times(y.dates)) is None:
        return None
    found, positions = found[rows], np.arange(len(y.dates))[rows]
    if found.hasnans:
        return (
            f"the dates of y are not in increasing order: {y.row(positions[found.isna()][0])} has "
            "no valid date; correct it, or remove the row"
        )
    if found.is_monotonic_increasing and found.is_unique:
        return None
    repeats = np.flatnonzero(found.duplicated())
    if repeats.size:
        again = repeats[0]
        first = np.flatnonzero(found == found[again])[0]
        return (
            f"the dates of y repeat, so are not in increasing order: {y.row(positions[again])} has "
            f"the date of row {positions[first]}, and {repeats.size} of {len(found)} rows repeat "
            "one; give each series a column of its own, or remove the duplicates"
        )
    back = np.flatnonzero(found[1:] < found[:-1])[0]
    return (
        f"the dates of y are not in increasing order: {y.row(positions[back + 1])} follows "
        f"{y.row(positions[back])}, and the rows are used as they stand; sort them oldest first"
    )


def overlap_warning(y: Table, first: int, earlier: pd.Index | None, last: int) -> str | None:
    """Whether row `first` of y fails to follow row `last` of an earlier sample."""
    if y.dates is None or earlier is None:
        return None
    begins, ends = _instant(y.dates, first), _instant(earlier, last)
    if begins is None or ends is None or not begins <= ends:
        return None
    return (
        f"the dates of y overlap the sample: y begins on {date_text(y.dates[first])}, but the "
        f"sample ends on {date_text(earlier[last])}; pass only the rows after that"
    )


def _instant(index: pd.Index, row: int) -> pd.Timestamp | None:
    """With no time zone it is taken as UTC, so that any two compare."""
    found = times(index if isinstance(index, pd.DatetimeIndex) else index[row : row + 1])
    if found is None:
        return None
    label = found[row if found is index else 0]
    stamp = label.start_time if isinstance(label, pd.Period) else label
    return stamp if stamp.tzinfo is None else stamp.tz_convert(None)
