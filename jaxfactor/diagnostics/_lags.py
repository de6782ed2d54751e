"""Which past values a test looks at, and the rows before the sample that supply the first ones."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._core.frames import from_polars
from jaxfactor._data.checks import Labels
from jaxfactor._data.tables import as_table, date_text
from jaxfactor._results.fits import FitBatch, Results
from jaxfactor.diagnostics._result import whole_number


class Lags(NamedTuple):
    """`order` lags, each alone or `pooled` into their sum; or all lags, weighted by `decay`."""

    order: int
    pooled: bool
    decay: float | None = None

    @property
    def n_terms(self) -> int:
        return 1 if self.pooled or self.decay is not None else self.order

    @property
    def variance(self) -> float:
        """Of each term, for white noise of unit variance."""
        return self.order / self.n_terms if self.decay is None else 1 / (1 - self.decay**2)

    def title(self) -> str:
        if self.decay is not None:
            return f"decay {self.decay:g}"
        return "1 lag" if self.order == 1 else f"{self.order}{' pooled' * self.pooled} lags"

    def terms(self, values: np.ndarray, length: int) -> Iterator[np.ndarray]:
        """What is known before each of the last `length` dates of (sample, date, ...) values."""
        if (lacking := length + self.order - values.shape[1]) > 0:
            values = np.pad(values, ((0, 0), (lacking, 0), (0, 0)))
        if self.decay is not None:
            from scipy.signal import lfilter

            yield lfilter([1], [1, -self.decay], values[:, :-1], axis=1)[:, -length:]
            return
        shifted = (values[:, -length - lag : -lag] for lag in range(1, self.order + 1))
        yield from [sum(shifted, np.zeros(()))] if self.pooled else shifted


def as_lags(fit: Results, lags: Any, pooled: Any = False, decay: Any = None) -> Lags:
    order, longest = whole_number("lags", lags), fit._estimates.lengths.max()
    if order >= longest > 0:
        raise ValueError(f"lags={order} needs more than the {longest} dates of the sample")
    if decay is None:
        return Lags(order, bool(pooled))
    if not (isinstance(decay, numbers.Real) and 0 <= float(decay) < 1):
        raise ValueError(f"decay must be at least 0 and below 1, got {decay!r}")
    return Lags(order, False, float(decay))


def too_short(fit: Results, lags: Lags) -> dict[str, np.ndarray]:
    return {"the sample has no more dates than lags": fit._estimates.lengths <= lags.order}


def earlier_rows(fit: Results, presample: Any) -> list[np.ndarray]:
    """Each sample's (P, N) rows from before its first date."""
    n, count = fit._estimates.likelihood.n_series, len(fit._labels)
    if presample is None:
        return [np.zeros((0, n))] * count
    if not isinstance(fit, FitBatch):
        return [_checked(presample, fit._labels[0], n, "presample")]
    if isinstance(presample, Mapping):
        if missing := [label for label in fit._index if label not in presample]:
            raise ValueError(f"presample has no rows for the samples {missing[:5]}")
        presample = [presample[label] for label in fit._index]
    if not (isinstance(presample, list | tuple) or np.ndim(presample) == 3):
        raise ValueError("a batch's presample is a list, a dict or a (B, rows, N) array")
    if len(presample) != count:
        raise ValueError(f"presample has {len(presample)} samples, but the batch has {count}")
    each = zip(presample, fit._labels, fit._index, fit._estimates.converged, strict=True)
    return [
        _checked(rows, labels, n, f"presample of {key!r}") if fitted else np.zeros((0, n))
        for rows, labels, key, fitted in each
    ]


def _checked(rows: Any, labels: Labels, n: int, name: str) -> np.ndarray:
    rows = from_polars(rows)
    table = as_table(np.reshape(rows, (1, -1)) if n > 1 and np.ndim(rows) == 1 else rows, name)
    values, columns = table.values, table.columns
    if values.shape[1] != n:
        raise ValueError(f"{name} has {values.shape[1]} columns, but the fit has {n} series")
    for i, j in np.argwhere(~np.isfinite(values)):
        raise ValueError(f"{name} has {values[i, j]} at {table.row(i)}, {table.column(j)}")
    if n > 1 and columns is not None and labels.columns is not None:
        if set(columns) != set(labels.columns):
            raise ValueError(f"{name} has the columns {columns}, not {list(labels.columns)}")
        values = values[:, [list(columns).index(column) for column in labels.columns]]
    dates, fitted = table.dates, labels.fitted_dates
    if _is_dated(dates) and _is_dated(fitted) and dates.dtype == fitted.dtype:  # type: ignore[union-attr]
        _check_order(dates, fitted, name)
    return values


def _is_dated(index: Any) -> bool:
    """A plain count of rows says nothing about order across tables."""
    if index is None or not len(index) or index.equals(pd.RangeIndex(len(index))):
        return False
    return index.dtype.kind in "iuM" or isinstance(index, pd.PeriodIndex)


def _check_order(dates: Any, fitted: Any, name: str) -> None:
    if not dates.is_monotonic_increasing or dates[-1] >= fitted[0]:
        raise ValueError(
            f"{name} must come before the sample, oldest row first; it runs from "
            f"{date_text(dates[0])} to {date_text(dates[-1])}, and the sample starts at "
            f"{date_text(fitted[0])}"
        )


def stacked_rows(earlier: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """These samples' earlier rows in one array, with NaN before the shorter ones."""
    longest = max(len(earlier[i]) for i in rows)
    out = np.full((len(rows), longest, earlier[0].shape[1]), np.nan)
    for target, i in zip(out, rows, strict=True):
        target[longest - len(earlier[i]) :] = earlier[i]
    return out
