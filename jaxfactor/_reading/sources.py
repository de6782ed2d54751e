"""A file's bytes, unpacked if they are compressed, and the format that they are in."""

import bz2
import gzip
import io
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Literal, cast

from jaxfactor._reading import largest
from jaxfactor._reading.keys import Key, chosen

Kind = Literal["text", "workbook", "parquet", "stata"]

_STREAMS: dict[bytes, Callable[[IO[bytes]], object]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_KINDS: dict[bytes, Kind] = {
    rb"PAR1": "parquet",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "workbook",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "stata",
}
_OTHER_ARCHIVES = rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a"
# A name such as <date> is no tag if a separator follows it.
_MARKUP = rb"\s*(<(?!\w+>[,;|\t ])[!?a-z]|[\[{]\s*[\[{\"]|%PDF)"
_OFFICE_PARTS = {"xl/workbook.xml", "[Content_Types].xml", "mimetype"}
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.\w|readme|licen[cs]e)|/$|\.checksum$", re.IGNORECASE)
# zipfile reports a password with RuntimeError, and gzip and bz2 report damage with OSError.
_DAMAGE = zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError


@contextmanager
def unpacking() -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, UnicodeDecodeError) as error:
        raise ValueError(f"it is damaged, cut short or locked: {error}") from None


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Around a library's reader. None has an error of its own for every kind of damage."""
    try:
        yield
    except (MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in calamine is not an Exception
        raise ValueError(f"it is damaged, or {what}: {error}") from None


def _head(file: IO[bytes]) -> bytes:
    file.seek(0)
    head = file.read(100)
    file.seek(0)
    return head


@contextmanager
def _copied(stream: IO[bytes], verb: str) -> Iterator[IO[bytes]]:
    """A copy that can be read many times. It stops at the limit, whatever an archive claims."""
    with tempfile.SpooledTemporaryFile(2**24) as copy:
        while True:
            with unpacking():
                block = stream.read(2**20)
            if not block:
                break
            copy.write(block)
            largest.check_bytes(copy.tell(), f"it {verb} at least")
        yield copy


def check_member(member: zipfile.ZipInfo) -> None:
    """`zipfile` bounds the memory of these two methods alone."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is a zip archive of a rare kind; unpack it first")


def _member(archive: zipfile.ZipFile, sheet: Key | None) -> tuple[IO[bytes], Key | None]:
    """A zip's file of data, and `sheet` unless it was needed to pick that file."""
    names = [name for name in archive.namelist() if not _NOT_DATA.search(name)]
    if not names:
        raise ValueError("it is a zip archive with no file of data")
    if len(names) > 1 and sheet is None:
        raise ValueError(f"it holds {len(names)} files; sheet= picks one of {names[:20]}")
    member = archive.getinfo(names[chosen("sheet", sheet, names) if len(names) > 1 else 0])
    check_member(member)
    largest.check_bytes(member.file_size, "it unpacks to")
    return archive.open(member), sheet if len(names) == 1 else None


def _check_gzip(file: IO[bytes]) -> None:
    """A gzip file ends with its size, unless it is cut short. Deflate packs 1,032 to 1 at best."""
    size = file.seek(0, io.SEEK_END)
    file.seek(max(size - 4, 0))
    claimed = int.from_bytes(file.read(4), "little")
    if 100 * size < claimed < 1032 * size:
        largest.check_bytes(claimed, "it is cut short, or unpacks to")
    file.seek(0)


def _unpacked(file: IO[bytes], sheet: Key | None) -> tuple[IO[bytes] | None, Key | None]:
    head = _head(file)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with unpacking(), zipfile.ZipFile(file) as archive:
            if _OFFICE_PARTS.isdisjoint(archive.namelist()):
                return _member(archive, sheet)
    if head.startswith(b"\x1f\x8b"):
        _check_gzip(file)
    streams = (unpack(file) for mark, unpack in _STREAMS.items() if re.match(mark, head))
    return cast(IO[bytes] | None, next(streams, None)), sheet


@contextmanager
def opened(path: Path, sheet: Key | None) -> Iterator[tuple[Kind, IO[bytes], Key | None]]:
    """The format, the unpacked bytes, and `sheet` unless it has picked a zip's member."""
    largest.check_bytes(path.stat().st_size)
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        if not path.is_file():  # a pipe can be read only once
            file = stack.enter_context(_copied(file, "has"))
        stream, sheet = _unpacked(file, sheet)
        if stream is not None:
            file = stack.enter_context(_copied(stream, "unpacks to"))
        head = _head(file)
        if any(re.match(mark, head) for mark in (*_STREAMS, _OTHER_ARCHIVES)):
            raise ValueError("it is compressed twice, or in a rare way; unpack it first")
        kind: Kind = next((name for mark, name in _KINDS.items() if re.match(mark, head)), "text")
        if kind == "text" and re.match(_MARKUP, head):
            raise ValueError("it is HTML, XML, JSON or PDF; save it as CSV, Excel or Parquet")
        yield kind, file, sheet
