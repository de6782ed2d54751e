"""Running tasks on an executor, which may be other processes or other machines."""

import functools
import itertools
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from typing import Any, TypeVar

import cloudpickle
from jaxtyping import PyTree

Result = TypeVar("Result")

_MOST_PENDING = 256
# Files and locks raise TypeError, ctypes pointers ValueError, and process locks RuntimeError.
_UNPICKLABLE = pickle.PicklingError, TypeError, ValueError, AttributeError, RuntimeError


def check_executor(executor: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        hint = "; call its get_executor()" if hasattr(executor, "get_executor") else ""
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}{hint}"
        )
    context = getattr(executor, "_mp_context", None)
    if (
        isinstance(executor, ProcessPoolExecutor)
        and context
        and context.get_start_method() == "fork"
    ):
        raise ValueError(
            "this executor forks its workers, which can deadlock once JAX has started; make it "
            "with mp_context=multiprocessing.get_context('spawn')"
        )


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Callable[..., Any]:
    """A worker keeps the function, and so what it has compiled for it."""
    return cloudpickle.loads(packed)


def _call(packed: bytes, unique: str, *arguments: object) -> PyTree:
    """Dask answers a call that it has seen with the old result or error, so no two are alike."""
    return _unpacked(packed)(*arguments)


def completed(
    executor: Executor, function: Callable[..., Result], tasks: Iterable[tuple[object, ...]]
) -> Iterator[tuple[int, Result]]:
    """Each task's position and result, as they finish. `function` may hold lambdas."""
    try:
        packed = cloudpickle.dumps(function)
    except _UNPICKLABLE as error:
        cause = f"{type(error).__name__}: {error}"
        raise TypeError(f"the work cannot be sent to the executor: {cause}") from error
    workers = getattr(executor, "_max_workers", None)
    most = 2 * workers if workers else _MOST_PENDING
    waiting, pending = enumerate(tasks), dict[Future[Result], int]()
    try:
        while True:
            for position, task in itertools.islice(waiting, most - len(pending)):
                pending[executor.submit(_call, packed, uuid.uuid4().hex, *task)] = position
            if not pending:
                return
            finished = wait(pending, return_when=FIRST_COMPLETED).done
            for future in sorted(finished, key=lambda future: future.exception() is not None):
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
