"""Which of a table's columns say when, and which series each of them dates."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfactor._reading import clocks, dates, numbers
from jaxfactor._reading.columns import Column, Joined, Panel

_SEARCHED = 40  # columns


class When(NamedTuple):
    """The columns that make one date: a day, or a year, a month and a day; then any time."""

    days: tuple[int, ...]
    time: int | None = None

    @property
    def places(self) -> tuple[int, ...]:
        return self.days if self.time is None else (*self.days, self.time)

    def column(self, panel: Panel) -> Column:
        days = [panel.columns[j] for j in self.days]
        day = Joined("-", days) if len(days) > 1 else days[0]
        return day if self.time is None else Joined(" ", [day, panel.columns[self.time]])


class Roles(NamedTuple):
    """There are several `whens` where each series has its own dates."""

    whens: tuple[When, ...] = ()
    counter: int | None = None  # of the rows
    guessed: bool = False  # from the numbers alone
    others: tuple[
        int, ...
    ] = ()  # more columns of dates, which may or may not date their neighbours

    @property
    def labels(self) -> set[int]:
        """The columns that are no series."""
        found = {j for when in self.whens for j in when.places}
        return found if self.counter is None else found | {self.counter}

    def when_of(self, place: int, last: int) -> When:
        """The dates before a series, or after it if some follow the `last` series."""
        if self.whens[-1].days[0] > last:
            return next(when for when in self.whens if when.days[0] > place)
        return next((when for when in self.whens[::-1] if when.days[0] < place), self.whens[0])


def mostly(test: Callable[[str], object], column: Column) -> bool:
    cells = column.head()
    return sum(bool(test(cell)) for cell in cells) > len(cells) / 2


def _present(column: Column) -> list[str]:
    return [cell for cell in column.head() if not numbers.is_missing(cell)]


def _counts_rows(column: Column) -> bool:
    if len(column) < 3 or not all(map(str.isdecimal, column.head())):
        return False
    if (values := clocks.plain(column)) is None or values.min() < 0:
        return False
    steps = np.diff(values)
    return bool((steps == 1).all() or (steps == -1).all())


def _are_days(cells: list[str]) -> bool:
    """All of the form YYYYMMDD, which other numbers seldom are."""
    days = all(len(cell) == 8 and dates.are_packed([cell]) for cell in cells)
    return days and len(cells) > 2


def _first(panel: Panel) -> int:
    return next((j for j, own in enumerate(panel.columns) if panel.names[j] or any(own.head())), 0)


def _shown(panel: Panel, first: int) -> int | None:
    """The column whose cells or name show that it holds the dates."""
    columns, places = panel.columns, range(first, len(panel.columns))
    text = list(itertools.islice((j for j in places if columns[j].numbers() is None), _SEARCHED))
    named = [j for j in places if dates.NAME.fullmatch(panel.names[j])]
    spelled = (j for j in text if mostly(dates.is_spelled, columns[j]))
    packed = (j for j in (*named, first) if dates.are_packed(columns[j].head()))
    return next(itertools.chain(spelled, packed, named), None)


def _guessed(panel: Panel, first: int) -> int | None:
    columns = list(enumerate(panel.columns))[first : first + _SEARCHED]
    days = (j for j, own in columns if _are_days(own.head()))
    times = (j for j, own in columns if clocks.likeness(own) == "sure")
    return next(itertools.chain(days, times), None) if len(columns) > 1 else None


def _when(panel: Panel, j: int) -> When:
    lower, days = [name.lower() for name in panel.names[:_SEARCHED]], [j]
    parts = [lower.index(part) for part in ("year", "month", "day") if part in lower]
    if j in parts and "year" in lower and "month" in lower:
        days = parts
    timed = j + 1 < len(panel.columns) and mostly(dates.TIME.fullmatch, panel.columns[j + 1])
    return When(tuple(days), j + 1 if timed else None)


def _stem(panel: Panel, j: int) -> str:
    """What is left of a name such as Date.1 or AAA_date."""
    name = panel.names[j].lower()
    for beside in panel.names[j + 1 : j + 2]:
        name = re.sub(rf"(?<![a-z]){re.escape(beside.lower())}(?![a-z])", "", name)
    return re.sub(r"[\W\d_]|unnamed", "", name)


def _holds_dates(panel: Panel, j: int, main: int) -> bool:
    """With no date twice, as a series' own dates have."""
    column = panel.columns[j]
    alike = bool(panel.names[j]) and _stem(panel, j) == _stem(panel, main) != ""
    start = next((cell for cell in column.head(5) if not numbers.is_missing(cell)), "")
    if not (alike or dates.is_spelled(start) or (len(start) == 8 and dates.is_packed(start))):
        return False
    cells = _present(column)
    if len(set(cells)) < len(cells) and _when(panel, j).time is None:
        return False
    if 2 * sum(map(dates.is_spelled, cells)) > len(cells) or _are_days(cells):
        return True
    return alike and bool(cells) and (dates.are_packed(cells) or clocks.could_be_times(cells))


def _paired(panel: Panel, main: int, roles: Roles) -> Roles:
    """A date column for each series, where the names bear that out."""
    places = [j for j in range(len(panel.columns)) if j == main or _holds_dates(panel, j, main)]
    if len(places) < 2 or len(roles.whens[0].days) > 1:
        return roles
    whens = tuple(_when(panel, j) for j in places)
    taken = Roles(whens, roles.counter).labels
    groups = [
        [j for j in range(a + 1, b) if j not in taken and (panel.names[j] or any(panel.columns[j]))]
        for a, b in itertools.pairwise([-1, *places, len(panel.columns)])
    ]
    groups = groups[1:] if groups[-1] else groups[:-1]
    fields = {tuple(panel.names[j] for j in group) for group in groups}
    if all(groups) and (len({_stem(panel, j) for j in places}) == 1 or len(fields) == 1):
        return roles._replace(whens=whens)
    return roles._replace(others=tuple(j for j in places if j != main) if all(groups) else ())


def dated_by(panel: Panel, j: int, counter: int | None) -> Roles:
    return _paired(panel, j, Roles((_when(panel, j),), counter))


def found(panel: Panel) -> Roles:
    """What the table shows by itself, with no option."""
    first, columns = _first(panel), panel.columns
    counter = first if len(columns) > 1 and _counts_rows(columns[first]) else None
    if (j := _shown(panel, first)) is not None:
        return dated_by(panel, j, counter)
    unnamed = not panel.names[first] and any(panel.names) and len(columns) > first + 1
    if (j := _guessed(panel, first)) is not None:
        guessed = not (unnamed and j == first)
        return Roles((_when(panel, j),), counter, guessed)
    if unnamed and mostly(str.isdecimal, columns[first]):  # the row labels of pandas or R
        return Roles((_when(panel, first),), counter)
    return Roles((), counter)


def formatted(panel: Panel, usual: Roles) -> Roles:
    """With `date_format`, the dates are in the first column if no other shows them."""
    if usual.whens:
        return usual._replace(guessed=False)
    return dated_by(panel, _first(panel), usual.counter)


def unnumbered(panel: Panel, usual: Roles) -> set[int]:
    """The columns that y1, y2 and so on pass over: labels, and dates that need `date_format`."""
    cells = panel.columns[first := _first(panel)].head()
    if usual.whens or len(panel.columns) == 1 or len(set(cells)) < len(cells):
        return usual.labels
    worded = all(re.search(r"\d", cell) and not numbers.is_amount(cell) for cell in cells)
    run_together = all(cell.isdecimal() and len(cell) == len(cells[0]) > 5 for cell in cells)
    ordered = sorted(cells) in (cells, cells[::-1]) and len(cells) > 2
    return usual.labels | {first} if worded or (run_together and ordered) else usual.labels
