"""A table's columns of cells, held compactly and handed out a chunk at a time.

A Python string costs about 50 bytes beyond its characters, so no whole column is ever a list.
"""

import abc
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

CHUNK = 2**14  # cells
SAMPLE = 60  # the first cells of a column, which show what it holds
BREAK = "\0"  # between the cells of a packed column; no cell holds one
STORED = "\1"  # before a packed cell that is `Stored`
_DIGITS = str.maketrans("0123456789", "1" * 10)

Lines = range | np.ndarray


class Stored(str):
    """A number that the file held as one, so its decimal mark says nothing of the text's."""


def shapes(cells: Sequence[str]) -> list[str]:
    """Each cell with 1 for every digit. A column has few, so a test on them is quick."""
    return BREAK.join(cells).translate(_DIGITS).split(BREAK) if cells else []


def in_chunks(cells: Iterable[str]) -> Iterator[list[str]]:
    rest = iter(cells)
    return iter(lambda: list(itertools.islice(rest, CHUNK)), [])


class Column(abc.ABC):
    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def parts(self) -> Iterator[list[str]]:
        """The cells in order, in lists of whatever length comes cheaply."""

    def numbers(self) -> np.ndarray | None:
        """The values, if the file's format says that all are numbers."""
        return None

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self.parts())

    def chunks(self) -> Iterator[list[str]]:
        return in_chunks(self)

    def head(self, count: int = SAMPLE) -> list[str]:
        return list(itertools.islice(self, count))

    def cell(self, row: int) -> str:
        return next(itertools.islice(self, row, None))

    def distinct(self) -> Iterator[str]:
        """Every cell at least once, without most of the repeats."""
        return itertools.chain.from_iterable(map(dict.fromkeys, self.parts()))

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """A mask of the cells that pass a test in which one digit is as good as another."""
        found = [np.zeros(0, bool)]
        for own in map(shapes, self.chunks()):
            passed = set(filter(test, set(own)))
            found.append(np.fromiter(map(passed.__contains__, own), bool, len(own)))
        return np.concatenate(found)

    def coded(self, most: int) -> tuple[np.ndarray, list[str]] | None:
        """Each cell's place among the distinct ones, and those; None if they number over `most`."""
        places: dict[str, int] = {}
        codes, first = np.empty(len(self), np.int32), 0
        for cells in self.chunks():
            for cell in dict.fromkeys(cells):
                places.setdefault(cell, len(places))
            if len(places) > most:
                return None
            codes[first : (first := first + len(cells))] = list(map(places.__getitem__, cells))
        return codes, list(places)

    def only(self, kept: np.ndarray | None) -> "Column":
        return self if kept is None else _Subset(self, kept)


class _Subset(Column):
    def __init__(self, whole: Column, kept: np.ndarray) -> None:
        self._whole, self._kept = whole, kept

    def __len__(self) -> int:
        return int(self._kept.sum())

    def parts(self) -> Iterator[list[str]]:
        first = 0
        for cells in self._whole.parts():
            yield list(itertools.compress(cells, self._kept[first : (first := first + len(cells))]))

    def numbers(self) -> np.ndarray | None:
        values = self._whole.numbers()
        return None if values is None else values[self._kept]


class Joined(Column):
    """Several columns as one, such as a day and a time."""

    def __init__(self, sign: str, columns: Sequence[Column]) -> None:
        self._sign, self._columns = sign, columns

    def __len__(self) -> int:
        return len(self._columns[0])

    def parts(self) -> Iterator[list[str]]:
        return in_chunks(map(self._sign.join, zip(*self._columns, strict=True)))


class Panel(NamedTuple):
    """A table. `headings` are the rows above it, in order, of which `names` is usually one."""

    names: list[str]
    columns: list[Column]
    lines: Lines
    headings: Sequence[list[str]] = ()

    def only(self, kept: np.ndarray | None) -> "Panel":
        if kept is None:
            return self
        columns = [column.only(kept) for column in self.columns]
        return self._replace(columns=columns, lines=lines_kept(self.lines, kept))


def lines_kept(lines: Lines, kept: np.ndarray | None) -> Lines:
    if kept is None:
        return lines
    return as_array(lines)[kept]


def as_array(lines: Lines) -> np.ndarray:
    return np.arange(lines.start, lines.stop, dtype=np.int32) if isinstance(lines, range) else lines
