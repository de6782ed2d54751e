"""`read_returns`: from a file's table to a DataFrame of returns."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfactor._front.warnings import DataWarning, warn
from jaxfactor._reading import limits, numbers, text, timeline, workbooks
from jaxfactor._reading.layout import Layout, Panel, Row, chosen

_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)
_OUTLYING_CODES = (-99.0, -99.9, 999.0, 9999.0, 99999.0, 999999.0)  # only far beyond the rest
_ARCHIVES = b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"


def read_returns(
    path: str | os.PathLike[str],
    *,
    columns: str | int | Sequence[str | int] | None = None,
    dates: str | int | bool | None = None,
    prices: bool | str = False,
    percent: bool | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    na_values: Any = None,
    sheet: str | int | None = None,
    panel: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file: a column a series, and the oldest date first.

    What the file leaves open raises a `ValueError`, or gives a `DataWarning` that says what was
    done. Both name the option that settles it. Positions count from 0.

    Args:
        columns: the series to keep, by name or by position in the file.
        dates: the column of dates, or False for none. By default it is found.
        prices: `"log"` or True turns prices into log returns, and `"simple"` into simple ones.
        percent: whether those returns, and cells such as `1.5%`, come in percent, which is the
            default, or as fractions. Other numbers are never rescaled.
        dayfirst: whether 01/02/2024 is in February.
        date_format: a `strptime` format, for a spelling that is not recognised.
        decimal: `"."` or `","`.
        sep, encoding: those of a text file.
        header: whether a first row of whole numbers holds the names.
        na_values: more words for a missing value. Numbers among them replace the usual codes.
        sheet, panel: which sheet of a workbook, and which of several tables, by name or position.
    """
    for name, value, choices in (
        ("prices", prices, (False, True, "log", "simple")),
        ("decimal", decimal, (None, ".", ",")),
        *((k, v, (None, True, False)) for k, v in {"percent": percent, "header": header}.items()),
        ("dayfirst", dayfirst, (None, True, False)),
    ):
        if value not in choices:
            raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}")
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep must be one character, got {sep!r}")
    notices: list[str] = []
    try:
        data, preamble = _bytes(Path(path).expanduser()), ""
        if data.startswith(b"PAR1"):
            table = workbooks.parquet(data)
        else:
            if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                rows = workbooks.excel(data, sheet, notices)
            else:
                rows, sep = text.rows(text.decoded(data, encoding, notices), sep, decimal)
            table, preamble = _table(rows, panel, header, dates is not False, notices)
        if not len(table.lines):
            raise ValueError("it holds no rows of data")
        when = timeline.Options(None if dates is True else dates, dayfirst, date_format)
        index, used = timeline.index_of(table, when, notices)
        series = _series(table, used, columns, notices)
        cells = (cell for own in series.values() if isinstance(own, list) for cell in own)
        mark = decimal or numbers.decimal_mark(cells, sep == ",")
        frame = _numbers(series, table.lines, mark, percent, na_values, preamble, notices)
        if index is not None:
            order = timeline.oldest_first(index, table.lines, notices)
            frame, index = frame.iloc[order], index[order]
        kept = slice(None)
        if prices:
            frame, kept = _returns(frame, prices == "simple", 1 if percent is False else 100)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for notice in notices[:10]:
        warn(f"{path}: {notice}", DataWarning)
    return frame.set_axis(pd.RangeIndex(len(frame)) if index is None else index[kept])


def _bytes(path: Path) -> bytes:
    limits.check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(None if path.is_file() else limits.MOST_BYTES + 1)
    limits.check_bytes(len(data))
    if data.startswith(_ARCHIVES):
        raise ValueError("it is compressed; unpack it first")
    if re.match(rb"\s*(<[!?a-z]|[\[{]\s*[\[{\"]|%PDF)", data[:100]):
        raise ValueError("it is HTML, XML, JSON or PDF; save it as CSV, Excel or Parquet")
    return data


def _table(
    rows: list[Row], panel: Any, header: bool | None, dated: bool, notices: list[str]
) -> tuple[Panel, str]:
    """The table, and the text above the first one."""
    layout = Layout(rows, header, dated)
    blocks = layout.blocks(notices)
    titles = [layout.title(block) or f"from line {block.data[0].line}" for block in blocks]
    if panel is None and len(blocks) > 1:
        others = "; ".join(f"{i}: {title}" for i, title in list(enumerate(titles))[1:20])
        notices.append(
            f"the first of {len(blocks)} tables is read; panel= picks another ({others})"
        )
    block = blocks[0 if panel is None else chosen("panel", panel, titles)]
    return layout.panel(block), " ".join(row.text for row in blocks[0].above)


def _series(table: Panel, used: set[int], wanted: Any, notices: list[str]) -> dict[str, Any]:
    def holds(test: Any, j: int) -> bool:
        return not isinstance(table.columns[j], list) or any(map(test, table.columns[j]))

    places = [j for j in range(len(table.names)) if j not in used]
    places = [j for j in places if table.names[j] or holds(bool, j)]
    names = list(table.names)
    for count, j in enumerate(places, 1):
        names[j] = " ".join(names[j].split()) or f"y{count}"
    if wanted is not None:
        keys = [wanted] if isinstance(wanted, str | int) else list(wanted)
        places = [timeline.position("columns", key, names) for key in keys]
        for j in used.intersection(places):
            raise ValueError(f"columns= names {names[j] or j!r}, which labels the rows; see dates=")
    elif words := [
        j
        for j in places
        if not holds(numbers.is_number, j) and holds(lambda cell: not numbers.is_missing(cell), j)
    ]:
        left_out = [names[j] for j in words]
        notices.append(f"columns of text are left out: {left_out[:10]}; columns= picks the series")
        places = [j for j in places if j not in words]
    if not places:
        raise ValueError("it holds no column of numbers")
    counts = Counter(names)
    for j in places:
        if counts[names[j]] > 1:
            raise ValueError(f"two columns are named {names[j]!r}")
    return {names[j]: table.columns[j] for j in places}


def _numbers(
    series: dict[str, Any],
    lines: Sequence[int],
    mark: str,
    percent: bool | None,
    na_values: Any,
    preamble: str,
    notices: list[str],
) -> pd.DataFrame:
    """Its index holds the line numbers."""
    given = [] if na_values is None else [na_values] if np.ndim(na_values) == 0 else na_values
    words = [str(own).strip().lower() for own in given]
    codes = [float(own) for own in words if re.fullmatch(r"[-+]?\d+\.?\d*", own)]
    if not codes and (na_values is None or words):
        codes = list(_CODES)
    absent, found, signed, coded = numbers.MISSING.union(words), {}, [], set()
    for name, cells in series.items():
        values, has_sign = cells.copy(), False
        if isinstance(cells, list):
            place = lambda i, name=name: f"line {lines[i]}, column {name!r}"  # noqa: E731
            values, has_sign = numbers.parse(cells, mark, absent, place)
        for i in np.flatnonzero(np.isinf(values)).tolist():
            raise ValueError(f"line {lines[i]}, column {name!r}: the value is infinite")
        rounded = np.round(values.clip(-1e9, 1e9), 4)  # single precision blurs -99.99
        gaps = np.isin(rounded, codes)
        if na_values is None:
            odd = np.isin(rounded, _OUTLYING_CODES)
            rest = np.abs(values[~odd & ~gaps & ~np.isnan(values)])
            gaps |= odd & (np.abs(values) > 3 * (rest.max() if rest.size else np.inf))
        coded |= {f"{code:g}" for code in rounded[gaps].tolist()}
        values[gaps] = np.nan
        found[name] = values / 100 if has_sign and percent is False else values
        signed += [name] * has_sign
    if unstated := sorted(code for code in coded if code not in preamble + " ".join(words)):
        notices.append(f"{' and '.join(unstated)} is read as missing; na_values=[] keeps it")
    if signed and percent is None:
        notices.append(
            f"the % signs in {signed[:10]} are dropped, so 1.5% is 1.5; percent=False gives 0.015, "
            "and percent=True confirms this"
        )
    return pd.DataFrame(found, np.asarray(lines))


def _returns(frame: pd.DataFrame, simple: bool, scale: float) -> tuple[pd.DataFrame, Any]:
    """A date with no price at all is a holiday. Any other gap leaves two returns missing."""
    for i, j in np.argwhere(frame.to_numpy() <= 0).tolist():
        raise ValueError(
            f"line {frame.index[i]}, column {frame.columns[j]!r}: the price {frame.iat[i, j]:g} is "
            "not positive; if the file holds returns already, leave prices= out"
        )
    kept = np.flatnonzero(frame.notna().any(axis=1))
    frame = frame.iloc[kept]
    changes = (frame.diff() / frame.shift()).iloc[1:]
    return scale * (changes if simple else np.log1p(changes)), kept[1:]
