"""Splitting a batch into chunks of bounded memory, and working through them on every core."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._estimation.samples import Sample, n_regressors, padded_lengths

_CHUNK_BYTES, _MOST_SAMPLES, _FEWEST_SAMPLES = 2**27, 2048, 64
_MATRICES_A_SAMPLE = 60  # p x p arrays that the solver holds, over all of a sample's starts


@contextmanager
def numerics() -> Iterator[None]:
    """Float64 and quiet overflow, for this thread only. Results are checked for being finite."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def split(likelihood: Likelihood, samples: Sequence[Sample]) -> list[tuple[np.ndarray, int]]:
    """Each chunk's positions in `samples` and its padded length. Like lengths go together."""
    padded = padded_lengths(likelihood, samples)
    by_length = np.argsort([len(sample.y) for sample in samples], kind="stable")
    columns = likelihood.n_series + (n_regressors(samples[0]) or 0)
    chunks = []
    for length in np.unique(padded).tolist():
        rows = by_length[padded[by_length] == length]
        size = 8 * (length * columns + _MATRICES_A_SAMPLE * likelihood.layout.size**2)
        count = -(-len(rows) // min(_MOST_SAMPLES, max(1, _CHUNK_BYTES // size)))
        count = max(count, min(-(-count // cores()) * cores(), len(rows) // _FEWEST_SAMPLES))
        chunks += [(part, length) for part in np.array_split(rows, count)]
    return chunks


def in_parallel(
    work: Callable[[np.ndarray, int], Any],
    chunks: list[tuple[np.ndarray, int]],
    done: Callable[[int], Any] | None = None,
) -> None:
    """Run `work(rows, length)` on each chunk. Threads suffice: compiled code frees the GIL."""

    def run(chunk: tuple[np.ndarray, int]) -> int:
        with numerics():
            work(*chunk)
        return len(chunk[0])

    workers = min(cores(), len(chunks))
    pool = ThreadPoolExecutor(workers) if workers > 1 else None
    try:
        for count in (map if pool is None else pool.map)(run, chunks):
            if done is not None:
                done(count)
    finally:
        if pool is not None:
            pool.shutdown(cancel_futures=True)
