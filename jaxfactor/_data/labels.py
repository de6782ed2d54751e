"""Where a sample came from, so that its results can be given the user's dates and names."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._data.cuts import MadeOnDemand
from jaxfactor._data.user_tables import BadInput, Table


class Labels(NamedTuple):
    dates: pd.Index | None  # of every row given
    columns: Sequence[Hashable] | None
    rows: slice | np.ndarray  # those fitted
    n_given: int
    warning: str | None  # what is suspect in the data, and was kept or skipped
    regressors: Sequence[Hashable] | None = None  # their names

    @classmethod
    def refused(cls, table: Table | BadInput) -> "Labels":
        """The labels of a sample of which no row is fitted."""
        if not isinstance(table, Table):
            return cls(dates=None, columns=None, rows=slice(0), n_given=0, warning=None)
        return cls(
            dates=table.dates,
            columns=table.columns,
            rows=slice(0),
            n_given=len(table.values),
            warning=None,
        )

    @property
    def positions(self) -> range | np.ndarray:
        """The positions of the fitted rows among those given."""
        return range(self.n_given)[self.rows] if isinstance(self.rows, slice) else self.rows

    @property
    def fitted_dates(self) -> pd.Index | None:
        return None if self.dates is None else self.dates[self.rows]


@dataclasses.dataclass(frozen=True, eq=False)
class ManyLabels(MadeOnDemand[Labels]):
    """The labels of many samples, most of which differ only in their rows.

    Sample i has `lengths[i]` of the `shared` rows from `firsts[i]` on, unless it is among the
    `others`. With `names`, each sample is one column, named `names[i]`.
    """

    shared: Labels
    names: pd.Index | None
    firsts: np.ndarray
    lengths: np.ndarray
    others: dict[int, Labels]

    def __len__(self) -> int:
        return len(self.firsts)

    def _item(self, position: int) -> Labels:
        if position in self.others:
            return self.others[position]
        first = self.firsts.item(position)
        rows = self.shared.positions[first : first + self.lengths.item(position)]
        labels = self.shared._replace(
            rows=slice(rows.start, rows.stop) if isinstance(rows, range) else rows
        )
        if self.names is None:
            return labels
        return labels._replace(columns=list(self.names[position : position + 1]))


def most_rows_given(labels: Sequence[Labels]) -> int:
    if isinstance(labels, ManyLabels):
        shared = [labels.shared] if len(labels.others) < len(labels) else []
        labels = [*shared, *labels.others.values()]
    return max(sample.n_given for sample in labels)
