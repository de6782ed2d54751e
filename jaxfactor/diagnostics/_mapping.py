"""A function of one sample, over a batch of any size and any lengths, in bounded memory."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._batches.estimates import Estimates
from jaxfactor._batches.filters import Filter, blank
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._compiler.stopping import chance_to_stop
from jaxfactor._core.compiling import jitted
from jaxfactor._core.devices import numerics
from jaxfactor._core.tangents import tracing
from jaxfactor._likelihood.samples import block_width, put, stacked, take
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
_MOST_AT_ONCE, _MOST_SHARED = 128, 2**23  # samples; and numbers that are kept for other tests


@jitted(1)
@tracing()
def _vmapped(bound: WithOptions, *arrays: PyTree) -> PyTree:
    return jax.vmap(bound.function)(*arrays)


def _dated(estimates: Estimates, wanted: Dated, rows: np.ndarray) -> Sequence[np.ndarray]:
    """These samples' values, which may go on past their ends."""
    function, shape = wanted[:2]
    if function in (observations, regressors):
        return [estimates.samples[i][function is regressors] for i in rows.tolist()]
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
    most: int,
) -> Iterator[tuple[np.ndarray, tuple[PyTree, ...]]]:
    """Samples of one length from the `chosen`, at most `most` of them, and their arguments."""
    order = np.flatnonzero(chosen)
    if not order.size:
        return
    order = order[np.argsort(lengths[order], kind="stable")]
    wanted = {a.function: a for a in arguments if isinstance(a, Dated)}
    for block in np.split(order, range(most, len(order), most)):
        values = {function: _dated(estimates, own, block) for function, own in wanted.items()}
        for length in np.unique(lengths[block]):
            chance_to_stop()
            places = np.flatnonzero(lengths[block] == length)
            arrays = [
                stacked([a.of(values[a.function][i][:length]) for i in places.tolist()])
                if isinstance(a, Dated)
                else take(a, block[places])
                for a in arguments
            ]
            yield block[places], tuple(arrays)


def _at_once(
    estimates: Estimates, arguments: Sequence[PyTree], width: int, most: int = _MOST_AT_ONCE
) -> tuple[np.ndarray, int]:
    """The lengths that set samples apart, and how many samples to take at a time."""
    sizes = [int(np.prod(a.shape)) for a in arguments if isinstance(a, Dated)]
    lengths = estimates.lengths * bool(sizes)
    width = max([width, *sizes])
    size = 64 * width * max(lengths.max(), min(width, 4096))
    return lengths, block_width(most, size, len(lengths))


def _in_block(kernel: Callable[..., PyTree], size: int, count: int, arrays: tuple) -> PyTree:
    """A compiled function always sees `size` rows."""
    filled = take(arrays, np.arange(size) % count) if count < size else arrays
    return jax.tree.map(lambda a: np.asarray(a)[:count], kernel(*filled))


def _gathered(
    estimates: Estimates,
    kernel: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    pieces: Iterator[tuple[np.ndarray, PyTree]],
) -> PyTree[np.ndarray]:
    count = len(estimates.samples)
    out = None

    def unfilled(like: np.ndarray) -> np.ndarray:
        return blank((count, *like.shape[1:]), like.dtype)

    with numerics():
        if not estimates.converged.any():
            made_up = [
                a.of(np.ones((count, 8, *a.shape))) if isinstance(a, Dated) else a
                for a in arguments
            ]
            return jax.tree.map(unfilled, jax.eval_shape(kernel, *made_up))
        for rows, found in pieces:
            out = jax.tree.map(unfilled, found) if out is None else out
            put(out, rows, found)
    return out


def _of_chunks(filter: Filter, kernel: Kernel, given: tuple) -> list[tuple[np.ndarray, PyTree]]:
    pieces = []

    def work(rows: np.ndarray, chunk: Chunk) -> None:
        pieces.append((rows, kernel(filter.theta[rows], take(given, rows), data=chunk.windows)))

    filter.each_chunk(work)
    return pieces


def _in_kernels(
    estimates: Estimates, statistic: WithOptions, arguments: Sequence[PyTree]
) -> list[tuple[np.ndarray, PyTree]]:
    """The rows and results of those samples for which a kernel pays, and can be built."""
    if not reads_the_filter(arguments):
        return []
    function, given = fused(statistic, arguments)
    reached = np.searchsorted(SHORTEST, estimates.lengths, side="right")
    pieces = []
    for count, shortest in enumerate(SHORTEST, 1):
        chosen = estimates.converged & (reached == count)
        if chosen.sum() < _WORTH_COMPILING:
            continue
        theta = np.where(chosen[:, None], estimates.solution.theta, np.nan)
        filter = dataclasses.replace(estimates.filter, theta=theta)
        kernel = filter.kernel(function, given, shortest)
        if kernel is not None:
            pieces += _of_chunks(filter, kernel, given)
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
    done = _in_kernels(estimates, bound, arguments)
    left = estimates.converged.copy()
    for rows, _ in done:
        left[rows] = False
    lengths, most = _at_once(estimates, arguments, width)
    alike = np.bincount(lengths[left])
    kernel = functools.partial(_vmapped, bound)

    def run(rows: np.ndarray, arrays: tuple[PyTree, ...]) -> PyTree[np.ndarray]:
        length = lengths.item(rows[0])
        if alike[length] >= _WORTH_COMPILING:
            return _in_block(kernel, most, len(rows), arrays)
        found = [bound.function(*take(arrays, i)) for i in range(len(rows))]
        return jax.tree.map(lambda *values: np.array(values), *found)

    groups = _groups(estimates, left, arguments, lengths, most)
    pieces = itertools.chain(done, ((rows, run(rows, arrays)) for rows, arrays in groups))
    return _gathered(estimates, kernel, arguments, pieces)


def each_compiled(
    estimates: Estimates, kernel: Callable[..., PyTree], arguments: Sequence[PyTree], width: int
) -> PyTree[np.ndarray]:
    """The same for a function that is already compiled for a batch."""
    is_dated = any(isinstance(argument, Dated) for argument in arguments)
    lengths, most = _at_once(estimates, arguments, width, 16 if is_dated else 64)
    most = 1 if estimates.unbatched else most
    groups = _groups(estimates, estimates.converged, arguments, lengths, most)
    pieces = ((rows, _in_block(kernel, most, len(rows), arrays)) for rows, arrays in groups)
    return _gathered(estimates, kernel, arguments, pieces)
