"""A function of one sample, over a batch of any size and any lengths, in bounded memory."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core.compiling import jitted
from jaxfactor._core.devices import numerics
from jaxfactor._core.tangents import tracing
from jaxfactor._likelihood.samples import block_width, put, stacked, take
from jaxfactor._statistics.passes import Dated, observations, regressors

# With fewer samples of one length, NumPy gets through them in about the time that compiling takes.
_WORTH_COMPILING = 1024
_MOST_AT_ONCE, _MOST_SHARED = 128, 2**23  # samples; and numbers that are kept for other tests


@dataclasses.dataclass(frozen=True)
class _WithOptions:
    """Equal ones share their compiled code. The options may hold NumPy arrays."""

    key: Hashable
    function: Callable[..., PyTree] = dataclasses.field(compare=False)


def _with_options(function: Callable[..., PyTree], options: dict[str, object]) -> _WithOptions:
    leaves, structure = jax.tree.flatten(options)
    values = [(a.dtype, a.shape, a.tobytes()) if isinstance(a, np.ndarray) else a for a in leaves]
    return _WithOptions((function, structure, *values), functools.partial(function, **options))


@jitted(1)
@tracing()
def _vmapped(bound: _WithOptions, *arrays: PyTree) -> PyTree:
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
    estimates: Estimates, arguments: Sequence[PyTree], lengths: np.ndarray, most: int
) -> Iterator[tuple[np.ndarray, tuple[PyTree, ...]]]:
    """Converged samples of one length, at most `most` of them, and their arguments."""
    order = np.flatnonzero(estimates.converged)
    order = order[np.argsort(lengths[order], kind="stable")]
    wanted = {a.function: a for a in arguments if isinstance(a, Dated)}
    for block in np.split(order, range(most, len(order), most)):
        values = {function: _dated(estimates, own, block) for function, own in wanted.items()}
        for length in np.unique(lengths[block]):
            places = np.flatnonzero(lengths[block] == length)
            arrays = [
                stacked([a.of(values[a.function][i][:length]) for i in places.tolist()])
                if isinstance(a, Dated)
                else take(a, block[places])
                for a in arguments
            ]
            yield block[places], tuple(arrays)


def _at_once(
    estimates: Estimates, arguments: Sequence[PyTree], width: int
) -> tuple[np.ndarray, int]:
    """The lengths that set samples apart, and how many samples to take at a time."""
    sizes = [int(np.prod(a.shape)) for a in arguments if isinstance(a, Dated)]
    lengths, width = estimates.lengths * bool(sizes), max([width, *sizes])
    return lengths, block_width(_MOST_AT_ONCE, 64 * width * max(lengths.max(), min(width, 4096)))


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
    count, out = len(estimates.samples), None

    def blank(like: np.ndarray) -> np.ndarray:
        return np.full(
            (count, *like.shape[1:]), np.nan if like.dtype.kind == "f" else 0, like.dtype
        )

    with numerics():
        if not estimates.converged.any():
            made_up = [
                a.of(np.ones((count, 8, *a.shape))) if isinstance(a, Dated) else a
                for a in arguments
            ]
            return jax.tree.map(blank, jax.eval_shape(kernel, *made_up))
        for rows, found in pieces:
            out = jax.tree.map(blank, found) if out is None else out
            put(out, rows, found)
    return out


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
    (lengths, most), bound = _at_once(estimates, arguments, width), _with_options(function, options)
    alike, kernel = np.bincount(lengths[estimates.converged]), functools.partial(_vmapped, bound)

    def run(rows: np.ndarray, arrays: tuple[PyTree, ...]) -> PyTree[np.ndarray]:
        length = lengths.item(rows[0])
        if alike[length] >= _WORTH_COMPILING:
            return _in_block(kernel, most, len(rows), arrays)
        found = [bound.function(*take(arrays, i)) for i in range(len(rows))]
        return jax.tree.map(lambda *values: np.array(values), *found)

    groups = _groups(estimates, arguments, lengths, most)
    return _gathered(estimates, kernel, arguments, ((g[0], run(*g)) for g in groups))


def each_compiled(
    estimates: Estimates, kernel: Callable[..., PyTree], arguments: Sequence[PyTree], width: int
) -> PyTree[np.ndarray]:
    """The same for a function that is already compiled for a batch."""
    lengths, most = _at_once(estimates, arguments, width)
    most = 1 if estimates.unbatched else min(most, 16 if lengths.any() else 64)
    groups = _groups(estimates, arguments, lengths, most)
    pieces = ((rows, _in_block(kernel, most, len(rows), arrays)) for rows, arrays in groups)
    return _gathered(estimates, kernel, arguments, pieces)
