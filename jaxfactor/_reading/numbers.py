"""Cells as numbers: decimal marks, signs, suffixes, percent, and words for a missing value.

Python matches these patterns with single cells and pyarrow with columns, so they keep to the
syntax that both know.
"""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxfactor._reading import cells
from jaxfactor._reading.cells import Column

# fmt: off
MISSING = frozenset({
    "", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "?", "na", "n/a", "n.a.", "n.a",
    "nan", "-nan", "<na>", "null", "none", "nil", "nd", "n/d", "missing", "\\n", "#n/a", "#na",
    "#n/a n/a", "#nv", "#n/d", "#value!", "#div/0!", "#num!", "#ref!", "#null!",
})
# fmt: on
# A workbook's own numbers are written with a raised point, which says nothing of the decimal mark
# in the text around them.
STORED_POINT = "\u00b7"
POINT = f"[.,{STORED_POINT}]"
_MINUS = "-\u2212\u2013"
_GROUPING = " '\u2019\u00a0\u202f\u2009"
_EXPONENT = f"[eEdD][{_MINUS}+]?[0-9]{{1,3}}"
_SUFFIX = "(?i: ?k| ?[mbt]n?)?"
_POWERS = {"k": 3, "m": 6, "b": 9, "t": 12}
_PARTS = re.compile(
    f"(?P<digits>[.,{STORED_POINT}]?[0-9][0-9.,{STORED_POINT}{_GROUPING}]*)"
    f"(?:[ed](?P<minus>[{_MINUS}])?[+]?(?P<exponent>[0-9]+)|(?P<suffix>[kmbt]))?"
)
_LONGEST = 80


def _pattern(mark: str, suffix: str) -> str:
    other = "," if mark == "." else "."
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GROUPING}][0-9]{{3}})+)"
    point = f"[{mark}{STORED_POINT}]"
    scientific = f"(?:[0-9]+(?:{point}[0-9]*)?|{point}[0-9]+){_EXPONENT}"
    # A suffix follows a digit, since 7203.T is a ticker.
    digits = f"(?:{scientific}|{whole}{point}|(?:{whole}|{whole}?{point}[0-9]+){suffix})"
    gap = "[ \t\u00a0\u202f\u2009]*"
    currency = f"{gap}(?:[$\u20ac\u00a3\u00a5]{gap})?"
    signed = f"(?:[{_MINUS}+]?{currency}|{currency}[{_MINUS}]){digits}|{currency}{digits}[{_MINUS}]"
    return rf"(?:{signed}){currency}%?|\({currency}{digits}{currency}%?{gap}\){gap}%?"


# An amount may have a suffix, as 3.40M has. So it may be a name too, as 3M is.
_AMOUNTS = {mark: _pattern(mark, _SUFFIX) for mark in ".,"}
AMOUNT = "|".join(_AMOUNTS.values())
NUMBER = "|".join(_pattern(mark, "") for mark in ".,")


def fits(pattern: str, cell: str) -> bool:
    return len(cell) <= _LONGEST and bool(re.fullmatch(pattern, cell))


def is_number(cell: str) -> bool:
    return fits(NUMBER, cell)


def is_amount(cell: str) -> bool:
    return fits(AMOUNT, cell)


def is_scaled(cell: str) -> bool:
    """An amount with a suffix that could not be a name."""
    return ("." in cell or "," in cell) and not is_number(cell) and is_amount(cell)


def as_written(cell: str) -> str:
    """For a number that is a name, or goes into a message."""
    return cell.replace(STORED_POINT, ".") if STORED_POINT in cell and is_number(cell) else cell


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def are_missing(texts: pa.Array, words: Collection[str] = MISSING) -> np.ndarray:
    return np.array(pc.is_in(pc.utf8_lower(texts), pa.array(list(words), pa.string())))


def is_text(column: Column) -> bool:
    """Whether it holds words and no number. Tenors such as 3M and 6M are words."""
    if cells.is_numeric(column) or any(map(is_number, cells.head(column, 1))):
        return False
    if any(cells.matches(texts, NUMBER).any() for _, texts in cells.pieces(column)):
        return False
    suffixes = set()
    for cell in cells.as_text(column.unique()).to_pylist():
        if is_amount(cell):
            suffixes.add("scaled" if is_scaled(cell) else re.sub("[^kmbt]", "", cell.lower()))
        elif not is_missing(cell):
            return True
    return len(suffixes) == 1 and "scaled" not in suffixes


def decimal_mark(columns: Iterable[Column], comma_separated: bool) -> str:
    """That of the first cell which allows only one."""
    doubtful = None
    for column in columns:
        for _, texts in () if cells.is_numeric(column) else cells.pieces(column):
            marked = texts.filter(pc.match_substring_regex(texts, "[.,]"))
            if not len(marked):
                continue
            point = cells.matches(marked, _AMOUNTS["."])
            comma = cells.matches(marked, _AMOUNTS[","])
            if (point != comma).any():
                return "." if point[(point != comma).argmax()] else ","
            if comma_separated:  # where a point between digits is surely a decimal one
                point &= ~np.array(pc.match_substring(marked, "."))
            if doubtful is None and point.any():
                doubtful = marked[point.argmax()].as_py()
    if doubtful is not None:
        raise ValueError(
            f"numbers such as {doubtful!r} are ambiguous, since the mark may set off decimals or "
            "thousands; pass decimal='.' or decimal=','"
        )
    return "."


def as_float(cell: str, mark: str) -> float:
    """With any signs, separators and suffix. An error's text is to follow the cell's."""
    parts = _PARTS.search(cell.lower())
    if parts is None or not fits(_AMOUNTS[mark], cell):
        if is_amount(cell):
            raise ValueError(f"is not a number with the decimal mark {mark!r}; see decimal=")
        raise ValueError("is not a number; if it marks a missing value, pass it in na_values=")
    digits = re.sub(f"[^0-9{mark}{STORED_POINT}]", "", parts["digits"])
    power = int(parts["exponent"] or _POWERS.get(parts["suffix"], 0))
    value = float(re.sub("[^0-9]", ".", digits) + f"e{-power if parts['minus'] else power}")
    around = cell[: parts.start()] + cell[parts.end() :]
    return -value if set(around) & set(_MINUS + "(") else value


def convert_bare(texts: pa.Array, mark: str, present: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Convert at once the cells that are bare numbers, and return the places of the others."""
    marks = mark + STORED_POINT
    bare = f"[-+]?([0-9]+[{marks}]?[0-9]*|[{mark}][0-9]+)([eE][-+]?[0-9]+)?"
    converted = present & cells.matches(texts, bare)
    digits = texts.filter(converted)
    for sign in marks.replace(".", ""):
        digits = pc.replace_substring(digits, sign, ".")
    out[converted] = digits.cast(pa.float64()).to_numpy()
    return np.flatnonzero(present & ~converted)
