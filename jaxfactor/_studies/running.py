"""`monte_carlo`: working through a study's chunks, wherever they run."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from jaxfactor._batches import chunks
from jaxfactor._core.closures import by_value, snapshot
from jaxfactor._data.limits import check_chunks
from jaxfactor._data.memory import check_size
from jaxfactor._data.options import probability
from jaxfactor._data.warnings import ConvergenceWarning, DataWarning, warn
from jaxfactor._fitting.executors import UNPICKLABLE, check_executor, completed
from jaxfactor._fitting.progress import progress_bar
from jaxfactor._studies.coverage import Intervals, Unavailable
from jaxfactor._studies.folder import Folder
from jaxfactor._studies.replications import Chunk, Design
from jaxfactor._studies.study import Study
from jaxfactor.models._shared import flag, order

_CHUNK_BYTES = 2**25
_MOST_SAMPLES = 2048
_FEWEST_TASKS, _FEWEST_SAMPLES = 16, 64  # where several devices or workers share a study
_COPIES = 2  # of the samples while they are analysed, and of the results while they are joined


def monte_carlo(
    draw: Callable[[Array], PyTree],
    analyse: Callable[[PyTree], Mapping[str, object]],
    reps: int,
    seed: int = 0,
    chunk: int | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    *,
    progress: bool | None = None,
    per_sample: bool = False,
    levels: Sequence[float] | None = None,
) -> Study:
    """Draw `reps` samples, and analyse them a chunk at a time. Both functions run in float64.

    Replication i depends only on the seed and i, so studies with one seed share random numbers.

    Args:
        draw: a JAX key to one sample, in pure JAX: an array, or a tuple or dict of arrays.
        analyse: NumPy samples, stacked on a first axis, to a dict of arrays with that axis. A value
            may also be a `FitBatch`, the result of a test, or a DataFrame.
        reps: the number of replications.
        seed: an int that fixes the random numbers.
        chunk: the most samples that `analyse` gets at once; by default 2,048, or 32 MB of them.
        out: a folder that keeps finished chunks. Called again, the study resumes or extends.
        executor: where the chunks run, such as a Dask client's `get_executor()`.
        progress: whether to show a progress bar. By default one appears on long runs.
        per_sample: whether `analyse` takes one sample, in pure JAX. A value may then be an
            `Estimate`. The two functions become one program, which JAX's devices share.
        levels: those at which to keep each returned fit's `conf_int`, for `Study.summary`. By
            default 0.95 is kept if there is an `out` or an `executor`, and otherwise none.

    Returns:
        A `Study`.

    Examples:
        >>> found = jf.monte_carlo(draw, lambda ys: {"sd": ys.std(axis=1)}, reps=200)
        >>> found.results.shape
        (200, 1)
    """
    for name, function in (("draw", draw), ("analyse", analyse)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}")
    reps = order("reps", reps, 1)
    seed = order("seed", seed)
    if reps > 2**32 or seed >= 2**63:
        raise ValueError(f"reps must be at most 2^32 and seed below 2^63, got {reps} and {seed}")
    check_executor(executor)
    design = Design(draw, analyse, seed, flag("per_sample", per_sample))
    size = min(_MOST_SAMPLES, max(1, _CHUNK_BYTES // design.sample_bytes))
    if executor is not None or jax.local_device_count() > 1:
        size = min(size, max(_FEWEST_SAMPLES, -(-reps // _FEWEST_TASKS)))
    if per_sample:  # whole runs of the program, and no samples are held
        size = design.at_once * -(-size // design.at_once)
    size = size if chunk is None else order("chunk", chunk, 1)
    check_chunks(reps, size)
    if not per_sample:
        held = _COPIES * min(size, reps) * design.sample_bytes / 8
        check_size(f"a chunk of {min(size, reps):,} samples", held, "take a smaller chunk")
    if levels is None:  # such a study would be slow to run again
        levels = () if out is None and executor is None else (0.95,)
    kept = tuple(probability("levels", level) for level in np.ravel(levels).tolist())

    with contextlib.nullcontext() if out is None else Folder(out, design) as folder:
        finished = []
        if folder is not None:
            finished = folder.enter(lambda tasks: _run(design, tasks, (), executor))
        tasks = _left(finished, reps, size)
        with progress_bar(progress, reps, "rep", reps - sum(b - a for a, b in tasks)) as bar:
            for count, new in enumerate(_run(design, tasks, kept, executor)):
                if finished:
                    _check_columns(finished[0], new)
                if folder is not None:
                    folder.store(new)
                if not count:
                    numbers = _COPIES * reps * (len(new.columns) + 2 * len(new.intervals))
                    check_size(f"the results of reps={reps}", numbers, "return fewer columns")
                finished.append(new)
                bar.update(len(new.failed))
    fits = next(part.fits for part in finished if part.fits is not None)
    whole = _joined(finished, reps)
    _sum_up_trouble(whole.warnings, whole.failed)
    index = pd.RangeIndex(reps, name="replication")
    results = pd.DataFrame(whole.columns, index, copy=False)
    study = Study(results, pd.Series(whole.failed, index, name="failed"), seed)
    study._fits = fits
    study._intervals = whole.intervals
    if fits.returned:
        # As they stand now. A loop over designs may soon change what they read.
        frozen = dataclasses.replace(design, draw=snapshot(draw), analyse=snapshot(analyse))
        logliks = {name: whole.columns.get(f"{name}.loglik") for name in fits.returned}
        study._intervals_at = _Again(frozen, reps, size, progress, logliks)
    return study


def _run(
    design: Design,
    tasks: list[tuple[int, int]],
    levels: tuple[float, ...],
    executor: Executor | None,
) -> Iterator[Chunk]:
    if executor is not None:
        return (part for _, part in completed(executor, design, [(*t, levels) for t in tasks]))
    if design.per_sample:
        return (design(*task, levels) for task in tasks)
    return chunks.on_devices(lambda task: design(*task, levels), tasks, jax.local_device_count())


def _check_columns(first: Chunk, new: Chunk) -> None:
    odd = sorted(new.columns.keys() ^ first.columns.keys())
    if odd:
        raise ValueError(
            f"analyse must return the same columns for every chunk, but replications "
            f"{first.first} and {new.first} differ in {odd[:5]}"
        )


@dataclasses.dataclass(frozen=True)
class _Again:
    """Runs a study again for its intervals. Each fit's `logliks` show that it is the same one."""

    design: Design | None  # None if it could not be pickled
    reps: int
    size: int
    progress: bool | None
    logliks: dict[str, np.ndarray | None]

    def __reduce__(self) -> tuple[Any, ...]:
        rest = self.reps, self.size, self.progress, self.logliks
        try:
            return by_value(_Again, self.design, *rest)
        except UNPICKLABLE:
            return _Again, (None, *rest)

    def __call__(self, level: float) -> Intervals:
        remedy = f"pass levels=[{level}] to monte_carlo"
        if self.design is None:
            raise Unavailable(f"its functions could not be pickled with it; {remedy}")
        finished = []
        with progress_bar(self.progress, self.reps, "rep") as bar:
            for part in _run(self.design, _left([], self.reps, self.size), (level,), None):
                if not self._is_as_before(part):
                    raise Unavailable(f"its functions give other fits when run again; {remedy}")
                finished.append(part._replace(columns={}))
                bar.update(len(part.failed))
        return _joined(finished, self.reps).intervals

    def _is_as_before(self, part: Chunk) -> bool:
        for name, before in self.logliks.items():
            now = part.columns.get(f"{name}.loglik")
            if before is None:  # several estimates for each sample
                continue
            if now is None:
                return False
            same = np.isclose(now, before[part.first : part.stop], rtol=1e-7, equal_nan=True)
            if not (same | part.failed).all():
                return False
        return True


def _left(finished: list[Chunk], reps: int, size: int) -> list[tuple[int, int]]:
    """The first and the stop of each chunk that is still to run."""
    tasks = []
    reached = 0
    for first, stop in [*sorted((own.first, own.stop) for own in finished), (reps, reps)]:
        end = min(first, reps)
        tasks += [(edge, min(edge + size, end)) for edge in range(reached, end, size)]
        reached = max(reached, stop)
    return tasks


def _joined(finished: list[Chunk], reps: int) -> Chunk:
    """The first `reps` replications, with the intervals that all of them have."""
    finished = sorted((part for part in finished if part.first < reps), key=lambda part: part.first)
    replications = np.concatenate([np.arange(part.first, part.stop) for part in finished])
    rows = np.unique(replications, return_index=True)[1][:reps]  # two runs may have overlapped
    columns = {
        name: np.concatenate([part.columns[name] for part in finished])[rows]
        for name in finished[0].columns
    }
    intervals = {
        key: np.concatenate([part.intervals[key] for part in finished])[rows]
        for key in finished[0].intervals
        if all(key in part.intervals for part in finished)
    }
    failed = np.concatenate([part.failed for part in finished])[rows]
    warnings = [
        (category, f"in replications {part.first} to {part.stop - 1}: {message}")
        for part in finished
        for category, message in part.warnings
    ]
    return Chunk(0, columns, intervals, failed, warnings)


def _sum_up_trouble(warnings: list[tuple[str, str]], failed: np.ndarray) -> None:
    parts = []
    category = ConvergenceWarning.__name__
    if failed.any():
        parts.append(f"a fit failed in {failed.sum()} of {len(failed)} replications; see .failed")
    if warnings:
        first_category, message = warnings[0]
        category = category if parts else first_category
        parts.append(f"the first warning, {message}")
    if parts:
        is_data = category == DataWarning.__name__
        warn("\n".join(parts), DataWarning if is_data else ConvergenceWarning)
