"""Whatever the user passes as a batch, as a table for each sample."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxfactor._batches import workers
from jaxfactor._core.foreign_frames import from_polars
from jaxfactor._data.cuts import Cuts
from jaxfactor._data.user_tables import BadInput, Many, Table, as_numbers, as_table

Tables: TypeAlias = Sequence[Table | BadInput]

_NUMBERS_PER_SHARE = 2**20  # that one core copies at a time


def _table_or_fault(data: ArrayLike, name: str) -> Table | BadInput:
    try:
        return as_table(data, name)
    except BadInput as fault:
        return fault


def _copy_as_floats(array: np.ndarray) -> np.ndarray:
    """A copy in row order. Every core takes a share, since copying counts in a fit's time."""
    if type(array) is not np.ndarray or array.dtype.kind not in "fiub":
        return as_numbers(array, "ys")
    out = np.empty(array.shape)
    count = min(len(array), math.ceil(array.size / _NUMBERS_PER_SHARE))
    shares = [slice(len(array) * i // count, len(array) * (i + 1) // count) for i in range(count)]
    workers.on_every_core(lambda rows: np.copyto(out[rows], array[rows]), shares)
    return out


def _tables_of_array(values: np.ndarray) -> Tables:
    """A table for each sample of a (B, T, N) array."""
    if values.size:
        return Cuts.of_array(values)
    return [Table(sample, dates=None, columns=None) for sample in values]


def as_batch(ys: Many, axis: int | None) -> tuple[pd.Index, Tables]:
    """The label and the table of each sample in a batch."""
    tables: Tables
    ys = from_polars(ys)
    if isinstance(ys, pd.DataFrame):
        if axis not in (None, 1, -1):
            raise ValueError("a DataFrame holds a series a column; for a series a row pass ys.T")
        labels = ys.columns
        if ys.size and all(dtype.kind in "fiub" for dtype in set(ys.dtypes)):
            values = _copy_as_floats(ys.to_numpy(dtype=float, na_value=np.nan).T[..., None])
            tables = dataclasses.replace(Cuts.of_array(values), dates=ys.index, names=labels)
        else:
            tables = [_table_or_fault(column, "y") for _, column in ys.items()]
    elif isinstance(ys, Mapping | list | tuple):
        if axis not in (None, 0):
            raise ValueError("axis applies to arrays; each item of a list or dict is one sample")
        labels = pd.Index(list(ys)) if isinstance(ys, Mapping) else pd.RangeIndex(len(ys))
        samples = ys.values() if isinstance(ys, Mapping) else ys
        tables = [_table_or_fault(y, "y") for y in samples]
    else:
        tables = _tables_of_array(_batch_array(ys, axis))
        labels = pd.RangeIndex(len(tables))
    if not tables:
        raise ValueError("ys holds no samples")
    return labels, tables


def _batch_array(ys: ArrayLike, axis: int | None) -> np.ndarray:
    """A (B, T, N) copy of an array whose samples lie along `axis`."""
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
    values = _copy_as_floats(np.moveaxis(np.asanyarray(ys), axis or 0, 0))
    return values if values.ndim == 3 else values[..., None]


def batch_regressors(
    x: Many | None, labels: pd.Index, ys: Sequence[Table | BadInput | None]
) -> Sequence[Table | BadInput | None]:
    """Each sample's regressors: one table for all, or a list, dict or 3-D array with one each."""
    if x is None:
        return [None] * len(labels)
    x = from_polars(x)
    if isinstance(x, Mapping):
        missing = [label for label in labels if label not in x]
        if missing:
            raise ValueError(f"x has no regressors for the samples {missing[:5]}")
        x = [x[label] for label in labels]
    if isinstance(x, list | tuple) or np.ndim(x) == 3:
        if len(x) != len(labels):
            raise ValueError(f"x holds regressors for {len(x)} samples, but ys has {len(labels)}")
        if isinstance(x, np.ndarray) and x.dtype.kind in "fiub":
            return _tables_of_array(_copy_as_floats(x))
        return [_table_or_fault(regressors, "x") for regressors in x]
    shared = as_table(x, "x")
    if isinstance(ys, Cuts):
        return Cuts.repeating(_restricted_to(shared, ys.dates), len(ys))
    return [_restricted_to(shared, y.dates) if isinstance(y, Table) else shared for y in ys]


def _restricted_to(x: Table, dates: pd.Index | None) -> Table:
    """The rows of shared regressors at one sample's dates, if they cover those and more."""
    if dates is None or x.dates is None or len(x.dates) <= len(dates) or not x.dates.is_unique:
        return x
    rows = x.dates.get_indexer(dates)
    return x if (rows < 0).any() else Table(x.values[rows], dates, x.columns)
