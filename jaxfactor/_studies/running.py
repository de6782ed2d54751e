"""`monte_carlo`: working through a study's chunks, wherever they run."""

import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from jaxfactor._batches import chunks
from jaxfactor._data.warnings import ConvergenceWarning, DataWarning, warn
from jaxfactor._fitting.executors import check_executor, completed
from jaxfactor._fitting.progress import progress_bar
from jaxfactor._studies.folder import Folder
from jaxfactor._studies.replications import Chunk, Design
from jaxfactor._studies.study import Study
from jaxfactor.models._pieces import flag, order

_CHUNK_BYTES, _MOST_SAMPLES = 2**25, 2048
_FEWEST_TASKS, _FEWEST_SAMPLES = 16, 64  # where several devices or workers share a study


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
    reps, seed = order("reps", reps, 1), order("seed", seed)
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

    def run(tasks: list[tuple[int, int]]) -> Iterator[Chunk]:
        if executor is not None:
            return (found for _, found in completed(executor, design, tasks))
        if per_sample:
            return (design(*task) for task in tasks)
        return chunks.on_devices(lambda task: design(*task), tasks, jax.local_device_count())

    folder = None if out is None else Folder(out, design)
    finished = [] if folder is None else folder.chunks(lambda *task: next(run([task])))
    tasks = _left(finished, reps, size)
    with progress_bar(progress, reps, "rep", reps - sum(b - a for a, b in tasks)) as bar:
        for found in run(tasks):
            if finished and (odd := sorted(found.columns.keys() ^ finished[0].columns.keys())):
                raise ValueError(
                    f"analyse must return the same columns for every chunk, but replications "
                    f"{finished[0].first} and {found.first} differ in {odd[:5]}"
                )
            if folder is not None:
                folder.store(found)
            finished.append(found)
            bar.update(len(found.failed))
    return _assembled([found for found in finished if found.first < reps], reps, seed)


def _left(finished: list[Chunk], reps: int, size: int) -> list[tuple[int, int]]:
    """The first and the stop of each chunk that is still to run."""
    tasks, reached = [], 0
    for first, stop in [*sorted((own.first, own.stop) for own in finished), (reps, reps)]:
        end = min(first, reps)
        tasks += [(edge, min(edge + size, end)) for edge in range(reached, end, size)]
        reached = max(reached, stop)
    return tasks


def _assembled(finished: list[Chunk], reps: int, seed: int) -> Study:
    finished = sorted(finished, key=lambda own: own.first)
    replications = np.concatenate([np.arange(own.first, own.stop) for own in finished])
    rows = np.unique(replications, return_index=True)[1][:reps]  # two runs may have overlapped
    index = pd.RangeIndex(reps, name="replication")
    columns = {
        name: np.concatenate([own.columns[name] for own in finished])[rows]
        for name in finished[0].columns
    }
    failed = np.concatenate([own.failed for own in finished])[rows]
    _sum_up_trouble(finished, failed)
    results = pd.DataFrame(columns, index, copy=False)
    return Study(results, pd.Series(failed, index, name="failed"), seed)


def _sum_up_trouble(finished: list[Chunk], failed: np.ndarray) -> None:
    parts, category = [], ConvergenceWarning.__name__
    if failed.any():
        parts.append(f"a fit failed in {failed.sum()} of {len(failed)} replications; see .failed")
    if notes := [(own, *note) for own in finished for note in own.warnings]:
        own, first_category, message = notes[0]
        category = category if parts else first_category
        parts.append(f"the first warning, in replications {own.first} to {own.stop - 1}: {message}")
    if parts:
        is_data = category == DataWarning.__name__
        warn("\n".join(parts), DataWarning if is_data else ConvergenceWarning)
