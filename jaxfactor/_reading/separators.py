"""The separator of a text file, from its first lines."""

import csv
import re
from typing import IO

from jaxfactor._reading import largest, numbers, spellings
from jaxfactor._reading.grid import PADDING

_SEPARATORS = "\t;|, "
_HINT = re.compile(r'"?sep=(.)"?[,;\t]*')
_ONE_NUMBER = re.compile(r"\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?\s*%?\s*")
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 2000
_SAMPLE_CELLS = 30


def _first_lines(stream: IO[str]) -> list[str]:
    """The starts of those that are not empty."""
    lines: list[str] = []
    at_start = True
    for piece in iter(lambda: stream.readline(largest.MOST_CHARACTERS), ""):
        line = piece[:_SAMPLE_CHARACTERS].replace("\0", "").strip("\n\ufeff")
        if line and at_start:
            lines.append(line)
        if len(lines) == _SAMPLE_LINES:
            break
        at_start = piece.endswith("\n")
    return lines


def _fitness(lines: list[str], sep: str) -> float:
    """The share of the characters that end up in cells which are numbers or dates."""
    total = 0.0
    for line in lines:
        row = next(csv.reader([line], delimiter=sep or "\0", skipinitialspace=True))
        cells = [cell.strip(PADDING + "=\"'") for cell in row[:_SAMPLE_CELLS]]
        cells = [cell for cell in cells if not numbers.is_missing(cell)]
        values = [cell for cell in cells if numbers.is_amount(cell) or spellings.is_spelled(cell)]
        total += len("".join(values)) / (len("".join(cells)) or 1)
    return total


def _likeliest(lines: list[str]) -> str:
    numeric = [line.strip(" ") for line in lines if re.search(r"[0-9]", line)]
    usual = [sep for sep in _SEPARATORS if sum(sep in line for line in numeric) > len(numeric) / 2]
    if not usual or usual[0] in "\t;|":
        return usual[0] if usual else ""
    lone = [bool(_ONE_NUMBER.fullmatch(line)) for line in lines]
    if usual[0] == "," and sum(lone) > 0.9 * len(numeric):
        if lone[0]:
            raise ValueError(
                f"lines such as {lines[0]!r} are ambiguous: for one column of numbers pass "
                "decimal=',', and for two columns sep=','"
            )
        return "," if "," in lines[lone.index(True) - 1] else ""
    scores = {sep: _fitness(lines, sep) for sep in (*usual, "")}
    return next(sep for sep, score in scores.items() if score >= 0.999 * max(scores.values()))


def separator(stream: IO[str], given: str | None, decimal: str | None) -> tuple[str, bool]:
    """The separator, which is empty for one column, and whether a first line `sep=` names it."""
    lines = _first_lines(stream)
    hint = _HINT.fullmatch(lines[0].lower()) if lines else None
    if given or hint:
        return given or (hint[1] if hint else ""), bool(hint)
    if decimal == "," and not re.search(r'[;\t|"]|\d +[-\d]', "\n".join(lines)):
        return "", False
    return _likeliest(lines), False
