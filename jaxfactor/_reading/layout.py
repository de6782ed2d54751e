"""Finding the tables among a file's rows: titles, headers, data and footers."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxfactor._reading import dates, numbers
from jaxfactor._reading.columns import Panel, shapes
from jaxfactor._reading.keys import Key, chosen
from jaxfactor._reading.rows import Batch, Row, Run

_SAMPLE_ROWS, _SAMPLE_CELLS, _SEARCHED_ROWS = 60, 40, 2000
_HEADINGS, _MOST_NOTICES = 4, 5
_UNITS = re.compile(r"currency|units?", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum(me)?|mean|average|avg|median|st\.? ?d|sd|variance|count|n|obs|min|max)"
    r"(imum|\.? ?dev\w*)?\b",
    re.IGNORECASE,
)


class Block(NamedTuple):
    """Rows of data, with the other rows that come before them."""

    above: list[Row]
    data: Run


def _is_numeric(row: Row) -> bool:
    cells = [cell for cell in row.cells[:_SAMPLE_CELLS] if not numbers.is_missing(cell)]
    count = sum(map(numbers.is_number, cells))
    return 2 * count >= len(cells) and not row.cells[0].startswith(("# ", "//"))


def _sample(batches: Iterator[Batch]) -> list[list[str]]:
    """The first cells of the first rows that hold numbers, of those with the usual length."""
    rows = (row for batch in batches for row in batch.rows if any(row))
    starts = ((len(row), row[:_SAMPLE_CELLS]) for row in itertools.islice(rows, _SEARCHED_ROWS))
    if (top := next(starts, None)) is None:
        raise ValueError("it is empty")
    found = (
        (length, cells)
        for length, cells in itertools.chain([top], starts)
        if any(numbers.is_number(cell) or numbers.is_scaled(cell) for cell in cells)
    )
    if not (sample := list(itertools.islice(found, _SAMPLE_ROWS))):
        raise ValueError("it holds no table of numbers")
    usual = Counter(length for length, _ in sample[::-1]).most_common(1)[0][0]
    return [cells for length, cells in sample if length == usual]


def _are_packed(cells: list[str]) -> bool:
    return dates.are_packed(cells[not cells[0].isdecimal() :])  # the names may be numbers too


class Layout:
    """With a column of dates, a row of data is one that has a date there.

    Where each series has its own column of dates, a date in any of them will do.
    """

    def __init__(
        self, batches: Callable[[], Iterator[Batch]], header: bool | None, dated: bool
    ) -> None:
        self._batches, self._header = batches, header
        cells = list(map(list, zip(*_sample(batches()), strict=True)))
        most = len(cells[0]) / 2
        spelled = [j for j, own in enumerate(cells) if sum(map(dates.is_spelled, own)) > most]
        self._key = spelled[0] if spelled and dated else None
        first = next(j for j, own in enumerate(cells) if any(own))
        packed = not spelled and dated and len(cells) > 1 and _are_packed(cells[first])
        if packed and len(set(cells[first])) < most:  # an identifier, if other dates follow
            packed = not any(map(_are_packed, cells[first + 1 :]))
        self._key = first if packed else self._key
        self._is_date = dates.is_packed if packed else dates.is_spelled
        filled = [list(filter(None, own)) for own in cells]
        self._paired = (
            sum(
                _are_packed(own) if packed else 2 * sum(map(dates.is_spelled, own)) > len(own)
                for own in filter(None, filled)
            )
            > 1
        )
        scaled = any(numbers.is_scaled(cell) for own in cells for cell in own)
        self._is_number = numbers.is_amount if scaled else numbers.is_number
        self._numeric = [
            j
            for j, own in enumerate(cells)
            if j != self._key and sum(map(self._is_number, own)) > len(own) // 10
        ]
        self._days: set[str] = set()

    def _is_data(self, row: Row) -> bool:
        if self._key is not None:
            label = row.cell(self._key)
            if self._paired and numbers.is_missing(label):
                return any(map(self._is_date, row.cells)) and any(map(self._is_number, row.cells))
            if dates.is_time(label):  # it is left out once the dates are read
                return 2 * len(self._values(row)) >= len(self._numeric) > 0
            return self._is_date(label) and len(row.cells) > 1
        cells = [own for own in map(row.cell, self._numeric) if not numbers.is_missing(own)]
        if not cells:
            return len(row.cells) > max(self._numeric, default=0) and _is_numeric(row)
        return 2 * sum(map(self._is_number, cells)) >= len(cells)

    def _plainly_dated(self, batch: Batch, key: int) -> np.ndarray:
        days = dates.halves(labels := batch.column(key))[0]
        known = self._days = self._days if len(self._days) < dates.MOST_REMEMBERED else set()
        if not known.issuperset(days):
            examples = dict(zip(days, labels, strict=True)).items()
            known |= {day for day, cell in examples if day not in known and self._is_date(cell)}
        lengths = np.fromiter(map(len, batch.rows), int)
        return np.fromiter(map(known.__contains__, days), bool) & (lengths > 1)

    def _plainly_numeric(self, batch: Batch) -> np.ndarray:
        own = shapes([cell for j in self._numeric for cell in batch.column(j)])
        votes = {s: 1 if self._is_number(s) else numbers.is_missing(s) - 1 for s in set(own)}
        table = np.fromiter(map(votes.__getitem__, own), int).reshape(-1, len(batch.rows))
        return table.sum(axis=0) > 0

    def _runs(self) -> list[Block]:
        """Most rows are plainly data, which is seen in bulk. The others are judged one by one."""
        runs = [Block([], Run())]
        for batch in map(Batch.without_blanks, self._batches()):
            if not batch.rows:
                continue
            key, first = self._key, 0
            plain = self._plainly_numeric(batch) if key is None else self._plainly_dated(batch, key)
            for i in np.flatnonzero(~plain).tolist():
                if not self._is_data(row := Row(int(batch.lines[i]), batch.rows[i])):
                    runs[-1].data.add(batch.between(first, i))
                    if runs[-1].data:
                        runs.append(Block([], Run()))
                    runs[-1].above.append(row)
                    first = i + 1
            runs[-1].data.add(batch.between(first, None))
        return runs

    def _values(self, row: Row) -> list[str]:
        return [cell for cell in map(row.cell, self._numeric) if numbers.is_number(cell)]

    def _is_header(self, row: Row) -> bool:
        """Whole numbers can be names, as identifiers of securities are."""
        shift = len(row.cells) == max(self._numeric, default=0)  # no name over the row labels
        filled = sum(bool(row.cell(j - shift)) for j in self._numeric if j >= shift)
        values = self._values(row)
        numeric = 2 * len(values) > filled and not all(cell.isdecimal() for cell in values)
        return 2 * filled > len(self._numeric) and not numeric

    def _header_of(self, block: Block) -> Row | None:
        """The nearest row that names the columns, passing over a row of units."""
        headers = [row for row in block.above[-_HEADINGS:] if self._is_header(row)][::-1]
        if len(headers) > 1 and _UNITS.fullmatch(headers[0].cells[0]) and self._key is not None:
            del headers[0]
        for row in headers:
            names = [name for name in row.cells if name]
            if len(set(names)) == len(names) and len(row.cells) == len(headers[0].cells):
                return row
        return headers[0] if headers else None

    def _check_stray(self, row: Row, inside: bool, notices: list[str]) -> None:
        """A row that is neither data nor a header. One that holds values never goes silently."""
        label = row.cell(self._key or 0)
        if self._values(row) or (inside and self._key is None and len(row.cells) == 1):
            if _SUMMARY.match(label) and not inside:
                return
            whole = len(self._values(row)) == len(self._numeric)
            if not (inside or whole) and all(map(str.isdecimal, self._values(row))):
                return  # a year or a count in a line of text
            if inside or (whole and (not label or re.search(r"\d", label))):
                fault = "a number; see na_values=" if self._key is None else "a date"
                if not (_SUMMARY.match(label) or label.startswith("#")):
                    raise ValueError(f"line {row.line}: {label or row.text!r} is not {fault}")
        elif not inside:
            return
        notices.append(f"line {row.line} is not data, and is left out: {row.text!r}")

    def blocks(self, notices: list[str]) -> list[Block]:
        runs = self._runs()
        footer = [] if runs[-1].data else runs.pop().above
        while len(runs) > 1 and len(runs[0].data) < 3 and self._is_title(*runs[:2]):
            title = runs.pop(0)
            runs[0].above[:0] = [*title.above, *title.data]
        if not runs:
            raise ValueError("it holds no table of numbers")
        for row in runs[0].above[-1:]:
            if not self._is_header(row):
                self._check_stray(row, False, notices)
        found = runs[:1]
        for run in runs[1:]:
            header, before = self._header_of(run), self._header_of(found[-1])
            repeats = header and before and header.cells == before.cells and len(run.above) == 1
            lone = len(self._numeric) == 1 and len(run.above) == 1 and self._key is None
            if header is not None and not repeats and not lone and not self._values(header):
                found.append(run)
                continue
            for row in () if repeats else run.above:
                self._check_stray(row, True, notices)
            found[-1].data.extend(run.data)
        for row in footer:
            self._check_stray(row, self._key is None and self._ends_column(row, found), notices)
        return found

    def _ends_column(self, row: Row, found: list[Block]) -> bool:
        """Whether this is one word straight under a lone column, which may be a spoilt value."""
        last = found[-1].data.pieces[-1]
        return row.line == last.lines[-1] + 1 and len(last.columns) == 1 and " " not in row.text

    def _is_title(self, run: Block, following: Block) -> bool:
        """Whether a few rows that look like data come before the first header."""
        header = self._header_of(following)
        whole = all(len(self._values(row)) == len(self._numeric) for row in run.data)
        return header is not None and not (whole and self._header_of(run) is not None)

    def title(self, block: Block) -> str:
        header = self._header_of(block)
        above = [row for row in block.above if header is None or row.line < header.line]
        return above[-1].text if above else ""

    def _numbered_header(self, block: Block) -> bool:
        """Whether the first row of data is rather the names, which are then whole numbers."""
        if self._header is not None or len(block.data) < 3:
            return bool(self._header)
        first, *rest = (self._values(row) for row in block.data.head(20))
        whole = all(cell.isdecimal() for cell in first) and len(set(first)) == len(first) > 0
        if whole and sum(own.isdecimal() for row in rest for own in row) < len(rest) / 2:
            top = block.data.head(1)[0]
            raise ValueError(
                f"line {top.line} is ambiguous: {top.text!r} may be names or data; pass "
                "header=True or header=False"
            )
        return False

    def panel(self, block: Block) -> Panel:
        header, data = self._header_of(block), block.data
        if header is None and self._header is None:  # one with too few names must not go unseen
            header = next(
                (r for r in block.above[-1:] if r.width > 1 and not self._values(r)), None
            )
        if header is None and self._numbered_header(block):
            header, data = data.head(1)[0], data.without_first()
        usual = data.usual_length()
        names = [""] * usual if header is None else list(header.cells)
        above = [] if header is None else block.above[-_HEADINGS:]
        if header is not None and len(names) == usual - 1 and any(data.column(usual - 1)):
            counted = (cell == str(i) for i, cell in enumerate(data.column(0), 1))
            if self._key == 0 or all(counted):  # only dates and row numbers go without a name
                names, above = ["", *names], []
        least = usual if header is None else Row(0, names).width
        if row := data.misfit(least, len(names)):
            hint = "; with decimal commas, the separator must be another" * (row.width > least)
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, where the table has {least}{hint}"
            )
        places = range(len(names))
        headings = [list(map(row.cell, places)) for row in above]
        return Panel(names, list(map(data.column, places)), data.lines(), headings)


def table(
    batches: Callable[[], Iterator[Batch]],
    panel: Key | None,
    header: bool | None,
    dated: bool,
    notices: list[str],
) -> tuple[Panel, str]:
    """The table that is asked for, and the text above the first one."""
    layout = Layout(batches, header, dated)
    strays: list[str] = []
    blocks = layout.blocks(strays)
    notices += strays[:_MOST_NOTICES]
    if len(strays) > _MOST_NOTICES:
        notices.append(f"{len(strays) - _MOST_NOTICES} more lines are not data, and are left out")
    titles = [layout.title(own) or f"from line {own.data.pieces[0].lines[0]}" for own in blocks]
    if panel is None and len(blocks) > 1:
        others = "; ".join(f"{i}: {title}" for i, title in list(enumerate(titles))[1:20])
        notices.append(
            f"the first of {len(blocks)} tables is read; panel= picks another ({others})"
        )
    block = blocks[0 if panel is None else chosen("panel", panel, titles)]
    return layout.panel(block), " ".join(row.text for row in blocks[0].above)
