"""The chosen columns as floats, with the codes for a missing value turned into NaN."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxfactor._reading import cells, numbers
from jaxfactor._reading.cells import Column

_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)
_OUTLYING_CODES = (-99.0, -99.9, 999.0, 9999.0, 99999.0, 999999.0)  # only far beyond the rest
_CRSP_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)  # only where no other loss is over 100%
_LETTER_CODE = re.compile(r"[A-Z]|\.[A-Za-z]")  # of CRSP, SAS and Stata
_BLUR = 5e-5  # single precision does not hold -99.99 exactly


def _among(values: np.ndarray, codes: Iterable[float]) -> np.ndarray:
    mask = np.zeros(len(values), bool)
    least = np.fmin.reduce(values)
    most = np.fmax.reduce(values)
    for code in codes:
        if least - _BLUR <= code <= most + _BLUR:
            mask |= (values >= code - _BLUR) & (values <= code + _BLUR)
    return mask


class Converter:
    """Converts one column after another, and then says what it guessed."""

    def __init__(self, percent: bool | None, na_values: list[str] | None, preamble: str) -> None:
        words = [word.strip().lower() for word in na_values or ()]
        self._codes = [float(word) for word in words if re.fullmatch(r"[-+]?\d+\.?\d*", word)]
        if not self._codes and na_values != []:
            self._codes = list(_CODES)
        self._absent = numbers.MISSING.union(words)
        self._percent = percent
        self._guessing = na_values is None
        self._stated = preamble + " ".join(words)
        self._signed: list[str] = []
        self._coded: set[str] = set()
        self._letters: dict[str, set[str]] = {}

    def _gaps(self, values: np.ndarray, long: bool) -> np.ndarray:
        gaps = _among(values, self._codes)
        odd = _among(values, _CRSP_CODES if self._guessing and long else ())
        if odd.any():
            rest = values[~odd & ~gaps & ~np.isnan(values)]
            gaps |= odd & bool(rest.size and rest.min() >= -1 and np.median(np.abs(rest)) < 1)
        odd = _among(values, _OUTLYING_CODES if self._guessing else ())
        if odd.any():
            rest = np.abs(values[~odd & ~gaps & ~np.isnan(values)])
            gaps |= odd & (np.abs(values) / 3 > (rest.max() if rest.size else np.inf))
        return gaps

    def _parse(
        self, column: Column, name: str, lines: pd.Index, mark: str, out: np.ndarray
    ) -> bool:
        """Write the values of a column of text to `out`, and say whether they have % signs."""
        out[:] = np.nan
        percent = np.zeros(len(column), bool)

        def refused(row: int, fault: object) -> ValueError:
            cell = cells.cell(column, row)[:80]
            return ValueError(f"line {lines[row]}, column {name!r}: {cell!r} {fault}")

        for rows, texts in cells.pieces(column):
            present = ~numbers.are_missing(texts, self._absent)
            others = numbers.convert_bare(texts, mark, present, out[rows])
            for row, cell in zip(rows.start + others, texts.take(others).to_pylist(), strict=True):
                if _LETTER_CODE.fullmatch(cell):
                    self._letters.setdefault(name, set()).add(cell)
                    continue
                try:
                    out[row] = numbers.as_float(cell, mark)
                except ValueError as fault:
                    raise refused(row, fault) from None
                percent[row] = "%" in cell
        if percent.any():
            self._signed.append(name)
            # Zeros and the codes for a missing value often go without the sign.
            unsigned = ~percent & (out != 0) & (out > -99)
            if unsigned.any():
                raise refused(int(unsigned.argmax()), "lacks the % sign that its column has")
        return bool(percent.any())

    def convert(
        self, column: Column, name: str, lines: pd.Index, mark: str, out: np.ndarray, long: bool
    ) -> None:
        has_percent = False
        if cells.is_numeric(column):
            out[:] = column.to_numpy()
        else:
            has_percent = self._parse(column, name, lines, mark, out)
        if np.isinf(out).any():
            line = lines[np.isinf(out).argmax()]
            raise ValueError(f"line {line}, column {name!r}: the value is infinite")
        gaps = self._gaps(out, long)
        self._coded |= {f"{code:g}" for code in set(out[gaps].round(4).tolist())}
        out[gaps] = np.nan
        if has_percent and self._percent is False:
            out /= 100

    def notices(self) -> list[str]:
        notices = []
        unstated = sorted(code for code in self._coded if code not in self._stated)
        if unstated:
            notices.append(f"{' and '.join(unstated)} is read as missing; na_values=[] keeps it")
        if self._letters:
            letters = sorted(set().union(*self._letters.values()))
            notices.append(
                f"the letter codes {letters} in {list(self._letters)[:10]} are read as missing; "
                "naming them in na_values= confirms this"
            )
        if self._signed and self._percent is None:
            notices.append(
                f"the % signs in {self._signed[:10]} are dropped, so 1.5% is 1.5; percent=False "
                "gives 0.015, and percent=True confirms this"
            )
        return notices
