"""Drawing and analysing one chunk of replications."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxfactor._batches import chunks
from jaxfactor._core import devices
from jaxfactor._core.compiling import jit
from jaxfactor._data.warnings import collecting
from jaxfactor._estimators.estimate import Estimate
from jaxfactor._results.fits import FitBatch
from jaxfactor._studies.coverage import Intervals, intervals_of
from jaxfactor._studies.one_program import Replication, analysed, program
from jaxfactor._studies.outcomes import Columns, as_columns, named_values
from jaxfactor._studies.truths import Fits, Fitted
from jaxfactor.diagnostics._result import TracedResult, announce

_DRAW_BYTES = 2**21
_DRAW_WIDTH = 64
_MOST_KEPT = 20  # of a chunk's warnings, and of the models that it fitted
_MOST_ON_ACCELERATOR = 2**15  # about the threads that an H100 runs at once with all their registers
_ACCELERATOR_FACTOR = 32  # over a CPU's width, if the accelerator does not tell its memory


class Chunk(NamedTuple):
    """Replications from `first` on. `failed` marks those in which a fit did not converge."""

    first: int
    columns: Columns
    intervals: Intervals
    failed: np.ndarray
    warnings: list[tuple[str, str]]  # each one's category and message
    fits: Fits | None = None  # which no file holds

    @property
    def stop(self) -> int:
        return self.first + len(self.failed)


class _Analysis(NamedTuple):
    values: Mapping[str, object]
    returned: Mapping[str, FitBatch | Estimate]
    failures: list[np.ndarray]  # of fits that `collecting` may not have seen
    fits: Fits


@dataclasses.dataclass(frozen=True)
class Design:
    draw: Callable[[Array], PyTree]
    analyse: Callable[[PyTree], Mapping[str, object]]
    seed: int
    per_sample: bool = False

    def __reduce__(self) -> tuple[object, ...]:
        return Design, (self.draw, self.analyse, self.seed, self.per_sample)

    def _sample(self, replication: Array | np.uint32) -> PyTree:
        root = jax.random.key(np.int64(self.seed), impl="threefry2x32")
        return self.draw(jax.random.fold_in(root, replication))

    @functools.cached_property
    def _compiled(self) -> Callable[[np.ndarray], PyTree]:
        return jit(jax.vmap(self._sample))

    @functools.cached_property
    def _shapes(self) -> PyTree:
        try:
            with devices.numerics():
                shapes = jax.eval_shape(self._sample, np.uint32(0))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "draw must be pure JAX, using jax.random with its key and jax.numpy; it failed "
                f"with {type(error).__name__}: {str(error).partition(chr(10))[0]}"
            ) from error
        if not jax.tree.leaves(shapes):
            raise TypeError("draw must return one sample: an array, or a tuple or dict of arrays")
        return shapes

    @property
    def sample_bytes(self) -> int:
        return max(1, sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(self._shapes)))

    @property
    def _width(self) -> int:
        """A replication has one place in a block of one width, so its bits never vary."""
        return min(_DRAW_WIDTH, 1 << max(0, (_DRAW_BYTES // self.sample_bytes).bit_length() - 1))

    @property
    def at_once(self) -> int:
        """The replications in one run of the whole program, over all devices."""
        width = self._accelerator_width if devices.on_accelerator() else self._width
        return width * len(devices.in_use())

    @functools.cached_property
    def _accelerator_width(self) -> int:
        """Found once, so that a study keeps one program however the free memory moves."""
        with devices.numerics(), collecting():  # the program's own trace gives the warnings
            room = devices.how_many_fit(devices.working_bytes(self.replicate, np.uint32(0)))
        if room is None:
            return self._width * _ACCELERATOR_FACTOR
        return min(room, _MOST_ON_ACCELERATOR)

    def replicate(self, number: jax.Array, with_estimates: bool = False) -> Replication:
        return analysed(self.analyse, self._sample(number), with_estimates)

    @functools.cached_property
    def _programs(self) -> dict[Hashable, Callable[[np.ndarray], Replication]]:
        return {}

    def _in_programs(self, first: int, stop: int, with_estimates: bool) -> Replication:
        own = devices.in_use()
        width = self.at_once
        found = {}
        key = *own, with_estimates
        is_new = key not in self._programs
        replicate = functools.partial(self.replicate, with_estimates=with_estimates)
        run = self._programs.setdefault(key, program(replicate, own))

        def work(block: np.ndarray, _: int) -> None:
            wanted = (block >= first) & (block < stop)
            results = jax.device_get(run(block.astype(np.uint32)))
            found[block[0]] = jax.tree.map(lambda a: a[wanted], results)

        edges = range(first - first % width, stop, width)
        blocks = [(np.arange(edge, edge + width), 0) for edge in edges]
        for part in (blocks[:is_new], blocks[is_new:]):  # so that only one thread compiles
            chunks.in_parallel(work, part, threads=len(own) == 1)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *(found[edge] for edge in edges))

    def samples(self, first: int, stop: int) -> PyTree:
        width = self._width
        out = jax.tree.map(lambda a: np.empty((stop - first, *a.shape), a.dtype), self._shapes)

        def work(block: np.ndarray, _: int) -> None:
            wanted = (block >= first) & (block < stop)
            drawn = self._compiled(block.astype(np.uint32))
            for target, values in zip(*map(jax.tree.leaves, (out, drawn)), strict=True):
                target[block[wanted] - first] = np.asarray(values)[wanted]

        edges = range(first - first % width, stop, width)
        chunks.in_parallel(work, [(np.arange(edge, edge + width), 0) for edge in edges])
        return out

    def _draw_untraced(self) -> None:
        """For a first sample with NaN. `simulate` can then see, and name, a value out of bounds."""
        with devices.numerics():
            self._sample(np.uint32(0))

    def _as_program(self, first: int, stop: int, with_estimates: bool) -> _Analysis:
        results = self._in_programs(first, stop, with_estimates)
        if first == 0 and results.has_nan[0]:
            self._draw_untraced()
        for (_, name), reasons in results.findings.items():
            announce(name, reasons)
        fits = Fits(dict(results.returned), list(results.made))
        return _Analysis(results.values, results.estimates, [np.asarray(results.failed)], fits)

    def _on_host(self, samples: PyTree) -> _Analysis:
        returned: dict[str, FitBatch | Estimate] = {}

        def note(name: str, value: object) -> None:
            if isinstance(value, FitBatch | Estimate):
                returned[name] = value
            elif isinstance(value, TracedResult):  # it could not warn by itself
                announce(value.name, value.findings)

        values = named_values(self.analyse(samples), note)
        converged = [np.atleast_1d(fits.converged) for fits in returned.values()]
        failures = [~mask.reshape(len(mask), -1).all(axis=1) for mask in converged]
        fitted = {name: Fitted.of(fits) for name, fits in returned.items()}
        return _Analysis(values, returned, failures, Fits(fitted, []))

    def __call__(self, first: int, stop: int, levels: Sequence[float] = ()) -> Chunk:
        """With the intervals, at these `levels`, of the fits that the analysis returns."""
        samples = None if self.per_sample else self.samples(first, stop)
        if first == 0 and any(np.isnan(leaf[0]).any() for leaf in jax.tree.leaves(samples)):
            self._draw_untraced()
        try:
            with jax.enable_x64(True), collecting() as record:
                if self.per_sample:
                    analysis = self._as_program(first, stop, bool(levels))
                else:
                    analysis = self._on_host(samples)
                columns = as_columns(analysis.values, stop - first)
                intervals = intervals_of(analysis.returned, levels)
        except Exception as error:
            error.add_note(f"while analysing replications {first} to {stop - 1}")
            raise
        failed = np.zeros(stop - first, bool)
        for mask in (*record.failures, *analysis.failures):
            if len(mask) == len(failed):
                failed |= mask
        batches = [
            Fitted(model, likelihood, tuple(fixed.tolist()), tuple(names))
            for model, likelihood, fixed, names in record.fitted[:_MOST_KEPT]
        ]
        fits = Fits(analysis.fits.returned, [*analysis.fits.made, *batches])
        return Chunk(first, columns, intervals, failed, record.warnings[:_MOST_KEPT], fits)
