"""Cells as numbers: the decimal mark, signs, percent, and the words for a missing value."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

# fmt: off
MISSING = frozenset({
    "", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "?", "na", "n/a", "n.a.", "n.a",
    "nan", "-nan", "<na>", "null", "none", "nil", "nd", "n/d", "missing", "\\n", "#n/a", "#na",
    "#n/a n/a", "#nv", "#n/d", "#value!", "#div/0!", "#num!", "#ref!", "#null!",
})
# fmt: on
_CURRENCY = "$\u20ac\u00a3\u00a5"
_SPACES = " '\u2019\u00a0\u202f\u2009"
_DECORATED = re.compile(
    rf"(?P<open>\()?\s*(?P<sign>[-+])?\s*[{_CURRENCY}]?\s*(?P<inner>-)?"
    rf"(?P<digits>[.,]?[0-9](?:[0-9.,]|[{_SPACES}](?=[0-9]{{3}}))*(?:[eEdD][-+]?[0-9]{{1,3}})?)"
    rf"(?P<last>-)?\s*[{_CURRENCY}]?\s*(?P<percent>%)?\s*(?(open)\))\s*(?P<outer>%)?"
)
_DIGITS = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?(?:[eEdD][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_NOT_PLAIN = {mark: re.compile(rf"[^-+0-9eE{mark}]") for mark in ".,"}
_MINUS = str.maketrans("\u2212\u2013", "--")
_LONGEST = 80


class Stored(str):
    """A number that the file held as one, so its decimal mark says nothing of the text's."""


def _parts(cell: str) -> re.Match[str] | None:
    if len(cell) > _LONGEST or not (parts := _DECORATED.fullmatch(cell.translate(_MINUS))):
        return None
    signs = sum(bool(parts[name]) for name in ("open", "sign", "inner", "last"))
    return parts if signs < 2 else None


def _marks(cell: str) -> str:
    """The decimal marks under which this is a number."""
    parts = _parts(cell)
    return (
        "" if parts is None else "".join(m for m in ".," if _DIGITS[m].fullmatch(parts["digits"]))
    )


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def decimal_mark(cells: Iterable[str], comma_separated: bool) -> str:
    """That of the first cell which allows only one."""
    doubtful = None
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, Stored):
            if len(marks := _marks(cell)) == 1:
                return marks
            if marks and not (comma_separated and "." in cell):
                doubtful = doubtful or cell
    if doubtful is not None:
        raise ValueError(
            f"numbers such as {doubtful!r} are ambiguous, since the mark may set off decimals or "
            "thousands; pass decimal='.' or decimal=','"
        )
    return "."


def _value(cell: str, mark: str) -> tuple[float, bool]:
    if isinstance(cell, Stored):
        return float(cell), False
    if (parts := _parts(cell)) is None:
        raise ValueError("is not a number; if it marks a missing value, pass it in na_values=")
    if not _DIGITS[mark].fullmatch(parts["digits"]):
        raise ValueError(f"is not a number with the decimal mark {mark!r}; see decimal=")
    digits = re.sub(f"[^-+0-9e{mark}]", "", parts["digits"].lower().replace("d", "e"))
    negative = parts["open"] or parts["inner"] or parts["last"] or parts["sign"] == "-"
    value = float(digits.replace(",", "."))
    return -value if negative else value, bool(parts["percent"] or parts["outer"])


def parse(
    cells: Sequence[str], mark: str, absent: Collection[str], place: Callable[[int], str]
) -> tuple[np.ndarray, bool]:
    """A column's values, and whether they had percent signs. `absent` is in lower case."""
    out, percent = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    rows = [i for i, cell in enumerate(cells) if cell.lower() not in absent]
    present = [cells[i] for i in rows]
    try:
        if _NOT_PLAIN[mark].search("".join(present)):
            raise ValueError
        out[rows] = [float(cell.replace(",", ".")) for cell in present]
    except ValueError:
        for i in rows:
            try:
                out[i], percent[i] = _value(cells[i], mark)
            except ValueError as fault:
                raise ValueError(f"{place(i)}: {cells[i][:_LONGEST]!r} {fault}") from None
    if percent.any():  # zeros and missing-value codes often go without the sign
        for i in np.flatnonzero(~percent & (out != 0) & (out > -99)).tolist():
            raise ValueError(f"{place(i)}: {cells[i]!r} lacks the % sign that its column has")
    return out, bool(percent.any())
