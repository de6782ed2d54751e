"""Running a model over samples at given parameters, from its own start or from a given state."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxfactor._batches import chunks
from jaxfactor._core import devices
from jaxfactor._core import filter as filtering
from jaxfactor._core.compiling import jitted
from jaxfactor._core.filter import State
from jaxfactor._likelihood import per_observation as dated
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample, block_width, in_blocks, put, take
from jaxfactor._likelihood.stack import Chunk, lengths_of


@jitted(2)
def batched(function: Callable[..., PyTree], likelihood: Likelihood, *arrays: PyTree) -> PyTree:
    return jax.vmap(functools.partial(function, likelihood))(*arrays)


@dataclasses.dataclass(frozen=True)
class _FromState:
    function: Callable[..., PyTree]

    def __call__(self, likelihood: Likelihood, flat: Array, state: State, *rest: PyTree) -> PyTree:
        return self.function(likelihood.starting(lambda p: state), flat, *rest)


def _last_state(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
) -> State:
    p = likelihood.split(flat)[0]
    first = likelihood.first_state(p, y, x, length)
    return filtering.last_state(likelihood.model, p, first, y, x, length)


@dataclasses.dataclass(frozen=True, eq=False)
class Filter:
    """Each field has a row a sample. One that is None, or whose `theta` is NaN, is passed over.

    `first` holds the first dates' states. Without it the model's own start serves.
    """

    likelihood: Likelihood
    theta: np.ndarray
    samples: Sequence[Any]
    unbatched: bool
    first: State = None

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        return lengths_of(self.samples)

    @property
    def present(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.theta).all(axis=1) & (self.lengths > 0))

    def each_chunk(self, work: Callable[[np.ndarray, Chunk], object]) -> None:
        """Call `work(rows, chunk)` on every core."""
        with devices.numerics():
            parts = chunks.split(self.likelihood, self.samples, self.present)
        chunks.in_parallel(work, parts)

    def _on(
        self, function: Callable[..., PyTree], rows: np.ndarray, data: PyTree, size: int
    ) -> PyTree:
        if self.first is not None:
            function, data = _FromState(function), (take(self.first, rows), *data)
        kernel = functools.partial(batched, function, self.likelihood)
        return in_blocks(
            kernel, 1 if self.unbatched else block_width(16, size), self.theta[rows], data
        )

    def compute(
        self,
        function: Callable[..., Array],
        *shape: int,
        per_observation: bool = False,
        given: Sequence[np.ndarray] = (),
    ) -> np.ndarray:
        """`function(likelihood, theta, y, x, length, *given)` for every sample, compiled.

        `function` must be hashable, and returns an array of `shape`, or if `per_observation` one
        for each date. Samples passed over, and dates beyond a sample's end, are NaN.
        """
        dates = (self.lengths.max(),) if per_observation else ()
        out = np.full((len(self.samples), *dates, *shape), np.nan)

        def work(rows: np.ndarray, chunk: Chunk) -> None:
            data = chunk.padded
            length, n_series = data.y.shape[1:]
            numbers = max(n_series * self.theta.shape[1], int(np.prod(shape)) * per_observation)
            shared = [np.broadcast_to(a, (len(rows), *a.shape)) for a in given]
            values = self._on(function, rows, (*data, *shared), 8 * length * numbers)
            if not per_observation:
                out[rows] = values
                return
            for row, value in zip(rows, values, strict=True):
                out[row, : self.lengths[row]] = value[: self.lengths[row]]

        self.each_chunk(work)
        return out

    @functools.cached_property
    def last(self) -> State:
        """The states of the dates that follow the samples; zeros for those passed over."""
        pieces = []
        self.each_chunk(
            lambda rows, chunk: pieces.append(
                (rows, self._on(_last_state, rows, chunk.padded, chunk.sample_bytes))
            )
        )
        if not pieces:
            return None
        count = len(self.samples)
        out = jax.tree.map(lambda a: np.zeros((count, *a.shape[1:]), a.dtype), pieces[0][1])
        for rows, states in pieces:
            put(out, rows, states)
        return out

    def states(self) -> State:
        """Each date's, as (B, T, ...). They are NaN, or zero if whole, where there is no date."""
        pieces, longest = [], self.lengths.max()
        self.each_chunk(
            lambda rows, chunk: pieces.append(
                (rows, self._on(dated.states, rows, chunk.padded, chunk.sample_bytes))
            )
        )

        def joined(*leaves: np.ndarray) -> np.ndarray:
            shape, dtype = (len(self.samples), longest, *leaves[0].shape[2:]), leaves[0].dtype
            out = np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)
            for (rows, _), leaf in zip(pieces, leaves, strict=True):
                for row, own in zip(rows, leaf, strict=True):
                    out[row, : self.lengths[row]] = own[: self.lengths[row]]
            return out

        return jax.tree.map(joined, *(states for _, states in pieces)) if pieces else None

    def continued(self, samples: Sequence[Sample | None]) -> "Filter":
        """The filter of the observations that come next."""
        theta = np.where((self.lengths > 0)[:, None], self.theta, np.nan)
        return Filter(self.likelihood, theta, samples, self.unbatched, self.last)
