"""Splitting a batch into chunks of bounded memory."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxfactor._batches import workers
from jaxfactor._compiler import windows
from jaxfactor._core import devices
from jaxfactor._core.sample import Sample
from jaxfactor._likelihood.groups import power_of_two_below
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.padded import padded_lengths
from jaxfactor._likelihood.stack import Chunk, lengths_of, n_columns, some_of

_CHUNK_BYTES = 2**27
_MOST_SAMPLES = 2048
_FEWEST_SAMPLES = 64
_MOST_ON_ACCELERATOR = 2**15  # about the threads that an H100 runs at once with all their registers
_ACCELERATOR_BYTES = 2**30  # in a chunk, if the device does not tell its memory
# Of a sample's data on a GPU: the rows that were sent, the sample with its axes in two orders, and
# a few dated results in both orders. The samples' axis may be twice as long as is needed.
_COPIES = windows.MOST_SPREAD + 2 * (2 + 2 * 4)
_MATRICES_A_SAMPLE = 60  # p x p arrays that the solver holds, over all of a sample's starts


def _shared_out(count: int, n_workers: int, most: int) -> int:
    """`count` chunks, raised to a multiple of the workers as far as `most` allows."""
    multiple = -(-count // n_workers) * n_workers
    return max(count, min(multiple, most))


def _count_for_cores(n_samples: int, sample_bytes: int) -> int:
    """How many chunks. They are as large as memory allows, and every core gets as many."""
    size = min(_MOST_SAMPLES, max(1, _CHUNK_BYTES // sample_bytes))
    return _shared_out(-(-n_samples // size), workers.count(), n_samples // _FEWEST_SAMPLES)


def _count_for_accelerators(n_samples: int, data_bytes: int, solver_bytes: int) -> int:
    """How many chunks. They are as large as memory allows, and every device gets as many."""
    free = devices.free_bytes()
    if free is None:
        room = _ACCELERATOR_BYTES // (data_bytes + solver_bytes)
    else:
        room = free // (workers.IN_FLIGHT * (_COPIES * data_bytes + solver_bytes))
    size = min(_MOST_ON_ACCELERATOR, power_of_two_below(room))
    most = n_samples // windows.FEWEST_ON_A_GPU
    return _shared_out(-(-n_samples // size), len(devices.in_use()), most)


def split(
    likelihood: Likelihood, samples: Sequence[Sample | None], rows: np.ndarray
) -> list[tuple[np.ndarray, Chunk]]:
    """Chunks of the samples in these rows, each with its rows. Like lengths go together."""
    if not rows.size:
        return []
    lengths = lengths_of(samples)[rows]
    example = cast(Sample, samples[rows.item(0)])
    padded = padded_lengths(likelihood, lengths, example.n_regressors)
    by_length = np.argsort(lengths, kind="stable")
    rows = rows[by_length]
    padded = padded[by_length]
    columns = n_columns(example)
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
