"""Splitting a batch into chunks of bounded memory, and working through them on every device."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, cast

import jax
import numpy as np

from jaxfactor._compiler import stopping, windows
from jaxfactor._compiler.gpu import on_the_cpu
from jaxfactor._core import devices
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample, n_regressors, padded_lengths
from jaxfactor._likelihood.stack import Chunk, lengths_of, some_of

Work = TypeVar("Work")
Result = TypeVar("Result")

_CHUNK_BYTES = 2**27
_MOST_SAMPLES = 2048
_FEWEST_SAMPLES = 64
_MOST_ON_ACCELERATOR = 2**15  # about the threads that an H100 runs at once with all their registers
_ACCELERATOR_BYTES = 2**30  # in a chunk, if the device does not tell its memory
_IN_FLIGHT = 3  # chunks for each accelerator: one is prepared, one is copied and one is computed
# Of a sample's data on a GPU: the rows that were sent, two layouts of the sample, and a few results
# with a time axis in two layouts. The samples' axis may be twice as long as is needed.
_COPIES = windows.MOST_SPREAD + 2 * (2 + 2 * 4)
_THREAD = threading.local()
_MATRICES_A_SAMPLE = 60  # p x p arrays that the solver holds, over all of a sample's starts


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _workers() -> int:
    return max(_cores(), jax.local_device_count())


def _count_for_cores(n_samples: int, sample_bytes: int) -> int:
    count = -(-n_samples // min(_MOST_SAMPLES, max(1, _CHUNK_BYTES // sample_bytes)))
    return max(count, min(-(-count // _workers()) * _workers(), n_samples // _FEWEST_SAMPLES))


def _count_for_accelerators(n_samples: int, data_bytes: int, solver_bytes: int) -> int:
    """How many chunks. They are as large as memory allows, and every device gets as many."""
    free = devices.free_bytes()
    if free is None:
        room = _ACCELERATOR_BYTES // (data_bytes + solver_bytes)
    else:
        room = free // (_IN_FLIGHT * (_COPIES * data_bytes + solver_bytes))
    most = min(_MOST_ON_ACCELERATOR, 1 << max(0, room.bit_length() - 1))
    count = -(-n_samples // most)
    n_devices = len(devices.in_use())
    return max(count, min(-(-count // n_devices) * n_devices, n_samples // windows.FEWEST_ON_A_GPU))


def split(
    likelihood: Likelihood, samples: Sequence[Sample | None], rows: np.ndarray
) -> list[tuple[np.ndarray, Chunk]]:
    """Chunks of the samples in these rows, each with its rows. Like lengths go together."""
    if not rows.size:
        return []
    lengths = lengths_of(samples)[rows]
    regressors = n_regressors(cast(Sample, samples[rows.item(0)]))
    padded = padded_lengths(likelihood, lengths, regressors)
    by_length = np.argsort(lengths, kind="stable")
    rows = rows[by_length]
    padded = padded[by_length]
    columns = likelihood.n_series + (regressors or 0)
    chunks = []
    for length in np.unique(padded).tolist():
        alike = rows[padded == length]
        data_bytes = 8 * length * columns
        solver_bytes = 8 * _MATRICES_A_SAMPLE * likelihood.layout.size**2
        count = 0
        if devices.on_accelerator():
            count = _count_for_accelerators(len(alike), data_bytes, solver_bytes)
        if not count or len(alike) // count < windows.FEWEST_ON_A_GPU:
            count = _count_for_cores(len(alike), data_bytes + solver_bytes)
        for part in np.array_split(alike, count):
            chunks.append((part, Chunk(cast(Sequence[Sample], some_of(samples, part)), length)))
    return chunks


def on_devices(
    work: Callable[[Work], Result], tasks: Sequence[Work], workers: int
) -> Iterator[Result]:
    """Each task's result in order, from threads that share out JAX's devices.

    Threads suffice, since compiled code frees the GIL. Work that a thread starts stays in it.
    After Ctrl-C or an error the caller does not wait: each thread ends at its next chance to stop.
    """
    if (workers := min(workers, len(tasks))) < 2 or getattr(_THREAD, "is_worker", False):
        for task in tasks:
            stopping.chance_to_stop()
            yield work(task)
        return
    chosen = jax.default_device.value
    own = devices.in_use()
    stop = threading.Event()
    orders = *stopping.orders(), stop

    def run(position: int) -> Result:
        _THREAD.is_worker = True
        only = len(own) == 1  # naming it would compile again what this thread already has
        device = chosen if only else own[position % len(own)]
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

    A `Chunk` of few samples stays on the CPU, whatever JAX's default device is.
    """
    accelerated = devices.on_accelerator()

    def stays(part: Work) -> bool:
        return accelerated and isinstance(part, Chunk) and part.is_small

    def run(chunk: tuple[np.ndarray, Work]) -> int:
        rows, part = chunk
        with devices.numerics(), on_the_cpu() if stays(part) else contextlib.nullcontext():
            work(rows, part)
        if isinstance(part, Chunk):
            part.forget()
        return len(rows)

    on_cores = [chunk for chunk in chunks if not accelerated or stays(chunk[1])]
    on_accelerators = [chunk for chunk in chunks if accelerated and not stays(chunk[1])]
    # Other work has sized itself to fill a device.
    each = _IN_FLIGHT if all(isinstance(part, Chunk) for _, part in on_accelerators) else 1
    for tasks, workers in ((on_accelerators, each * len(devices.in_use())), (on_cores, _workers())):
        for count in on_devices(run, tasks, workers if threads else 1):
            if done is not None:
                done(count)
