"""Delimited text as rows of cells: its encoding, its separator and its size."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxfactor._reading import dates, limits, numbers
from jaxfactor._reading.columns import BREAK
from jaxfactor._reading.rows import Batch, batch_length
from jaxfactor._reading.sources import Opener

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SEPARATORS, _SAMPLE_LINES, _SAMPLE_CELLS = ("\t", ";", "|", ",", " "), 300, 30
_PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff\u3000\x1a"
# What shows, in cells joined by BREAK, that some need trimming. A space may also lie inside one.
_UNTRIMMED = *_PADDING[1:], "=", "'"
_HINT = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_MOST_LINES_A_ROW, _SAMPLE_CHARACTERS = 5, 2000
_END = "\uffff"  # a line after the last, which a cell swallows if its quotation is left open
_NOT_TEXT = "it is not text, Excel, Parquet or Stata; if it is text, pass its encoding="


def trimmed(cell: str) -> str:
    """Without padding, or the wrappers that make a spreadsheet keep a value as text."""
    cell = cell.strip(_PADDING)
    if cell[:1] not in "='":
        return cell
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1].strip(_PADDING)
    inner = cell[1:].removesuffix("'")
    return inner if cell[:1] == "'" and (numbers.is_number(inner) or cell[-1] == "'") else cell


def _reader(lines: Iterable[str], sep: str) -> Iterator[list[str]]:
    if sep == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=sep or "\0", skipinitialspace=True)


def _is_value(cell: str) -> bool:
    return numbers.is_amount(cell) or dates.is_spelled(cell)


def _fitness(lines: list[str], sep: str) -> float:
    """The share of the characters that end up in cells which are numbers or dates."""
    total = 0.0
    for line in lines:
        cells = [trimmed(own) for row in _reader([line], sep) for own in row[:_SAMPLE_CELLS]]
        cells = [cell for cell in cells if not numbers.is_missing(cell)]
        total += sum(len(cell) for cell in cells if _is_value(cell)) / (len("".join(cells)) or 1)
    return total


def _separator(lines: list[str]) -> str:
    """The empty string for a single column."""
    numeric = [line for line in lines if re.search(r"[0-9]", line)]
    usual = [
        s for s in _SEPARATORS if sum(s in line.strip(" ") for line in numeric) > len(numeric) / 2
    ]
    if not usual or usual[0] in "\t;|":
        return usual[0] if usual else ""
    halves = [
        bool(re.fullmatch(r"\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?\s*%?\s*", own)) for own in lines
    ]
    if usual[0] == "," and sum(halves) > 0.9 * len(numeric):
        if not (first := halves.index(True)):
            raise ValueError(
                f"lines such as {lines[0]!r} are ambiguous: for one column of numbers pass "
                "decimal=',', and for two columns sep=','"
            )
        return "," if "," in lines[first - 1] else ""
    scores = {sep: _fitness(lines, sep) for sep in (*usual, "")}
    return next(sep for sep, score in scores.items() if score >= 0.999 * max(scores.values()))


class Text(NamedTuple):
    """A file of text, whose rows can be gone through any number of times."""

    open: Opener
    encoding: str
    errors: str
    sep: str = ""
    padded: bool = False  # with zero bytes at its end

    def stream(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(self.open(), self.encoding, self.errors)

    def batches(self) -> Iterator[Batch]:
        with self.stream() as stream:
            first = stream.readline().lstrip("\ufeff")
            lines: Iterable[str] = itertools.chain(["\n" if _HINT.match(first) else first], stream)
            if self.padded:
                lines = (own.rstrip("\0") for own in lines)
            reader, line, widest = _reader(itertools.chain(lines, [_END]), self.sep), 1, 0
            while True:
                rows: list[list[str]] = []
                try:
                    rows.extend(itertools.islice(reader, batch_length(widest) if widest else 1))
                except csv.Error as error:
                    raise _unsplit(_starts(line, rows)[-1], str(error)) from None
                if rows and rows[-1] and rows[-1][-1].rstrip("\n").endswith(_END):
                    rows[-1][-1] = last = rows[-1][-1].rpartition(_END)[0]
                    if "\n" in last.rstrip():
                        raise _unsplit(_starts(line, rows)[-2], "a quotation mark is not closed")
                    if rows[-1] == [""]:
                        rows.pop()
                if not rows:
                    return
                joined = BREAK + BREAK.join(map(BREAK.join, rows)) + BREAK
                starts = (
                    _starts(line, rows) if "\n" in joined else range(line, line + len(rows) + 1)
                )
                line, widest = int(starts[-1]), max(widest, 1, *map(len, rows))
                limits.check_shape(line - 1, widest)
                spaced = " " in joined and (f" {BREAK}" in joined or f"{BREAK} " in joined)
                if spaced or any(sign in joined for sign in _UNTRIMMED):
                    rows = [list(map(trimmed, row)) for row in rows]
                yield Batch(starts[:-1], rows)


def _unsplit(line: int, cause: str) -> ValueError:
    if "field limit" in cause:
        cause = f"a quotation mark is not closed, or a cell {limits.LONG_CELL}"
    return ValueError(f"line {line} cannot be split into cells: {cause}")


def _starts(line: int, rows: list[list[str]]) -> np.ndarray:
    """The line on which each row starts, and the next would, where quoted cells hold line ends."""
    spans = np.array([1 + "".join(row).count("\n") for row in rows], np.int32)
    starts = np.cumsum([line, *spans], dtype=np.int32)
    for i in np.flatnonzero(spans > _MOST_LINES_A_ROW):
        raise _unsplit(int(starts[i]), "a quotation mark is not closed")
    return starts


def _encoding(head: bytes, given: str | None) -> str | None:
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if given is not None:
        try:
            name = codecs.lookup(given).name
            "".encode(name)  # only codecs of text take this
        except (LookupError, UnicodeError):
            raise ValueError(f"encoding={given!r} is not one that Python knows") from None
        return f"{name}-le" if name in ("utf-16", "utf-32") and marked is None else given
    zeros = [head[side::2].count(0) > len(head) // 4 for side in (0, 1)]
    if marked is None and sum(zeros) == 1:
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return marked


def _blocks(text: Text) -> Iterator[str]:
    with text.stream() as stream:
        yield from iter(lambda: stream.read(limits.MOST_CHARACTERS + 1), "")


def _first_lines(text: Text) -> list[str]:
    """The starts of those that are not empty. It gives up at a line that seems not to end."""
    lines: list[str] = []
    rest = ""
    for block in _blocks(text):
        *whole, rest = (rest + block.replace("\0", "")).split("\n")
        lines += [line[:_SAMPLE_CHARACTERS] for line in whole if line]
        rest = rest[:_SAMPLE_CHARACTERS]
        if len(lines) >= _SAMPLE_LINES or not (whole or any(s in block for s in _SEPARATORS)):
            break
    lines = [*lines, rest][: min(_SAMPLE_LINES, len(lines) + bool(rest))]
    return [line.lstrip("\ufeff") for line in lines[:1]] + lines[1:]


def _surveyed(text: Text, sep: str | None, decimal: str | None) -> Text:
    """With its separator, once a quick pass has shown that it is text, and within the limits."""
    lines = _first_lines(text)
    if lines and (hint := _HINT.match(lines[0] + "\n")):
        sep, lines = sep or hint[1], lines[1:]
    if sep is None and decimal == "," and not re.search(r'[;\t|"]|\d +[-\d]', "\n".join(lines)):
        sep = ""
    sep = _separator(lines) if sep is None else sep
    rows, seps, in_line, size, padded = 1, 0, 0, 0, False
    for whole in _blocks(text):
        block = whole.rstrip("\0")
        if "\0" in block or (padded and block):
            raise ValueError(_NOT_TEXT)
        padded, ends = len(block) < len(whole), block.count("\n")
        unbroken = not (ends or (sep and sep in block) or (sep == " " and "\t" in block))
        if unbroken and len(block) > limits.MOST_CHARACTERS:
            raise ValueError(f"a cell of line {rows} {limits.LONG_CELL}")
        rows, size = rows + ends, size + len(block)
        if sep.strip(" "):
            seps += block.count(sep)
            in_line = in_line * (not ends) + block.rpartition("\n")[2].count(sep)
        limits.check_shape(1, in_line + 1)
        limits.check_shape(rows - 1, seps // rows + 1)
    limits.check_room(size + 8 * (rows + seps))
    return text._replace(sep=sep, padded=padded)


def opened(
    opener: Opener, encoding: str | None, sep: str | None, decimal: str | None, notices: list[str]
) -> Text:
    with opener() as file:
        encoding = _encoding(file.read(2000), encoding)
    try:
        return _surveyed(Text(opener, encoding or "utf-8", "strict"), sep, decimal)
    except UnicodeError as error:
        if encoding is not None or not isinstance(error, UnicodeDecodeError):
            raise ValueError(f"it is not in {encoding}, or is cut short: {error}") from None
        at = error.start
        parts = error.object[max(0, at - 20) : at], error.object[at : at + 20]
    before, after = (re.split(r"[,;\t\r\n]", own.decode("cp1252", "replace")) for own in parts)
    notices.append(
        f"it is not UTF-8, and is read as Windows-1252, which gives {before[-1] + after[0]!r}; if "
        "that is wrong, pass its encoding="
    )
    return _surveyed(Text(opener, "cp1252", "replace"), sep, decimal)
