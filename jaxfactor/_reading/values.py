"""The chosen columns as floats, with the codes for a missing value turned into NaN."""

import re
from collections.abc import Iterable

import numpy as np

from jaxfactor._reading import numbers
from jaxfactor._reading.columns import CHUNK, Column, Lines

_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)
_OUTLYING_CODES = (-99.0, -99.9, 999.0, 9999.0, 99999.0, 999999.0)  # only far beyond the rest
_CRSP_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)  # only where no other loss is over 100%

Missing = str | float | Iterable[str | float] | None


def _among(values: np.ndarray, codes: Iterable[float]) -> np.ndarray:
    codes, found = list(codes), np.zeros(len(values), bool)
    least = min(map(abs, codes), default=np.inf) - 1
    for first in range(0, len(values), 8 * CHUNK):
        part = values[first : first + 8 * CHUNK]
        if (near := np.flatnonzero(np.abs(part) > least)).size:
            rounded = np.round(part[near].clip(-1e9, 1e9), 4)  # single precision blurs -99.99
            found[first + near] = np.isin(rounded, codes)
    return found


class Converter:
    """Converts one column after another, and then says what it guessed."""

    def __init__(self, percent: bool | None, na_values: Missing, preamble: str) -> None:
        several = isinstance(na_values, Iterable) and not isinstance(na_values, str)
        given = na_values if several else [] if na_values is None else [na_values]
        words = [str(own).strip().lower() for own in given]  # type: ignore[union-attr]
        self._codes = [float(own) for own in words if re.fullmatch(r"[-+]?\d+\.?\d*", own)]
        if not self._codes and (na_values is None or words):
            self._codes = list(_CODES)
        self._absent = numbers.MISSING.union(words, map(str.upper, words))
        self._percent, self._guessing = percent, na_values is None
        self._stated = preamble + " ".join(words)
        self._signed: list[str] = []
        self._coded: set[str] = set()
        self._letters: dict[str, set[str]] = {}

    def _gaps(self, values: np.ndarray, long: bool) -> np.ndarray:
        gaps = _among(values, self._codes)
        if self._guessing and long and (odd := _among(values, _CRSP_CODES)).any():
            rest = values[~odd & ~gaps & ~np.isnan(values)]
            gaps |= odd & bool(rest.size and rest.min() >= -1 and np.median(np.abs(rest)) < 1)
        if self._guessing and (odd := _among(values, _OUTLYING_CODES)).any():
            rest = np.abs(values[~odd & ~gaps & ~np.isnan(values)])
            gaps |= odd & (np.abs(values) > 3 * (rest.max() if rest.size else np.inf))
        return gaps

    def convert(
        self,
        column: Column,
        name: str,
        lines: Lines,
        mark: str,
        out: np.ndarray,
        long: bool = False,
    ) -> None:
        def place(row: int) -> str:
            return f"line {lines[row]}, column {name!r}"

        parsed = numbers.parse(column, mark, self._absent, place, out)
        for i in np.flatnonzero(np.isinf(out))[:1].tolist():
            raise ValueError(f"{place(i)}: the value is infinite")
        if (gaps := self._gaps(out, long)).any():
            self._coded |= {f"{code:g}" for code in np.unique(out[gaps].round(4)).tolist()}
            out[gaps] = np.nan
        if parsed.letters:
            self._letters[name] = parsed.letters
        if parsed.percent:
            self._signed.append(name)
            out /= 100 if self._percent is False else 1

    def notices(self) -> list[str]:
        found = []
        if unstated := sorted(code for code in self._coded if code not in self._stated):
            found.append(f"{' and '.join(unstated)} is read as missing; na_values=[] keeps it")
        if self._letters:
            letters = sorted(set().union(*self._letters.values()))
            found.append(
                f"the letter codes {letters} in {list(self._letters)[:10]} are read as missing; "
                "naming them in na_values= confirms this"
            )
        if self._signed and self._percent is None:
            found.append(
                f"the % signs in {self._signed[:10]} are dropped, so 1.5% is 1.5; percent=False "
                "gives 0.015, and percent=True confirms this"
            )
        return found
