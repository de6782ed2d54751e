"""How much more memory this process may take, and refusing work that needs more."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

_PROCESS = Path("/proc/self")
_GROUPS = Path("/sys/fs/cgroup")
_ALWAYS_ALLOWED = 2**26  # bytes; small work is not worth the look-up


def _lines(path: Path) -> list[str]:
    """No lines where the system has no such file."""
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _in_use(field: str) -> int:
    found = (line.split() for line in _lines(_PROCESS / "status"))
    return next((1024 * int(words[1]) for words in found if words[:1] == [f"{field}:"]), 0)


def _container_limits() -> Iterator[int]:
    """Those of this process's control group and of the groups above it, in either version."""
    groups = [line.split(":", 2)[1:] for line in _lines(_PROCESS / "cgroup")]
    for controllers, group in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        root = _GROUPS / "memory" if controllers else _GROUPS
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (own := Path(group.lstrip("/")), *own.parents):
            yield from map(int, filter(str.isdecimal, _lines(root / folder / name)))


def _allowances() -> Iterator[tuple[int, str]]:
    """The bytes that each limit leaves, and the limit's name."""
    if sys.platform == "win32":
        return
    import resource

    resident = _in_use("VmRSS")
    yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") - resident, "this machine"
    for limit in _container_limits():
        yield limit - resident, "the container's limit"
    for kind, field, name in (
        (resource.RLIMIT_AS, "VmSize", "ulimit -v"),
        (resource.RLIMIT_DATA, "VmData", "ulimit -d"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - _in_use(field), name


def check_size(what: str, numbers: float, remedy: str) -> None:
    """Refuse work that would hold more float64 `numbers` than memory has room for."""
    if (needed := 8 * numbers) <= _ALWAYS_ALLOWED:
        return
    room, limit = min(_allowances(), default=(sys.maxsize, "this machine"))
    if needed > room:
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.2f} GB, and {limit} leaves room for "
            f"{max(room, 0) / 1e9:,.2f} GB; {remedy}"
        )
