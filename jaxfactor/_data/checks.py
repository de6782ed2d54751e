"""Checking one sample, and cutting it down to the rows that are fitted."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxfactor._core.gaps import longest_gap
from jaxfactor._data.chronology import disorder
from jaxfactor._data.cuts import Cuts
from jaxfactor._data.findings import Action, ruling
from jaxfactor._data.labels import Labels
from jaxfactor._data.suspect import Context, scant_overlap, suspect_values
from jaxfactor._data.user_tables import BadInput, Rows, Table, date_text
from jaxfactor._estimators.admissible import fewest_rows
from jaxfactor._estimators.expected import Expected
from jaxfactor._estimators.screening import COLLINEAR, CONSTANT, FEWEST_CELLS, plainly_returns
from jaxfactor._likelihood.samples import Sample

_MANY_SERIES = 32


def checked(
    y: Table,
    x: Table | None,
    missing: str,
    n_free: int,
    initial: int,
    expected: Expected,
    action: Action,
    trim: bool = True,
) -> tuple[Sample, Labels]:
    """The sample keeps its `initial` rows and any gaps, but the labels leave those rows out."""
    if not y.values.size:
        raise BadInput("y has no observations")
    if x is not None:
        check_aligned(y, x)
    rows = rows_to_fit(y, x, missing, trim)
    given = values = y.values[rows]
    count, n_series = values.shape
    if missing == "skip" and not (seen := ~np.isnan(values)).all():
        _check_cells(y, rows, seen, initial)
        values = np.where(seen, values, np.nanmean(values, axis=0))
        count = seen.sum() // n_series
    least = initial + fewest_rows(n_free, n_series)
    if count < least:
        hint = " (a row is a date: is y transposed?)" if n_series > count else ""
        raise BadInput(
            f"too few observations: {count}, where {n_free} free parameters "
            f"need at least {least}{hint}"
        )
    lowest = values.min(axis=0)
    highest = values.max(axis=0)
    if (flat := highest - lowest <= CONSTANT * np.abs(highest)).any():
        j = int(flat.argmax())
        raise BadInput(f"{y.named(j)} is constant: every value is {lowest[j]:g}")
    if n_series > 1:
        if y.columns is not None and not (labels := pd.Index(y.columns)).is_unique:
            raise BadInput(f"y has duplicate columns named {labels[labels.duplicated()][0]!r}")
        _check_independent(y, values - values.mean(axis=0), "y")
    if x is not None:
        _check_independent(x, x.values[rows], "x")
    fitted = np.arange(len(y.values))[rows][initial:] if initial else rows
    plain = (
        n_series == 1 and given is values and plainly_returns(values[:, 0], lowest[0], highest[0])
    )  # for speed
    findings = [] if plain else suspect_values(y, rows, Context(expected))
    overlap = scant_overlap(y, rows, expected.fewest_shared)
    warning = ruling([*findings, overlap, disorder(y, rows)], action)
    labels = Labels(
        y.dates, y.columns, fitted, len(y.values), warning, None if x is None else x.columns
    )
    return Sample(given, None if x is None else x.values[rows]), labels


def _check_cells(y: Table, rows: Rows, seen: np.ndarray, initial: int) -> None:
    if (counts := seen.sum(axis=0)).min() < FEWEST_CELLS:
        j = int(counts.argmin())
        raise BadInput(
            f"{y.named(j)} has {counts[j]} observations, and needs at least {FEWEST_CELLS}"
            + "; leave it out" * (len(counts) > 1)
        )
    for i, j in np.argwhere(~seen[:initial]).tolist():
        raise BadInput(
            f"y has NaN at {y.row(np.arange(len(y.values))[rows][i])}, {y.column(j)}, but the "
            f"first {initial} rows start the lags and must be complete; begin the sample later"
        )


def gaps_of(tables: Iterable[Table | BadInput], missing: str) -> int:
    """The `longest_gap` of any sample, once the empty rows at its ends are cut off."""
    if missing != "skip":
        return 0
    if isinstance(tables, Cuts) and tables.values.shape[1] == 1:
        return tables.longest_gap()
    if isinstance(tables, Cuts) and not np.isnan(tables.values).any():
        return 0
    longest = 0
    for table in tables:
        if isinstance(table, Table) and (seen := ~np.isnan(table.values)).any():
            present = np.flatnonzero(seen.any(axis=1))
            longest = max(longest, longest_gap(seen[present[0] : present[-1] + 1]))
    return longest


def check_aligned(y: Table, x: Table) -> None:
    if not x.values.shape[1]:
        raise BadInput("x has no columns")
    if len(x.values) != len(y.values):
        raise BadInput(
            f"the regressors are misaligned: x has {len(x.values)} rows and y has {len(y.values)}"
        )
    if x.dates is not None and y.dates is not None and not x.dates.equals(y.dates):
        pairs = enumerate(zip(x.dates, y.dates, strict=True))
        for row, (own, other) in pairs:
            if own != other:
                raise BadInput(
                    f"the regressors are misaligned: at row {row} the index of x is "
                    f"{date_text(own)} and that of y is {date_text(other)}"
                )


def check_nonnegative(x: Table | None, rows: range | np.ndarray, columns: Sequence[int]) -> None:
    for j in columns:
        if x is not None and (negative := np.flatnonzero(x.values[rows, j] < 0)).size:
            i = int(rows[negative[0]])
            raise BadInput(
                f"{x.column(j)} of x is {x.values[i, j]:g} at {x.row(i)}, and could make the "
                "variance negative; square it, or use EGARCH"
            )


def rows_to_fit(y: Table, x: Table | None, missing: str, trim: bool = True) -> Rows:
    """Without `trim`, empty rows at either end are gaps like any other."""
    tables = {"y": y} if x is None else {"y": y, "x": x}
    if all(np.isfinite(table.values).all() for table in tables.values()):
        return slice(None)
    present = np.flatnonzero(~np.isnan(y.values).all(axis=1))
    if not trim and missing == "skip":
        present = np.arange(len(y.values))
    if not present.size:
        raise BadInput("y has no observations: every value is NaN")
    if missing == "drop":
        return np.flatnonzero(np.isfinite(np.hstack([t.values for t in tables.values()])).all(1))
    span = slice(int(present[0]), int(present[-1]) + 1)
    for name, table in tables.items():
        skipped = np.isnan(table.values[span]) & (name == "y" and missing == "skip")
        if len(faults := np.argwhere(~np.isfinite(table.values[span]) & ~skipped)):
            i = int(faults[0, 0]) + span.start
            j = int(faults[0, 1])
            value = "NaN" if np.isnan(table.values[i, j]) else table.values[i, j]
            plain = table.columns is None and table.values.shape[1] == 1
            column = "" if plain else f", {table.column(j)}"
            more = f" and {len(faults) - 1} more NaN or inf" if len(faults) > 1 else ""
            remedy = "missing='drop' removes such rows"
            if name == "y" and value == "NaN":
                remedy = f"missing='skip' fits the cells that were observed, and {remedy}"
            elif missing == "skip":
                remedy = f"missing='skip' allows only for a NaN in y, and {remedy}"
            raise BadInput(f"{name} has {value} at {table.row(i)}{column}{more}; {remedy}")
    return span


def _is_definite(cosines: np.ndarray) -> bool:
    """With room to spare, which a factorisation shows sooner than the eigenvalues do."""
    try:
        np.linalg.cholesky(cosines - 100 * COLLINEAR * np.eye(len(cosines)))
    except np.linalg.LinAlgError:
        return False
    return True


def _check_independent(table: Table, values: np.ndarray, name: str) -> None:
    largest = np.abs(values).max(axis=0)
    if not largest.all():
        raise BadInput(f"{table.column(int(largest.argmin()))} of {name} is all zero")
    unit = values / largest
    unit /= np.linalg.norm(unit, axis=0)
    cosines = unit.T @ unit
    if len(cosines) > _MANY_SERIES and _is_definite(cosines):
        return
    for i, j in np.argwhere(np.triu(np.abs(cosines) > 1 - COLLINEAR, 1)).tolist():
        word = "duplicates" if np.array_equal(values[:, i], values[:, j]) else "collinear"
        raise BadInput(f"{table.column(i)} and {table.column(j)} of {name} are {word}")
    if 2 < len(cosines) < len(values):  # with more columns than rows, some always are
        eigenvalues, vectors = np.linalg.eigh(cosines)
        if eigenvalues[0] < COLLINEAR:
            involved = map(table.column, np.flatnonzero(np.abs(vectors[:, 0]) > 1e-5).tolist())
            raise BadInput(f"{name} has collinear columns: {', '.join(involved)}")
