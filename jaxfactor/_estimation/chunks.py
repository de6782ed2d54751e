"""Splitting a batch into chunks of bounded memory, and working through them on every device."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._estimation.samples import Sample, n_regressors, padded_lengths

_CHUNK_BYTES, _MOST_SAMPLES, _FEWEST_SAMPLES = 2**27, 2048, 64
_ACCELERATOR_FACTOR = 8  # a step there costs the same whatever its width
_THREAD = threading.local()
_MATRICES_A_SAMPLE = 60  # p x p arrays that the solver holds, over all of a sample's starts


@contextmanager
def numerics() -> Iterator[None]:
    """Float64 and quiet overflow, for this thread only. Results are checked for being finite."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def devices() -> list[jax.Device]:
    """The one that `jax.default_device` names, or else all of this process."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):  # a string names a platform
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def on_accelerator() -> bool:
    return bool(devices()[0].platform != "cpu")


def _workers() -> int:
    if on_accelerator():
        return jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, jax.local_device_count())


def split(likelihood: Likelihood, samples: Sequence[Sample]) -> list[tuple[np.ndarray, int]]:
    """Each chunk's positions in `samples` and its padded length. Like lengths go together."""
    padded = padded_lengths(likelihood, samples)
    by_length = np.argsort([len(sample.y) for sample in samples], kind="stable")
    columns = likelihood.n_series + (n_regressors(samples[0]) or 0)
    chunks = []
    for length in np.unique(padded).tolist():
        rows = by_length[padded[by_length] == length]
        size = 8 * (length * columns + _MATRICES_A_SAMPLE * likelihood.layout.size**2)
        most = min(_MOST_SAMPLES, max(1, _CHUNK_BYTES // size))
        count = -(-len(rows) // (most * _ACCELERATOR_FACTOR if on_accelerator() else most))
        count = max(count, min(-(-count // _workers()) * _workers(), len(rows) // _FEWEST_SAMPLES))
        chunks += [(part, length) for part in np.array_split(rows, count)]
    return chunks


def on_devices(work: Callable[[Any], Any], tasks: Sequence[Any], workers: int) -> Iterator[Any]:
    """Each task's result in order, from threads that share out JAX's devices.

    Threads suffice, since compiled code frees the GIL. Work that a thread starts stays in it.
    """
    if (workers := min(workers, len(tasks))) < 2 or getattr(_THREAD, "is_worker", False):
        yield from map(work, tasks)
        return
    chosen, own = jax.default_device.value, devices()

    def run(position: int) -> Any:
        _THREAD.is_worker = True
        only = len(own) == 1  # naming it would compile again what this thread already has
        with jax.default_device(chosen if only else own[position % len(own)]):
            return work(tasks[position])

    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(run, range(len(tasks)))
    finally:
        pool.shutdown(cancel_futures=True)


def in_parallel(
    work: Callable[[np.ndarray, int], Any],
    chunks: list[tuple[np.ndarray, int]],
    done: Callable[[int], Any] | None = None,
    threads: bool = True,
) -> None:
    """Run `work(rows, length)` on each chunk. Without `threads`, it shards its own work."""

    def run(chunk: tuple[np.ndarray, int]) -> int:
        with numerics():
            work(*chunk)
        return len(chunk[0])

    for count in on_devices(run, chunks, _workers() if threads else 1):
        if done is not None:
            done(count)
