"""Parquet and Stata files, whose columns have names and types."""

import io
import itertools
from collections.abc import Iterator
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxfactor._reading import grid, largest, sources
from jaxfactor._reading.cells import Column, Panel
from jaxfactor._reading.workbooks import as_cell

_BYTES_A_CELL = 24
_COLUMNS_AT_ONCE = 64
_CELLS_AT_ONCE = 2**18


def _column(values: pd.Series) -> Column:
    """Numbers and times keep their types, and anything else becomes text."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if values.dtype == np.float16:
        values = values.astype(float)
    if values.dtype.kind in "fiuM":
        column = pa.table([values], ["values"])[0]
        return column.cast(pa.timestamp("ms")) if pa.types.is_date(column.type) else column
    try:
        codes, distinct = values.factorize()
    except (TypeError, NotImplementedError):  # lists and the like have no hash
        codes, distinct = values.map(str).factorize()
    texts = grid.trimmed(pa.array(["", *map(as_cell, distinct.tolist())], pa.string()))
    codes += 1  # a missing value has the code -1
    largest.check_bytes(pc.binary_length(texts).to_numpy()[codes].sum(), "it unpacks to")
    return pa.chunked_array([texts.take(codes)])


def _panel(frame: pd.DataFrame) -> Panel:
    index = frame.index
    levels = [] if isinstance(index, pd.RangeIndex) else range(index.nlevels)
    labels = [pd.Series(index.get_level_values(level), copy=False) for level in levels]
    columns = [*map(_column, labels), *(_column(values) for _, values in frame.items())]
    first = [str(label.name or "") for label in labels]
    lines = pd.RangeIndex(1, len(frame) + 1)
    if frame.columns.nlevels != 2:
        return Panel(first + [str(name).strip(grid.PADDING) for name in frame], columns, lines)
    upper = [str(above) for above, _ in frame]
    names = first + [str(below) or str(above) for above, below in frame]
    return Panel(names, columns, lines, [first + upper, names])


def _all_columns(reader: pq.ParquetFile) -> pa.Table:
    """A few at a time, since each column that is being read has large buffers of its own."""
    names = reader.schema_arrow.names
    if len(set(names)) < len(names):
        return reader.read(use_threads=False)
    groups = (names[j : j + _COLUMNS_AT_ONCE] for j in range(0, len(names), _COLUMNS_AT_ONCE))
    columns = [column for group in groups for column in reader.read(group, use_threads=False)]
    return pa.Table.from_arrays(columns, schema=reader.schema_arrow)


def parquet(file: IO[bytes]) -> Panel:
    with sources.parsing("not a Parquet table"):
        facts = pq.read_metadata(file)
        groups = [facts.row_group(i) for i in range(facts.num_row_groups)]
        texts = [field.path for field in facts.schema if field.physical_type == "BYTE_ARRAY"]
    rows = max(facts.num_rows, sum(group.num_rows for group in groups))
    largest.check_shape(rows, facts.num_columns)
    largest.check_bytes(sum(group.total_byte_size for group in groups), "it unpacks to")
    largest.check_room(_BYTES_A_CELL * rows * facts.num_columns)
    with sources.parsing("not a Parquet table"):
        reader = pq.ParquetFile(file, read_dictionary=texts, pre_buffer=False)  # each text once
        table = _all_columns(reader)
        table.validate(full=True)
        frame = table.to_pandas(
            use_threads=False, split_blocks=True, self_destruct=True, date_as_object=False
        )
    return _panel(frame)


def _stata_parts(file: IO[bytes]) -> Iterator[pd.DataFrame]:
    # A read from memory stops at the end, however much a damaged file claims to hold.
    content = io.BytesIO(file.read())
    with sources.parsing("not a Stata file"), pd.read_stata(content, iterator=True) as reader:
        step = max(1, _CELLS_AT_ONCE // max(1, len(reader.variable_labels())))
        # At the end `read` raises StopIteration, which ends `map` too.
        yield from itertools.takewhile(len, map(reader.read, itertools.repeat(step)))


def stata(file: IO[bytes]) -> Panel:
    """Labelled numbers are read as their labels, so an encoded ticker keeps its name."""
    parts = []
    rows = 0
    for part in _stata_parts(file):
        rows += len(part)
        largest.check_shape(rows, part.shape[1])
        largest.check_room(_BYTES_A_CELL * rows * part.shape[1] // 2)  # to join the parts
        parts.append(part)
    frame = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    parts.clear()
    return _panel(frame)
