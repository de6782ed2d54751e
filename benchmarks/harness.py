"""What the benchmarks share. It imports no numerical library, so that cores can be pinned first."""

import os
import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any


def pin_to_cores(count: int) -> None:
    if not hasattr(os, "sched_setaffinity"):
        raise SystemExit("This benchmark pins its cores, which needs Linux.")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-count:])


def machine(*packages: str) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return f"{processor}, {len(os.sched_getaffinity(0))} core(s); {versions}"


def timed(function: Callable[..., Any], *args: object, **options: object) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - start, result


class Targets:
    """Figures beside their targets."""

    def __init__(self) -> None:
        self._missed = False
        print()

    def _show(self, what: str, value: float, target: str, met: bool) -> None:
        self._missed |= not met
        print(f"  {what:46}{value:8.4g}   target {target:14}{'met' if met else 'MISSED'}")

    def at_least(self, what: str, value: float, target: float) -> None:
        self._show(what, value, f">= {target}", value >= target)

    def at_most(self, what: str, value: float, target: float) -> None:
        self._show(what, value, f"<= {target}", value <= target)

    def finish(self) -> None:
        raise SystemExit(int(self._missed))
