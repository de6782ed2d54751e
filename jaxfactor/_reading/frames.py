"""Parquet and Stata files, whose columns have names and types."""

import io
import struct
import warnings
from collections.abc import Iterator
from typing import IO

import numpy as np
import pandas as pd

from jaxfactor._reading import limits
from jaxfactor._reading.columns import CHUNK, SAMPLE, Column, Panel
from jaxfactor._reading.workbooks import as_cell

_BYTES_A_CELL, _AT_ONCE = 24, 64
# Neither reader has an error of its own for every way in which a file can be wrong.
_DAMAGE = ValueError, OSError, LookupError, TypeError, AttributeError, ArithmeticError


class _Held(Column):
    def __init__(self, values: pd.Series) -> None:
        is_period = isinstance(values.dtype, pd.PeriodDtype)
        self._values = values.dt.to_timestamp() if is_period else values

    def __len__(self) -> int:
        return len(self._values)

    def numbers(self) -> np.ndarray | None:
        values = self._values
        if values.dtype.kind not in "fiu":
            return None
        if isinstance(values.dtype, np.dtype):
            return values.to_numpy()
        return values.to_numpy(float, na_value=np.nan) if values.hasnans else np.asarray(values)

    def parts(self) -> Iterator[list[str]]:
        ends = [0, *range(SAMPLE, len(self), CHUNK), len(self)]
        for part in map(self._values.array.__getitem__, map(slice, ends, ends[1:])):
            try:
                codes, distinct = part.factorize()
            except (TypeError, NotImplementedError):  # lists and the like have no hash
                yield list(map(as_cell, part))
                continue
            if isinstance(distinct.dtype, np.dtypes.DateTime64DType):
                cells = np.datetime_as_string(np.asarray(distinct)).tolist()
            else:
                cells = list(map(as_cell, distinct.tolist()))
            yield list(map([*cells, ""].__getitem__, codes.tolist()))


def _panel(frame: pd.DataFrame) -> Panel:
    index = frame.index
    levels = [] if isinstance(index, pd.RangeIndex) else range(index.nlevels)
    labels = [pd.Series(index.get_level_values(level), copy=False) for level in levels]
    columns: list[Column] = [_Held(own) for own in (*labels, *(own for _, own in frame.items()))]
    first = [as_cell(str(own.name or "")) for own in labels]
    lines = range(1, len(frame) + 1)
    if frame.columns.nlevels != 2:
        return Panel(first + [as_cell(str(name)) for name in frame], columns, lines)
    upper, lower = ([as_cell(str(name[level])) for name in frame] for level in (0, 1))
    names = first + [own or above for above, own in zip(upper, lower, strict=True)]
    return Panel(names, columns, lines, [first + upper, names])


def parquet(file: IO[bytes]) -> Panel:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise ImportError(
            "reading Parquet needs pyarrow: pip install 'jaxfactor[parquet]'"
        ) from None
    damage = (*_DAMAGE, NotImplementedError, AssertionError, SyntaxError, pa.ArrowException)
    try:
        facts = pq.read_metadata(file)
        groups = [facts.row_group(i) for i in range(facts.num_row_groups)]
        rows = max(facts.num_rows, sum(group.num_rows for group in groups))
        size = sum(group.total_byte_size for group in groups)
        texts = [own.path for own in facts.schema if own.physical_type == "BYTE_ARRAY"]
    except damage as error:
        raise ValueError(f"it is damaged, or not a Parquet table: {error}") from None
    limits.check_shape(rows, facts.num_columns)
    limits.check_bytes(size, "it unpacks to")
    limits.check_room(_BYTES_A_CELL * rows * facts.num_columns)
    try:
        reader = pq.ParquetFile(file, read_dictionary=texts, pre_buffer=False)  # each text once
        names = reader.schema_arrow.names
        if len(set(names)) < len(names):
            table = reader.read(use_threads=False)
        else:  # each column that is being read has buffers of its own
            some = (names[first : first + _AT_ONCE] for first in range(0, len(names), _AT_ONCE))
            arrays = [own for part in some for own in reader.read(part, use_threads=False).columns]
            table = pa.Table.from_arrays(arrays, schema=reader.schema_arrow)
            del arrays
        table.validate(full=True)
        panel = _panel(table.to_pandas(use_threads=False, split_blocks=True, self_destruct=True))
    except MemoryError:
        raise
    except damage as error:
        raise ValueError(f"it is damaged, or not a Parquet table: {error}") from None
    pa.default_memory_pool().release_unused()
    return panel


def _stata_parts(file: IO[bytes]) -> Iterator[pd.DataFrame]:
    try:  # a read from memory stops at the end, however much a damaged file claims to hold
        with pd.read_stata(io.BytesIO(file.read()), iterator=True) as reader:
            step = max(1, 16 * CHUNK // max(1, len(reader.variable_labels())))
            while len(part := reader.read(step)):
                yield part
    except StopIteration:
        return
    except (*_DAMAGE, struct.error, AssertionError, NotImplementedError) as error:
        raise ValueError(f"it is damaged, or not a Stata file that is known: {error}") from None


def stata(file: IO[bytes], notices: list[str]) -> Panel:
    """Labelled numbers are read as their labels, so an encoded ticker keeps its name."""
    parts, rows = [], 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # the others are on the order of labels, and on old dates
        for part in _stata_parts(file):
            limits.check_shape(rows := rows + len(part), part.shape[1])
            limits.check_room(_BYTES_A_CELL * rows * part.shape[1] // 2)  # to join the parts
            parts.append(part)
        frame = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    if any(issubclass(own.category, UnicodeWarning) for own in caught):
        notices.append("some of its text is not UTF-8, and is read as Latin-1")
    return _panel(frame)
