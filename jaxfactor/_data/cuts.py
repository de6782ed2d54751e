"""Many samples that are cut from one array, and their labels, with no Python object for each.

An array, the columns of a DataFrame and the windows of a series are all held in this way.
"""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Generic, TypeVar, overload

import numpy as np
import pandas as pd

from jaxfactor._data.user_tables import Table

Item = TypeVar("Item")


class MadeOnDemand(Sequence[Item], Generic[Item]):
    """A sequence whose items are made when they are asked for."""

    def _item(self, position: int) -> Item:
        raise NotImplementedError

    @overload
    def __getitem__(self, index: int) -> Item: ...

    @overload
    def __getitem__(self, index: slice) -> list[Item]: ...

    def __getitem__(self, index: int | slice) -> Item | list[Item]:
        positions = range(len(self))[index]
        return (
            self._item(positions) if isinstance(positions, int) else [*map(self._item, positions)]
        )

    def __iter__(self) -> Iterator[Item]:
        return map(self._item, range(len(self)))


@dataclasses.dataclass(frozen=True, eq=False)
class Cuts(MadeOnDemand[Table]):
    """Table i is `lengths[i]` rows of `values`, from `firsts[i]` on.

    All have the same `dates` and `columns`, unless each is one column with one of the `names`.
    """

    values: np.ndarray
    firsts: np.ndarray
    lengths: np.ndarray
    dates: pd.Index | None = None
    columns: Sequence[Hashable] | None = None
    names: pd.Index | None = None

    @classmethod
    def of_array(cls, values: np.ndarray) -> "Cuts":
        """Of a (B, T, N) array, which they keep."""
        count, length, width = values.shape
        rows = values.reshape(count * length, width)
        return cls(rows, length * np.arange(count), np.full(count, length))

    @classmethod
    def repeating(cls, table: Table, count: int) -> "Cuts":
        values = np.ascontiguousarray(table.values)
        return cls(values, np.zeros(count, int), np.full(count, len(values)), *table[1:])

    def __len__(self) -> int:
        return len(self.firsts)

    def _item(self, position: int) -> Table:
        first = self.firsts.item(position)
        columns = self.columns if self.names is None else list(self.names[position : position + 1])
        return Table(self.values[first : first + self.lengths.item(position)], self.dates, columns)

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        """How many empty rows each begins with, and its length without those at either end."""
        lasts = self.firsts + self.lengths - 1
        begins_empty = np.isnan(self.values[self.firsts]).all(axis=1)
        ends_empty = np.isnan(self.values[lasts]).all(axis=1)
        if not (begins_empty | ends_empty).any():
            return np.zeros(len(self), int), self.lengths
        runs = _run_starts(np.isnan(self.values).all(axis=1))
        after_first = runs[np.searchsorted(runs, self.firsts, "right")]
        start_of_last = runs[np.searchsorted(runs, lasts, "right") - 1]
        starts = np.where(begins_empty, np.minimum(after_first, lasts), self.firsts)
        stops = np.where(ends_empty, start_of_last, lasts + 1)
        return starts - self.firsts, np.maximum(stops - starts, 0)

    def longest_gap(self) -> int:
        """As `gaps.longest_gap` gives it, over the observed spans of samples of one column."""
        skipped, lengths = self.observed()
        starts = self.firsts + skipped
        empty = np.isnan(self.values[:, 0])
        runs = _run_starts(empty)
        # Each sample covers the runs from the one of its first row to the one of its last.
        opened = np.searchsorted(runs, starts[lengths > 0], "right") - 1
        closed = np.searchsorted(runs, (starts + lengths)[lengths > 0])
        changes = np.bincount(opened, minlength=len(runs)) - np.bincount(
            closed, minlength=len(runs)
        )
        gaps = np.diff(runs)[(np.cumsum(changes)[:-1] > 0) & empty[runs[:-1]]]
        return int(gaps.max()) + 1 if gaps.size else 0


def _run_starts(mask: np.ndarray) -> np.ndarray:
    """Where each run of equal entries begins, and last the length."""
    return np.concatenate([[0], np.flatnonzero(mask[1:] != mask[:-1]) + 1, [len(mask)]])
