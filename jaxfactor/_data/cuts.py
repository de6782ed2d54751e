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
        if isinstance(positions, int):
            return self._item(positions)
        return [self._item(position) for position in positions]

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
        """The samples of a (B, T, N) array, which is not copied if it is in row order."""
        count, length, width = values.shape
        rows = values.reshape(count * length, width)
        return cls(values=rows, firsts=length * np.arange(count), lengths=np.full(count, length))

    @classmethod
    def repeating(cls, table: Table, count: int) -> "Cuts":
        """The same table `count` times."""
        values = np.ascontiguousarray(table.values)
        return cls(
            values=values,
            firsts=np.zeros(count, int),
            lengths=np.full(count, len(values)),
            dates=table.dates,
            columns=table.columns,
        )

    def __len__(self) -> int:
        return len(self.firsts)

    def _item(self, position: int) -> Table:
        first = self.firsts.item(position)
        columns = self.columns if self.names is None else list(self.names[position : position + 1])
        stop = first + self.lengths.item(position)
        return Table(self.values[first:stop], self.dates, columns)

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's count of leading empty rows, and its length without empty ends."""
        lasts = self.firsts + self.lengths - 1
        begins_empty = np.isnan(self.values[self.firsts]).all(axis=1)
        ends_empty = np.isnan(self.values[lasts]).all(axis=1)
        if not (begins_empty | ends_empty).any():
            return np.zeros(len(self), int), self.lengths
        run_starts = _run_starts(np.isnan(self.values).all(axis=1))
        end_of_first_run = run_starts[np.searchsorted(run_starts, self.firsts, "right")]
        start_of_last_run = run_starts[np.searchsorted(run_starts, lasts, "right") - 1]
        starts = np.where(begins_empty, np.minimum(end_of_first_run, lasts), self.firsts)
        stops = np.where(ends_empty, start_of_last_run, lasts + 1)
        return starts - self.firsts, np.maximum(stops - starts, 0)

    def longest_gap(self) -> int:
        """The largest `gaps.longest_gap` of samples of one column, without their empty ends."""
        n_leading, lengths = self.observed()
        starts = self.firsts + n_leading
        stops = starts + lengths
        is_empty = np.isnan(self.values[:, 0])
        run_starts = _run_starts(is_empty)
        # Each sample covers the runs from that of its first row to that of its last.
        first_runs = np.searchsorted(run_starts, starts[lengths > 0], "right") - 1
        stop_runs = np.searchsorted(run_starts, stops[lengths > 0])
        n_entering = np.bincount(first_runs, minlength=len(run_starts))
        n_leaving = np.bincount(stop_runs, minlength=len(run_starts))
        is_covered = np.cumsum(n_entering - n_leaving)[:-1] > 0
        gaps = np.diff(run_starts)[is_covered & is_empty[run_starts[:-1]]]
        return int(gaps.max()) + 1 if gaps.size else 0


def _run_starts(mask: np.ndarray) -> np.ndarray:
    """Where each run of equal entries begins, followed by the length of the mask."""
    return np.concatenate([[0], np.flatnonzero(mask[1:] != mask[:-1]) + 1, [len(mask)]])
