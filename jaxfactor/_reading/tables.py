"""From a file's table to its series, whichever way they are laid out."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._reading import clocks, dates, headers, limits, long, numbers, roles, timeline
from jaxfactor._reading.columns import Column, Panel, lines_kept
from jaxfactor._reading.keys import Key, as_name, listed
from jaxfactor._reading.prices import Series
from jaxfactor._reading.timeline import Timeline
from jaxfactor._reading.values import Converter

_MIDPOINTS = "prc", "altprc"  # CRSP puts a minus before a price that is a mean of bid and ask


class Request(NamedTuple):
    """The arguments of `read_returns` that say which cells are read, and how."""

    columns: list[Key] | None
    series: Key | None
    values: Key | None
    dates: Key | bool | None
    spelling: timeline.Options
    decimal: str | None
    comma_separated: bool
    prices: bool


class Table:
    def __init__(
        self, panel: Panel, request: Request, converter: Converter, notices: list[str]
    ) -> None:
        self._panel, self._request = panel, request
        self._converter, self._notices = converter, notices
        usual = roles.found(panel)
        when = [own.days[0] for own in usual.whens]
        self._names = headers.named(panel, roles.unnumbered(panel, usual), when)
        self._roles = self._chosen(usual)
        self._labels = self._roles.labels
        self._places = [j for j in self._names.filled if j not in self._labels]

    def _chosen(self, usual: roles.Roles) -> roles.Roles:
        panel, request, names = self._panel, self._request, self._names
        if request.dates is False:
            return roles.Roles()
        if request.dates is not None and request.dates is not True:
            return roles.dated_by(panel, names.position("dates", request.dates), usual.counter)
        if request.spelling.date_format is not None:
            return roles.formatted(panel, usual)
        if usual.guessed and usual.whens[0].days[0] in self._asked_for:
            return roles.Roles((), usual.counter)
        return usual

    @functools.cached_property
    def _asked_for(self) -> set[int]:
        return {j for key in self._request.columns or () for j in self._names.matches(key)}

    def _timeline(self, when: roles.When) -> Timeline:
        j, paired = when.days[0], len(self._roles.whens) > 1
        name = "" if j in self._names.unnamed else self._names.given[j]
        found = timeline.read(
            self._panel, when, name, self._request.spelling, paired, self._notices
        )
        if self._roles.guessed and dates.are_packed(self._panel.columns[j].head()):
            self._notices.append(
                f"the column {self._names.unique[j]!r} is read as dates; dates=False keeps it"
            )
        return found

    def _without_clocks(self, places: list[int], index: pd.Index | None) -> list[int]:
        """Less the columns that tell the same time as the dates. Any other clock gets a notice."""
        if self._request.dates is False:
            return places
        columns, counter, left_out = self._panel.columns, self._roles.counter, set()
        dated = isinstance(index, pd.DatetimeIndex)
        for j in places if dated or counter is None or index is not None else (counter, *places):
            if j in self._asked_for or not (likeness := clocks.likeness(columns[j])):
                continue
            name = self._names.unique[j]
            if dated and clocks.tell_same_time(columns[j], index):
                left_out.add(j)
                if self._request.columns is None and self._request.values is None:
                    self._notices.append(
                        f"the column {name!r} holds times too, and is left out; columns= keeps it"
                    )
            elif not dated or (likeness == "sure" and self._request.columns is None):
                self._notices.append(
                    f"the column {name!r} rises or falls like a clock, but is not taken for the "
                    "dates; if it holds them pass it as dates=, and else pick the series with "
                    "columns=" + " and pass dates=False" * (not dated)
                )
        return [j for j in places if j not in left_out]

    def _mark(self, columns: list[Column]) -> str:
        return self._request.decimal or numbers.decimal_mark(columns, self._request.comma_separated)

    def _one(self, option: str, key: Key) -> int:
        """The column that an option names, which must not label the rows."""
        names, first = self._names, self._names.position(option, key)
        found = [j for j in names.matches(key) if j not in self._labels] or [first]
        if found[0] in self._labels:
            raise ValueError(
                f"{option}= names {names.unique[first]!r}, which labels the rows; see dates="
            )
        if len(found) > 1 and as_name(key) not in names.places:
            raise ValueError(
                f"{option}={key!r} is part of several names; pass it as values=, or name some of "
                f"{listed([names.unique[j] for j in found])}"
            )
        self._check_alike(found)
        return found[0]

    def _check_alike(self, places: list[int]) -> None:
        """Columns of one name must hold the same."""
        first, *others = (self._panel.columns[j] for j in places)
        if not all(all(map(str.__eq__, first, other)) for other in others):
            raise ValueError(
                f"two columns are named {self._names.given[places[0]]!r}, and differ; pick the "
                f"series with columns=, where these have the positions {places[:10]}"
            )

    def _all_numbers(self, places: list[int]) -> dict[str, int]:
        names, by_name = self._names, dict[str, list[int]]()
        if words := {j for j in places if numbers.is_text(self._panel.columns[j])}:
            left_out = [names.unique[j] for j in sorted(words)]
            self._notices.append(
                f"columns of text are left out: {left_out[:10]}; columns= picks the series"
            )
        for j in itertools.filterfalse(words.__contains__, places):
            by_name.setdefault(names.given[j], []).append(j)
        if repeated := [name for name, own in by_name.items() if len(own) > 1]:
            for name in repeated:
                self._check_alike(by_name[name])
            self._notices.append(
                f"columns that come twice are read once: {repeated[:10]}; columns= picks the series"
            )
        return {names.unique[own[0]]: own[0] for own in by_name.values()}

    def _selected(self, places: list[int]) -> dict[str, int]:
        """The series of a table that has a column each."""
        names, keys, key = self._names, self._request.columns, self._request.values
        if key is None and keys is None:
            return self._all_numbers(places)
        if key is None:
            return {names.unique[j]: j for j in (self._one("columns", own) for own in keys or ())}
        if (found := headers.field(names, places, key)) is None:
            if names.levels and not names.matches(key):
                upper, lower = (listed([level[j] for j in places]) for level in names.levels)
                raise ValueError(f"values= names {key!r}, but the header has {upper} over {lower}")
            found = {names.unique[(j := self._one("values", key))]: j}
        if keys is None:
            return found
        labels = list(found)
        return {labels[i]: found[labels[i]] for i in long.places_of(labels, keys)}

    def _wide(self, selected: dict[str, int], dated: Timeline | None) -> Series:
        panel = self._panel if dated is None else self._panel.only(dated.kept)
        order: slice | np.ndarray
        index, order = None, slice(None)
        if dated is not None:
            index, order = timeline.oldest_first(dated, self._notices)
        mark = self._mark([panel.columns[j] for j in selected.values()])
        values, names = np.empty((len(selected), len(panel.lines))), list(selected)
        for out, (name, j) in zip(values, selected.items(), strict=True):
            self._converter.convert(panel.columns[j], name, panel.lines, mark, out)
            if index is not None:
                out[: len(index)] = out[order]

        def place(series: int, date: int) -> str:
            line = panel.lines[np.arange(len(panel.lines))[order][date]]
            return f"line {line}, column {names[series]!r}"

        return Series(names, values if index is None else values[:, : len(index)], index, place)

    def _paired(self, selected: dict[str, int]) -> Series:
        """Each series on its own dates, and then all on every date that any has."""
        panel, groups = self._panel, dict[roles.When, dict[str, int]]()
        for name, j in selected.items():
            groups.setdefault(self._roles.when_of(j, self._places[-1]), {})[name] = j
        mark = self._mark([panel.columns[j] for j in selected.values()])
        parts: dict[str, tuple[roles.When, pd.Index, np.ndarray]] = {}
        for when, own in groups.items():
            dated = self._timeline(when)
            index, order = timeline.oldest_first(dated, self._notices)
            rows = np.arange(len(panel.lines))
            rows = (rows if dated.kept is None else rows[dated.kept])[order].astype(np.int32)
            parts |= dict.fromkeys(own, (when, index, rows))
        indexes = [own for _, own, _ in parts.values() if len(own)]
        if len({isinstance(own, pd.DatetimeIndex) for own in indexes}) != 1:
            raise ValueError("its columns of dates are empty, or not all hold dates; see dates=")
        every = functools.reduce(lambda a, b: a if a.equals(b) else a.union(b), indexes)
        every = pd.Index(every.to_numpy(), name=indexes[0].name)
        limits.check_pivoted(len(every), len(selected))
        values, names = np.full((len(selected), len(every)), np.nan), list(selected)
        found = np.empty(len(panel.lines))
        for out, (name, j) in zip(values, selected.items(), strict=True):
            when, index, rows = parts[name]
            self._converter.convert(panel.columns[j], name, panel.lines, mark, found)
            out[every.get_indexer(index)], found[rows] = found[rows], np.nan
            for row in np.flatnonzero(~np.isnan(found)).tolist():
                if numbers.is_missing(when.column(panel).cell(row).strip()):
                    raise ValueError(f"line {panel.lines[row]} has no date for {name!r}")

        def place(series: int, date: int) -> str:
            _, index, rows = parts[names[series]]
            position = index.get_loc(every[date])
            row = rows[position]
            return f"line {panel.lines[row]}, column {names[series]!r}"

        return Series(names, values, every, place)

    def _identifiers(self, places: list[int], dated: Timeline) -> tuple[str, long.Coded] | None:
        """The column that names the series, if the table is long."""
        request, names, panel = self._request, self._names, self._panel
        if request.series is not None:
            given = [self._one("series", request.series)]
        else:
            asked = names.matches(request.values) if request.values is not None else []
            columns = {
                names.unique[j]: panel.columns[j].only(dated.kept) for j in places if j not in asked
            }
            if found := long.series_column(columns, dated, self._notices):
                return found
            given = [j for j in places if long.IDENTIFIER.fullmatch(names.given[j])]
            if len(given) != 1 or len(asked) != 1 or given == asked:
                return None
        name = names.unique[given[0]]
        return name, long.identifiers(panel.columns[given[0]].only(dated.kept), name)

    def _long(self, places: list[int], dated: Timeline, by: str, ids: long.Coded) -> Series:
        request, names, panel = self._request, self._names, self._panel.only(dated.kept)
        if request.values is not None:
            j = self._one("values", request.values)
        else:
            labels = not panel.names[0] and any(panel.names)  # the row labels of pandas or R
            others = {names.unique[j]: j for j in places if j or not labels}
            others.pop(by, None)
            j = others[long.values_column({name: panel.columns[j] for name, j in others.items()})]
        if (name := names.unique[j]) == by:
            raise ValueError(f"series= and values= both name {by!r}")
        column, lines, times = panel.columns[j], panel.lines, dated.times
        if request.columns is not None:
            ids, kept = long.picked(ids, request.columns)
            column, lines = column.only(kept), lines_kept(lines, kept)
            times = dates.Times(*(None if own is None else own[kept] for own in times))
        if "" in ids.labels:
            line = lines[int((ids.codes == list(ids.labels).index("")).argmax())]
            raise ValueError(f"line {line} names no series in the column {by!r}; see series=")
        values = np.empty(len(lines))
        self._converter.convert(column, name, lines, self._mark([column]), values, long=True)
        if request.prices and name.lower() in _MIDPOINTS and (values <= 0).any():
            values = np.where(values == 0, np.nan, np.abs(values))
            self._notices.append(
                f"in {name!r} a minus is dropped and 0 is read as missing, as CRSP means them"
            )
        return long.pivoted(ids, times, values, lines, self._notices)

    def _notice_other_dates(self, selected: dict[str, int]) -> None:
        names, columns, main = self._names.unique, self._panel.columns, self._roles.whens[0].days[0]
        for j in self._roles.others:
            beside = [name for name, own in selected.items() if main < j < own]
            if beside and not all(map(str.__eq__, columns[j], columns[main])):
                self._notices.append(
                    f"{beside[0]!r} takes its dates from {names[main]!r}, and not from "
                    f"{names[j]!r}; dates= picks the column"
                )

    def series(self) -> Series:
        whens, request = self._roles.whens, self._request
        if request.series is not None and len(whens) != 1:
            raise ValueError("series= needs one column of dates; name it with dates=")
        dated = self._timeline(whens[0]) if len(whens) == 1 else None
        places = self._places
        if len(whens) < 2:
            places = self._without_clocks(places, dated and dated.times.local)
        if dated and (found := self._identifiers(places, dated)):
            return self._long(places, dated, *found)
        if not (selected := self._selected(places)):
            raise ValueError("it holds no column of numbers")
        if len(whens) > 1:
            return self._paired(selected)
        if dated and request.dates is None:
            self._notice_other_dates(selected)
        return self._wide(selected, dated)
