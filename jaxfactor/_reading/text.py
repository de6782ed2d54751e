"""Delimited text as a grid of cells."""

import io
import re
from collections.abc import Iterator
from typing import IO

import charset_normalizer
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxfactor._reading import grid, largest, separators
from jaxfactor._reading.grid import Grid, Part

# The first that fits is taken. Given a free choice, the library garbles short files of numbers.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_be", "utf_16_le", "utf_32", "cp1252"]
_MOST_NOISE = 0.5  # at the library's own bound, a table with many bars or signs is not text
_SAMPLE_BYTES = 2**24  # the library holds a decoded copy of all that it is given
WINDOWS_NOTICE = "it is not UTF-8, and is read as Windows-1252; if that is wrong, pass encoding="
_NOT_TEXT = (
    "it is not text in Unicode or Windows-1252, nor Excel, Parquet or Stata; if it is text, pass "
    "its encoding="
)
_MOST_LINES_A_ROW = 5
_LEAST_BLOCK = 2**17  # characters
# Two control characters, which no text holds.
_END = "\x1e"
_NO_SEPARATOR = "\x1f"


def _encoding(file: IO[bytes]) -> str:
    file.seek(_SAMPLE_BYTES)
    rest = len(file.readline(_SAMPLE_BYTES))
    file.seek(0)
    # An even count, up to a line's end, splits no character.
    sample = file.read(_SAMPLE_BYTES + rest // 2 * 2)
    matches = charset_normalizer.from_bytes(sample, threshold=_MOST_NOISE, cp_isolation=_ENCODINGS)
    if not matches:
        raise ValueError(_NOT_TEXT)
    return min((match.encoding for match in matches), key=_ENCODINGS.index)


def _measure(stream: IO[str], sep: str) -> tuple[int, int]:
    """Its characters and its lines, from a quick pass that refuses what is over a limit."""
    size = lines = seps = seps_in_line = 0
    for block in iter(lambda: stream.read(largest.MOST_CHARACTERS + 1), ""):
        ends = block.count("\n")
        broken = ends or (sep and sep in block) or (sep == " " and "\t" in block)
        if not broken and len(block.rstrip("\0")) > largest.MOST_CHARACTERS:
            raise ValueError(f"a cell of line {lines + 1} {largest.LONG_CELL}")
        size += len(block)
        lines += ends
        if sep.strip(" "):
            seps += block.count(sep)
            seps_in_line = (0 if ends else seps_in_line) + block.rpartition("\n")[2].count(sep)
        largest.check_shape(1, seps_in_line + 1)
        largest.check_shape(lines, seps // (lines + 1) + 1)
    largest.check_room(size + 12 * (lines + seps))
    return size, lines + 1


def _blocks(stream: IO[str], size: int) -> Iterator[str]:
    """Whole rows. A quoted cell may hold the ends of a few lines."""
    for block in iter(lambda: stream.read(size) + stream.readline(), ""):
        for _ in range(_MOST_LINES_A_ROW):
            if block.count('"') % 2 == 0:
                break
            block += stream.readline()
        block = block.rstrip("\0")  # some exports pad the file's end
        if any(sign in block for sign in ("\0", _END, _NO_SEPARATOR)):
            raise ValueError(_NOT_TEXT)
        yield block if block.endswith("\n") else block + "\n"


def _cells(block: str, sep: str) -> pa.Array:
    """All its cells, in order. Each line end is `_END`, so the last cell of a row ends with it.

    pyarrow takes only rows of one length, and is slow on long ones, so it is given a cell a line.
    """
    if sep == " ":
        block = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", block))
    block = block.replace("\n", _END + "\n").replace(sep or "\n", "\n")
    if ' "' in block:
        block = re.sub(r'(?m)^ +"', '"', block)
    data = block.encode()
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=["cell"]),
        pyarrow.csv.ParseOptions(
            delimiter=_NO_SEPARATOR, ignore_empty_lines=False, newlines_in_values=True
        ),
        pyarrow.csv.ConvertOptions(column_types={"cell": pa.string()}),
    )
    return table["cell"].combine_chunks()


def _parts(stream: IO[str], sep: str, size: int, line: int) -> Iterator[Part]:
    for block in _blocks(stream, size):
        texts = _cells(block, sep)
        last = np.flatnonzero(pc.ends_with(texts, _END))
        # The line on which each row starts, and the one after the last row.
        ends = pc.count_substring(texts, _END).to_numpy().cumsum()
        lines = line + np.append(0, ends[last])
        ends_in_quotes = len(texts) - 1 not in last
        unclosed = np.append(np.diff(lines) > _MOST_LINES_A_ROW, ends_in_quotes)
        if unclosed.any():
            fault = "cannot be split into cells: a quotation mark is not closed"
            raise ValueError(f"line {lines[unclosed.argmax()]} {fault}")
        if '"' in block:  # a quoted cell gets back its line ends and separators
            texts = pc.replace_substring(texts, _END + "\n", _END)
            texts = pc.replace_substring(texts, "\n", sep)
        yield Part(pc.replace_substring(texts, _END, "\n"), lines[:-1], np.diff(last, prepend=-1))
        line = int(lines[-1])


def read(
    file: IO[bytes], encoding: str | None, sep: str | None, decimal: str | None, notices: list[str]
) -> tuple[Grid, str]:
    """The cells, and the separator that was between them."""
    try:
        stream = io.TextIOWrapper(file, encoding or _encoding(file))
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not one that Python knows") from None
    if not encoding and stream.encoding == "cp1252":
        notices.append(WINDOWS_NOTICE)
    try:
        stream.seek(0)
        sep, hinted = separators.separator(stream, sep, decimal)
        stream.seek(0)
        size, lines = _measure(stream, sep)
        # A block costs 200 bytes for each column, and briefly several times its own size.
        step = max(_LEAST_BLOCK, size // lines * min(max(lines // 32, 16), 64))
        stream.seek(0)
        if hinted:
            stream.readline()
        return grid.stacked(_parts(stream, sep, step, 2 if hinted else 1), lines), sep
    except UnicodeError as error:
        raise ValueError(
            f"it is not all in {stream.encoding}, or is cut short; pass its encoding= ({error})"
        ) from None
    finally:
        stream.detach()
