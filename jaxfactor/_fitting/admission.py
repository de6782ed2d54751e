"""Checking the samples of a batch. A kernel passes most, and only the rest are looked at singly."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxfactor._batches import chunks
from jaxfactor._data.batches import Tables
from jaxfactor._data.checks import Labels
from jaxfactor._data.chronology import in_order
from jaxfactor._data.cuts import Cuts, MadeOnDemand
from jaxfactor._data.tables import BadInput, Table
from jaxfactor._estimators import screening
from jaxfactor._estimators.admissible import fewest_rows
from jaxfactor._fitting.arguments import FitArguments
from jaxfactor._likelihood.samples import Sample
from jaxfactor._likelihood.stack import Stack
from jaxfactor._search.starting import SHORTEST

Regressors = Sequence[Table | BadInput | None]

_WORTH_A_KERNEL = 32  # samples. The verdicts are the same without one.
_SCREENED_AT_ONCE = 2**20  # numbers


@dataclasses.dataclass(frozen=True, eq=False)
class ManyLabels(MadeOnDemand[Labels]):
    """Sample i has `lengths[i]` of the `shared` rows from `firsts[i]` on, or is among the `others`.

    With `names`, each is one column with its own.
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


class Admitted(NamedTuple):
    """A sample that was refused is None, and has its status among the `faults`."""

    samples: Sequence[Sample | None]
    labels: ManyLabels
    faults: dict[int, str]


def usual_width(tables: Regressors) -> int:
    if isinstance(tables, Cuts):
        return tables.values.shape[1]
    if tables[0] is None:
        return 0
    widths = Counter(table.values.shape[1] for table in tables if isinstance(table, Table))
    return widths.most_common(1)[0][0] if widths else 0


def distinct(tables: Regressors) -> list[Table]:
    """Those that could be read, or just one where all have the same form."""
    if isinstance(tables, Cuts) or tables[0] is None:
        return [] if tables[0] is None else [cast(Table, tables[0])]
    return [table for table in tables if isinstance(table, Table)]


def _of_width(table: Table | BadInput, width: int, name: str) -> Table:
    if isinstance(table, BadInput):
        raise table
    if table.values.shape[1] != width:
        raise BadInput(f"{name} has {table.values.shape[1]} columns, but most samples have {width}")
    return table


def _has_sound_labels(y: Cuts | Table, x: Cuts | Table | None) -> bool:
    aligned = x is None or x.dates is None or y.dates is None or x.dates.equals(y.dates)
    columns: Sequence[Hashable] = y.columns or ()
    return aligned and len(set(columns)) == len(columns) and in_order(y.dates)


def _passed(arguments: FitArguments, stack: Stack) -> np.ndarray:
    """Which samples `FitArguments.checked` would give back as they are, with no warning."""
    n_series = stack.y.shape[1]
    passed = stack.lengths >= max(SHORTEST, fewest_rows(arguments.n_free, n_series))
    rows = np.flatnonzero(passed)
    kernel = None
    if len(rows) >= _WORTH_A_KERNEL:
        regressors = None if stack.x is None else stack.x.shape[1]
        kernel = screening.kernel(arguments.rules, n_series, regressors)
    if kernel is None:
        return np.zeros(len(stack), bool)

    def screen(part: np.ndarray) -> None:
        screened = kernel(data=stack.some(part).windows())
        passed[part] = screened.admissible & (screened.plain | (arguments.expected == "anything"))

    count = -(-int(stack.lengths.sum()) * n_series // _SCREENED_AT_ONCE)
    chunks.on_every_core(screen, np.array_split(rows, min(count, len(rows) // 8)))
    return passed


def _stacked(y: Cuts, x: Cuts | None, skipped: np.ndarray, lengths: np.ndarray) -> Stack:
    if x is None:
        return Stack(y.values, None, y.firsts + skipped, lengths)
    return Stack(y.values, x.values, y.firsts + skipped, lengths, x.firsts + skipped)


def _passed_in_a_list(arguments: FitArguments, ys: Tables, xs: Regressors) -> np.ndarray:
    """The same for tables that lie apart, which are copied side by side a part at a time."""
    widths = arguments.likelihood.n_series, usual_width(xs)

    def is_regular(y: Table | BadInput, x: Table | BadInput | None) -> bool:
        if not isinstance(y, Table) or isinstance(x, BadInput) or y.values.shape[1] != widths[0]:
            return False
        fits = x is None or x.values.shape == (len(y.values), widths[1])
        return fits and _has_sound_labels(y, x)

    passed = np.zeros(len(ys), bool)
    rows = [i for i, pair in enumerate(zip(ys, xs, strict=True)) if is_regular(*pair)]
    samples = [Sample(cast(Table, ys[i]).values, xs[i] and cast(Table, xs[i]).values) for i in rows]  # type: ignore[arg-type]
    count = -(-sum(sample.y.size for sample in samples) // (16 * _SCREENED_AT_ONCE))
    for part in np.array_split(np.arange(len(rows)), min(count, len(rows))) if count else ():
        stack = Stack.joining([samples[i] for i in part])
        passed[[rows[i] for i in part]] = _passed(arguments, stack)
    return passed


def admitted(
    arguments: FitArguments, ys: Tables, xs: Regressors, missing: str, trim: bool
) -> Admitted:
    """Without `trim`, empty rows at either end are gaps like any other."""
    count = len(ys)
    x = xs if isinstance(xs, Cuts) else None
    # Lags that start the sample, and gaps, are added to the regressors one sample at a time.
    is_plain = not (arguments.rules.initial or arguments.rules.gaps)
    skipped = np.zeros(count, int)
    passed = np.zeros(count, bool)
    shared = Labels(None, None, slice(None), 0, None)
    stack = None
    if is_plain and isinstance(ys, Cuts) and (x is not None or xs[0] is None):
        skipped, lengths = ys.observed()
        stack = _stacked(ys, x, skipped, lengths.copy())
        n_given = int(ys.lengths.max())
        x_names = None if x is None else x.columns
        shared = Labels(ys.dates, ys.columns, slice(None), n_given, None, x_names)
        aligned = x is None or (x.values.size and np.array_equal(x.lengths, ys.lengths))
        if aligned and _has_sound_labels(ys, x):
            passed = _passed(arguments, stack)
    elif is_plain:
        passed = _passed_in_a_list(arguments, ys, xs)

    x_width = usual_width(xs)
    samples: dict[int, Sample | None] = {}
    others = {}
    faults = {}
    for i in np.flatnonzero(~passed).tolist() if stack is not None else range(count):
        table = ys[i]
        regressors = xs[i]
        try:
            table = _of_width(table, arguments.likelihood.n_series, "y")
            regressors = None if regressors is None else _of_width(regressors, x_width, "x")
            if passed[i]:
                samples[i], others[i] = _as_it_is(table, regressors)
            else:
                samples[i], others[i] = arguments.checked(table, regressors, missing, trim)
        except BadInput as fault:
            samples[i] = None
            others[i] = Labels.refused(table)
            faults[i] = f"bad input: {fault}"

    names = ys.names if isinstance(ys, Cuts) else None
    labels = ManyLabels(shared, names, skipped, skipped if stack is None else stack.lengths, others)
    return Admitted(_merged(stack, samples), labels, faults)


def _as_it_is(y: Table, x: Table | None) -> tuple[Sample, Labels]:
    labels = Labels(y.dates, y.columns, slice(None), len(y.values), None, x and x.columns)
    return Sample(y.values, None if x is None else x.values), labels


def _merged(stack: Stack | None, checked: dict[int, Sample | None]) -> Sequence[Sample | None]:
    """The stack still serves, unless rows were dropped from within some sample."""
    if stack is None:
        return list(checked.values())
    stack.lengths[[i for i, sample in checked.items() if sample is None]] = 0
    if all(sample is None or len(sample.y) == stack.lengths[i] for i, sample in checked.items()):
        return stack
    return [checked.get(i, sample) for i, sample in enumerate(stack)]
