"""A table's columns, which are Arrow arrays of text, numbers or times."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

Column: TypeAlias = pa.ChunkedArray

SAMPLE = 60  # the first cells of a column, which show what it holds
STEP = 2**14  # cells that are worked on at once, so that no column is ever copied whole


class Panel(NamedTuple):
    """A table. `headings` are the rows above it, in order, of which `names` is usually one."""

    names: list[str]
    columns: list[Column]
    lines: pd.Index
    headings: Sequence[list[str]] = ()

    def only(self, kept: np.ndarray) -> "Panel":
        if kept.all():
            return self
        columns = [column.filter(kept) for column in self.columns]
        return self._replace(columns=columns, lines=self.lines[kept])


def is_numeric(column: Column) -> bool:
    """Whether the file's format says that these are numbers."""
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


def is_empty(column: Column) -> bool:
    if pa.types.is_string(column.type):
        return not pc.max(pc.binary_length(column)).as_py()
    return column.null_count == len(column)


def as_text(column: Column) -> Column:
    if pa.types.is_string(column.type):
        return column
    if pa.types.is_timestamp(column.type):
        times = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        return pc.replace_substring_regex(times, r" 00:00:00(\.0+)?$", "").fill_null("")
    return column.cast(pa.string()).fill_null("")


def as_whole(column: Column) -> Column:
    """Its text, without the .0 that whole numbers get when they pass through floats."""
    return pc.replace_substring_regex(as_text(column), r"^([0-9]+)[.,]0$", r"\1")


def head(column: Column, count: int = SAMPLE) -> list[str]:
    return as_text(column[:count]).to_pylist()


def cell(column: Column, row: int) -> str:
    return head(column[row:], 1)[0]


def pieces(column: Column) -> Iterator[tuple[slice, pa.Array]]:
    """The column's text, a few rows at a time."""
    for first in range(0, len(column), STEP):
        rows = slice(first, first + STEP)
        yield rows, as_text(column[rows]).combine_chunks()


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return np.array(pc.match_substring_regex(texts, f"^(?:{pattern})$"))


def where(column: Column, pattern: str) -> np.ndarray:
    """A mask of the cells that match as a whole."""
    mask = np.empty(len(column), bool)
    for rows, texts in pieces(column):
        mask[rows] = matches(texts, pattern)
    return mask


def coded(column: Column) -> tuple[np.ndarray, list[str]]:
    """Each cell's place among the distinct ones, and those, in the order in which they come."""
    encoded = column.dictionary_encode(null_encoding="encode").combine_chunks()
    return encoded.indices.to_numpy(), as_text(encoded.dictionary).to_pylist()


def release_memory() -> None:
    """Hand back what pyarrow's pools keep for reuse, which an array of NumPy's cannot use."""
    pa.default_memory_pool().release_unused()
    pa.system_memory_pool().release_unused()


def are_equal(one: Column, other: Column) -> bool:
    return as_text(one).equals(as_text(other))
