"""Cells as numbers: decimal marks, signs, suffixes, percent, and words for a missing value."""

import itertools
import re
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np

from jaxfactor._reading.columns import BREAK, Column, Stored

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
_PLAIN = {mark: str.maketrans("", "", f"-+0123456789eE{mark}") for mark in ".,"}
_POWERS = {"k": 3, "m": 6, "mn": 6, "b": 9, "bn": 9, "t": 12, "tn": 12}
_SUFFIX = re.compile(rf"(?<=[0-9]) ?({'|'.join(_POWERS)})(?=\)?$)", re.IGNORECASE | re.ASCII)
_LETTER_CODE = re.compile(r"[A-Z]|\.[A-Za-z]")  # of CRSP, SAS and Stata
_NONZERO = str.maketrans("23456789", "1" * 8)
_MINUS = str.maketrans("\u2212\u2013", "--")
_LONGEST = 80


class Parsed(NamedTuple):
    """What a column held beside its values."""

    percent: bool  # signs
    letters: set[str]  # codes for a missing value


def _unscaled(cell: str) -> tuple[str, int]:
    """Without a suffix such as K, and the power of ten that it stands for."""
    if len(cell) > _LONGEST or not (suffix := _SUFFIX.search(cell)) or re.search("[eEdD%]", cell):
        return cell, 0
    return cell[: suffix.start()] + cell[suffix.end() :], _POWERS[suffix[1].lower()]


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


def is_amount(cell: str) -> bool:
    """A number with or without a suffix. With one it may be a name too, as 3M is."""
    return is_number(_unscaled(cell)[0])


def is_scaled(cell: str) -> bool:
    """A number with a suffix that could not be a name, such as 3.40M."""
    digits, power = _unscaled(cell)
    return power > 0 and ("." in digits or "," in digits) and is_number(digits)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_text(column: Column) -> bool:
    """Whether it holds words and no number. Tenors such as 3M and 6M are words."""
    if column.numbers() is not None:
        return False
    powers = set()
    for cell in column.distinct():
        if is_number(cell):
            return False
        if not is_missing(cell):
            powers.add(-1 if is_scaled(cell) else _unscaled(cell)[1] * is_amount(cell))
    return 0 in powers or (len(powers) == 1 and -1 not in powers)


def decimal_mark(columns: Iterable[Column], comma_separated: bool) -> str:
    """That of the first cell which allows only one."""
    doubtful = None
    for part in (part for own in columns if own.numbers() is None for part in own.parts()):
        cells = [c for c in part if ("." in c or "," in c) and not isinstance(c, Stored)]
        alike = BREAK.join(cells).translate(_NONZERO).split(BREAK)  # only a zero changes the marks
        for cell in dict.fromkeys(alike):
            if len(marks := _marks(_unscaled(cell)[0])) == 1:
                return marks
            if marks and not (comma_separated and "." in cell):
                doubtful = doubtful or cells[alike.index(cell)]
    if doubtful is not None:
        raise ValueError(
            f"numbers such as {doubtful!r} are ambiguous, since the mark may set off decimals or "
            "thousands; pass decimal='.' or decimal=','"
        )
    return "."


def _value(cell: str, mark: str) -> tuple[float, bool]:
    if isinstance(cell, Stored):
        return float(cell), False
    cell, power = _unscaled(cell)
    if (parts := _parts(cell)) is None:
        raise ValueError("is not a number; if it marks a missing value, pass it in na_values=")
    if not _DIGITS[mark].fullmatch(parts["digits"]):
        raise ValueError(f"is not a number with the decimal mark {mark!r}; see decimal=")
    digits = re.sub(f"[^-+0-9e{mark}]", "", parts["digits"].lower().replace("d", "e"))
    negative = parts["open"] or parts["inner"] or parts["last"] or parts["sign"] == "-"
    value = float(digits.replace(",", ".") + f"e{power}" * bool(power))
    return -value if negative else value, bool(parts["percent"] or parts["outer"])


def _plain(cells: list[str], mark: str, absent: Collection[str], out: np.ndarray) -> np.ndarray:
    """Convert in bulk the cells that are bare numbers, and return the places of the others."""
    text, count = BREAK.join(cells), len(cells)
    present = bare = ~np.fromiter(map(absent.__contains__, cells), bool, count)
    if len(others := text.translate(_PLAIN[mark])) >= count:
        bare = present & ~np.fromiter(map(bool, others.split(BREAK)), bool, count)
    pointed = cells if mark == "." else text.replace(",", ".").split(BREAK)
    try:
        out[bare] = np.fromiter(map(float, itertools.compress(pointed, bare.tolist())), float)
    except ValueError:  # such as a trailing minus
        return np.flatnonzero(present)
    return np.flatnonzero(present & ~bare)


def parse(
    column: Column, mark: str, absent: Collection[str], place: Callable[[int], str], out: np.ndarray
) -> Parsed:
    """Write a column's values to `out`. `absent` is in lower case."""
    if (stored := column.numbers()) is not None:
        out[:] = stored
        return Parsed(False, set())
    out[:], first, percent, letters = np.nan, 0, np.zeros(len(out), bool), set()
    for cells in column.chunks():
        for i in _plain(cells, mark, absent, out[first : first + len(cells)]).tolist():
            if (cell := cells[i]).lower() in absent:
                continue
            if _LETTER_CODE.fullmatch(cell):
                letters.add(cell)
                continue
            try:
                out[first + i], percent[first + i] = _value(cell, mark)
            except ValueError as fault:
                raise ValueError(f"{place(first + i)}: {cell[:_LONGEST]!r} {fault}") from None
        first += len(cells)
    if percent.any():  # zeros and missing-value codes often go without the sign
        for i in np.flatnonzero(~percent & (out != 0) & (out > -99))[:1].tolist():
            raise ValueError(f"{place(i)}: {column.cell(i)!r} lacks the % sign that its column has")
    return Parsed(bool(percent.any()), letters)
