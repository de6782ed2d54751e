"""Splitting a batch into chunks of bounded memory, and working through them on every device."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, cast

import jax
import numpy as np

from jaxfactor._core import devices
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample, n_regressors, padded_lengths
from jaxfactor._likelihood.stack import Chunk, lengths_of, some_of

Work = TypeVar("Work")
Result = TypeVar("Result")

_CHUNK_BYTES, _MOST_SAMPLES, _FEWEST_SAMPLES = 2**27, 2048, 64
_ACCELERATOR_FACTOR = 8  # a step there costs the same whatever its width
_THREAD = threading.local()
_MATRICES_A_SAMPLE = 60  # p x p arrays that the solver holds, over all of a sample's starts


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _workers() -> int:
    if devices.on_accelerator():
        return jax.local_device_count()
    return max(_cores(), jax.local_device_count())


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
        size = 8 * (length * columns + _MATRICES_A_SAMPLE * likelihood.layout.size**2)
        most = min(_MOST_SAMPLES, max(1, _CHUNK_BYTES // size))
        count = -(-len(alike) // (most * _ACCELERATOR_FACTOR if devices.on_accelerator() else most))
        count = max(count, min(-(-count // _workers()) * _workers(), len(alike) // _FEWEST_SAMPLES))
        for part in np.array_split(alike, count):
            chunks.append((part, Chunk(cast(Sequence[Sample], some_of(samples, part)), length)))
    return chunks


def on_devices(
    work: Callable[[Work], Result], tasks: Sequence[Work], workers: int
) -> Iterator[Result]:
    """Each task's result in order, from threads that share out JAX's devices.

    Threads suffice, since compiled code frees the GIL. Work that a thread starts stays in it.
    """
    if (workers := min(workers, len(tasks))) < 2 or getattr(_THREAD, "is_worker", False):
        yield from map(work, tasks)
        return
    chosen, own = jax.default_device.value, devices.in_use()

    def run(position: int) -> Result:
        _THREAD.is_worker = True
        only = len(own) == 1  # naming it would compile again what this thread already has
        with jax.default_device(chosen if only else own[position % len(own)]):
            return work(tasks[position])

    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(run, range(len(tasks)))
    finally:
        pool.shutdown(cancel_futures=True)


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
    """Run `work(rows, chunk)` on each chunk. Without `threads`, it shards its own work."""

    def run(chunk: tuple[np.ndarray, Work]) -> int:
        with devices.numerics():
            work(*chunk)
        return len(chunk[0])

    for count in on_devices(run, chunks, _workers() if threads else 1):
        if done is not None:
            done(count)
