"""Checking the samples of a batch. A kernel passes most, and only the rest are looked at singly."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxfactor._batches import chunks
from jaxfactor._core.date_index import in_order
from jaxfactor._data.batches import Tables
from jaxfactor._data.cuts import Cuts
from jaxfactor._data.labels import Labels, ManyLabels
from jaxfactor._data.skipping import Regressors
from jaxfactor._data.user_tables import BadInput, Table
from jaxfactor._estimators import screening
from jaxfactor._estimators.admissible import fewest_rows
from jaxfactor._fitting.arguments import FitArguments
from jaxfactor._likelihood.declaring import sample_width
from jaxfactor._likelihood.functions import as_sample
from jaxfactor._likelihood.samples import Sample
from jaxfactor._likelihood.stack import Stack
from jaxfactor._search.starting import SHORTEST

_WORTH_A_KERNEL = 32  # samples. The verdicts are the same without one.
_NUMBERS_AT_ONCE = 2**20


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


def _passed(arguments: FitArguments, given: Stack) -> np.ndarray:
    """In which samples `FitArguments.checked` would find no fault, and nothing suspect."""
    n_series = given.y.shape[1]
    passed = np.zeros(len(given), bool)
    rows = np.flatnonzero(given.lengths >= SHORTEST)
    if len(rows) < _WORTH_A_KERNEL:
        return passed
    regressors = None if given.x is None else given.x.shape[1]
    kernel = screening.kernel(arguments.rules, n_series, regressors)
    if kernel is None:
        return passed
    fewest_cells = n_series * (arguments.rules.initial + fewest_rows(arguments.n_free, n_series))

    def screen(part: np.ndarray) -> None:
        admissible, plain, cells = kernel(data=given.some(part).windows())
        unsuspected = plain | (not arguments.expected.is_continuous)
        if arguments.expected.fewest_shared:
            unsuspected &= cells == n_series * given.lengths[part]
        passed[part] = admissible & unsuspected & (cells >= fewest_cells)

    chunks.on_every_core(screen, _parts(rows, n_series * given.lengths.max()))
    return passed


def _parts(rows: np.ndarray, numbers_each: int) -> list[np.ndarray]:
    size = max(_NUMBERS_AT_ONCE // numbers_each, 8)
    return np.split(rows, range(size, len(rows), size))


def _singly(
    arguments: FitArguments, ys: Tables, xs: Regressors, rows: np.ndarray, missing: str, trim: bool
) -> tuple[dict[int, Sample], dict[int, Labels], dict[int, str]]:
    """The samples that are taken, the labels of all, and the faults of the others."""
    x_width = usual_width(xs)
    samples = {}
    labels = {}
    faults = {}
    for i in rows.tolist():
        regressors = xs[i]
        try:
            y = _of_width(ys[i], arguments.likelihood.n_series, "y")
            x = None if regressors is None else _of_width(regressors, x_width, "x")
            samples[i], labels[i] = arguments.checked(y, x, missing, trim)
        except BadInput as fault:
            labels[i] = Labels.refused(ys[i])
            faults[i] = f"bad input: {fault}"
    return samples, labels, faults


def _of_cuts(
    arguments: FitArguments, ys: Cuts, xs: Cuts | None, missing: str, trim: bool
) -> Admitted:
    skipped, lengths = ys.observed() if trim else (np.zeros(len(ys), int), ys.lengths)
    given = Stack(ys.values, None, ys.firsts + skipped, lengths)
    if xs is not None:
        given = dataclasses.replace(given, x=xs.values, x_firsts=xs.firsts + skipped)
    aligned = xs is None or (xs.values.size and np.array_equal(xs.lengths, ys.lengths))
    passed = np.zeros(len(ys), bool)
    if aligned and _has_sound_labels(ys, xs):
        passed = _passed(arguments, given)
    regressors = [None] * len(ys) if xs is None else xs
    doubtful = np.flatnonzero(~passed)
    checked, others, faults = _singly(arguments, ys, regressors, doubtful, missing, trim)

    initial = arguments.rules.initial
    fitted = np.where(passed, lengths - initial, 0)
    fitted[list(checked)] = [len(sample.y) for sample in checked.values()]
    samples: Sequence[Sample | None] = dataclasses.replace(given, lengths=fitted)
    # The user's rows serve as they lie, unless the likelihood needs more, or some were dropped.
    if arguments.rules.gaps or ((fitted > 0) & (fitted != lengths)).any():
        samples = _rebuilt(arguments, given, passed, checked, fitted)
    x_names = None if xs is None else xs.columns
    shared = Labels(ys.dates, ys.columns, slice(None), int(ys.lengths.max()), None, x_names)
    labels = ManyLabels(shared, ys.names, skipped + initial, fitted, others)
    return Admitted(samples, labels, faults)


def _rebuilt(
    arguments: FitArguments,
    given: Stack,
    passed: np.ndarray,
    checked: dict[int, Sample],
    lengths: np.ndarray,
) -> Stack:
    """In the form that the likelihood takes. Samples of one length get there together."""
    likelihood = arguments.likelihood
    firsts = np.cumsum(lengths) - lengths
    regressors = None if given.x is None else given.x.shape[1]
    width = sample_width(arguments.specification, likelihood.n_series, regressors, likelihood.gaps)
    y = np.empty((lengths.sum(), likelihood.n_series))
    x = None if width is None else np.empty((len(y), width))

    def place(rows: np.ndarray, sample: Sample) -> None:
        y[rows] = sample.y
        if x is not None:
            x[rows] = sample.x

    for i, sample in checked.items():
        place(firsts[i] + np.arange(lengths[i]), sample)
    for length in np.unique(given.lengths[passed]).tolist():
        alike = np.flatnonzero(passed & (given.lengths == length))
        for part in _parts(alike, length * likelihood.n_series):
            ys, xs = given.some(part).side_by_side()
            sample = as_sample(likelihood, arguments.rules.initial, ys, xs)
            place(firsts[part][:, None] + np.arange(sample.y.shape[1]), sample)
    return Stack(y, x, firsts, lengths)


def _of_list(
    arguments: FitArguments, ys: Tables, xs: Regressors, missing: str, trim: bool
) -> Admitted:
    """Tables that lie apart are copied side by side, a part at a time, only to be screened."""
    n_series = arguments.likelihood.n_series
    x_width = usual_width(xs)
    regular: dict[int, tuple[Sample, Labels]] = {}
    is_plain = not (arguments.rules.initial or arguments.rules.gaps)
    for i, (y, x) in enumerate(zip(ys, xs, strict=True) if is_plain else ()):
        if isinstance(y, BadInput) or isinstance(x, BadInput) or y.values.shape[1] != n_series:
            continue
        aligned = x is None or x.values.shape == (len(y.values), x_width)
        if aligned and _has_sound_labels(y, x):
            x_values, _, x_names = x or (None, None, None)
            labels = Labels(y.dates, y.columns, slice(None), len(y.values), None, x_names)
            regular[i] = Sample(y.values, x_values), labels

    passed = np.zeros(len(ys), bool)
    longest = max((len(sample.y) for sample, _ in regular.values()), default=0)
    if longest and len(regular) >= _WORTH_A_KERNEL:
        # Larger parts than a thread takes, so that each is worth a kernel.
        for part in _parts(np.array(list(regular)), max(1, longest * n_series // 16)):
            passed[part] = _passed(arguments, Stack.joining([regular[i][0] for i in part]))
    checked, others, faults = _singly(arguments, ys, xs, np.flatnonzero(~passed), missing, trim)
    for i in np.flatnonzero(passed).tolist():
        checked[i], others[i] = regular[i]
    samples = [checked.get(i) for i in range(len(ys))]
    none = np.zeros(len(ys), int)
    return Admitted(samples, ManyLabels(others[0], None, none, none, others), faults)


def admitted(
    arguments: FitArguments, ys: Tables, xs: Regressors, missing: str, trim: bool
) -> Admitted:
    """Without `trim`, empty rows at either end are gaps like any other."""
    if isinstance(ys, Cuts) and isinstance(xs, Cuts):
        return _of_cuts(arguments, ys, xs, missing, trim)
    if isinstance(ys, Cuts) and xs[0] is None:
        return _of_cuts(arguments, ys, None, missing, trim)
    return _of_list(arguments, ys, xs, missing, trim)
