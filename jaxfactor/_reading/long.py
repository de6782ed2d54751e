"""Long tables, which have a row for each series and date."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxfactor._reading import cells, dates, largest, numbers, spellings
from jaxfactor._reading.cells import Column
from jaxfactor._reading.keys import Key, as_name, as_position, composed, listed
from jaxfactor._reading.prices import Series
from jaxfactor._reading.timeline import label

IDENTIFIER = re.compile(
    r"<?(\w+[ _])?(l?permno|permco|gvkey|n?cusip|isin|sedol|figi|ric|tic|ticker|symbol|secid|"
    r"stkcd|id|code|name|series|stock|asset|firm|security|instrument)>?",
    re.IGNORECASE,
)
# Such a column is part of the date. As series, its values would give changes on the year.
_CALENDAR = re.compile(f"month|week|half|semester|period|{spellings.QUARTER}", re.IGNORECASE)
_WHOLE = re.compile(r"\d+(\.0)?")
_MOST_REPEATED = 0.2  # share of the rows, in a column that is still taken to tell the series apart
_MOST_DATES = 0.8  # over the rows, in a table that is taken to be long


class Coded(NamedTuple):
    """Each row's place among some labels."""

    codes: np.ndarray
    labels: pd.Index


class _Candidate(NamedTuple):
    ids: Coded
    plain: bool  # its name or its words show that it names the series
    repeats: int


def _coded_times(index: pd.Index) -> Coded:
    # pyarrow's codes take a quarter of the memory that those of pandas do.
    encoded = pa.array(index.to_numpy()).dictionary_encode()
    ranks, labels = pd.Index(encoded.dictionary.to_numpy()).factorize(sort=True)
    return Coded(ranks.astype(np.int32)[encoded.indices.to_numpy()], labels.rename(index.name))


def _places(ids: Coded, times: Coded) -> np.ndarray:
    """Each row's place in the flat table of series by date."""
    places = ids.codes * np.int64(len(times.labels))
    places += times.codes
    return places


def _repeats(ids: Coded, times: Coded) -> int:
    places = _places(ids, times)
    places.sort()
    return int((places[1:] == places[:-1]).sum())


def identifiers(column: Column, name: str) -> Coded:
    codes, texts = cells.coded(column)
    if len(texts) > largest.MOST_COLUMNS:
        raise ValueError(
            f"the column {name!r} names more series than the limit of {largest.MOST_COLUMNS:,}"
        )
    merged, labels = pd.Index([composed(numbers.as_written(text)) for text in texts]).factorize()
    return Coded(merged.astype(np.int32)[codes], labels)


def _candidate(name: str, column: Column, times: Coded) -> _Candidate | None:
    rows = len(column)
    named = bool(IDENTIFIER.fullmatch(name))
    texts = list(filter(None, cells.head(column)))
    if not named and len(times.labels) > _MOST_DATES * rows:
        return None
    if any(spellings.is_spelled(cell) or spellings.is_time(cell) for cell in texts[:5]):
        return None
    worded = not all(numbers.is_number(cell) or numbers.is_missing(cell) for cell in texts)
    plain = named or (worded and not any("." in cell and numbers.is_amount(cell) for cell in texts))
    if not (plain or (texts and all(map(_WHOLE.fullmatch, texts)))):
        return None
    if not 1 < len(column.unique()) <= min(largest.MOST_COLUMNS, rows - 1 if plain else rows // 2):
        return None
    ids = identifiers(column, name)
    repeats = _repeats(ids, times)
    return _Candidate(ids, plain, repeats) if repeats <= _MOST_REPEATED * rows else None


def series_column(
    columns: dict[str, Column], when: dates.Times, notices: list[str]
) -> tuple[str, Coded] | None:
    """The one column that tells apart the rows of each date, if dates come more than once."""
    index = when.local
    if (index.is_monotonic_increasing or index.is_monotonic_decreasing) and index.is_unique:
        return None
    times = _coded_times(index)
    if len(times.labels) == len(index):
        return None
    tried = {name: _candidate(name, column, times) for name, column in columns.items()}
    candidates = {name: candidate for name, candidate in tried.items() if candidate}
    plain = [name for name in candidates if candidates[name].plain]
    if not plain and when.universal is not None and when.universal.is_unique:
        return None
    names = plain or list(candidates)
    names = [name for name in names if not candidates[name].repeats] or names
    if len(names) > 1:
        raise ValueError(
            "it is a long table, and several columns tell its series apart; pass series= with one "
            f"of {listed(names)}"
        )
    if not names:
        empty = [name for name, column in columns.items() if holds_nothing(column)]
        if empty and len(times.labels) <= _MOST_DATES * len(index) and when.universal is None:
            raise ValueError(
                f"its dates repeat as a long table's do, but the column {empty[0]!r} is empty"
            )
        return None
    if _CALENDAR.fullmatch(names[0]):
        raise ValueError(
            f"the column {names[0]!r} seems to be part of the dates; give the file one column of "
            "dates, or pass series= if it names the series"
        )
    if not plain:
        notices.append(
            f"it is read as a long table, with a series for each value of {names[0]!r}; series= "
            "confirms this"
        )
    return names[0], candidates[names[0]].ids


def values_column(columns: dict[str, Column]) -> str:
    """The one column of numbers that is no identifier."""
    empty = [name for name, column in columns.items() if holds_nothing(column)]
    names = [name for name in columns if name not in empty and not numbers.is_text(columns[name])]
    names = [name for name in names if not IDENTIFIER.fullmatch(name)] or empty[:1] or names
    if not names:
        raise ValueError("it holds no column of numbers")
    if len(names) > 1:
        raise ValueError(
            f"it is a long table with several columns of numbers; pass values= with one of "
            f"{listed(names)}"
        )
    return names[0]


def holds_nothing(column: Column) -> bool:
    return all(numbers.are_missing(texts).all() for _, texts in cells.pieces(column))


def places_of(names: Sequence[str], keys: list[Key]) -> list[int]:
    """Those of the series that `columns=` picks, once `values=` has picked their field."""
    places = {name: i for i, name in enumerate(names)}
    picks = []
    for key in keys:
        place = places.get(composed(key), as_position(key, len(names)))
        if place is None:
            raise ValueError(
                f"columns= names {key!r}, but the series are {listed(names)}; values= picks a field"
            )
        picks.append(place)
    return list(dict.fromkeys(picks))


def check_spellings(labels: pd.Index, picks: list[int] | None) -> None:
    """One series under two spellings would be two, each with part of the dates."""
    asked = set(picks or ())
    seen: dict[str, int] = {}
    for place, name in enumerate(labels):
        folded = as_name(unicodedata.normalize("NFKC", name)).casefold().removesuffix(".")
        first = seen.setdefault(folded, place)
        if first != place and (picks is None or (first in asked) != (place in asked)):
            raise ValueError(
                f"the names {labels[first]!r} and {name!r} differ only in case, spaces or a final "
                "point; spell them alike, or if they are two series name both in columns="
            )


def picked(ids: Coded, picks: list[int]) -> tuple[Coded, np.ndarray]:
    """These series alone, in this order, and a mask of their rows."""
    places = np.full(len(ids.labels), -1, np.int32)
    places[picks] = range(len(picks))
    codes = places[ids.codes]
    return Coded(codes[codes >= 0], ids.labels[picks]), codes >= 0


def _check_repeats(
    ids: Coded, times: Coded, values: np.ndarray, lines: pd.Index, notices: list[str]
) -> None:
    """Rows that say the same thing twice are harmless. CRSP has one for each distribution."""
    places = _places(ids, times)
    order = np.argsort(places, kind="stable")
    again = np.flatnonzero(np.diff(places[order]) == 0)
    same = np.isclose(values[order[again]], values[order[again + 1]], 0, 0, equal_nan=True)
    one, other = order[again[same.argmin()] :][:2]
    both = (
        f"lines {lines[one]} and {lines[other]} both have {ids.labels[ids.codes[one]]!r} on "
        f"{label(times.labels[times.codes[one]])}"
    )
    if not same.all():
        raise ValueError(f"{both}, with different values; a series needs one row a date")
    notices.append(f"{both}, with the same value; each such value is read once")


def pivoted(
    ids: Coded, when: dates.Times, values: np.ndarray, lines: pd.Index, notices: list[str]
) -> Series:
    """The series in the order in which they first come, on all their dates."""
    times = _coded_times(when.local)
    if _repeats(ids, times):
        universal = None if when.universal is None else _coded_times(when.universal)
        if universal is None or _repeats(ids, universal):
            _check_repeats(ids, times, values, lines, notices)
        else:  # the clocks went back
            times = universal
    largest.check_pivoted(len(times.labels), len(ids.labels))
    table = np.full((len(ids.labels), len(times.labels)), np.nan)
    table[ids.codes, times.codes] = values

    def place(series: int, date: int) -> str:
        row = int(((ids.codes == series) & (times.codes == date)).argmax())
        return f"line {lines[row]}, series {ids.labels[series]!r}"

    return Series(list(ids.labels), table, times.labels, place)
