"""A sheet of an Excel workbook as a grid of cells."""

import datetime
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa
from python_calamine import CalamineSheet, CalamineWorkbook

from jaxfactor._reading import clocks, grid, largest, numbers, sources
from jaxfactor._reading.grid import Grid, Part
from jaxfactor._reading.keys import Key, chosen

_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]+)([0-9]+)""")
# The setting in an .xlsx file's XML, and the records DATEMODE and PRECISION of an .xls file.
_FROM_1904 = re.compile(rb"""date1904\s*=\s*["'](1|true)|\x22\0\x02\0\x01\0\x0e\0\x02\0""")
_BOOK = "xl/workbook.xml"
_NO_BOOK = "locked, or not a workbook"
_BLOCK = 2**21  # bytes of XML; no cell within the limit fills a block
_OVERLAP = 100
_BYTES_A_CELL = 100
_SEARCHED_ROWS = 300
_CELLS_AT_ONCE = 2**18


def as_cell(value: object) -> str:
    """A value that a file holds with its type, among others that are text."""
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e15
        return str(int(value)) if whole else repr(float(value)).replace(".", numbers.STORED_POINT)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value)


def _check_extent(part: IO[bytes]) -> None:
    """One cell can lie so far out that calamine's grid, which has no holes, fills the memory."""
    rows = columns = 0
    block = b""
    is_sheet = False
    for more in iter(lambda: part.read(_BLOCK), b""):
        if not block and b"<" not in more[:_OVERLAP]:  # a picture, or the like
            break
        if len(more) == _BLOCK and b"<" not in more:
            raise ValueError(f"a cell {largest.LONG_CELL}")
        block = block[-_OVERLAP:] + more
        is_sheet = is_sheet or b"sheetData" in block
        references = _REFERENCE.findall(block) if is_sheet else []
        for letters in {letters for letters, _ in references}:
            places = enumerate(reversed(letters[-8:].upper()))  # a number in base 26, with A for 1
            columns = max(columns, sum(26**i * (letter - ord("A") + 1) for i, letter in places))
        for digits in {digits for _, digits in references}:
            rows = max(rows, int(digits.lstrip(b"0")[:18] or 0))
        largest.check_shape(rows, columns)
    largest.check_room(_BYTES_A_CELL * rows * columns)


def _settings(file: IO[bytes]) -> bytes:
    """The bytes that hold the workbook's settings, once its size is within the limits."""
    if file.read(2) != b"PK":
        return file.read()
    with sources.unpacking(), zipfile.ZipFile(file) as archive:
        if _BOOK not in archive.namelist():
            raise ValueError("it is a zip archive, not an .xlsx workbook; unpack it, or resave it")
        largest.check_bytes(sum(member.file_size for member in archive.infolist()), "it unpacks to")
        for member in archive.infolist():
            sources.check_member(member)
            with archive.open(member) as part:
                _check_extent(part)
        return archive.read(_BOOK)


def _parts(sheet: CalamineSheet) -> Iterator[Part]:
    if sheet.start is None or sheet.end is None:
        return
    width = sheet.end[1] + 1
    largest.check_shape(sheet.end[0] + 1, width)
    rows = sheet.iter_rows()
    step = max(16, _CELLS_AT_ONCE // width)
    for first in range(0, sheet.end[0] + 1, step):
        with sources.parsing(_NO_BOOK):
            values = list(itertools.islice(rows, step))
        # calamine leaves out the empty columns on the left, but positions count them.
        left = [""] * sheet.start[1]
        texts = [as_cell(value) for row in values for value in left + row]
        lines = first + 1 + np.arange(len(values))
        yield Part(pa.array(texts, pa.string()), lines, np.full(len(values), width))


def _holds_table(cells: Grid) -> bool:
    rows = cells.rows(range(_SEARCHED_ROWS))
    numeric = (row for row in rows if any(map(numbers.is_number, row.cells)))
    return len(list(itertools.islice(numeric, 3))) == 3


def read(file: IO[bytes], sheet: Key | None, notices: list[str]) -> tuple[Grid, str]:
    """By default the first sheet that holds a table; and the day that its dates count from."""
    origin = clocks.ORIGIN_1904 if _FROM_1904.search(_settings(file)) else clocks.ORIGIN
    file.seek(0)
    with sources.parsing(_NO_BOOK):
        book = CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    if not names:
        raise ValueError("it is a workbook with no sheets")
    for name in names if sheet is None else [names[chosen("sheet", sheet, names)]]:
        with sources.parsing(_NO_BOOK):
            loaded = book.get_sheet_by_name(name, load_merged_cells=False)
        cells = grid.stacked(_parts(loaded), loaded.height)
        if _holds_table(cells):
            break
    if sheet is None and len(names) > 1:
        others = [other for other in names if other != name]
        notices.append(f"the sheet {name!r} is read; sheet= picks one of the others, {others}")
    return cells, origin
