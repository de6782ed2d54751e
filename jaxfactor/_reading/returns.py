"""`read_returns`: from a file's table to a DataFrame of returns."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from jaxfactor._data.warnings import DataWarning, warn
from jaxfactor._reading import frames, layout, sources, text, timeline, workbooks
from jaxfactor._reading.prices import returns
from jaxfactor._reading.tables import Request, Table
from jaxfactor._reading.values import Converter

_MOST_NOTICES = 20


def read_returns(
    path: str | os.PathLike[str],
    *,
    columns: str | int | Sequence[str | int] | None = None,
    series: str | int | None = None,
    values: str | int | None = None,
    dates: str | int | bool | None = None,
    prices: bool | str = False,
    gaps: str | None = None,
    percent: bool | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    sheet: str | int | None = None,
    panel: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, Excel, Parquet or Stata file: a column a series, and the oldest date first.

    What the file leaves open raises a `ValueError`, or gives a `DataWarning` that says what was
    done. Both name the option that settles it. Positions count from 0.

    Args:
        path: the file.
        columns: the series to keep, by name or by position in the file.
        series: in a long table, the column that names each row's series. By default it is found.
        values: the column of a long table, or the field of a two-level header, that is read.
            `columns` then picks among its series.
        dates: the column of dates, or False for none. By default it is found.
        prices: `"log"` or True turns prices into log returns, and `"simple"` into simple ones.
        gaps: after a missing price, `"span"` gives the return since the last known one, and
            `"missing"` gives NaN. The default is NaN, with a warning.
        percent: whether those returns, and cells such as `1.5%`, come in percent, which is the
            default, or as fractions. Other numbers are never rescaled.
        dayfirst: whether 01/02/2024 is in February.
        date_format: a `strptime` format, for a spelling that is not recognised.
        decimal: `"."` or `","`.
        sep: the separator, if it is not to be found from the text.
        encoding: the text's encoding, if it is not Unicode.
        header: whether a first row of whole numbers holds the names.
        na_values: more words for a missing value. Numbers among them replace the usual codes.
        sheet: the name or position of a workbook's sheet, or of a file in a zip.
        panel: the title or position of one of several tables in a file.

    Returns:
        A DataFrame of floats, indexed by date if the file has dates.

    Examples:
        >>> arch.data.sp500.load().to_csv("sp500.csv")
        >>> jf.read_returns("sp500.csv", columns="Adj Close", prices=True).shape
        (5030, 1)
    """
    for name, value, choices in (
        ("prices", prices, (False, True, "log", "simple")),
        ("gaps", gaps, (None, "missing", "span")),
        ("decimal", decimal, (None, ".", ",")),
        *((k, v, (None, True, False)) for k, v in {"percent": percent, "header": header}.items()),
        ("dayfirst", dayfirst, (None, True, False)),
    ):
        if value not in choices:
            raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}")
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep must be one character, got {sep!r}")
    if gaps is not None and not prices:
        raise ValueError("gaps= says how prices become returns, so it goes with prices=")
    keys = None if columns is None else [columns] if isinstance(columns, str | int) else [*columns]
    notices: list[str] = []
    try:
        source, preamble = sources.source(Path(path).expanduser(), sheet), ""
        if source.kind in ("parquet", "stata"):
            with source.open() as file:
                is_stata = source.kind == "stata"
                table = frames.stata(file, notices) if is_stata else frames.parquet(file)
        else:
            if source.kind == "workbook":
                batches = workbooks.opened(source, notices)
            else:
                opened = text.opened(source.open, encoding, sep, decimal, notices)
                batches, sep = opened.batches, opened.sep
            table, preamble = layout.table(batches, panel, header, dates is not False, notices)
            del batches  # a workbook's cells are packed by now
        if not len(table.lines) or not table.columns:
            raise ValueError("it holds no rows of data")
        spelling = timeline.Options(dayfirst, date_format)
        request = Request(keys, series, values, dates, spelling, decimal, sep == ",", bool(prices))
        converter = Converter(percent, na_values, preamble)
        found = Table(table, request, converter, notices).series()
        del table
        notices += converter.notices()
        if prices:
            found = returns(
                found, prices == "simple", 1 if percent is False else 100, gaps, notices
            )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError as error:
        raise MemoryError(f"{path}: {str(error) or 'it does not fit in memory'}") from None
    for notice in list(dict.fromkeys(notices))[-_MOST_NOTICES:]:
        warn(f"{path}: {notice}", DataWarning)
    return pd.DataFrame(found.values.T, found.dates, found.names, copy=False)
