"""Fitting a batch in parts on an executor. Only the solutions come back."""

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxfactor._core.devices import numerics
from jaxfactor._core.indexing import put
from jaxfactor._core.sample import Sample
from jaxfactor._data.warnings import collecting, warn
from jaxfactor._estimators.estimates import Estimates, Estimator
from jaxfactor._estimators.host_batch import HostBatch
from jaxfactor._estimators.on_host import fitted
from jaxfactor._fitting.executors import completed, in_tasks
from jaxfactor._likelihood import native
from jaxfactor._likelihood.stack import lengths_of, n_columns, some_of
from jaxfactor._search.options import Options
from jaxfactor._search.solutions import Solutions, unsolved


class _Returned(NamedTuple):
    solution: Solutions
    warnings: list[str]
    is_trusted: bool  # the model's machine code, on that worker


def _fit_part(
    options: Options, estimator: Estimator, samples: list[Sample], given: np.ndarray
) -> _Returned:
    with collecting() as record:
        estimates = fitted(options, estimator, HostBatch(samples), given)
    messages = [message for _, message in record.warnings]
    return _Returned(estimates.solution, messages, native.is_trusted(options.likelihood))


def _in_parts(samples: Sequence[Sample | None], n_parameters: int) -> list[np.ndarray]:
    lengths = lengths_of(samples)
    rows = np.flatnonzero(lengths)
    if not rows.size:
        return []
    columns = n_columns(cast(Sample, samples[rows.item(0)]))
    return in_tasks(rows, 8 * (columns * lengths[rows].astype(int) + n_parameters))


def _joined(options: Options, count: int, pieces: list[tuple[np.ndarray, Solutions]]) -> Solutions:
    with numerics():
        whole = unsolved(options, count)
    # A part whose fits all failed may have evaluated nothing. All is then evaluated on demand.
    informations = [solution.information for _, solution in pieces]
    if len(set(map(type, informations))) == 1:
        blank = jax.tree.map(lambda a: np.full((count, *a.shape[1:]), np.nan), informations[0])
        whole = whole._replace(information=blank)
    for rows, solution in pieces:
        if whole.information is None:
            solution = solution._replace(information=None)
        put(whole, rows, solution)
    return whole


def fitted_on(
    executor: Executor,
    options: Options,
    estimator: Estimator,
    batch: HostBatch,
    given: np.ndarray,
) -> Estimates:
    """What `fitted` gives, but computed on the executor."""
    parts = _in_parts(batch.samples, len(options.fixed))
    work = functools.partial(_fit_part, options, estimator)
    tasks = ((list(some_of(batch.samples, rows)), given[rows]) for rows in parts)
    pieces = []
    messages = set()
    for position, returned in completed(executor, work, tasks):
        pieces.append((parts[position], returned.solution))
        messages.update(returned.warnings)
        if not returned.is_trusted:
            native.distrust(options.likelihood)
        if batch.done is not None:
            batch.done(len(parts[position]))
    if messages:
        warn(min(messages), RuntimeWarning)
    solution = _joined(options, len(batch.samples), pieces)
    return Estimates(options, estimator, HostBatch(batch.samples), solution)
