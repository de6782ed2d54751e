"""A file's bytes, unpacked if they are compressed, and the format that they are in."""

import bz2
import functools
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal, NamedTuple

from jaxfactor._reading import limits
from jaxfactor._reading.keys import Key, chosen

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

Opener = Callable[[], IO[bytes]]
Kind = Literal["text", "workbook", "parquet", "stata"]

_STREAMS = {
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
_OFFICE_PARTS = {"xl/workbook.xml", "[Content_Types].xml", "mimetype"}
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.\w|readme|licen[cs]e)|/$|\.checksum$", re.IGNORECASE)
# zipfile reports a password with RuntimeError, and gzip and bz2 report damage with OSError.
_DAMAGE = zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError
_BLOCK = 2**20


class Source(NamedTuple):
    """`open` starts from the first byte each time. `sheet` is None if it picked a zip's member."""

    kind: Kind
    open: Opener
    sheet: Key | None


@contextmanager
def unpacking() -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, UnicodeDecodeError) as error:
        raise ValueError(f"it is damaged, cut short or locked: {error}") from None


class _Unpacked(io.RawIOBase):
    """Stops at the limit, whatever size the archive claims."""

    def __init__(self, packed: Opener, unpack: Callable[[IO[bytes]], IO[bytes]]) -> None:
        self._file, self._unpack, self._count = packed(), unpack, 0

    @functools.cached_property
    def _stream(self) -> IO[bytes]:
        return self._unpack(self._file)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        with unpacking():
            data = self._stream.read(len(view))
        self._count += len(data)
        limits.check_bytes(self._count, "it unpacks to at least")
        view[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


def _head(opener: Opener) -> bytes:
    with opener() as file:
        return file.read(100)


def _in_memory(opener: Opener) -> Opener:
    """For a pipe, which is read once, and for formats that are not read from start to end."""
    copy = io.BytesIO()
    with opener() as file:
        while block := file.read(_BLOCK):
            copy.write(block)
            limits.check_bytes(copy.tell(), "it has at least")
    return functools.partial(io.BytesIO, copy.getvalue())


def check_member(member: zipfile.ZipInfo) -> None:
    """`zipfile` bounds the memory of these two methods alone."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is a zip archive of a rare kind; unpack it first")


def _member(packed: Opener, sheet: Key | None) -> tuple[str, bool] | None:
    """The name of a zip's file of data, and whether there was a choice. None for a workbook."""
    with packed() as file, unpacking(), zipfile.ZipFile(file) as archive:
        if _OFFICE_PARTS.intersection(names := archive.namelist()):
            return None
        names = [name for name in names if not _NOT_DATA.search(name)]
        if not names:
            raise ValueError("it is a zip archive with no file of data")
        if len(names) > 1 and sheet is None:
            raise ValueError(f"it holds {len(names)} files; sheet= picks one of {names[:20]}")
        member = archive.getinfo(names[chosen("sheet", sheet, names) if len(names) > 1 else 0])
    check_member(member)
    limits.check_bytes(member.file_size, "it unpacks to")
    return member.filename, len(names) > 1


def _unpacker(
    packed: Opener, sheet: Key | None
) -> tuple[Callable[[IO[bytes]], IO[bytes]] | None, Key | None]:
    head = _head(packed)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")) and (found := _member(packed, sheet)):
        return lambda file: zipfile.ZipFile(file).open(found[0]), None if found[1] else sheet
    unpack = next((own for mark, own in _STREAMS.items() if re.match(mark, head)), None)
    return unpack, sheet  # type: ignore[return-value]


def _check_claimed_size(packed: Opener) -> None:
    """A gzip file ends with its size, unless it is cut short. Deflate packs 1,032 to 1 at best."""
    with packed() as file:
        if file.read(2) == b"\x1f\x8b" and (size := file.seek(0, io.SEEK_END)) > 4:
            file.seek(size - 4)
            if 100 * size < (claimed := int.from_bytes(file.read(4), "little")) < 1032 * size:
                limits.check_bytes(claimed, "it is cut short, or unpacks to")


def source(path: Path, sheet: Key | None) -> Source:
    limits.check_bytes(path.stat().st_size)
    on_disk: Opener = lambda: path.open("rb")  # noqa: E731
    opener = packed = on_disk if path.is_file() else _in_memory(on_disk)
    unpack, sheet = _unpacker(packed, sheet)
    if unpack is not None:
        _check_claimed_size(packed)
        opener = lambda: io.BufferedReader(_Unpacked(packed, unpack), 2**16)  # noqa: E731
    head = _head(opener)
    if any(re.match(mark, head) for mark in (*_STREAMS, _OTHER_ARCHIVES)):
        raise ValueError("it is compressed twice, or in a way that is not read; unpack it first")
    kind: Kind = next((own for mark, own in _KINDS.items() if re.match(mark, head)), "text")
    if kind == "text" and re.match(rb"\s*(<[!?a-z]|[\[{]\s*[\[{\"]|%PDF)", head):
        raise ValueError("it is HTML, XML, JSON or PDF; save it as CSV, Excel or Parquet")
    return Source(kind, opener if unpack is None or kind == "text" else _in_memory(opener), sheet)
