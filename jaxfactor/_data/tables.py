"""Whatever the user passes as data, as float arrays with their labels."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxfactor._core.frames import from_polars

Rows: TypeAlias = slice | np.ndarray
Many: TypeAlias = ArrayLike | Sequence[ArrayLike] | Mapping[Hashable, ArrayLike]  # samples
Labelled: TypeAlias = np.ndarray | pd.Series | pd.DataFrame  # pandas if the data were


class BadInput(ValueError):
    """Something is wrong with one sample. In a batch it becomes that sample's status."""


class Table(NamedTuple):
    values: np.ndarray  # (T, columns), never the user's own memory
    dates: pd.Index | None
    columns: Sequence[Hashable] | None

    def row(self, position: int) -> str:
        if self.dates is None or self.dates.equals(pd.RangeIndex(len(self.dates))):
            return f"row {position}"
        return f"row {position} ({date_text(self.dates[position])})"

    def column(self, position: int) -> str:
        return f"column {position if self.columns is None else repr(self.columns[position])}"

    def named(self, position: int) -> str:
        """A column of y, as the subject of a sentence."""
        plain = self.columns is None and self.values.shape[1] == 1
        return "y" if plain else f"{self.column(position)} of y"


def date_text(label: Hashable) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(date_text, label))
    return str(label).removesuffix(" 00:00:00")


def as_table(data: ArrayLike, name: str) -> Table:
    data = from_polars(data)
    if isinstance(data, pd.Series):
        values = _numbers(data, name)[:, None]
        return Table(values, data.index, None if data.name is None else [data.name])
    if isinstance(data, pd.DataFrame):
        if all(dtype.kind in "fiub" for dtype in data.dtypes):
            values = data.to_numpy(dtype=float, na_value=np.nan, copy=True)
        else:
            parts = [
                _numbers(column, f"{name}'s column {label!r}") for label, column in data.items()
            ]
            values = np.column_stack(parts)
        return Table(values, data.index, list(data.columns))
    values = _numbers(data, name)
    if values.ndim not in (1, 2):
        hint = "; for a batch of samples use fit_batch" if name == "y" and values.ndim == 3 else ""
        raise BadInput(f"{name} must have shape (T,) or (T, columns), got {values.shape}{hint}")
    return Table(values if values.ndim == 2 else values[:, None], None, None)


def _numbers(data: object, name: str) -> np.ndarray:
    try:
        dtype = data.dtype if hasattr(data, "dtype") else np.asarray(data).dtype
        if getattr(dtype, "kind", "O") in "cmM":
            raise TypeError(f"its type is {dtype}")
        if isinstance(data, pd.Series):
            return data.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if isinstance(data, np.ma.MaskedArray):
            data = np.ma.filled(data.astype(float), np.nan)
        return np.array(data, dtype=float, order="C")
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} is traced by JAX, and this function needs its values. Code under jit, vmap, "
            "grad or per_sample=True must be pure JAX, using estimate in place of fit"
        ) from error
    except (TypeError, ValueError) as error:
        raise BadInput(f"{name} is not an array of real numbers: {error}") from None


def _or_fault(data: ArrayLike, name: str) -> Table | BadInput:
    try:
        return as_table(data, name)
    except BadInput as fault:
        return fault


def as_batch(ys: Many, axis: int | None) -> tuple[pd.Index, list[Table | BadInput]]:
    """The label and the table of each sample in a batch."""
    tables: list[Table | BadInput]
    ys = from_polars(ys)
    if isinstance(ys, pd.DataFrame):
        if axis not in (None, 1, -1):
            raise ValueError("a DataFrame holds a series a column; for a series a row pass ys.T")
        labels = ys.columns
        if all(dtype.kind in "fiub" for dtype in set(ys.dtypes)):
            values = np.array(ys.to_numpy(dtype=float, na_value=np.nan).T, order="C")
            tables = [Table(v[:, None], ys.index, [k]) for k, v in zip(labels, values, strict=True)]
        else:
            tables = [_or_fault(column, "y") for _, column in ys.items()]
    elif isinstance(ys, Mapping | list | tuple):
        if axis not in (None, 0):
            raise ValueError("axis applies to arrays; each item of a list or dict is one sample")
        labels = pd.Index(list(ys)) if isinstance(ys, Mapping) else pd.RangeIndex(len(ys))
        tables = [_or_fault(y, "y") for y in (ys.values() if isinstance(ys, Mapping) else ys)]
    else:
        tables = [Table(sample, None, None) for sample in _batch_array(ys, axis)]
        labels = pd.RangeIndex(len(tables))
    if not tables:
        raise ValueError("ys holds no samples")
    return labels, tables


def _batch_array(ys: ArrayLike, axis: int | None) -> np.ndarray:
    shape = np.shape(ys)
    if len(shape) not in (2, 3):
        raise ValueError(
            "ys must be a DataFrame, a list or dict of samples, or a 2-D or 3-D array; "
            f"got {type(ys).__name__} of shape {shape}. For one sample use fit"
        )
    if len(shape) == 2 and axis is None:
        raise ValueError(
            f"a 2-D array of shape {shape} is ambiguous: pass axis=0 if each row is a series, "
            "or axis=1 if each column is"
        )
    if axis is not None and np.ndim(axis):
        raise TypeError("axis, the fourth argument, must be a number; pass regressors as x=")
    if axis is not None and axis not in range(-len(shape), len(shape)):
        raise ValueError(f"axis={axis!r} is not an axis of an array of shape {shape}")
    values = _numbers(np.moveaxis(np.asanyarray(ys), axis or 0, 0), "ys")
    return values if values.ndim == 3 else values[..., None]


def batch_regressors(
    x: Many | None, labels: pd.Index, ys: Sequence[Table | BadInput | None]
) -> list[Table | BadInput | None]:
    """Each sample's regressors: one table for all, or a list, dict or 3-D array with one each."""
    if x is None:
        return [None] * len(labels)
    if isinstance(x := from_polars(x), Mapping):
        if missing := [label for label in labels if label not in x]:
            raise ValueError(f"x has no regressors for the samples {missing[:5]}")
        x = [x[label] for label in labels]
    if isinstance(x, list | tuple) or np.ndim(x) == 3:
        if len(x) != len(labels):
            raise ValueError(f"x holds regressors for {len(x)} samples, but ys has {len(labels)}")
        return [_or_fault(own, "x") for own in x]
    shared = as_table(x, "x")
    return [_on_dates(shared, y.dates) if isinstance(y, Table) else shared for y in ys]


def _on_dates(x: Table, dates: pd.Index | None) -> Table:
    """Shared regressors may cover more dates than one sample does."""
    if dates is None or x.dates is None or len(x.dates) <= len(dates) or not x.dates.is_unique:
        return x
    rows = x.dates.get_indexer(dates)
    return x if (rows < 0).any() else Table(x.values[rows], dates, x.columns)
