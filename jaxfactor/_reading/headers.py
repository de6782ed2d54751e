"""Each column's name, from one row of names or two. No option changes it."""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxfactor._reading import cells, numbers, spellings
from jaxfactor._reading.cells import Panel
from jaxfactor._reading.keys import Key, as_name, as_position, listed, numbered

Levels = tuple[list[str], list[str]]


class Names(NamedTuple):
    """`unique` adds .1, .2 and so on to a name in `given` that comes again."""

    given: list[str]
    unique: list[str]
    levels: Levels | None
    filled: list[int]  # the columns with a name or a cell
    unnamed: set[int]  # in the file
    places: dict[str, list[int]]  # of each name, given or unique

    def matches(self, key: Key) -> list[int]:
        """The columns of that name, or else at that position, or else with that part of a name."""
        name = as_name(key)
        if name in self.places:
            return self.places[name]
        place = as_position(key, len(self.given))
        if place is not None:
            return [place]
        pairs = enumerate(zip(*self.levels, strict=True)) if self.levels and name else ()
        return [j for j, pair in pairs if name in (*pair, str(pair))]

    def position(self, option: str, key: Key) -> int:
        """The first that matches."""
        places = self.matches(key)
        if not places:
            raise ValueError(f"{option}= names {key!r}, but the columns are {listed(self.unique)}")
        return places[0]


def _names(row: list[str]) -> list[str]:
    return [as_name(numbers.as_written(cell)) for cell in row]


def _tells_apart(rows: Sequence[list[str]], places: list[int]) -> bool:
    labels = [tuple(row[j] for row in rows) for j in places]
    return all(map(all, labels)) and len(set(labels)) == len(labels)


def _levels(panel: Panel, places: list[int]) -> Levels | None:
    """The row of names with the nearest other row that gives each series a pair of its own."""
    if panel.names not in panel.headings:
        return None
    rows = list(map(_names, panel.headings))
    main = list(panel.headings).index(panel.names)
    for other in sorted(set(range(len(rows))) - {main}, key=lambda i: abs(i - main)):
        upper = list(rows[min(main, other)])
        for j in range(1, len(upper)):  # a merged cell stands for the empty ones after it
            upper[j] = upper[j] or upper[j - 1]
        levels = upper, rows[max(main, other)]
        if _tells_apart(levels, places):
            return levels
    return None


def named(panel: Panel, labels: Collection[int], when: Collection[int]) -> Names:
    """`labels` are the columns that label the rows, and `when` those of them that hold dates."""
    names = _names(panel.names)
    filled = [j for j, column in enumerate(panel.columns) if names[j] or not cells.is_empty(column)]
    places = [j for j in filled if j not in labels]
    levels = _levels(panel, places)
    if levels and not _tells_apart([names], places):
        varied = [level for level in levels if len({level[j] for j in places}) > 1] or levels[1:]
        for j in places:
            names[j] = " ".join(level[j] for level in varied)
        for j in when:
            words = (as_name(row[j]) for row in panel.headings[::-1])
            names[j] = next(filter(spellings.NAME.fullmatch, words), "date")
    for j in when if len(when) > 1 else ():  # a series may be named over its dates
        if j + 1 in places and not names[j + 1] and not spellings.NAME.fullmatch(names[j]):
            names[j + 1] = names[j]
            names[j] = ""
    unnamed = {j for j in filled if not names[j]}
    spare = "y0" if unnamed.intersection(places) or "y1" in names else "y1"
    counts = {j: count for count, j in enumerate(places, 1)}
    for j in unnamed:
        names[j] = f"y{counts[j]}" if j in counts else spare
    unique = numbered(names)
    by_name: dict[str, list[int]] = {}
    for j in filled:
        for name in {names[j], unique[j]}:
            by_name.setdefault(name, []).append(j)
    return Names(names, unique, levels, filled, unnamed, by_name)


def field(names: Names, places: list[int], key: Key) -> dict[str, int] | None:
    """The columns that have `key` on one level of the header, by their names on the other."""
    for level, other in itertools.permutations(names.levels or (), 2):
        columns = {other[j]: j for j in places if level[j] == as_name(key)}
        if columns:
            return columns
    return None
