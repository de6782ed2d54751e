"""Checking one sample, and cutting it down to the rows that are fitted."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxfactor._core.gaps import longest_gap
from jaxfactor._core.sample import Sample
from jaxfactor._data.chronology import disorder
from jaxfactor._data.cuts import Cuts
from jaxfactor._data.expected import Expected
from jaxfactor._data.findings import Action, ruling
from jaxfactor._data.labels import Labels
from jaxfactor._data.screening import (
    COLLINEAR,
    CONSTANT,
    FEWEST_CELLS,
    fewest_rows,
    plainly_returns,
)
from jaxfactor._data.suspect import Context, scant_overlap, suspect_values
from jaxfactor._data.user_tables import BadInput, Rows, Table, date_text

_MANY_SERIES = 32  # above which `_is_definite` is tried before any search for collinear columns


def check_missing(missing: str) -> None:
    if missing not in ("raise", "drop", "skip"):
        raise ValueError(f"missing must be 'raise', 'drop' or 'skip', got {missing!r}")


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
    """The rows to fit and their labels. It raises `BadInput` if the sample cannot be fitted.

    The first `initial` rows start the lags. They stay in the sample, as do any gaps, but the labels
    do not count them among the fitted rows.
    """
    if not y.values.size:
        raise BadInput("y has no observations")
    if x is not None:
        check_aligned(y, x)
    rows = rows_to_fit(y, x, missing, trim)
    values = y.values[rows]
    n_obs, n_series = values.shape

    filled = values
    has_gaps = missing == "skip" and np.isnan(values).any()
    if has_gaps:
        seen = ~np.isnan(values)
        _check_gaps(y, rows, seen, initial)
        filled = np.where(seen, values, np.nanmean(values, axis=0))
        n_obs = seen.sum() // n_series

    fewest = initial + fewest_rows(n_free, n_series)
    if n_obs < fewest:
        hint = " (a row is a date: is y transposed?)" if n_series > n_obs else ""
        raise BadInput(
            f"too few observations: {n_obs}, where {n_free} free parameters "
            f"need at least {fewest}{hint}"
        )
    lowest = filled.min(axis=0)
    highest = filled.max(axis=0)
    is_constant = highest - lowest <= CONSTANT * np.abs(highest)
    if is_constant.any():
        j = int(is_constant.argmax())
        raise BadInput(f"{y.named(j)} is constant: every value is {lowest[j]:g}")
    if n_series > 1:
        _check_unique_columns(y)
        _check_independent(y, filled - filled.mean(axis=0), "y")
    if x is not None:
        _check_independent(x, x.values[rows], "x")

    # A quick screen spares most single series the slower search for suspect values.
    if n_series == 1 and not has_gaps and plainly_returns(values[:, 0], lowest[0], highest[0]):
        findings = []
    else:
        findings = suspect_values(y, rows, Context(expected))
    overlap = scant_overlap(y, rows, expected.fewest_shared)
    warning = ruling([*findings, overlap, disorder(y, rows)], action)
    labels = Labels(
        dates=y.dates,
        columns=y.columns,
        rows=np.arange(len(y.values))[rows][initial:] if initial else rows,
        n_given=len(y.values),
        warning=warning,
        regressors=None if x is None else x.columns,
    )
    return Sample(values, None if x is None else x.values[rows]), labels


def _check_unique_columns(y: Table) -> None:
    if y.columns is None:
        return
    names = pd.Index(y.columns)
    if not names.is_unique:
        raise BadInput(f"y has duplicate columns named {names[names.duplicated()][0]!r}")


def _check_gaps(y: Table, rows: Rows, seen: np.ndarray, initial: int) -> None:
    """Each series needs enough observations, and the `initial` rows must have no gap."""
    counts = seen.sum(axis=0)
    if counts.min() < FEWEST_CELLS:
        j = int(counts.argmin())
        remedy = "; leave it out" if len(counts) > 1 else ""
        raise BadInput(
            f"{y.named(j)} has {counts[j]} observations, and needs at least {FEWEST_CELLS}{remedy}"
        )
    early_gaps = np.argwhere(~seen[:initial])
    if len(early_gaps):
        i, j = early_gaps[0].tolist()
        position = np.arange(len(y.values))[rows][i]
        raise BadInput(
            f"y has NaN at {y.row(position)}, {y.column(j)}, but the "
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
        if not isinstance(table, Table):
            continue
        seen = ~np.isnan(table.values)
        if seen.any():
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
        for row, (x_date, y_date) in pairs:
            if x_date != y_date:
                raise BadInput(
                    f"the regressors are misaligned: at row {row} the index of x is "
                    f"{date_text(x_date)} and that of y is {date_text(y_date)}"
                )


def check_nonnegative(x: Table | None, rows: range | np.ndarray, columns: Sequence[int]) -> None:
    if x is None:
        return
    for j in columns:
        negative = np.flatnonzero(x.values[rows, j] < 0)
        if negative.size:
            i = int(rows[negative[0]])
            raise BadInput(
                f"{x.column(j)} of x is {x.values[i, j]:g} at {x.row(i)}, and could make the "
                "variance negative; square it, or use EGARCH"
            )


def rows_to_fit(y: Table, x: Table | None, missing: str, trim: bool = True) -> Rows:
    """The rows that `missing` keeps. It raises `BadInput` at a NaN or inf that is not allowed.

    Empty rows at either end are cut off. With missing="skip" and no `trim`, they stay as gaps.
    """
    tables = {"y": y} if x is None else {"y": y, "x": x}
    if all(np.isfinite(table.values).all() for table in tables.values()):
        return slice(None)
    if missing == "skip" and not trim:
        present = np.arange(len(y.values))
    else:
        present = np.flatnonzero(~np.isnan(y.values).all(axis=1))
    if not present.size:
        raise BadInput("y has no observations: every value is NaN")
    if missing == "drop":
        all_columns = np.hstack([table.values for table in tables.values()])
        return np.flatnonzero(np.isfinite(all_columns).all(axis=1))
    span = slice(int(present[0]), int(present[-1]) + 1)
    for name, table in tables.items():
        _check_finite(table, name, span, missing)
    return span


def _check_finite(table: Table, name: str, span: slice, missing: str) -> None:
    values = table.values[span]
    allows_nan = name == "y" and missing == "skip"
    faults = np.argwhere(np.isinf(values) if allows_nan else ~np.isfinite(values))
    if not len(faults):
        return
    i, j = faults[0].tolist()
    is_nan = np.isnan(values[i, j])
    value = "NaN" if is_nan else values[i, j]
    place = table.row(span.start + i)
    if not table.is_one_unnamed_column:
        place += f", {table.column(j)}"
    more = f" and {len(faults) - 1} more NaN or inf" if len(faults) > 1 else ""
    remedy = "missing='drop' removes such rows"
    if name == "y" and is_nan:
        remedy = f"missing='skip' fits the cells that were observed, and {remedy}"
    elif missing == "skip":
        remedy = f"missing='skip' allows only for a NaN in y, and {remedy}"
    raise BadInput(f"{name} has {value} at {place}{more}; {remedy}")


def _is_definite(cosines: np.ndarray) -> bool:
    """Whether all eigenvalues are well above `COLLINEAR`. A factorisation is the quicker test."""
    try:
        np.linalg.cholesky(cosines - 100 * COLLINEAR * np.eye(len(cosines)))
    except np.linalg.LinAlgError:
        return False
    return True


def _check_independent(table: Table, values: np.ndarray, name: str) -> None:
    """Refuse a column of `values` that is zero, or that is a combination of the others."""
    largest = np.abs(values).max(axis=0)
    if not largest.all():
        raise BadInput(f"{table.column(int(largest.argmin()))} of {name} is all zero")
    unit = values / largest
    unit /= np.linalg.norm(unit, axis=0)
    cosines = unit.T @ unit
    if len(cosines) > _MANY_SERIES and _is_definite(cosines):
        return
    parallel_pairs = np.argwhere(np.triu(np.abs(cosines) > 1 - COLLINEAR, 1))
    if len(parallel_pairs):
        i, j = parallel_pairs[0].tolist()
        word = "duplicates" if np.array_equal(values[:, i], values[:, j]) else "collinear"
        raise BadInput(f"{table.column(i)} and {table.column(j)} of {name} are {word}")
    if 2 < len(cosines) < len(values):  # with more columns than rows, some always are
        eigenvalues, vectors = np.linalg.eigh(cosines)
        if eigenvalues[0] < COLLINEAR:
            involved = np.flatnonzero(np.abs(vectors[:, 0]) > 1e-5).tolist()
            columns = ", ".join(map(table.column, involved))
            raise BadInput(f"{name} has collinear columns: {columns}")
