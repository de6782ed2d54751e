"""Excel and Parquet files."""

import datetime
import io
import re
import zipfile
from typing import Any

import pandas as pd

from jaxfactor._reading import limits, numbers
from jaxfactor._reading.layout import Panel, Row, chosen
from jaxfactor._reading.text import trimmed

_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)([0-9]+)""")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return trimmed(value)
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e15
        return str(int(value)) if whole else numbers.Stored(repr(value))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None or value is pd.NA else str(value)


def _check_archive(data: bytes) -> None:
    """A small file can unpack to a huge one, or hold one cell so far out that the grid is."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError(
                "it is a zip archive, and not an .xlsx workbook; unpack it, or resave it"
            )
        limits.check_bytes(sum(own.file_size for own in archive.infolist()), "it unpacks to")
        for name in archive.namelist():
            if name.startswith("xl/") and b"sheetData" in (content := archive.read(name)):
                rows, columns = 0, 0
                for match in _REFERENCE.finditer(content):
                    if match[1]:
                        place = sum(26**i * (c % 32) for i, c in enumerate(match[1][::-1]))
                        rows, columns = max(rows, int(match[2])), max(columns, place)
                limits.check_shape(rows, columns)


def excel(data: bytes, sheet: str | int | None, notices: list[str]) -> list[Row]:
    """By default the first sheet that holds a table."""
    from python_calamine import CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            _check_archive(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        for name in names if sheet is None else [names[chosen("sheet", sheet, names)]]:
            grid = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            found = [Row(i + 1, list(map(_cell, row))) for i, row in enumerate(grid)]
            if sum(any(map(numbers.is_number, row.cells)) for row in found[:300]) > 2:
                break
    except (ValueError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the reader is not an Exception
        raise ValueError(f"it is damaged, or locked, or not a workbook: {error}") from None
    if sheet is None and len(names) > 1:
        others = [other for other in names if other != name]
        notices.append(f"the sheet {name!r} is read; sheet= picks one of the others, {others}")
    return found


def parquet(data: bytes) -> Panel:
    try:
        import pyarrow.parquet as pq
    except ImportError:
        raise ImportError(
            "reading Parquet needs pyarrow: pip install 'jaxfactor[parquet]'"
        ) from None
    try:
        file = pq.ParquetFile(io.BytesIO(data))
        facts = file.metadata
        limits.check_shape(facts.num_rows, facts.num_columns)
        sizes = (facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
        limits.check_bytes(sum(sizes), "it unpacks to")
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except (OSError, NotImplementedError, TypeError, KeyError) as error:
        raise ValueError(f"it is damaged, or not a Parquet table: {error}") from None
    if not isinstance(frame.index, pd.RangeIndex):
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    columns: list[Any] = []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
            columns.append(column.to_numpy(dtype=float, na_value=float("nan")))
        else:
            columns.append(list(map(_cell, column.astype(object).where(column.notna(), None))))
    return Panel("", [trimmed(str(name)) for name in frame], columns, range(1, len(frame) + 1))
