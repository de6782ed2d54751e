"""A file's rows: a few at a time as lists of cells, and runs of them packed by column."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfactor._reading.columns import BREAK, CHUNK, STORED, Column, Lines, Stored, as_array

_FEWEST_ROWS = 16  # in a batch, over which the cost of a packed string is spread


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def width(self) -> int:
        """Without the empty cells at the end."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))[:200]


class Batch(NamedTuple):
    """Rows in order. Only `typed` ones, from a workbook, hold cells that are `Stored`."""

    lines: Lines
    rows: list[list[str]]
    typed: bool = False

    def each(self) -> Iterator[Row]:
        return map(Row, map(int, self.lines), self.rows)

    def between(self, first: int, end: int | None) -> "Batch":
        return Batch(self.lines[first:end], self.rows[first:end], self.typed)

    def without_blanks(self) -> "Batch":
        if all(filled := list(map(any, self.rows))):
            return self
        rows = list(itertools.compress(self.rows, filled))
        return Batch(as_array(self.lines)[np.array(filled)], rows, self.typed)

    def column(self, position: int) -> list[str]:
        return [row[position] if position < len(row) else "" for row in self.rows]


def batch_length(width: int) -> int:
    return max(_FEWEST_ROWS, CHUNK // max(width, 1))


class _Piece(NamedTuple):
    """Rows of one length, as a string a column."""

    lines: Lines
    columns: list[str]
    typed: bool

    def cells(self, position: int) -> list[str]:
        if position >= len(self.columns):
            return [""] * len(self.lines)
        cells = self.columns[position].split(BREAK)
        if self.typed:
            return [Stored(cell[1:]) if cell[:1] == STORED else cell for cell in cells]
        return cells

    def unpacked(self) -> Batch:
        columns = map(self.cells, range(len(self.columns)))
        return Batch(self.lines, list(map(list, zip(*columns, strict=True))), self.typed)


class _Packed(Column):
    def __init__(self, run: "Run", position: int) -> None:
        self._run, self._position = run, position

    def __len__(self) -> int:
        return len(self._run)

    def parts(self) -> Iterator[list[str]]:
        return (piece.cells(self._position) for piece in self._run.pieces)


class Run:
    """Rows of data, at a byte a character."""

    def __init__(self) -> None:
        self.pieces: list[_Piece] = []
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Row]:
        return (row for piece in self.pieces for row in piece.unpacked().each())

    def add(self, batch: Batch) -> None:
        first = 0
        for _, alike in itertools.groupby(map(len, batch.rows)):
            own = batch.between(first, first := first + len(list(alike)))
            rows = own.rows
            if own.typed:
                rows = [[STORED + c if isinstance(c, Stored) else c for c in row] for row in rows]
            columns = list(map(BREAK.join, zip(*rows, strict=True)))
            self.pieces.append(_Piece(own.lines, columns, own.typed))
        self._count += first

    def extend(self, other: "Run") -> None:
        self.pieces += other.pieces
        self._count += len(other)

    def head(self, count: int) -> list[Row]:
        return list(itertools.islice(self, count))

    def without_first(self) -> "Run":
        rest = Run()
        rest.add(self.pieces[0].unpacked().between(1, None))
        rest.pieces += self.pieces[1:]
        rest._count = len(self) - 1
        return rest

    def usual_length(self) -> int:
        counts: Counter[int] = Counter()
        for piece in self.pieces:
            counts[len(piece.columns)] += len(piece.lines)
        return max(counts, key=counts.__getitem__, default=0)

    def misfit(self, least: int, most: int) -> Row | None:
        """The first row with fewer cells than `least`, or with a filled one past `most`."""
        for piece in self.pieces:
            if len(piece.columns) < least or any(own.strip(BREAK) for own in piece.columns[most:]):
                rows = piece.unpacked().each()
                return next(row for row in rows if len(row.cells) < least or row.width > most)
        return None

    def column(self, position: int) -> Column:
        return _Packed(self, position)

    def lines(self) -> Lines:
        if not self.pieces:
            return range(0)
        first, last = int(self.pieces[0].lines[0]), int(self.pieces[-1].lines[-1])
        if last - first + 1 == len(self):
            return range(first, last + 1)
        return np.concatenate([as_array(piece.lines) for piece in self.pieces])
