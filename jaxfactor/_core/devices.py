"""The devices and the precision that the library works in."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler.footprint import peak_bytes

_LOG = logging.getLogger("jaxfactor")
_HEADROOM = 2  # XLA may hold more at once than the trace does


@contextmanager
def numerics() -> Iterator[None]:
    """Float64 and quiet overflow, for this thread only. Results are checked for being finite."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def in_use() -> list[jax.Device]:
    """The device that `jax.default_device` names, or else all the devices of this process."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):  # a string names a platform
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def on_accelerator() -> bool:
    return bool(in_use()[0].platform != "cpu")


def free_bytes() -> int | None:
    """The memory that JAX may still take on the fullest device in use.

    None if a device does not report it. A CPU does not, nor a GPU with the platform's allocator.
    """
    free = []
    for device in in_use():
        statistics = device.memory_stats() or {}
        if "bytes_limit" not in statistics:
            return None
        free.append(max(0, statistics["bytes_limit"] - statistics["bytes_in_use"]))
    return min(free)


def how_many_fit(bytes_each: int) -> int | None:
    """How many samples an accelerator has room for: a power of two, so that few widths compile.

    None if its free memory is not known.
    """
    free = free_bytes()
    if free is None:
        _LOG.info("the device does not tell its free memory, so few samples are taken at a time")
        return None
    count = free // (_HEADROOM * max(1, bytes_each))
    return 1 << max(0, count.bit_length() - 1)


def working_bytes(function: Callable[..., PyTree], *arguments: PyTree) -> int:
    """About how much memory a call needs. It is traced and not run, so shapes will do."""
    argument_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(arguments))
    return argument_bytes + peak_bytes(jax.make_jaxpr(function)(*arguments))


def vmap_within_memory(function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
    """`vmap(function)(*arrays)`, in parts if an accelerator has no room for all rows at once."""
    if on_accelerator():
        one_row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), arrays)
        batch_size = how_many_fit(working_bytes(function, *one_row))
        if batch_size is not None and batch_size < len(jax.tree.leaves(arrays)[0]):
            return jax.lax.map(lambda row: function(*row), arrays, batch_size=batch_size)
    return jax.vmap(function)(*arrays)
