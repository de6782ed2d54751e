"""Finding the tables among a file's rows: titles, headers, data and footers."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxfactor._reading import dates, numbers

_SAMPLE_ROWS, _SAMPLE_CELLS = 60, 40
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum(me)?|mean|average|avg|median|st\.? ?d|sd|variance|count|n|obs|min|max)"
    r"(imum|\.? ?dev\w*)?\b",
    re.IGNORECASE,
)


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def width(self) -> int:
        """Without the empty cells at the end."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))[:200]


class Panel(NamedTuple):
    """A column is a list of cells, or an array if the file held numbers."""

    title: str
    names: list[str]
    columns: list[Any]
    lines: Sequence[int]


class Block(NamedTuple):
    """Rows of data, with the other rows that come before them."""

    above: list[Row]
    data: list[Row]


class Typed(str):
    """From a command line, where a position is text too."""


def as_position(key: Any, count: int) -> int | None:
    key = int(key) if isinstance(key, Typed) and key.isdecimal() else key
    return key if isinstance(key, int) and not isinstance(key, bool) and 0 <= key < count else None


def chosen(option: str, given: Any, names: Sequence[str]) -> int:
    """A position, a name, or a part of just one name."""
    if given not in names and (place := as_position(given, len(names))) is not None:
        return place
    if isinstance(given, str):
        found = [i for i, name in enumerate(names) if name == given]
        found = found or [i for i, name in enumerate(names) if given.lower() in name.lower()]
        if len(found) == 1:
            return found[0]
    raise ValueError(f"{option}={given!r} does not pick one of {dict(enumerate(names))}")


def _is_numeric(row: Row) -> bool:
    cells = [cell for cell in row.cells[:_SAMPLE_CELLS] if not numbers.is_missing(cell)]
    count = sum(map(numbers.is_number, cells))
    return 2 * count >= len(cells) and not row.cells[0].startswith(("# ", "//"))


class Layout:
    """With a column of dates, a row of data is one that has a date there."""

    def __init__(self, rows: list[Row], header: bool | None, dated: bool) -> None:
        self._rows, self._header = [row for row in rows if any(row.cells)], header
        found = (
            r for r in self._rows[:2000] if any(map(numbers.is_number, r.cells[:_SAMPLE_CELLS]))
        )
        sample = [row for row, _ in zip(found, range(_SAMPLE_ROWS), strict=False)]
        if not sample:
            raise ValueError("it holds no table of numbers" if self._rows else "it is empty")
        usual = Counter(len(row.cells) for row in sample[::-1]).most_common(1)[0][0]
        sample = [row for row in sample if len(row.cells) == usual]
        cells = [[row.cells[j] for row in sample] for j in range(min(usual, _SAMPLE_CELLS))]
        most = len(sample) / 2
        spelled = [j for j, own in enumerate(cells) if sum(map(dates.is_spelled, own)) > most]
        self._key = spelled[0] if spelled and dated else None
        first = next(j for j, own in enumerate(cells) if any(own))
        labels = cells[first][not cells[first][0].isdecimal() :]  # the names may be numbers too
        self._packed = not spelled and dated and usual > 1 and dates.are_packed(labels)
        self._key = first if self._packed else self._key
        self._numeric = [
            j
            for j, own in enumerate(cells)
            if j != self._key and sum(map(numbers.is_number, own)) > len(own) // 10
        ]

    def _is_data(self, row: Row) -> bool:
        if self._key is not None:
            known = dates.is_packed if self._packed else dates.is_spelled
            return known(row.cell(self._key)) and len(row.cells) > 1
        cells = [own for own in map(row.cell, self._numeric) if not numbers.is_missing(own)]
        if not cells:
            return len(row.cells) > max(self._numeric, default=0) and _is_numeric(row)
        return 2 * sum(map(numbers.is_number, cells)) >= len(cells)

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
        headers = [row for row in block.above[-4:] if self._is_header(row)][::-1]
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
        runs = [Block([], [])]
        for row in self._rows:
            is_data = self._is_data(row)
            if runs[-1].data and not is_data:
                runs.append(Block([], []))
            (runs[-1].data if is_data else runs[-1].above).append(row)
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
        follows = row.line == found[-1].data[-1].line + 1
        return follows and len(found[-1].data[-1].cells) == 1 and " " not in row.text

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
        first, *rest = (self._values(row) for row in block.data[:20])
        whole = all(cell.isdecimal() for cell in first) and len(set(first)) == len(first) > 0
        if whole and sum(own.isdecimal() for row in rest for own in row) < len(rest) / 2:
            raise ValueError(
                f"line {block.data[0].line} is ambiguous: {block.data[0].text!r} may be names or "
                "data; pass header=True or header=False"
            )
        return False

    def panel(self, block: Block) -> Panel:
        header, data = self._header_of(block), block.data
        if header is None and self._header is None:  # one with too few names must not go unseen
            header = next(
                (r for r in block.above[-1:] if r.width > 1 and not self._values(r)), None
            )
        if header is None and self._numbered_header(block):
            header, data = data[0], data[1:]
        usual = Counter(len(row.cells) for row in data).most_common(1)[0][0] if data else 0
        names = [""] * usual if header is None else list(header.cells)
        if header is not None and len(names) == usual - 1 and any(r.cell(usual - 1) for r in data):
            if self._key != 0 and not all(r.cells[0] == str(i + 1) for i, r in enumerate(data)):
                usual = len(names)  # only dates and row numbers go without a name
            names = [""] * (usual - len(names)) + names
        least = usual if header is None else Row(0, names).width
        for row in data:
            if len(row.cells) < least or row.width > len(names):
                hint = "; with decimal commas, the separator must be another" * (row.width > least)
                raise ValueError(
                    f"line {row.line} has {len(row.cells)} cells, where the table has {least}{hint}"
                )
        columns = [[row.cell(j) for row in data] for j in range(len(names))]
        return Panel(self.title(block), names, columns, [row.line for row in data])
