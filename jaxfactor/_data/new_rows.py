"""Checking the observations that follow a sample, against that sample."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfactor._core.mixins import VarianceRecursion
from jaxfactor._core.specification import AbstractModel
from jaxfactor._data import other_units
from jaxfactor._data.batches import Tables
from jaxfactor._data.checks import check_aligned, check_nonnegative, rows_to_fit
from jaxfactor._data.chronology import Calendar, Sequel, disorder, with_every_period
from jaxfactor._data.findings import Action, Finding, joined, ruling
from jaxfactor._data.labels import Labels
from jaxfactor._data.out_of_sample import check_follows, lined_up
from jaxfactor._data.skipping import Regressors, Skipped, allowing_gaps, skipped
from jaxfactor._data.suspect import Context, plainly_continued, suspect_values
from jaxfactor._data.user_tables import BadInput, Table
from jaxfactor._estimators.expected import Expected
from jaxfactor._likelihood.samples import Sample

HISTORY = 250  # earlier rows against which new observations are judged

_SCREENED_SERIES = 256  # at once


class History(NamedTuple):
    """A sample so far. Its last rows let a run or a jump be seen even a date at a time."""

    labels: Labels  # of the latest rows
    rows: np.ndarray
    calendar: Calendar | None


class NewRows(NamedTuple):
    """A sample that was refused is None, and has its reason among the `faults`."""

    samples: list[Sample | None]
    histories: list[History]
    faults: dict[int, str]


def histories_of(labels: Sequence[Labels], ys: Sequence[np.ndarray]) -> list[History]:
    """Of samples that were fitted."""
    calendars: dict[int, Calendar | None] = {}  # samples mostly share their dates
    histories = []
    for of_one, y in zip(labels, ys, strict=True):
        if id(of_one.dates) not in calendars:
            calendars[id(of_one.dates)] = Calendar.of(of_one.dates)
        histories.append(History(of_one, y[-HISTORY:], calendars[id(of_one.dates)]))
    return histories


def new_rows(
    model: AbstractModel,
    ys: Tables,
    xs: Regressors,
    histories: Sequence[History],
    widths: tuple[int, int],
    missing: str,
    action: Action,
) -> NewRows:
    """`widths` are the numbers of series and of regressors that were fitted."""
    expected = Expected.of(model, widths[0])
    tables: Tables = [
        _in_fitted_order(y, widths[0], history) for y, history in zip(ys, histories, strict=True)
    ]
    notes: dict[int, str] = {}
    if action == "skip":
        tables, missing, notes = _skipped(expected, tables, xs, histories, missing)

    samples: dict[int, Sample] = {}
    labels: dict[int, Labels] = {}
    faults = {}
    for i, (y, x) in enumerate(zip(tables, xs, strict=True)):
        try:
            samples[i], labels[i] = _observations(model, y, x, widths[1], missing, histories[i])
        except BadInput as fault:
            faults[i] = joined(str(fault), notes.get(i)) or ""

    taken = {i: tables[i] for i in samples}
    findings = _findings(expected, taken, labels, histories, missing)  # type: ignore[arg-type]
    for i in taken:
        try:
            note = joined(notes.get(i), ruling(findings[i], action))
            labels[i] = labels[i]._replace(warning=note)
        except BadInput as fault:
            faults[i] = str(fault)
            del samples[i]

    after = []
    for i, history in enumerate(histories):
        if i in samples:
            rows = np.concatenate([history.rows, samples[i].y[-HISTORY:]])[-HISTORY:]
            after.append(History(labels[i], rows, history.calendar))
        else:
            after.append(history._replace(labels=Labels.refused(tables[i])))
    return NewRows([samples.get(i) for i in range(len(ys))], after, dict(sorted(faults.items())))


def _in_fitted_order(y: Table | BadInput, width: int, history: History) -> Table | BadInput:
    if isinstance(y, BadInput):
        return y
    if not y.values.size:
        return BadInput("y has no observations")
    try:
        return lined_up(y, "y", width, history.labels.columns)
    except BadInput as fault:
        return fault


def _context(expected: Expected, history: History) -> Context | None:
    """A sample that was never fitted has nothing to be judged by, and gives NaN anyway."""
    return Context(expected, history.rows, history.calendar) if len(history.rows) else None


def _skipped(
    expected: Expected, ys: Tables, xs: Regressors, histories: Sequence[History], missing: str
) -> Skipped:
    """Periods that are left out become gaps too, unless they would need regressors."""
    filled = list(ys)
    for i, (y, x, history) in enumerate(zip(ys, xs, histories, strict=True)):
        if isinstance(y, Table) and x is None and history.calendar and history.calendar.months:
            filled[i] = with_every_period(y, history.labels, history.calendar.months)
    if any(new is not old for new, old in zip(filled, ys, strict=True)):
        filled[:], missing, _ = allowing_gaps(Skipped(filled, missing, {}), ys, xs)
    return skipped(filled, xs, missing, [_context(expected, history) for history in histories])


def _observations(
    model: AbstractModel,
    y: Table | BadInput,
    x: Table | BadInput | None,
    n_regressors: int,
    missing: str,
    history: History,
) -> tuple[Sample, Labels]:
    if isinstance(y, BadInput):
        raise y
    if isinstance(x, BadInput):
        raise x
    before = history.labels
    if x is not None:
        x = lined_up(x, "x", n_regressors, before.regressors)
        check_aligned(y, x)
    rows = rows_to_fit(y, x, missing, trim=False)
    labels = Labels(y.dates, y.columns, rows, len(y.values), None, before.regressors)
    if not len(labels.positions):
        raise BadInput("y has no row without a missing value")
    check_follows(y, labels.positions[0], "y", before)
    check_nonnegative(x, labels.positions, VarianceRecursion.of(model).nonnegative_regressors())
    return Sample(y.values[rows], None if x is None else x.values[rows]), labels


def _findings(
    expected: Expected,
    ys: dict[int, Table],
    labels: dict[int, Labels],
    histories: Sequence[History],
    missing: str,
) -> dict[int, list[Finding | None]]:
    findings: dict[int, list[Finding | None]] = {i: [] for i in ys}
    ratios = []
    for block, known, series in _blocks(ys, labels, histories):
        with np.errstate(all="ignore"):
            passed = plainly_continued(series, known).all(axis=1)
            if expected.is_continuous and series.shape[-1] - known < other_units.FEWEST_SMALL:
                ratios.append(other_units.over_the_usual(series, known).ravel())
        for i in np.array(block)[~passed].tolist():
            context = Context(expected, histories[i].rows, histories[i].calendar)
            findings[i] += suspect_values(ys[i], labels[i].rows, context)
    n_series = sum(y.values.shape[1] for y in ys.values())
    of_all = other_units.across_series(np.concatenate(ratios), n_series) if ratios else None

    of_dates: dict[tuple[int, ...], list[Finding | None]] = {}  # samples mostly share their dates
    for i, y in ys.items():
        before = histories[i].labels
        positions = labels[i].positions
        key = id(y.dates), id(before.dates), positions[0], len(positions), *before.positions[-1:]
        if key not in of_dates:
            of_dates[key] = _of_dates(y, labels[i], histories[i], missing)
        findings[i] = [*(findings[i] or [of_all]), *of_dates[key]]
    return findings


def _blocks(
    ys: dict[int, Table], labels: dict[int, Labels], histories: Sequence[History]
) -> Iterator[tuple[list[int], int, np.ndarray]]:
    """Samples of one shape, how many rows they had, and those with the new ones as (B, N, T)."""
    by_shape = defaultdict(list)
    for i, y in ys.items():
        if len(histories[i].rows):
            by_shape[len(histories[i].rows), len(labels[i].positions), y.values.shape[1]].append(i)
    for (known, _, n_series), alike in by_shape.items():
        step = max(1, _SCREENED_SERIES // n_series)
        for first in range(0, len(alike), step):
            block = alike[first : first + step]
            whole = [np.vstack([histories[i].rows, ys[i].values[labels[i].rows]]).T for i in block]
            yield block, known, np.array(whole)


def _of_dates(y: Table, labels: Labels, history: History, missing: str) -> list[Finding | None]:
    out_of_order = disorder(y, labels.rows)
    if out_of_order is not None or y.dates is None:
        return [out_of_order]
    # Whoever drops rows has asked for time to stand still over them.
    rows = slice(None) if missing == "drop" else labels.rows
    sequel = Sequel.of(history.labels, y.dates[rows])
    if sequel is None:
        return []
    first = labels.positions[0] if missing == "drop" else 0
    months = history.calendar.months if history.calendar else 0
    return [sequel.overlap(first) or sequel.omission(months)]
