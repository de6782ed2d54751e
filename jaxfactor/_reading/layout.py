"""Finding the tables among a file's rows: titles, headers, notes, data and footers."""

import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._reading import cells, spellings
from jaxfactor._reading.cells import Panel
from jaxfactor._reading.grid import Grid, Row
from jaxfactor._reading.keys import Key, chosen
from jaxfactor._reading.kinds import Kinds

_MOST_HEADINGS = 4
_MOST_NOTES = 20
_MOST_NOTICES = 5
_NOTE = re.compile(
    r"(currency|units?|(unit )?multiplier|scale|decimals|frequency|sources?|notes?|comments?|"
    r"(last )?updated?|währung|einheit|dimension|dezimalstellen|quelle|kommentar|stand vom):?",
    re.IGNORECASE,
)
_NAMES = re.compile(r"(series[ _])?(id|code|name|ticker|symbol|mnemonic)", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum(me)?|mean|average|avg|median|st\.? ?d|sd|variance|count|obs|min|max)"
    r"(imum|\.? ?dev\w*)?\b|n\b(?![/.]a)",
    re.IGNORECASE,
)


class Block(NamedTuple):
    """Rows of data, by their places in the grid, with the other rows that come before them."""

    above: list[Row]
    spans: list[range]


def _runs(mask: np.ndarray) -> list[range]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(map(range, edges[::2], edges[1::2]))


def _count_filled(row: Row) -> int:
    return sum(map(bool, row.cells))


class Layout:
    def __init__(self, grid: Grid, header: bool | None, dated: bool) -> None:
        self._grid = grid
        self._header = header
        self._kinds = Kinds(grid, dated)

    def _rows(self, block: Block, count: int) -> list[Row]:
        rows = (row for span in block.spans for row in self._grid.rows(span[:count]))
        return list(itertools.islice(rows, count))

    def _unbroken(self) -> tuple[list[Block], list[Row]]:
        """Each unbroken run of data, and the rows after the last."""
        is_data = self._kinds.plainly_data(self._grid)
        others = []
        for span in _runs(~is_data):
            for place, row in zip(span, self._grid.rows(span), strict=True):
                is_data[place] = self._kinds.is_data(row)
                if not is_data[place]:
                    others.append(row)
        rest = iter(others)
        blocks = []
        end = 0
        for span in _runs(is_data):
            blocks.append(Block(list(itertools.islice(rest, span.start - end)), [span]))
            end = span.stop
        return blocks, list(rest)

    def _label(self, row: Row) -> str:
        return row.cell(self._kinds.key or 0)

    def _is_note(self, row: Row) -> bool:
        """Whether it says something of the series, as "Unit" does, and does not name them."""
        texts = [row.cell(j) for j in self._kinds.numeric]
        is_noted = _NOTE.fullmatch(self._label(row)) or all(map(spellings.is_spelled, texts))
        return self._kinds.key is not None and bool(is_noted)

    def _candidates(self, block: Block) -> list[Row]:
        """The rows that could name the columns, the nearest first."""
        if not any(map(self._kinds.could_name, block.above[-_MOST_HEADINGS:])):
            return []
        rows = list(filter(self._kinds.could_name, block.above[: -_MOST_NOTES - 1 : -1]))
        return list(itertools.filterfalse(self._is_note, rows)) or rows

    def _header_of(self, block: Block) -> Row | None:
        """The nearest row that names the columns, passing over one that repeats a field."""
        rows = self._candidates(block)[:_MOST_HEADINGS]
        alike = (row for row in rows if len(row.cells) == len(rows[0].cells))
        distinct = (row for row in alike if len(set(row.cells) - {""}) == _count_filled(row))
        return next(itertools.chain(distinct, rows), None)

    def _above_notes(self, block: Block, nearest: Row) -> Row:
        """Central banks put rows of notes between the names and the data.

        The row of names has "date" or nothing over the dates, and a note has its subject there.
        """
        label = self._label(nearest)
        if self._kinds.key is None or spellings.NAME.fullmatch(label) or _NAMES.fullmatch(label):
            return nearest
        for row in self._candidates(block):
            labels = [self._label(below) for below in block.above if below.line > row.line]
            spare = _count_filled(row) - _count_filled(nearest)
            if row.line >= nearest.line or len(set(row.cells) - {""}) < _count_filled(row):
                continue
            if spellings.NAME.fullmatch(self._label(row)) and spare >= 0:
                return row
            is_full = spare >= (-1 if label else 1)
            if is_full and not self._label(row) and sum(map(bool, labels)) > 1:
                return self._above_notes(block, row)
        return nearest

    def _check_stray(self, row: Row, inside: bool, notices: list[str]) -> None:
        """A row that is neither data nor a header. One that holds values never goes silently."""
        label = self._label(row)
        values = self._kinds.values(row)
        if values or (inside and self._kinds.key is None and len(row.cells) == 1):
            full = self._kinds.is_full(row)
            if _SUMMARY.match(label) and not inside:
                return
            if not (inside or full) and all(map(str.isdecimal, values)):
                return  # a year or a count in a line of text
            spoilt = inside or (full and (not label or re.search(r"\d", label)))
            if spoilt and not (_SUMMARY.match(label) or label.startswith("#")):
                fault = "a number; see na_values=" if self._kinds.key is None else "a date"
                raise ValueError(f"line {row.line}: {label or row.text!r} is not {fault}")
        elif not inside:
            return
        notices.append(f"line {row.line} is not data, and is left out: {row.text!r}")

    def _is_title(self, run: Block, following: Block) -> bool:
        """Whether a row or two that look like data come before the first header."""
        if len(run.spans[0]) > 2 or self._header_of(following) is None:
            return False
        return not all(map(self._kinds.is_full, self._rows(run, 2))) or not self._header_of(run)

    def _ends_column(self, row: Row, block: Block) -> bool:
        """Whether this is one word straight under a lone column, which may be a spoilt value."""
        last = block.spans[-1][-1]
        adjoins = row.line == self._grid.lines[last] + 1 and self._grid.lengths[last] == 1
        return self._kinds.key is None and adjoins and " " not in row.text

    def blocks(self, notices: list[str]) -> list[Block]:
        runs, footer = self._unbroken()
        while len(runs) > 1 and self._is_title(*runs[:2]):
            title = runs.pop(0)
            runs[0].above[:0] = [*title.above, *self._rows(title, 2)]
        if not runs:
            raise ValueError("it holds no table of numbers")
        if runs[0].above and not self._kinds.could_name(runs[0].above[-1]):
            self._check_stray(runs[0].above[-1], False, notices)
        tables = runs[:1]
        for run in runs[1:]:
            header = self._header_of(run)
            before = self._header_of(tables[-1])
            repeats = header and before and header.cells == before.cells and len(run.above) == 1
            # In a lone column, one word is rather a spoilt value than the name of a new table.
            lone = len(self._kinds.numeric) == len(run.above) == 1 and self._kinds.key is None
            if header and not (repeats or lone or self._kinds.values(header)):
                tables.append(run)
                continue
            for row in () if repeats else run.above:
                self._check_stray(row, True, notices)
            tables[-1].spans.extend(run.spans)
        for row in footer:
            self._check_stray(row, self._ends_column(row, tables[-1]), notices)
        return tables

    def title(self, block: Block) -> str:
        header = self._header_of(block)
        above = [row for row in block.above if header is None or row.line < header.line]
        return above[-1].text if above else f"from line {self._grid.lines[block.spans[0].start]}"

    def _starts_with_names(self, block: Block) -> bool:
        """Whether the first row of data is rather the names, which are then whole numbers."""
        if self._header is not None or sum(map(len, block.spans)) < 3:
            return bool(self._header)
        rows = self._rows(block, 20)
        first, *rest = map(self._kinds.values, rows)
        whole = all(cell.isdecimal() for cell in first) and len(set(first)) == len(first) > 0
        if whole and sum(cell.isdecimal() for values in rest for cell in values) < len(rest) / 2:
            raise ValueError(
                f"line {rows[0].line} is ambiguous: {rows[0].text!r} may be names or data; pass "
                "header=True or header=False"
            )
        return False

    def panel(self, block: Block, notices: list[str]) -> Panel:
        nearest = self._header_of(block)
        header = nearest
        if nearest and self._header is not False:
            header = self._above_notes(block, nearest)
        if nearest and header and header != nearest and not self._header:
            notices.append(
                f"the names are read from line {header.line}, and line {nearest.line} is left out "
                f"as a note: {nearest.text!r}; header=True confirms this, and header=False "
                "takes the names from there"
            )
        spans = block.spans
        if header is None and self._header is None and block.above:
            last = block.above[-1]  # one with too few names must not go unseen
            header = last if last.width > 1 and not self._kinds.values(last) else None
        if header is None and self._starts_with_names(block):
            header = self._rows(block, 1)[0]
            spans = [spans[0][1:], *spans[1:]]
        data = self._grid.cut_to(spans)
        if not len(data.lines):
            raise ValueError("it holds no rows of data")
        usual = int(np.bincount(data.lengths[: cells.STEP]).argmax())
        names = [""] * usual if header is None else header.cells
        above = [] if header is None else block.above[-_MOST_HEADINGS:]
        one_short = len(names) == usual - 1 and not cells.is_empty(data.columns[usual - 1])
        if one_short and (self._kinds.key == 0 or _counts_rows(data.columns[0])):
            names = ["", *names]  # only dates and row numbers go without a name
            above = []
        _check_widths(data, usual if header is None else Row(0, names).width, len(names))
        headings = [list(map(row.cell, range(len(names)))) for row in above]
        unbroken = pd.RangeIndex(data.lines[0], data.lines[-1] + 1)  # which takes no memory
        lines = unbroken if len(unbroken) == len(data.lines) else pd.Index(data.lines)
        return Panel(names, data.columns[: len(names)], lines, headings)


def _counts_rows(column: cells.Column) -> bool:
    """From 0, as pandas does, or from 1, as R does."""
    texts = cells.head(column)
    return any(texts == [str(i + start) for i in range(len(texts))] for start in (0, 1))


def _check_widths(data: Grid, least: int, most: int) -> None:
    """No row has fewer cells than `least`, or a filled one past `most`."""
    misfits = data.lengths < least
    for column in itertools.filterfalse(cells.is_empty, data.columns[most:]):
        misfits |= ~cells.where(column, "")
    if misfits.any():
        row = next(data.rows(range(int(misfits.argmax()), len(misfits))))
        hint = "; with decimal commas, the separator must be another" if row.width > least else ""
        raise ValueError(
            f"line {row.line} has {len(row.cells)} cells, where the table has {least}{hint}"
        )


def table(
    grid: Grid, panel: Key | None, header: bool | None, dated: bool, notices: list[str]
) -> tuple[Panel, str]:
    """The table that is asked for, and the text above the first one."""
    layout = Layout(grid, header, dated)
    strays: list[str] = []
    blocks = layout.blocks(strays)
    notices += strays[:_MOST_NOTICES]
    if len(strays) > _MOST_NOTICES:
        notices.append(f"{len(strays) - _MOST_NOTICES} more lines are not data, and are left out")
    titles = list(map(layout.title, blocks))
    if panel is None and len(blocks) > 1:
        others = "; ".join(f"{i}: {title}" for i, title in enumerate(titles[1:20], 1))
        notices.append(
            f"the first of {len(blocks)} tables is read; panel= picks another ({others})"
        )
    block = blocks[0 if panel is None else chosen("panel", panel, titles)]
    return layout.panel(block, notices), " ".join(row.text for row in blocks[0].above)
