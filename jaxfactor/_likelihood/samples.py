"""Samples padded to one length, and compiled functions run over them in blocks of one width.

Fixed shapes are what lets any number of samples, of any lengths, share one compilation.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from jaxfactor._compiler.padding import least_padded_length
from jaxfactor._compiler.stopping import chance_to_stop
from jaxfactor._core import devices
from jaxfactor._core import filter as filtering
from jaxfactor._core.arrays import AnyArray
from jaxfactor._core.sample import Sample
from jaxfactor._core.specification import Samples
from jaxfactor._likelihood.likelihood import Likelihood

Rows = TypeVar("Rows")
Index: TypeAlias = int | np.integer | slice | np.ndarray | tuple[slice, ...]

_SHORTEST = 256
_BLOCK_BYTES = 2**26
_ACCELERATOR_FACTOR = 256
_WORKING_FACTOR = 64  # a Hessian works on some 15 to 40 times the bytes that callers count
_LINE = 64  # bytes in a cache line. Rows a power of two apart would compete for the same ones.
_WIDEST_SPREAD = 16  # a sample is padded to at most this multiple of its own power of two


def take(arrays: Rows, rows: Index) -> Rows:
    """The same rows of every array in a pytree. Tuples go the quick way, for the solver's sake."""
    if isinstance(arrays, np.ndarray):
        return cast(Rows, arrays[rows])
    if isinstance(arrays, tuple):
        return tuple.__new__(type(arrays), [take(own, rows) for own in arrays])
    return jax.tree.map(lambda a: a[rows], arrays)


def put(arrays: Rows, rows: Index, values: Rows) -> None:
    if isinstance(arrays, np.ndarray):
        arrays[rows] = values
    elif isinstance(arrays, tuple):
        for target, source in zip(arrays, cast(Any, values), strict=True):
            put(target, rows, source)
    else:
        jax.tree.map(lambda target, source: put(target, rows, source), arrays, values)


def with_mask(sample: Sample | None) -> Sample | None:
    """One without gaps, in the form of those that have some."""
    return None if sample is None else sample._replace(seen=np.ones_like(sample.y))


def as_named(
    likelihood: Likelihood, samples: Sequence[Sample | None], given: AnyArray, fixed: np.ndarray
) -> Samples:
    """The samples that were not refused, as a model's `starts` and steps see them."""
    present = [sample for sample in samples if sample is not None]
    return Samples(
        y=[sample.y for sample in present],
        x=[sample.x for sample in present],
        given=likelihood.layout.unflatten(given),
        fixed=likelihood.layout.unflatten(fixed),
        seen=[sample.mask for sample in present] if likelihood.has_gaps else None,
    )


def pad(samples: Sequence[Sample], length: int) -> Sample:
    """With the samples on the first axis, each extended by repeating its last row."""

    def extended(*arrays: np.ndarray) -> np.ndarray:
        out = _aligned((len(arrays), length, arrays[0].shape[1]), float)
        for target, rows in zip(out, arrays, strict=True):
            target[: len(rows)] = rows
            target[len(rows) :] = rows[-1]
        return out

    lengths = np.array([len(sample.y) for sample in samples], dtype=np.int32)
    return jax.tree.map(extended, *samples)._replace(length=lengths)


def padded_lengths(
    likelihood: Likelihood, lengths: np.ndarray, regressors: int | None
) -> np.ndarray:
    """The length at which each sample is compiled: a power of two and a line, often shared."""
    own = 2 ** np.ceil(np.log2(np.maximum(lengths, _SHORTEST))).astype(int)
    if likelihood.n_series >= likelihood.thresholds.fewest_finely_padded:
        own = -(-np.maximum(lengths, _SHORTEST) // (own // 8)) * (own // 8)
    shared = own.copy()
    top = own.max()
    for size in np.unique(own)[::-1]:
        top = top if size * _WIDEST_SPREAD >= top else size
        shared[own == size] = top
    least = _least_length(likelihood, regressors)
    return lengths if least is None else np.where(lengths < least, lengths, shared + _LINE // 8)


@functools.lru_cache(maxsize=256)
def _least_length(likelihood: Likelihood, n_regressors: int | None) -> int | None:
    model = likelihood.model
    if model.presample is None:
        return 0
    rows = np.zeros((2, likelihood.n_series)), n_regressors and np.zeros((2, n_regressors))
    p = likelihood.shown.example()
    return least_padded_length(functools.partial(filtering.first_state, model), p, rows)


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array that JAX can read on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _LINE, np.uint8)
    return memory[-memory.ctypes.data % _LINE :][:size].view(dtype).reshape(shape)


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(arrays, out=_aligned((len(arrays), *arrays[0].shape), arrays[0].dtype))


def _block(array: np.ndarray, rows: np.ndarray, consecutive: bool) -> np.ndarray:
    if consecutive:
        return array[rows[0] : rows[-1] + 1]
    return array.take(rows, 0, _aligned((len(rows), *array.shape[1:]), array.dtype), "clip")


def block_width(most: int, bytes_each: int, count: int | None = None) -> int:
    """The largest power of two, up to `most` on a CPU, of samples that keep a block small.

    A launch on an accelerator costs the same whatever its width, so blocks there are far wider,
    though no wider than `count` samples need.
    """
    width = min(most, 1 << max(0, int(_BLOCK_BYTES // bytes_each).bit_length() - 1))
    if not devices.on_accelerator():
        return width
    room = devices.how_many_fit(_WORKING_FACTOR * int(bytes_each))
    width = width if room is None else min(_ACCELERATOR_FACTOR * most, room)
    return width if count is None else min(width, 1 << (count - 1).bit_length())


def in_blocks(
    kernel: Callable[..., PyTree],
    width: int,
    flat: np.ndarray,
    data: PyTree[np.ndarray] = (),
    rows: np.ndarray | None = None,
) -> PyTree[np.ndarray]:
    """`kernel(flat, *data[rows])` as NumPy arrays, `width` samples at a time."""
    results = []
    for first in range(0, len(flat), width):
        chance_to_stop()
        block = np.minimum(np.arange(first, first + width), len(flat) - 1)
        own = block if rows is None else rows[block]
        consecutive = bool((own[1:] - own[:-1] == 1).all())
        taken = jax.tree.map(functools.partial(_block, rows=own, consecutive=consecutive), data)
        results.append(jax.tree.map(np.asarray, kernel(flat[block], *taken)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(flat)], *results)
