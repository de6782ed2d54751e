"""A sheet of an Excel workbook as rows of cells."""

import datetime
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING

import pandas as pd

from jaxfactor._reading import limits, numbers, sources, xlsx
from jaxfactor._reading.columns import BREAK, STORED, Stored
from jaxfactor._reading.keys import chosen
from jaxfactor._reading.rows import Batch, batch_length
from jaxfactor._reading.text import trimmed

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_SEARCHED_ROWS = 300

Batches = Callable[[], Iterator[Batch]]


def as_cell(value: object) -> str:
    """A value that a file holds with its type."""
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e15
        return str(int(value)) if whole else Stored(repr(float(value)))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if len(text := "" if value is None or value is pd.NA else str(value)) > limits.MOST_CHARACTERS:
        raise ValueError(f"the cell that starts {text[:20]!r} {limits.LONG_CELL}")
    return trimmed(text.replace(BREAK, "\ufffd").replace(STORED, "\ufffd"))


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the reader is not an Exception
        raise ValueError(f"it is damaged, or locked, or not a workbook: {error}") from None


def _sheet(file: IO[bytes], name: str) -> "CalamineSheet":
    from python_calamine import CalamineWorkbook

    with _reading():
        return CalamineWorkbook.from_filelike(file).get_sheet_by_name(name, load_merged_cells=False)


def _batches(sheets: Iterable["CalamineSheet"], width: int = 0) -> Iterator[Batch]:
    """`sheets` are the slices of one, which has this `width`, or else the whole of it."""
    for sheet in sheets:
        if sheet.start is None or sheet.end is None:
            continue
        limits.check_shape(sheet.end[0] + 1, own := sheet.end[1] + 1)
        with _reading():
            values = sheet.to_python(skip_empty_area=True)
        before, after, step = [""] * sheet.start[1], [""] * (width - own), batch_length(own)
        for first in range(0, len(values), step):
            rows = [[*before, *map(as_cell, row), *after] for row in values[first : first + step]]
            line = sheet.start[0] + first + 1
            yield Batch(range(line, line + len(rows)), rows, True)


def _rows_of(source: sources.Source, name: str, large: xlsx.Large | None) -> Batches:
    if large is None:
        with source.open() as file:
            return functools.partial(_batches, [_sheet(file, name)])
    return lambda: _batches(
        (_sheet(book, name) for book in xlsx.slices(source.open, large)), large.width
    )


def _holds_table(batches: Iterator[Batch]) -> bool:
    rows = itertools.islice((row for own in batches for row in own.rows), _SEARCHED_ROWS)
    numeric = (row for row in rows if any(map(numbers.is_number, row)))
    return len(list(itertools.islice(numeric, 3))) == 3


def opened(source: sources.Source, notices: list[str]) -> Batches:
    """By default the first sheet that holds a table."""
    from python_calamine import CalamineWorkbook

    with source.open() as file:
        large = xlsx.survey(file) if file.read(2) == b"PK" else {}
        file.seek(0)
        book = xlsx.without_sheets(file) if large else file
        with _reading():
            names = CalamineWorkbook.from_filelike(book).sheet_names
    if not names:
        raise ValueError("it is a workbook with no sheets")
    for name in names if source.sheet is None else [names[chosen("sheet", source.sheet, names)]]:
        if _holds_table((batches := _rows_of(source, name, large.get(name)))()):
            break
    if source.sheet is None and len(names) > 1:
        others = [other for other in names if other != name]
        notices.append(f"the sheet {name!r} is read; sheet= picks one of the others, {others}")
    return batches
