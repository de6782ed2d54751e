"""Saying where dates are out of order, and whether new ones carry on from a sample's."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._core.date_index import Dates, as_dates, as_timestamps, in_order
from jaxfactor._data.findings import Finding
from jaxfactor._data.labels import Labels
from jaxfactor._data.user_tables import Rows, Table, date_text

_PERIOD_NAMES = {1: "month", 3: "quarter", 12: "year"}  # by their length in months
_FEWEST_REGULAR = 8  # dates, to tell a frequency
_REGULAR_SHARE = 0.9  # of the steps, since a sample may lack a few periods
_DAY = 86_400  # seconds
_SHORTEST_MONTH = 24 * _DAY  # from one month's last trading day to the next one's
_READ_TOGETHER = 400  # of a sample's last labels, to settle how the new ones are spelled


def where_out_of_order(y: Table, rows: Rows) -> Finding | None:
    """The place at which the dates of these rows go back, repeat or are missing."""
    dates = None if in_order(y.dates) else as_dates(y.dates)
    if dates is None:
        return None
    positions = np.arange(len(dates))[rows]
    dates = dates[rows]
    if dates.hasnans:
        place = y.row(positions[dates.isna()][0])
        return Finding(f"{place} has no valid date", "correct it, or remove the row")
    if dates.is_monotonic_increasing and dates.is_unique:
        return None
    repeats = np.flatnonzero(dates.duplicated())
    if repeats.size:
        repeat = repeats[0]
        first = np.flatnonzero(dates == dates[repeat])[0]
        return Finding(
            f"they repeat, as {y.row(positions[repeat])} has the date of row {positions[first]}, "
            f"and {repeats.size} of {len(dates)} rows repeat one",
            "give each series a column of its own, or remove the duplicates",
        )
    last_in_order = np.flatnonzero(dates[1:] < dates[:-1])[0]
    return Finding(
        f"{y.row(positions[last_in_order + 1])} follows {y.row(positions[last_in_order])}",
        "sort them oldest first, and do so before taking returns from prices, or their signs are "
        "wrong",
    )


def disorder(y: Table, rows: Rows) -> Finding | None:
    """`where_out_of_order`, worded as a finding about y."""
    place = where_out_of_order(y, rows)
    if place is None:
        return None
    return place._replace(fault=f"the dates of y are not in increasing order: {place.fault}")


class Calendar(NamedTuple):
    """How far apart a sample's dates are."""

    is_intraday: bool
    months: int  # from one to the next, if they are monthly, quarterly or yearly; else 0

    @classmethod
    def of(cls, index: pd.Index | None) -> "Calendar | None":
        """None if the labels are not dates."""
        dates = as_dates(None if index is None else index[-_READ_TOGETHER:])
        if dates is None:
            return None
        instants = as_timestamps(dates).dropna()
        steps = np.abs(np.diff(instants.to_numpy("datetime64[s]")).astype(float))
        if not len(steps):
            return cls(is_intraday=False, months=0)
        months = 0
        if len(instants) >= _FEWEST_REGULAR and steps.min() >= _SHORTEST_MONTH:
            months_apart = np.diff(_month_numbers(instants))
            for period in _PERIOD_NAMES:
                if np.mean(months_apart == period) >= _REGULAR_SHARE:
                    months = period
                    break
        return cls(is_intraday=bool(np.median(steps) < _DAY / 2), months=months)


def _month_numbers(instants: pd.DatetimeIndex) -> np.ndarray:
    return 12 * instants.year.to_numpy() + instants.month.to_numpy()


def _in_utc(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Dates with no time zone are taken to be in UTC, so that any two compare."""
    return dates if dates.tz is None else dates.tz_convert(None)


class Continuation(NamedTuple):
    """The last date of a sample and then the dates of the new rows, in local time and in UTC."""

    local: pd.DatetimeIndex
    universal: pd.DatetimeIndex
    labels: pd.Index  # of the new rows
    last_label: str

    @classmethod
    def of(cls, before: Labels, new: pd.Index | None) -> "Continuation | None":
        """None unless both the sample and the new rows have dates."""
        if new is None or before.dates is None or not len(before.positions):
            return None
        earlier = before.dates[: before.positions[-1] + 1][-_READ_TOGETHER:]
        if isinstance(earlier[0], str) and isinstance(new[0], str):
            together = as_dates(earlier.astype(str).append(new.astype(str)))
            if together is None:
                return None
            earlier_dates = together[: len(earlier)]
            new_dates = together[len(earlier) :]
        else:
            earlier_dates = as_dates(earlier)
            new_dates = as_dates(new)
        if earlier_dates is None or new_dates is None:
            return None
        last = as_timestamps(earlier_dates[-1:])
        following = as_timestamps(new_dates)
        return cls(
            local=last.tz_localize(None).append(following.tz_localize(None)),
            universal=_in_utc(last).append(_in_utc(following)),
            labels=new,
            last_label=date_text(earlier[-1]),
        )

    def overlap(self, first: int) -> Finding | None:
        """A finding if row `first` of the new rows is not later than the sample's end."""
        if not self.universal[1 + first] <= self.universal[0]:
            return None
        return Finding(
            f"the dates of y overlap the sample: y begins on {date_text(self.labels[first])}, but "
            f"the sample ends on {self.last_label}",
            "pass only the rows after that",
        )

    def periods_left_out(self, months: int) -> np.ndarray:
        """How many periods of so many months are absent before each new row."""
        if not months or self.local.hasnans:
            return np.zeros(len(self.local) - 1, int)
        periods_apart = np.rint(np.diff(_month_numbers(self.local)) / months).astype(int)
        return np.maximum(periods_apart - 1, 0)

    def omission(self, months: int) -> Finding | None:
        """A finding at the first place where whole periods are left out, if there is one."""
        absent = self.periods_left_out(months)
        if not absent.any():
            return None
        row = int(absent.astype(bool).argmax())
        if row:
            previous = date_text(self.labels[row - 1])
        else:
            previous = f"{self.last_label}, where the sample ends"
        plural = "s" if absent[row] > 1 else ""
        periods = f"{absent[row]} {_PERIOD_NAMES[months]}{plural}"
        return Finding(
            f"y leaves out {periods} before {date_text(self.labels[row])}, after {previous}",
            "give them as rows of NaN with missing='skip'",
        )


def with_every_period(y: Table, before: Labels, months: int) -> Table:
    """Insert a row of NaN for each period left out, if y's index holds timestamps or periods."""
    continuation = Continuation.of(before, y.dates)
    if continuation is None or not isinstance(y.dates, Dates) or not in_order(y.dates):
        return y
    absent = continuation.periods_left_out(months)
    if not absent.any():
        return y
    labels = []
    for date, count in zip(y.dates, absent.tolist(), strict=True):
        labels += [_months_before(date, months * back) for back in range(count, 0, -1)]
        labels.append(date)
    values = np.full((len(labels), y.values.shape[1]), np.nan)
    values[np.cumsum(absent + 1) - 1] = y.values
    return Table(values, pd.Index(labels, name=y.dates.name), y.columns)


def _months_before(date: pd.Timestamp | pd.Period, months: int) -> pd.Timestamp | pd.Period:
    if isinstance(date, pd.Period):
        return (date.start_time - pd.DateOffset(months=months)).to_period(date.freq)
    if date.is_month_end:
        return date - pd.offsets.MonthEnd(months)
    return date - pd.DateOffset(months=months)
