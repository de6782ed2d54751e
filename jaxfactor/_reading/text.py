"""Delimited text as rows of cells: its encoding and its separator."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

from jaxfactor._reading import dates, limits, numbers
from jaxfactor._reading.layout import Row

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SEPARATORS, _SAMPLE_LINES, _SAMPLE_CELLS = ("\t", ";", "|", ",", " "), 300, 30
_PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff\u3000\x1a"


def decoded(data: bytes, encoding: str | None, notices: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    zeros = [data[side:2000:2].count(0) > len(data[:2000]) // 4 for side in (0, 1)]
    if encoding is None and sum(zeros) == 1:
        encoding = "utf-16-be" if zeros[0] else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not one that Python knows") from None
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"it is not in {encoding}, or is cut short: {error}") from None
        text = data.decode("cp1252", "replace")
        at = getattr(error, "start", 0)
        example = re.split(r"[,;\t\r\n]", text[max(0, at - 20) : at])[-1]
        example += re.split(r"[,;\t\r\n]", text[at : at + 20])[0]
        notices.append(
            f"it is not UTF-8, and is read as Windows-1252, which gives {example!r}; if that is "
            "wrong, pass its encoding="
        )
    if "\0" in (text := text.rstrip("\0")):
        raise ValueError("it is not text, Excel or Parquet; if it is text, pass its encoding=")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def trimmed(cell: str) -> str:
    """Without padding, or the wrappers that make a spreadsheet keep a value as text."""
    cell = cell.strip(_PADDING)
    if cell[:1] not in "='":
        return cell
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1].strip(_PADDING)
    inner = cell[1:].removesuffix("'")
    return inner if cell[:1] == "'" and (numbers.is_number(inner) or cell[-1] == "'") else cell


def _split(text: str, sep: str) -> Iterator[Row]:
    if sep == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader, line = csv.reader(io.StringIO(text), delimiter=sep or "\0", skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > line + 5:
                raise csv.Error("a quotation mark is not closed")
            yield Row(line + 1, [trimmed(cell) for cell in cells])
            line = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line + 1} cannot be split into cells: {error}") from None


def _is_value(cell: str) -> bool:
    return numbers.is_number(cell) or dates.is_spelled(cell)


def _fitness(lines: list[str], sep: str) -> float:
    """The share of the characters that end up in cells which are numbers or dates."""
    total = 0.0
    for line in lines:
        cells = [own for row in _split(line, sep) for own in row.cells[:_SAMPLE_CELLS]]
        cells = [cell for cell in cells if not numbers.is_missing(cell)]
        total += sum(len(cell) for cell in cells if _is_value(cell)) / (len("".join(cells)) or 1)
    return total


def _separator(text: str) -> str:
    """The empty string for a single column."""
    found = itertools.islice(re.finditer(r"[^\n]+", text), _SAMPLE_LINES)
    lines = [match[0][:2000] for match in found]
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


def rows(text: str, sep: str | None, decimal: str | None) -> tuple[list[Row], str]:
    """The rows, and the separator."""
    if hint := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        sep, text = sep or hint[1], text[hint.end() :]
    count = text.count("\n") + 1
    limits.check_shape(count, 1)
    if sep is None and decimal == "," and not re.search(r'[;\t|"]|\d +[-\d]', text[:100_000]):
        sep = ""
    sep = _separator(text) if sep is None else sep
    if sep.strip(" "):
        limits.check_shape(count, text.count(sep) // count + 1)
    found, widest = [], 0
    for row in _split(text, sep):
        if len(row.cells) > widest:
            limits.check_shape(count, widest := len(row.cells))
        found.append(row)
    return found, sep
