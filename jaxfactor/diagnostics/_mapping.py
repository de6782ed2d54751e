"""A function of one sample, over a batch of any size and any lengths, in bounded memory."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._batches.filters import Filter, blank
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._compiler.stopping import chance_to_stop
from jaxfactor._core.compiling import jitted
from jaxfactor._core.devices import numerics
from jaxfactor._core.indexing import put, take
from jaxfactor._core.tangents import tracing
from jaxfactor._estimators.estimates import Estimates
from jaxfactor._likelihood.groups import group_width, stacked
from jaxfactor._likelihood.stack import Chunk
from jaxfactor.diagnostics._statistics.fused import (
    SHORTEST,
    WithOptions,
    fused,
    reads_the_filter,
    with_options,
)
from jaxfactor.diagnostics._statistics.sample_passes import Dated, observations, regressors

# With fewer samples, NumPy gets through them in about the time that compiling takes. For XLA they
# must have one length.
_WORTH_COMPILING = 1024
_MOST_AT_ONCE = 128  # samples
_MOST_SHARED = 2**23  # numbers of one pass that are kept for other tests of the same fits


@jitted(1)
@tracing()
def _vmapped(bound: WithOptions, *arrays: PyTree) -> PyTree:
    return jax.vmap(bound.function)(*arrays)


def _dated(estimates: Estimates, wanted: Dated, rows: np.ndarray) -> Sequence[np.ndarray]:
    """The values of a pass for these samples. Each may be padded beyond its sample's end."""
    function = wanted.function
    shape = wanted.shape
    if function is observations:
        return [estimates.samples[i].y for i in rows.tolist()]
    if function is regressors:
        return [cast(np.ndarray, estimates.samples[i].x) for i in rows.tolist()]
    if len(estimates.samples) * estimates.lengths.max() * np.prod(shape) > _MOST_SHARED:
        return list(estimates.some(rows).compute(function, *shape, per_observation=True))
    if function not in estimates.shared:
        estimates.shared[function] = estimates.compute(function, *shape, per_observation=True)
    return [estimates.shared[function][i] for i in rows.tolist()]


def _groups(
    estimates: Estimates,
    chosen: np.ndarray,
    arguments: Sequence[PyTree],
    lengths: np.ndarray,
    group_size: int,
) -> Iterator[tuple[np.ndarray, tuple[PyTree, ...]]]:
    """Split the `chosen` samples into groups of one length. Yield their rows and arguments."""
    order = np.flatnonzero(chosen)
    if not order.size:
        return
    order = order[np.argsort(lengths[order], kind="stable")]
    wanted = {a.function: a for a in arguments if isinstance(a, Dated)}
    for block in np.split(order, range(group_size, len(order), group_size)):
        values = {function: _dated(estimates, dated, block) for function, dated in wanted.items()}
        for length in np.unique(lengths[block]):
            chance_to_stop()
            members = np.flatnonzero(lengths[block] == length)
            arrays = [
                stacked([a.of(values[a.function][i][:length]) for i in members.tolist()])
                if isinstance(a, Dated)
                else take(a, block[members])
                for a in arguments
            ]
            yield block[members], tuple(arrays)


def _at_once(
    estimates: Estimates, arguments: Sequence[PyTree], width: int, most: int = _MOST_AT_ONCE
) -> tuple[np.ndarray, int]:
    """The lengths to group the samples by, and how many samples to take at a time.

    Without a dated argument the lengths do not matter, and are all given as zero.
    """
    sizes = [int(np.prod(a.shape)) for a in arguments if isinstance(a, Dated)]
    lengths = estimates.lengths if sizes else np.zeros_like(estimates.lengths)
    width = max([width, *sizes])
    bytes_each = 64 * width * max(lengths.max(), min(width, 4096))
    return lengths, group_width(most, bytes_each, len(lengths))


def _in_block(kernel: Callable[..., PyTree], size: int, count: int, arrays: tuple) -> PyTree:
    """Call a kernel on `count` rows, repeated up to `size` so that it is compiled only once."""
    filled = take(arrays, np.arange(size) % count) if count < size else arrays
    return jax.tree.map(lambda a: np.asarray(a)[:count], kernel(*filled))


def _gathered(
    estimates: Estimates,
    kernel: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    pieces: Iterator[tuple[np.ndarray, PyTree]],
) -> PyTree[np.ndarray]:
    """Put the pieces' results in arrays with a row for every sample of the batch."""
    count = len(estimates.samples)
    out = None

    def unfilled(like: np.ndarray) -> np.ndarray:
        return blank((count, *like.shape[1:]), like.dtype)

    with numerics():
        if not estimates.converged.any():  # there is no piece to take the results' shapes from
            stand_ins = [
                a.of(np.ones((count, 8, *a.shape))) if isinstance(a, Dated) else a
                for a in arguments
            ]
            return jax.tree.map(unfilled, jax.eval_shape(kernel, *stand_ins))
        for rows, results in pieces:
            if out is None:
                out = jax.tree.map(unfilled, results)
            put(out, rows, results)
    return out


def _of_chunks(filter: Filter, kernel: Kernel, supplied: tuple) -> list[tuple[np.ndarray, PyTree]]:
    pieces = []

    def work(rows: np.ndarray, chunk: Chunk) -> None:
        pieces.append((rows, kernel(filter.theta[rows], take(supplied, rows), data=chunk.windows)))

    filter.each_chunk(work)
    return pieces


def _in_kernels(
    estimates: Estimates, statistic: WithOptions, arguments: Sequence[PyTree]
) -> list[tuple[np.ndarray, PyTree]]:
    """The rows and results of the samples for which a kernel can be built, and is worth it."""
    if not reads_the_filter(arguments):
        return []
    function, supplied = fused(statistic, arguments)
    reached = np.searchsorted(SHORTEST, estimates.lengths, side="right")
    pieces = []
    for rank, shortest in enumerate(SHORTEST, 1):
        chosen = estimates.converged & (reached == rank)
        if chosen.sum() < _WORTH_COMPILING:
            continue
        theta = np.where(chosen[:, None], estimates.solution.theta, np.nan)
        filter = dataclasses.replace(estimates.filter, theta=theta)
        kernel = filter.kernel(function, supplied, shortest)
        if kernel is not None:
            pieces += _of_chunks(filter, kernel, supplied)
    return pieces


def each(
    estimates: Estimates,
    function: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    options: dict[str, object],
    width: int,
) -> PyTree[np.ndarray]:
    """`function(*arguments, **options)` for each converged sample. The others get NaN or zero.

    An argument has a row a sample, or is `Dated`. The function holds about `width` numbers a date.
    """
    bound = with_options(function, options)
    by_kernel = _in_kernels(estimates, bound, arguments)
    remaining = estimates.converged.copy()
    for rows, _ in by_kernel:
        remaining[rows] = False
    lengths, group_size = _at_once(estimates, arguments, width)
    count_by_length = np.bincount(lengths[remaining])
    kernel = functools.partial(_vmapped, bound)

    def run(rows: np.ndarray, arrays: tuple[PyTree, ...]) -> PyTree[np.ndarray]:
        length = lengths.item(rows[0])
        if count_by_length[length] >= _WORTH_COMPILING:
            return _in_block(kernel, group_size, len(rows), arrays)
        results = [bound.function(*take(arrays, i)) for i in range(len(rows))]
        return jax.tree.map(lambda *values: np.array(values), *results)

    groups = _groups(estimates, remaining, arguments, lengths, group_size)
    pieces = itertools.chain(by_kernel, ((rows, run(rows, arrays)) for rows, arrays in groups))
    return _gathered(estimates, kernel, arguments, pieces)


def each_compiled(
    estimates: Estimates, kernel: Callable[..., PyTree], arguments: Sequence[PyTree], width: int
) -> PyTree[np.ndarray]:
    """`each`, for a function that is already compiled for a batch."""
    is_dated = any(isinstance(argument, Dated) for argument in arguments)
    lengths, group_size = _at_once(estimates, arguments, width, 16 if is_dated else 64)
    if estimates.unbatched:
        group_size = 1
    groups = _groups(estimates, estimates.converged, arguments, lengths, group_size)
    pieces = ((rows, _in_block(kernel, group_size, len(rows), arrays)) for rows, arrays in groups)
    return _gathered(estimates, kernel, arguments, pieces)
