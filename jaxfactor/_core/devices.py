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
