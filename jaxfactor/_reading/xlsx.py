"""An .xlsx archive: its size, and a large sheet as a run of small workbooks.

The library that reads workbooks holds a whole sheet, at about 80 bytes a cell. Given a few
thousand rows at a time, it holds only those.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import IO, NamedTuple
from xml.etree import ElementTree

from jaxfactor._reading import limits, sources

_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]+)([0-9]+)""")
_START = re.compile(rb"<(\w+:|)sheetData\s*>")
_BOOK, _LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_SHARED = re.compile(r"(xl/(_rels/)?[^/]+|_rels/\.rels|\[Content_Types\]\.xml)")
_BLOCK, _OVERLAP = 2**21, 100  # bytes of XML; no cell within the limit fills a block
_BYTES_A_CELL = 80
SLICE = 2**20  # bytes of XML


class Large(NamedTuple):
    """A sheet that is worth slicing."""

    part: str
    width: int


def _extent(member: IO[bytes]) -> tuple[int, int]:
    """The last row and column that a part of the workbook has a cell in."""
    rows, columns, block, is_sheet = 0, 0, b"", False
    while more := member.read(_BLOCK):
        if not block and b"<" not in more[:_OVERLAP]:  # a picture, or the like
            break
        if len(more) == _BLOCK and b"<" not in more:
            raise ValueError(f"a cell {limits.LONG_CELL}")
        block = block[-_OVERLAP:] + more
        is_sheet = is_sheet or b"sheetData" in block
        if is_sheet and (found := _REFERENCE.findall(block)):
            letters, digits = map(set, zip(*found, strict=True))
            places = (sum(26**i * (c % 32) for i, c in enumerate(own[:-9:-1])) for own in letters)
            rows = max(rows, *(int(own.lstrip(b"0")[:18] or 0) for own in digits))
            limits.check_shape(rows, columns := max(columns, *places))
    return rows, columns


def _parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's name, by the part of the archive that holds it."""
    try:
        book, links = (ElementTree.fromstring(archive.read(own)) for own in (_BOOK, _LINKS))
    except (KeyError, ElementTree.ParseError) as error:
        raise ValueError(f"it is damaged, or not a workbook: {error}") from None
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    return {
        "xl/" + targets.get(link, "").removeprefix("/").removeprefix("xl/"): sheet.get("name", "")
        for sheet in book.iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }


def survey(file: IO[bytes]) -> dict[str, Large]:
    """The large sheets, once the limits are checked.

    A small file can unpack to a huge one, or hold one cell so far out that the grid is.
    """
    large = {}
    with sources.unpacking(), zipfile.ZipFile(file) as archive:
        if _BOOK not in archive.namelist():
            raise ValueError(
                "it is a zip archive, and not an .xlsx workbook; unpack it, or resave it"
            )
        limits.check_bytes(sum(own.file_size for own in archive.infolist()), "it unpacks to")
        for member in archive.infolist():
            sources.check_member(member)
            with archive.open(member) as part:
                rows, columns = _extent(part)
            if columns and member.file_size > SLICE and not _SHARED.fullmatch(member.filename):
                large[member.filename] = columns
            sliced = member.filename in large and member.file_size > 10 * rows * columns
            limits.check_room(rows * columns * (_BYTES_A_CELL // 2 if sliced else _BYTES_A_CELL))
        names = _parts(archive) if large else {}
    return {names[part]: Large(part, width) for part, width in large.items() if part in names}


def _cut(part: IO[bytes], size: int) -> Iterator[bytes]:
    """A sheet's XML as whole documents, each with the next rows."""
    rest = part.read(size)
    if not (start := _START.search(rest)):
        yield rest + part.read()
        return
    head, rest, prefix = rest[: start.end()], rest[start.end() :], start[1]
    end, foot = b"</%brow>" % prefix, b"</%bsheetData></%bworksheet>" % (prefix, prefix)
    while more := part.read(size):
        rows, found, rest = rest.rpartition(end)
        if found:
            yield head + rows + end + foot
        rest += more
    yield head + rest


def _shared(archive: zipfile.ZipFile) -> dict[str, bytes]:
    return {name: archive.read(name) for name in archive.namelist() if _SHARED.fullmatch(name)}


def _packed(parts: dict[str, bytes]) -> IO[bytes]:
    with zipfile.ZipFile(book := io.BytesIO(), "w") as small:
        for name, content in parts.items():
            small.writestr(name, content)
    book.seek(0)
    return book


def without_sheets(file: IO[bytes]) -> IO[bytes]:
    """Enough of a workbook to list its sheets, for which the library would load the whole file."""
    with sources.unpacking(), zipfile.ZipFile(file) as archive:
        return _packed(_shared(archive))


def slices(opener: sources.Opener, sheet: Large) -> Iterator[IO[bytes]]:
    with opener() as file, sources.unpacking(), zipfile.ZipFile(file) as archive:
        shared = _shared(archive)
        size = max(SLICE, sum(map(len, shared.values())))  # each slice reads these again
        with archive.open(sheet.part) as part:
            for document in _cut(part, size):
                yield _packed(shared | {sheet.part: document})
