"""Working through chunks on threads, on every core and device."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jaxfactor._compiler import stopping
from jaxfactor._compiler.gpu import on_the_cpu
from jaxfactor._core import devices
from jaxfactor._likelihood.stack import Chunk

Work = TypeVar("Work")
Result = TypeVar("Result")

IN_FLIGHT = 3  # chunks for each accelerator: one is prepared, one is copied and one is computed
_THREAD = threading.local()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count() -> int:
    """How many threads share the work of the CPU."""
    return max(_cores(), jax.local_device_count())


def on_devices(
    work: Callable[[Work], Result], tasks: Sequence[Work], workers: int
) -> Iterator[Result]:
    """Each task's result in order, from threads that share out JAX's devices.

    Threads suffice, since compiled code frees the GIL. Work that a thread starts stays in it.
    After Ctrl-C or an error the caller does not wait: each thread ends at its next chance to stop.
    """
    workers = min(workers, len(tasks))
    if workers < 2 or getattr(_THREAD, "is_worker", False):
        for task in tasks:
            stopping.chance_to_stop()
            yield work(task)
        return
    chosen = jax.default_device.value
    in_use = devices.in_use()
    stop = threading.Event()
    orders = *stopping.orders(), stop

    def run(position: int) -> Result:
        _THREAD.is_worker = True
        # Naming the only device would compile again what the caller's thread already has.
        device = chosen if len(in_use) == 1 else in_use[position % len(in_use)]
        with jax.default_device(device), stopping.obeying(*orders):
            return work(tasks[position])

    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(run, range(len(tasks)))
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def on_every_core(work: Callable[[Work], object], tasks: Sequence[Work]) -> None:
    """For work on the host that frees the GIL."""
    for _ in on_devices(work, tasks, _cores()):
        pass


def in_parallel(
    work: Callable[[np.ndarray, Work], object],
    chunks: Sequence[tuple[np.ndarray, Work]],
    done: Callable[[int], object] | None = None,
    threads: bool = True,
) -> None:
    """Run `work(rows, chunk)` on each chunk. Without `threads`, it shards its own work.

    `done` is told the number of rows in each chunk that has finished.
    A `Chunk` of few samples stays on the CPU, whatever JAX's default device is.
    """
    accelerated = devices.on_accelerator()

    def stays_on_cpu(part: Work) -> bool:
        return accelerated and isinstance(part, Chunk) and part.is_small

    def run(chunk: tuple[np.ndarray, Work]) -> int:
        rows, part = chunk
        with devices.numerics(), on_the_cpu() if stays_on_cpu(part) else contextlib.nullcontext():
            work(rows, part)
        if isinstance(part, Chunk):
            part.forget()
        return len(rows)

    on_cores = []
    on_accelerators = []
    for rows, part in chunks:
        if accelerated and not stays_on_cpu(part):
            on_accelerators.append((rows, part))
        else:
            on_cores.append((rows, part))
    # Work that is not a `Chunk` has sized itself to fill a device.
    per_device = IN_FLIGHT if all(isinstance(part, Chunk) for _, part in on_accelerators) else 1
    stages = (on_accelerators, per_device * len(devices.in_use())), (on_cores, count())
    for tasks, workers in stages:
        for n_done in on_devices(run, tasks, workers if threads else 1):
            if done is not None:
                done(n_done)
