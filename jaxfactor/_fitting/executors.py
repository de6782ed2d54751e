"""Running tasks on an executor, which may be other processes or other machines."""

import functools
import itertools
import math
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler import stopping

Result = TypeVar("Result")

_MOST_PENDING = 256
_TASK_SAMPLES = 256
_TASK_BYTES = 8_000_000  # of data. Dask warns of a task over 10 MB, with its function and wrapping.
# Each run's order to stop. Only an executor of threads can see it.
_STOPS: dict[str, threading.Event] = {}
# Files and locks raise TypeError, ctypes pointers ValueError, and process locks RuntimeError.
UNPICKLABLE = pickle.PicklingError, TypeError, ValueError, AttributeError, RuntimeError


def check_executor(executor: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        hint = "; call its get_executor()" if hasattr(executor, "get_executor") else ""
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}{hint}"
        )
    context = getattr(executor, "_mp_context", None)
    has_processes = isinstance(executor, ProcessPoolExecutor)
    if has_processes and context and context.get_start_method() == "fork":
        raise ValueError(
            "this executor forks its workers, which can deadlock once JAX has started; make it "
            "with mp_context=multiprocessing.get_context('spawn')"
        )


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Callable[..., Any]:
    """A worker keeps the function, and so what it has compiled for it."""
    return cloudpickle.loads(packed)


def _call(packed: bytes, run: str, position: int, *arguments: object) -> PyTree:
    """`run` and `position` make each call unique, or Dask would repeat an old result or error."""
    with stopping.obeying(_STOPS.get(run, threading.Event())):
        return _unpacked(packed)(*arguments)


def in_tasks(rows: np.ndarray, sample_bytes: np.ndarray) -> list[np.ndarray]:
    """These rows in order, in at least two parts. Only a part of one sample can be too large."""
    if not len(rows):
        return []
    count = max(2, math.ceil(len(rows) / _TASK_SAMPLES))
    most = math.ceil(len(rows) / count)
    before = np.concatenate([[0], np.cumsum(sample_bytes)])
    edges = [0]
    while edges[-1] < len(rows):
        first = edges[-1]
        fitting = int(np.searchsorted(before, before[first] + _TASK_BYTES, "right")) - 1
        edges.append(max(first + 1, min(first + most, fitting)))
    return np.split(rows, edges[1:-1])


def _outcome(future: Future[Result]) -> Result:
    if future.cancelled():  # Dask's executor does not pass on its reason
        raise ConnectionError(
            "the executor cancelled the work, as Dask does when its scheduler is lost or its "
            "client is closed; connect again and repeat the call. A study with out= resumes"
        )
    return future.result()


def _has_failed(future: Future[Result]) -> bool:
    return future.cancelled() or future.exception() is not None


def completed(
    executor: Executor, function: Callable[..., Result], tasks: Iterable[tuple[object, ...]]
) -> Iterator[tuple[int, Result]]:
    """Each task's position and result, as they finish. `function` may hold lambdas."""
    try:
        packed = cloudpickle.dumps(function)
    except UNPICKLABLE as error:
        cause = f"{type(error).__name__}: {error}"
        raise TypeError(f"the work cannot be sent to the executor: {cause}") from error
    workers = getattr(executor, "_max_workers", None)
    most = 2 * workers if workers else _MOST_PENDING
    waiting = enumerate(tasks)
    pending = dict[Future[Result], int]()
    run = uuid.uuid4().hex
    _STOPS[run] = threading.Event()
    try:
        while True:
            for position, task in itertools.islice(waiting, most - len(pending)):
                pending[executor.submit(_call, packed, run, position, *task)] = position
            if not pending:
                return
            finished = wait(pending, return_when=FIRST_COMPLETED).done
            for future in sorted(finished, key=_has_failed):  # so that no result is lost
                yield pending.pop(future), _outcome(future)
    finally:
        for future in pending:
            future.cancel()
        _STOPS.pop(run).set()
