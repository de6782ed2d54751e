"""Running a function that XLA compiled over any number of samples, a group at a time.

Every group has the same width, so that one compilation serves them all.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from jaxfactor._compiler.stopping import chance_to_stop
from jaxfactor._core import devices

CACHE_LINE = 64  # bytes
_GROUP_BYTES = 2**26
_ACCELERATOR_FACTOR = 256
_WORKING_FACTOR = 64  # a Hessian works on some 15 to 40 times the bytes that callers count


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array that JAX can read on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + CACHE_LINE, np.uint8)
    offset = -memory.ctypes.data % CACHE_LINE
    return memory[offset : offset + size].view(dtype).reshape(shape)


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """`np.stack`, into an aligned array."""
    return np.stack(arrays, out=aligned_empty((len(arrays), *arrays[0].shape), arrays[0].dtype))


def power_of_two_below(count: int) -> int:
    """The largest that is at most `count`, but never less than 1."""
    return 1 << max(0, count.bit_length() - 1)


def power_of_two_above(count: int) -> int:
    """The smallest that is at least `count`."""
    return 1 << (count - 1).bit_length()


def group_width(most: int, bytes_each: int, count: int | None = None) -> int:
    """How many samples to take at a time: a power of two, up to `most` on a CPU.

    A launch on an accelerator costs the same whatever its width, so groups there are far larger,
    though no larger than `count` samples need.
    """
    width = min(most, power_of_two_below(int(_GROUP_BYTES // bytes_each)))
    if not devices.on_accelerator():
        return width
    room = devices.how_many_fit(_WORKING_FACTOR * int(bytes_each))
    if room is not None:
        width = min(_ACCELERATOR_FACTOR * most, room)
    return width if count is None else min(width, power_of_two_above(count))


def _rows_of(array: np.ndarray, rows: np.ndarray, consecutive: bool) -> np.ndarray:
    if consecutive:
        return array[rows[0] : rows[-1] + 1]
    out = aligned_empty((len(rows), *array.shape[1:]), array.dtype)
    return array.take(rows, axis=0, out=out, mode="clip")  # the default mode would buffer `out`


def run_in_groups(
    compiled: Callable[..., PyTree],
    width: int,
    flat: np.ndarray,
    data: PyTree[np.ndarray] = (),
    rows: np.ndarray | None = None,
) -> PyTree[np.ndarray]:
    """`compiled(flat, *data[rows])` as NumPy arrays, `width` samples at a time.

    The last group is filled up by repeating the last sample.
    """
    results = []
    for first in range(0, len(flat), width):
        chance_to_stop()
        group = np.minimum(np.arange(first, first + width), len(flat) - 1)
        data_rows = group if rows is None else rows[group]
        consecutive = bool((data_rows[1:] - data_rows[:-1] == 1).all())
        of_group = functools.partial(_rows_of, rows=data_rows, consecutive=consecutive)
        result = compiled(flat[group], *jax.tree.map(of_group, data))
        results.append(jax.tree.map(np.asarray, result))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(flat)], *results)
