"""The cells of a text file or a sheet, before the table among them is found."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxfactor._reading import cells, largest, numbers

PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff\u3000\x1a"
# These make a spreadsheet keep a value as text.
_WRAPPED = rf"""^(?:="(.*)"|'(.*)'|'({numbers.NUMBER})?)$"""


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def width(self) -> int:
        """Without the empty cells at the end."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)

    @property
    def text(self) -> str:
        return " ".join(map(numbers.as_written, filter(None, self.cells)))[:200]


class Grid(NamedTuple):
    """Rows of text. `lengths` count each row's cells in the file; empty ones fill out the rest."""

    columns: list[cells.Column]
    lines: np.ndarray
    lengths: np.ndarray

    def rows(self, span: range, most_cells: int | None = None) -> Iterator[Row]:
        columns = self.columns[:most_cells]
        for first in range(span.start, min(span.stop, len(self.lines)), cells.SAMPLE):
            part = slice(first, min(first + cells.SAMPLE, span.stop))
            rows = zip(*(column[part].to_pylist() for column in columns), strict=True)
            for line, length, row in zip(self.lines[part], self.lengths[part], rows, strict=True):
                yield Row(int(line), list(row[:length]))

    def cut_to(self, spans: list[range]) -> "Grid":
        """These rows alone. It uses up this grid, since a wide one has too many chunks to copy."""
        parts = [slice(span.start, span.stop) for span in spans]
        columns = self.columns
        for j, column in enumerate(columns):
            chunks = [chunk for part in parts for chunk in column[part].chunks]
            columns[j] = pa.chunked_array(chunks, pa.string())
        if len(parts) == 1:
            return Grid(columns, self.lines[parts[0]], self.lengths[parts[0]])
        kept = np.r_[*parts]
        return Grid(columns, self.lines[kept], self.lengths[kept])


class Part(NamedTuple):
    """Some rows, with all their cells in one array."""

    texts: pa.Array
    lines: np.ndarray
    lengths: np.ndarray


def trimmed(texts: pa.Array) -> pa.Array:
    """Without padding and wrappers. A cell that is too long is refused."""
    texts = pc.utf8_trim(texts, PADDING)
    too_long = texts.filter(pc.greater(pc.utf8_length(texts), largest.MOST_CHARACTERS))
    if len(too_long):
        raise ValueError(f"the cell that starts {too_long[0].as_py()[:20]!r} {largest.LONG_CELL}")
    if pc.any(pc.or_(pc.starts_with(texts, "="), pc.starts_with(texts, "'"))).as_py():
        return pc.utf8_trim(pc.replace_substring_regex(texts, _WRAPPED, r"\1\2\3"), PADDING)
    return texts


def _by_column(part: Part) -> Part:
    """The rows that hold anything, filled out to one length, with a column after a column."""
    width = int(part.lengths.max())
    largest.check_shape(len(part.lines), width)
    texts = pa.concat_arrays([trimmed(part.texts), pa.array([""])])
    starts = np.cumsum(part.lengths) - part.lengths
    filled = np.add.reduceat(pc.binary_length(texts).to_numpy(), starts) > 0
    lengths = part.lengths[filled]
    columns = np.arange(width)[:, None]
    places = np.where(columns < lengths, starts[filled] + columns, len(part.texts))
    # The default pool would put this among short-lived buffers, and then could not free those.
    texts = pc.take(texts, places.ravel(), memory_pool=pa.system_memory_pool())
    return Part(texts, part.lines[filled], lengths)


def stacked(parts: Iterable[Part], most_rows: int) -> Grid:
    kept: list[tuple[pa.Array, int]] = []
    lines = np.empty(most_rows, np.int32)
    lengths = [np.empty(0, np.uint8)]
    count = 0
    for part in map(_by_column, parts):
        height = len(part.lines)
        if height:
            kept.append((part.texts, height))
            lines[count : count + height] = part.lines
            lengths.append(part.lengths.astype(np.min_scalar_type(part.lengths.max())))
            count += height
    width = max((len(texts) // height for texts, height in kept), default=0)
    largest.check_shape(count, width)
    empty = pa.repeat("", max((height for _, height in kept), default=0))

    def chunk(texts: pa.Array, height: int, j: int) -> pa.Array:
        return texts.slice(j * height, height) if j * height < len(texts) else empty[:height]

    cells.release_memory()
    columns = [pa.chunked_array([chunk(*part, j) for part in kept]) for j in range(width)]
    return Grid(columns, lines[:count], np.concatenate(lengths))
