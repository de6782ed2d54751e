"""What a row of data looks like in one file, and so which rows are data and which may be names."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable

import numpy as np

from jaxfactor._reading import cells, dates, numbers, spellings
from jaxfactor._reading.grid import Grid, Row
from jaxfactor._reading.spellings import are_spelled

_SAMPLE_CELLS = 40
_SEARCHED_ROWS = 2000


def _sample(grid: Grid) -> list[list[str]]:
    """The first columns of the first rows that hold numbers, of those with the usual length."""
    if not len(grid.lines):
        raise ValueError("it is empty")
    rows = zip(grid.lengths, grid.rows(range(_SEARCHED_ROWS), _SAMPLE_CELLS), strict=False)
    numeric = (
        (length, row)
        for length, row in rows
        if any(numbers.is_number(cell) or numbers.is_scaled(cell) for cell in row.cells)
    )
    sample = list(itertools.islice(numeric, cells.SAMPLE))
    if not sample:
        raise ValueError("it holds no table of numbers")
    usual = Counter(length for length, _ in sample[::-1]).most_common(1)[0][0]
    alike = [row.cells for length, row in sample if length == usual]
    return list(map(list, zip(*alike, strict=True)))


def _respelling(texts: list[str]) -> spellings.Respell | None:
    """The first cell is passed over if it is a name, among others that are numbers."""
    return spellings.respelling(texts if numbers.is_number(texts[0]) else texts[1:])


class Kinds:
    """With a column of dates, the `key`, a row of data is one that has a date there.

    Where each series has its own column of dates, a date in any of them will do. With no dates,
    it is a row that has numbers in most of the `numeric` columns.
    """

    def __init__(self, grid: Grid, dated: bool) -> None:
        columns = _sample(grid)
        filled = [list(filter(None, texts)) for texts in columns if any(texts)]
        self.key = next((j for j, texts in enumerate(columns) if are_spelled(texts)), None)
        self._is_date: Callable[[str], object] = spellings.is_spelled
        self._is_day: Callable[[str], object] = spellings.is_day
        self._paired = sum(map(are_spelled, filled)) > 1
        if not dated:
            self.key = None
        elif self.key is None and len(columns) > 1:
            first = next(j for j, texts in enumerate(columns) if any(texts))
            respell = _respelling(columns[first])
            # Numbers that repeat are identifiers, if other dates follow them.
            repeats = len(set(columns[first])) < len(columns[first]) / 2
            if respell and not (repeats and any(map(_respelling, columns[first + 1 :]))):
                self.key = first
                self._is_date = self._is_day = respell
                self._paired = sum(_respelling(texts) is not None for texts in filled) > 1
        scaled = any(numbers.is_scaled(cell) for texts in columns for cell in texts)
        self._number = numbers.AMOUNT if scaled else numbers.NUMBER
        self.numeric = [
            j
            for j, texts in enumerate(columns)
            if j != self.key and sum(map(self._is_number, texts)) > len(texts) // 10
        ]

    def _is_number(self, cell: str) -> bool:
        return numbers.fits(self._number, cell)

    def values(self, row: Row) -> list[str]:
        return [cell for cell in map(row.cell, self.numeric) if numbers.is_number(cell)]

    def is_full(self, row: Row) -> bool:
        return len(self.values(row)) == len(self.numeric)

    def plainly_data(self, grid: Grid) -> np.ndarray:
        """A mask of most rows of data, found a column at a time. `is_data` judges the rest."""
        if self.key is not None:
            is_day = functools.cache(self._is_day)
            dated = grid.lengths > 1
            for rows, places, days in dates.days_in(grid.columns[self.key]):
                dated[rows] &= np.array([bool(is_day(day)) for day in days])[places]
            return dated
        votes = np.zeros(len(grid.lines), np.int8)
        for j in self.numeric:
            for rows, texts in cells.pieces(grid.columns[j]):
                present = ~numbers.are_missing(texts)
                votes[rows] += np.where(cells.matches(texts, self._number), 1, -1) * present
        return votes > 0

    def is_data(self, row: Row) -> bool:
        if self.key is not None:
            label = row.cell(self.key)
            if self._paired and numbers.is_missing(label):
                return any(map(self._is_date, row.cells)) and any(map(self._is_number, row.cells))
            # A row with a time alone is left out once the dates are read.
            return spellings.is_time(label) and 2 * len(self.values(row)) >= len(self.numeric) > 0
        present = [cell for cell in map(row.cell, self.numeric) if not numbers.is_missing(cell)]
        if present:
            return 2 * sum(map(self._is_number, present)) >= len(present)
        if len(row.cells) <= max(self.numeric, default=0) or row.cells[0].startswith(("# ", "//")):
            return False
        others = [cell for cell in row.cells[:_SAMPLE_CELLS] if not numbers.is_missing(cell)]
        return 2 * sum(map(numbers.is_number, others)) >= len(others)

    def could_name(self, row: Row) -> bool:
        """Whole numbers can be names, as identifiers of securities are."""
        # pandas leaves the name over the row labels empty, and R leaves it out.
        shift = int(len(row.cells) == max(self.numeric, default=0))
        labelled = bool(self.key and 0 in self.numeric and row.cell(self.key) and not row.cell(0))
        filled = sum(bool(row.cell(j - shift)) for j in self.numeric if j >= shift)
        values = self.values(row)
        numeric = 2 * len(values) > filled and not all(cell.isdecimal() for cell in values)
        return 2 * filled > len(self.numeric) - int(labelled) and not numeric
