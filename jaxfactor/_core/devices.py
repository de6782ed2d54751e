"""The devices and the precision that the library works in."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np


@contextmanager
def numerics() -> Iterator[None]:
    """Float64 and quiet overflow, for this thread only. Results are checked for being finite."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def in_use() -> list[jax.Device]:
    """The one that `jax.default_device` names, or else all of this process."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):  # a string names a platform
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def on_accelerator() -> bool:
    return bool(in_use()[0].platform != "cpu")


def free_bytes() -> int | None:
    """The memory that JAX may still take on the fullest device in use.

    None if a device does not tell, as a CPU does not, nor a GPU with the platform's own allocator.
    """
    free = []
    for device in in_use():
        statistics = device.memory_stats() or {}
        if "bytes_limit" not in statistics:
            return None
        free.append(max(0, statistics["bytes_limit"] - statistics["bytes_in_use"]))
    return min(free)
