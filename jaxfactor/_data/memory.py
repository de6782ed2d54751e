"""How much more memory this process may take, and refusing work that needs more."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

_PROCESS = Path("/proc/self")
_GROUPS = Path("/sys/fs/cgroup")
_ALWAYS_ALLOWED = 2**26  # bytes; small work is not worth the look-up


def _lines(path: Path) -> list[str]:
    """The lines of a file, or none if the system has no such file."""
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _in_use(field: str) -> int:
    """The bytes that a field of the process's status reports, or 0 if there is no such field."""
    for line in _lines(_PROCESS / "status"):
        words = line.split()
        if words and words[0] == f"{field}:":
            return 1024 * int(words[1])
    return 0


def _container_limits() -> Iterator[int]:
    """The memory limits of this process's control group and of the groups above it."""
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2 of control groups
            root = _GROUPS
            file_name = "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            root = _GROUPS / "memory"
            file_name = "memory.limit_in_bytes"
        else:
            continue
        innermost = Path(group.lstrip("/"))
        for folder in (innermost, *innermost.parents):
            for limit in _lines(root / folder / file_name):
                if limit.isdecimal():  # "max" means no limit
                    yield int(limit)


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
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            yield soft_limit - _in_use(field), name


def check_size(what: str, numbers: float, remedy: str) -> None:
    """Refuse work that would hold more float64 `numbers` than memory has room for."""
    needed = 8 * numbers
    if needed <= _ALWAYS_ALLOWED:
        return
    room, limit = min(_allowances(), default=(sys.maxsize, "this machine"))
    if needed > room:
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.2f} GB, and {limit} leaves room for "
            f"{max(room, 0) / 1e9:,.2f} GB; {remedy}"
        )
