"""A column as dates. An order of day and month is taken only if no other fits the whole column."""

import datetime
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.tseries.api import guess_datetime_format

from jaxfactor._reading import cells, numbers, spellings
from jaxfactor._reading.cells import Column

Place = Callable[[int], str]  # says where a row is in the file


class Times(NamedTuple):
    """By the local clock, and by one clock for all if the zones differ."""

    local: pd.Index
    universal: pd.Index | None = None


def unknown(place: str, cell: str, fault: str) -> ValueError:
    if numbers.is_missing(cell):
        return ValueError(f"{place} has no date")
    return ValueError(f"{place}: {cell[:80]!r} {fault}")


def _with_colons(texts: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(texts, *spellings.DAY_AND_DIGITS)


def days_in(column: Column) -> Iterator[tuple[slice, np.ndarray, list[str]]]:
    """For some rows at a time, each one's place among their distinct days, and those.

    Days repeat even where no cell does.
    """
    for rows, texts in cells.pieces(column):
        days = pc.replace_substring_regex(_with_colons(texts), spellings.TIME + "$", "")
        encoded = days.dictionary_encode()
        yield rows, encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def _clock(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Each time of day in seconds, or NaN if it is impossible, and its zone in minutes."""
    parts = pc.extract_regex(_with_colons(texts), spellings.TIME + "$")

    def text(name: str) -> pa.Array:
        return pc.struct_field(parts, name).fill_null("")

    def number(name: str) -> np.ndarray:
        return pc.utf8_lpad(text(name), 1, "0").cast(pa.float64()).to_numpy()

    hour, minute, second = map(number, ("hour", "minute", "second"))
    possible = (hour <= 24) & (minute <= 60) & (second < 61)
    hour = np.where(cells.matches(text("half"), ".+"), hour % 12, hour)
    hour = hour + 12 * cells.matches(text("half"), "[Pp].")
    zone = 60 * number("zone_hours") + number("zone_minutes")
    zone[cells.matches(text("sign"), "-")] *= -1
    return np.where(possible, 3600 * hour + 60 * minute + second, np.nan), zone


def _format(shape: str, order: str) -> str:
    """The guess is made from a shape, since pandas warns of a day that belies the order."""
    short = "2011" not in shape
    if short:  # pandas guesses only years of four digits
        year_first = order == "year first" and "Nov" not in shape
        shape = "20" + shape if year_first else shape[:-2] + "2011"
    dayfirst = order == "day first" and not shape.startswith("2011")
    guess = guess_datetime_format(shape, dayfirst=dayfirst)
    return guess.replace("%Y", "%y") if short else guess


def _in_their_centuries(days: np.ndarray) -> np.ndarray:
    """Two-digit years run on across a century's end, and stop by next year."""
    years = days.astype("datetime64[Y]").astype(int) + 1970
    running = np.unwrap(years % 100, period=100).astype(int)
    running += (datetime.date.today().year + 1 - running.max()) // 100 * 100
    months = days.astype("datetime64[M]")
    return (months + (running - years).astype("timedelta64[Y]")) + (days - months)


def _reading(days: np.ndarray, shapes: np.ndarray, order: str) -> np.ndarray:
    """NaT where there is no such day."""
    dates = np.empty(len(days), "datetime64[D]")
    for shape in set(shapes.tolist()):
        alike = shapes == shape
        parsed = pd.to_datetime(days[alike], format=_format(shape, order), errors="coerce")
        dates[alike] = parsed.to_numpy()
    short = (np.strings.find(shapes, "2011") < 0) & ~np.isnat(dates)
    if short.any():
        dates[short] = _in_their_centuries(dates[short])
    return dates


def _is_monotonic(dates: np.ndarray) -> bool:
    steps = np.diff(dates).astype(int)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _unevenness(dates: np.ndarray) -> float:
    steps = np.diff(np.unique(dates)).astype(int)
    return steps.max() / steps.min() if len(steps) else 1


def _plausible(readings: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Of several orders that all give real dates, those that the run of the dates allows."""
    if len(readings) > 1 and "year first" in readings:
        ordered = [order for order, dates in readings.items() if _is_monotonic(dates)]
        if ordered == ["year first"]:
            return {"year first": readings["year first"]}
        if ordered and "year first" not in ordered:
            readings = {order: readings[order] for order in readings if order != "year first"}
    # Read the wrong way round, the firsts of the months are twelve days in each January.
    unevenness = {order: _unevenness(dates) for order, dates in readings.items()}
    even = [order for order in readings if unevenness[order] < 20]
    if len(even) == 1 and unevenness[even[0]] < 4:
        return {even[0]: readings[even[0]]}
    return readings


def _days(
    days: np.ndarray,
    dayfirst: bool | None,
    example: Callable[[np.ndarray], tuple[str, str]],
    notices: list[str],
) -> np.ndarray:
    """`example` gives the cell and the line of the first day in a mask."""
    shapes = np.array(list(map(spellings.shape, days)))
    unsettled = np.isin(shapes, ["11-11-2011", "11-11-11"])
    orders = ["month first" if dayfirst is False else "day first"]
    if dayfirst is None and unsettled.any():
        orders += ["month first", "year first"] if "11-11-11" in shapes else ["month first"]
    readings = {order: _reading(days, shapes, order) for order in orders}
    sound = {order: dates for order, dates in readings.items() if not np.isnat(dates).any()}
    if not sound:
        order = min(readings, key=lambda order: np.isnat(readings[order]).sum())
        wrong = np.isnat(readings[order])
        cell, line = example(wrong)
        how = f", read {order}" if unsettled[wrong.argmax()] else ""
        raise ValueError(f"{line}: {cell!r} is no date{how}")
    sound = _plausible(sound)
    dates = next(iter(sound.values()))
    differ = np.any([other != dates for other in sound.values()], axis=0)
    if differ.any():
        cell, line = example(differ)
        raise ValueError(
            f"the dates are ambiguous: {cell!r} ({line}) may be {' or '.join(sound)}; "
            "pass dayfirst=True or dayfirst=False, or date_format="
        )
    if unsettled.any() and not unsettled.all() and not _is_monotonic(dates):
        raise ValueError(
            f"the dates are spelled in two ways, as in {example(~unsettled)[0]!r} and "
            f"{example(unsettled)[0]!r}, and are out of order; a spreadsheet may have "
            "swapped day and month in some"
        )
    if (np.strings.find(shapes, "2011") < 0).any():
        notices.append(
            f"two-digit years are read as {dates.min()} to {dates.max()}; date_format= settles it"
        )
    return dates


def parse(
    column: Column,
    respell: spellings.Respell,
    dayfirst: bool | None,
    place: Place,
    notices: list[str],
) -> Times:
    spelled: dict[str, int] = {}
    codes = np.empty(len(column), np.int64)
    for rows, places, distinct in days_in(column):
        codes[rows] = np.array([spelled.setdefault(day, len(spelled)) for day in distinct])[places]

    def example(mask: np.ndarray) -> tuple[str, str]:
        row = int(mask[codes].argmax())
        return cells.cell(column, row), place(row)

    days = np.array([respell(day) or spellings.plain(day) for day in spelled], object)
    if (days == "").any():
        cell, line = example(days == "")
        raise unknown(line, cell, "is not a date that is known; see date_format=")
    dates = _days(days, dayfirst, example, notices).astype("datetime64[us]")
    stamps = codes.view(dates.dtype)  # each takes the memory of its code
    zones = np.zeros(len(column), np.int16)
    for rows, texts in cells.pieces(column):
        stamps[rows] = dates[codes[rows]]
        if not pc.any(pc.match_substring_regex(texts, "[: T]")).as_py():
            continue
        seconds, minutes = _clock(texts)
        if minutes.any():  # zeros take no memory until they are written
            zones[rows] = minutes
        if np.isnan(seconds).any():
            row = rows.start + int(np.isnan(seconds).argmax())
            raise unknown(place(row), cells.cell(column, row), "has no real time of day")
        stamps[rows] += (1e6 * seconds).round().astype(np.int64).astype("timedelta64[us]")
    local = pd.DatetimeIndex(stamps, copy=False)
    if zones.min() == zones.max():
        return Times(local)
    return Times(local, local - zones.astype("timedelta64[m]"))


def _in_microseconds(index: pd.DatetimeIndex) -> pd.Index:
    """As other dates are, whatever the file or pandas chose."""
    return index if index.unit == "ns" and index.nanosecond.any() else index.as_unit("us")


def stored(column: Column, place: Place) -> Times:
    """From a column that has the type of times."""
    index = pd.DatetimeIndex(column.to_pandas(), copy=False)
    if index.hasnans:
        raise ValueError(f"{place(int(index.isna().argmax()))} has no date")
    if index.tz is None:
        return Times(_in_microseconds(index))
    return Times(*map(_in_microseconds, (index.tz_localize(None), index.tz_convert(None))))


def formatted(column: Column, date_format: str, place: Place) -> Times:
    # Where January is 1871.01, October may be the number 1871.1.
    padded = date_format == "%Y.%m" and cells.where(column, r"[0-9]{4}\D0[0-9]").any()
    parts = []
    for rows, texts in cells.pieces(column):
        texts = pc.replace_substring(texts, numbers.STORED_POINT, ".")
        if padded:
            texts = pc.utf8_rpad(texts, 7, "0")
        try:
            index = pd.to_datetime(texts.to_pylist(), format=date_format, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise ValueError(f"date_format={date_format!r} cannot be used: {error}") from None
        if index.hasnans:
            row = rows.start + int(index.isna().argmax())
            fault = f"does not match date_format={date_format!r}"
            raise unknown(place(row), cells.cell(column, row), fault)
        parts.append(index.tz_localize(None))
    return Times(_in_microseconds(parts[0].append(parts[1:])))
