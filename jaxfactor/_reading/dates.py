"""Cells as dates. An order of day and month is taken only if no other fits the whole column."""

import array
import calendar
import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._reading.columns import Column, shapes
from jaxfactor._reading.numbers import is_missing

# English, then what differs in German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_WORDS = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTHS = {
    word[:length]: month
    for month, words in enumerate(_MONTH_WORDS, 1)
    for word in words.split()
    for length in (3, 4, len(word))
    if word[:length] != "jui"
}
_DAYS = "monday tuesday wednesday thursday friday saturday sunday"
_FILLERS = {day[:length] for day in _DAYS.split() for length in (3, 9)}
_FILLERS |= {"st", "nd", "rd", "th", "of", "de", "年", "月", "日"}
TIME = re.compile(
    r"(?:^|[T ,_]+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*"
    r"(?:Z|UTC|GMT)?(?:([-+]\d\d):?(\d\d)?)?$",
    re.IGNORECASE | re.ASCII,
)
_TOKENS, _SIGNS = re.compile(r"[0-9]+|[^\W\d_]+"), re.compile(r"[0-9][^%$;|\t]*|[^\W\d][^%$;|\t]*")
_NUMERIC = re.compile(r"\d+([-/.])\s?\d+\1\s?\d+\.?|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{8}")
NAME = re.compile(
    r"(\w+[ _])?(dates?|datum|fecha|datetime|time|timestamp|period|day|week|month|quarter|year|"
    r"(dly|mth)?caldt|datadate|yyyymm(dd)?)",
    re.IGNORECASE,
)
MOST_REMEMBERED = 2**16  # days, which bounds the memory of not parsing one twice
_LONGEST = 60
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}


class _Spelling(NamedTuple):
    """`fields` are the year, month and day, or if not `settled` three numbers as they stand."""

    fields: tuple[int, ...]
    settled: bool = True


class Times(NamedTuple):
    """By the local clock, and by one clock for all if the zones differ."""

    local: pd.Index
    universal: pd.Index | None = None


def _day(text: str) -> _Spelling | None:
    tokens = [own for own in _TOKENS.findall(text.lower()) if own not in _FILLERS]
    numbers = [int(own) for own in tokens if own.isdecimal()]
    words, month = [own for own in tokens if not own.isdecimal()], 0
    if words and words[0] in _MONTHS:
        month = _MONTHS[words[0]]
    elif words not in ([], ["q"], ["m"]) or not (words or _NUMERIC.fullmatch(text) or _wordy(text)):
        return None
    kinds = {1: "n", 2: "n", 4: "Y", 8: "D"}
    shape = "".join(
        kinds.get(len(t), "?") if t.isdecimal() else "M" if month else t for t in tokens
    )
    if len(words) > 1 or not numbers:
        return None
    first, last = numbers[0], numbers[-1]
    if shape in ("nnY", "nnn"):
        return _Spelling(tuple(numbers), False)
    fields = {
        "Ynn": tuple(numbers),
        "D": (first // 10000, first // 100 % 100, first % 100),
        **dict.fromkeys(("Yn", "Ymn"), (first, last, 1)),
        "nY": (last, first, 1),
        "Yqn": (first, 3 * last - 2, 1),
        **dict.fromkeys(("qnY", "nqY"), (last, 3 * first - 2, 1)),
        **dict.fromkeys(("nMY", "MnY", "nMn", "Mnn"), (last, month, first)),
        "YMn": (first, month, last),
        **dict.fromkeys(("MY", "YM", "Mn"), (first, month, 1)),
    }.get(shape)
    return None if fields is None else _Spelling(fields)


def _wordy(text: str) -> bool:
    """Whether a weekday or the like shows that the numbers are a date."""
    return any(own in _FILLERS for own in _TOKENS.findall(text.lower()))


def _clock(text: str) -> tuple[int, int] | None:
    """The microseconds of a time of day, and the seconds of its zone."""
    if not (time := TIME.search(text)):
        return None if text else (0, 0)
    hour, minute, second = (float(part or 0) for part in time.groups()[:3])
    if hour > 24 or max(minute, second) >= 61:
        return None
    if time[4]:
        hour = hour % 12 + 12 * (time[4].lower() == "pm")
    zone = time[5] or "+0"
    offset = 3600 * int(zone) + 60 * int(zone[0] + (time[6] or "0"))
    return round((3600 * hour + 60 * minute + second) * 1e6), offset


def _cut(cell: str) -> int:
    """Where the time of day starts."""
    time = len(cell) <= _LONGEST and TIME.search(cell)
    return time.start() if time else len(cell)


def halves(cells: list[str]) -> tuple[list[str], list[str]]:
    """Each cell's day and time of day. Both repeat, even where no cell does."""
    if ":" not in "".join(cells):
        return cells, [""] * len(cells)
    own = shapes(cells)
    cuts = list(map({shape: _cut(shape) for shape in set(own)}.__getitem__, own))
    days = [cell[:cut] for cell, cut in zip(cells, cuts, strict=True)]
    return days, [cell[cut:] for cell, cut in zip(cells, cuts, strict=True)]


def _spelling(cell: str) -> _Spelling | None:
    if len(cell) > _LONGEST or not _SIGNS.fullmatch(cell) or cell.isdecimal():
        return None
    cut = _cut(cell)
    return _day(cell[:cut]) if _clock(cell[cut:]) else None


def is_time(cell: str) -> bool:
    """A time of day with no date, such as 16:00 or 4:00 PM ET."""
    return len(cell) <= _LONGEST and bool(TIME.fullmatch(re.sub(r" [A-Z]{1,3}T$", "", cell)))


def _packed(cell: str) -> _Spelling | None:
    """YYYY, YYYYMM or YYYYMMDD."""
    if not (cell.isdecimal() and len(cell) in (4, 6, 8) and "1600" <= cell[:4] < "2200"):
        return None
    return _Spelling((int(cell[:4]), int(cell[4:6] or 1), int(cell[6:] or 1)))


def is_spelled(cell: str) -> bool:
    """Whether it is a date that could not be taken for a plain number."""
    return _spelling(cell) is not None and not re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", cell)


def is_packed(cell: str) -> bool:
    return _packed(cell) is not None


def are_packed(cells: Sequence[str]) -> bool:
    """Whether a column's first cells are whole numbers that run like dates, and not like prices."""
    found = [own.fields for own in map(_packed, cells) if own is not None]
    if len(found) < 0.8 * len(cells) or not found:
        return False
    real = [(y, m, d) for y, m, d in found if 0 < m < 13 and 0 < d <= calendar.monthrange(y, m)[1]]
    if all(len(cell) == 4 for cell in cells if is_packed(cell)):
        return set(np.diff([year for year, _, _ in found]).tolist()) in ({1}, {-1})
    return len(real) >= 0.8 * len(found)


def _centuries(years: np.ndarray) -> np.ndarray:
    """Two-digit years run on across a century's end, and stop by next year."""
    running = np.unwrap(years, period=100).astype(int)
    latest = datetime.date.today().year + 1
    return running + (latest - running.max()) // 100 * 100


def _days(fields: np.ndarray) -> np.ndarray:
    """NaT where there is no such day."""
    year, month, day = fields.T.copy()
    if (short := year < 100).any():
        year[short] = _centuries(year[short])
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months) & (year >= 1000)
    return np.where(real, days, np.datetime64("NaT", "D"))


def _is_monotonic(days: np.ndarray) -> bool:
    steps = np.diff(days).astype(int)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _readings(
    fields: np.ndarray, open_: np.ndarray, dayfirst: bool | None
) -> dict[str, np.ndarray]:
    names = list(_ORDERS) if dayfirst is None else ["day first" if dayfirst else "month first"]
    return {
        name: _days(np.where(open_[:, None], fields[:, list(_ORDERS[name])], fields))
        for name in (names if open_.any() else names[:1])
    }


def _formatted(column: Column, date_format: str, place: Callable[[int], str]) -> pd.Index:
    found, first = [], 0
    for cells in column.chunks():
        try:
            index = pd.to_datetime(cells, format=date_format, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise ValueError(f"date_format={date_format!r} cannot be used: {error}") from None
        for i in np.flatnonzero(index.isna())[:1].tolist():
            raise _unknown(
                place(first + i), cells[i], f"does not match date_format={date_format!r}"
            )
        found.append(index.tz_localize(None))
        first += len(cells)
    index = found[0].append(found[1:])
    return index if index.nanosecond.any() else index.as_unit("us")  # pandas 2 always gives ns


def _unknown(place: str, cell: str, fault: str) -> ValueError:
    return ValueError(
        f"{place} has no date" if is_missing(cell) else f"{place}: {cell[:80]!r} {fault}"
    )


class _Split(NamedTuple):
    """A column's days as they are spelled, each about once, and what each row adds to its day."""

    fields: np.ndarray
    settled: np.ndarray
    day: np.ndarray  # of each row, as a place in the two above
    microseconds: np.ndarray
    offsets: np.ndarray  # in minutes


def _split(column: Column, place: Callable[[int], str]) -> _Split:
    count, first, spelled = len(column), 0, array.array("h")
    rows = np.zeros(count, np.int32), np.zeros(count, np.int64), np.zeros(count, np.int16)
    known: dict[str, int] = {}
    for cells in column.chunks():
        known = known if len(known) < MOST_REMEMBERED else {}
        days, times = halves(cells)
        for day, cell in dict(zip(days, cells, strict=True)).items():
            if day not in known and (own := _spelling(cell) or _packed(cell)):
                known[day] = len(spelled) // 4
                spelled.extend((*own.fields, own.settled))
        clocks = {time: clock for time in set(times) if (clock := _clock(time))}
        if not (known.keys() >= set(days) and clocks.keys() >= set(times)):
            i = next(i for i, cell in enumerate(cells) if not (_spelling(cell) or _packed(cell)))
            raise _unknown(
                place(first + i), cells[i], "is not a date that is known; see date_format="
            )
        span = slice(first, first := first + len(cells))
        rows[0][span] = list(map(known.__getitem__, days))
        if any(times):
            places = dict(zip(clocks, range(len(clocks)), strict=True))
            both = np.array(list(clocks.values()))[list(map(places.__getitem__, times))]
            rows[1][span], rows[2][span] = both[:, 0], both[:, 1] // 60
    table = np.array(spelled, int).reshape(-1, 4)
    return _Split(table[:, :3], table[:, 3] > 0, *rows)


def parse(
    column: Column,
    dayfirst: bool | None,
    date_format: str | None,
    place: Callable[[int], str],
    notices: list[str],
) -> Times:
    """A month, a quarter or a year becomes its first day."""
    if date_format is not None:
        return Times(_formatted(column, date_format, place))
    fields, settled, day, stamps, offsets = _split(column, place)

    def example(mask: np.ndarray) -> tuple[str, str]:
        row = int(mask[day].argmax())
        return column.cell(row), place(row)

    readings = _readings(fields, ~settled, dayfirst)
    sound = {name: days for name, days in readings.items() if not np.isnat(days).any()}
    if not sound:
        name, days = min(readings.items(), key=lambda item: np.isnat(item[1]).sum())
        cell, line = example(np.isnat(days))
        how = "" if settled[np.isnat(days).argmax()] else f", read {name}"
        raise ValueError(f"{line}: {cell!r} is no date{how}")
    if len(sound) > 1 and "year first" in sound:
        ordered = [name for name, days in sound.items() if _is_monotonic(days)]
        if ordered == ["year first"]:
            sound = {"year first": sound["year first"]}
        elif ordered and "year first" not in ordered:
            del sound["year first"]
    days, *others = sound.values()
    if (differ := np.any([other != days for other in others], axis=0)).any():
        cell, line = example(differ)
        raise ValueError(
            f"the dates are ambiguous: {cell!r} ({line}) may be {' or '.join(sound)}; "
            "pass dayfirst=True or dayfirst=False, or date_format="
        )
    if settled.any() and not settled.all() and not _is_monotonic(days):
        raise ValueError(
            f"the dates are spelled in two ways, as in {example(settled)[0]!r} and "
            f"{example(~settled)[0]!r}, and are out of order; a spreadsheet may have "
            "swapped day and month in some"
        )
    if (np.where(settled, fields[:, 0], fields.max(axis=1)) < 100).any():
        notices.append(
            f"two-digit years are read as {days.min()} to {days.max()}; date_format= settles it"
        )
    stamps += days.astype("datetime64[us]").view(np.int64)[day]
    local = pd.DatetimeIndex(stamps.view("datetime64[us]"), copy=False)
    if offsets.min() == offsets.max():
        return Times(local)
    return Times(local, local - offsets.astype("timedelta64[m]"))
