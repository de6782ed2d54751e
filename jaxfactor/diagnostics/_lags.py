"""Which past values a test looks at, and the rows before the sample that supply the first ones."""

import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxfactor._arrays import AnyArray
from jaxfactor._core.argument_checks import whole_number
from jaxfactor._core.foreign_frames import from_polars
from jaxfactor._data.labels import Labels
from jaxfactor._data.user_tables import as_table, date_text
from jaxfactor._results.fits import FitBatch
from jaxfactor.diagnostics._fit_subject import Fits
from jaxfactor.diagnostics._statistics.products import Lags
from jaxfactor.diagnostics._subject import Subject


def in_words(lags: Lags) -> str:
    if lags.decay is not None:
        return f"decay {lags.decay:g}"
    if lags.order == 1:
        return "1 lag"
    return f"{lags.order} pooled lags" if lags.pooled else f"{lags.order} lags"


def as_lags(subject: Subject, lags: int, pooled: bool = False, decay: float | None = None) -> Lags:
    order = whole_number("lags", lags, least=1)
    if order >= subject.longest > 0:
        raise ValueError(f"lags={order} needs more than the {subject.longest} dates of the sample")
    if decay is None:
        return Lags(order, pooled=bool(pooled))
    return Lags(order, pooled=False, decay=as_decay("decay", decay))


def as_decay(name: str, value: object) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < 1):
        raise ValueError(f"{name} must be at least 0 and below 1, got {value!r}")
    return float(value)


def too_short(subject: Subject, lags: Lags) -> dict[str, np.ndarray]:
    return {"the sample has no more dates than lags": subject.estimates.lengths <= lags.order}


def earlier_rows(subject: Subject, presample: PyTree) -> AnyArray:
    """The (B, rows, N) observations before the first dates. Shorter ones begin with NaN rows."""
    n = subject.n
    n_samples = len(subject.estimates.lengths)
    if presample is None:
        return np.zeros((n_samples, 0, n), subject.estimates.solution.theta.dtype)
    if not isinstance(subject, Fits):
        if presample.ndim not in (1, 2) or (n > 1 and presample.shape[-1] != n):
            raise ValueError(f"presample has shape {presample.shape}, but the fit has {n} series")
        not_finite = (presample * 0).any()  # zero times NaN or infinity is NaN
        subject.holds(~not_finite[None], "presample is not finite")
        return presample.reshape(1, -1, n)
    fit = subject.fit
    if not isinstance(fit, FitBatch):
        return _checked(presample, fit._labels[0], n, "presample")[None]
    if isinstance(presample, Mapping):
        missing = [label for label in fit._index if label not in presample]
        if missing:
            raise ValueError(f"presample has no rows for the samples {missing[:5]}")
        presample = [presample[label] for label in fit._index]
    if not (isinstance(presample, list | tuple) or np.ndim(presample) == 3):
        raise ValueError("a batch's presample is a list, a dict or a (B, rows, N) array")
    if len(presample) != n_samples:
        raise ValueError(f"presample has {len(presample)} samples, but the batch has {n_samples}")
    by_sample = {
        i: _checked(presample[i], fit._labels[i], n, f"presample of {key!r}")
        for i, key in enumerate(fit._index)
        if subject.estimates.converged[i]
    }
    padded = np.full((n_samples, max(map(len, by_sample.values()), default=0), n), np.nan)
    for i, rows in by_sample.items():
        padded[i, padded.shape[1] - len(rows) :] = rows
    return padded


def _checked(rows: object, labels: Labels, n: int, name: str) -> np.ndarray:
    """One sample's earlier rows as an array, with the columns in the fit's order."""
    rows = from_polars(rows)
    table = as_table(np.reshape(rows, (1, -1)) if n > 1 and np.ndim(rows) == 1 else rows, name)
    values = table.values
    columns = table.columns
    if values.shape[1] != n:
        raise ValueError(f"{name} has {values.shape[1]} columns, but the fit has {n} series")
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"{name} has {values[i, j]} at {table.row(i)}, {table.column(j)}")
    if n > 1 and columns is not None and labels.columns is not None:
        if set(columns) != set(labels.columns):
            raise ValueError(f"{name} has the columns {columns}, not {list(labels.columns)}")
        values = values[:, [list(columns).index(column) for column in labels.columns]]
    dates = table.dates
    fitted = labels.fitted_dates
    if _is_dated(dates) and _is_dated(fitted) and dates.dtype == fitted.dtype:  # type: ignore[union-attr]
        _check_order(dates, fitted, name)
    return values


def _is_dated(index: pd.Index | None) -> bool:
    """A plain count of rows says nothing about order across tables."""
    if index is None or not len(index) or index.equals(pd.RangeIndex(len(index))):
        return False
    return index.dtype.kind in "iuM" or isinstance(index, pd.PeriodIndex)


def _check_order(dates: pd.Index, fitted: pd.Index, name: str) -> None:
    if not dates.is_monotonic_increasing or dates[-1] >= fitted[0]:
        raise ValueError(
            f"{name} must come before the sample, oldest row first; it runs from "
            f"{date_text(dates[0])} to {date_text(dates[-1])}, and the sample starts at "
            f"{date_text(fitted[0])}"
        )
