"""The samples of a batch in one array, so that no work on them needs a loop in Python.

A batch is any sequence of samples, with None for one that was refused. The functions here take a
plain list too.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast, overload

import numpy as np

from jaxfactor._compiler import windows
from jaxfactor._compiler.windows import Windows
from jaxfactor._likelihood.samples import Padded, Sample, n_regressors, pad


@dataclass(frozen=True, eq=False)
class Stack(Sequence[Sample | None]):
    """Sample i is `lengths[i]` rows of `y` and `x` from `firsts[i]` on, or None if it has no rows.

    Samples may overlap, as the windows of one series do. With `x_firsts`, those of x begin
    elsewhere, as when all share one table of regressors.
    """

    y: np.ndarray
    x: np.ndarray | None
    firsts: np.ndarray
    lengths: np.ndarray
    x_firsts: np.ndarray | None = None

    @classmethod
    def of_draws(cls, ys: np.ndarray, x: np.ndarray | None) -> "Stack":
        """Of (B, T, N) samples with the same regressors. One that is not finite is refused."""
        count, length, n_series = ys.shape
        y = np.ascontiguousarray(ys, float).reshape(count * length, n_series)
        x = None if x is None else np.ascontiguousarray(x, float)
        lengths = length * np.isfinite(ys).all(axis=(1, 2))
        return cls(y, x, length * np.arange(count), lengths, np.zeros(count, int))

    @classmethod
    def joining(cls, samples: Sequence[Sample | None]) -> "Stack":
        """A copy of the samples, of which at least one must be present."""
        ys, xs = zip(*filter(None, samples), strict=True)
        y = np.ascontiguousarray(np.concatenate(ys), float)
        x = None if xs[0] is None else np.ascontiguousarray(np.concatenate(xs), float)
        lengths = lengths_of(samples)
        return cls(y, x, np.cumsum(lengths) - lengths, lengths)

    def __len__(self) -> int:
        return len(self.lengths)

    @overload
    def __getitem__(self, index: int) -> Sample | None: ...

    @overload
    def __getitem__(self, index: slice) -> "Stack": ...

    def __getitem__(self, index: int | slice) -> "Sample | Stack | None":
        if isinstance(index, slice):
            return self.some(index)
        first = self.firsts.item(index)
        length = self.lengths.item(index)
        if not length:
            return None
        x_first = first if self.x_firsts is None else self.x_firsts.item(index)
        x = None if self.x is None else self.x[x_first : x_first + length]
        return Sample(self.y[first : first + length], x)

    def some(self, rows: np.ndarray | slice) -> "Stack":
        x_firsts = None if self.x_firsts is None else self.x_firsts[rows]
        return Stack(self.y, self.x, self.firsts[rows], self.lengths[rows], x_firsts)

    def side_by_side(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Copies of samples of one length, as (B, T, ...) arrays."""
        dates = np.arange(self.lengths[0])
        x_firsts = self.firsts if self.x_firsts is None else self.x_firsts
        x = None if self.x is None else self.x.take(x_firsts[:, None] + dates, axis=0)
        return self.y.take(self.firsts[:, None] + dates, axis=0), x

    def windows(self) -> Windows:
        """The pairs (y, x), for a kernel. They are copied only if x does not lie as y does."""
        if self.x is None or self.x_firsts is None or np.array_equal(self.x_firsts, self.firsts):
            return Windows((self.y, self.x), self.firsts, self.lengths)
        y = Windows(self.y, self.firsts, self.lengths).packed()
        x = Windows(self.x, self.x_firsts, self.lengths).packed()
        return y._replace(arrays=(y.arrays, x.arrays))

    def __iter__(self) -> Iterator[Sample | None]:
        return (self[i] for i in range(len(self)))

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        """A few samples leave the others' rows behind."""
        if self.lengths.sum() < len(self.y) / 2:
            return list, (list(self),)
        return Stack, (self.y, self.x, self.firsts, self.lengths, self.x_firsts)


def lengths_of(samples: Sequence[Sample | None]) -> np.ndarray:
    """Zero for a sample that was refused."""
    if isinstance(samples, Stack):
        return samples.lengths
    return np.array([0 if sample is None else len(sample.y) for sample in samples], int)


def some_of(samples: Sequence[Sample | None], rows: np.ndarray) -> Sequence[Sample | None]:
    if isinstance(samples, Stack):
        return samples.some(rows)
    return [samples[i] for i in rows.tolist()]


def only(samples: Sequence[Sample | None], kept: np.ndarray) -> Sequence[Sample | None]:
    """With None in place of the others."""
    if isinstance(samples, Stack):
        return replace(samples, lengths=samples.lengths * kept)
    return [sample if is_kept else None for sample, is_kept in zip(samples, kept, strict=True)]


@dataclass(frozen=True, eq=False)
class Chunk:
    """Samples that are worked on together, none of them refused. Each form is made on demand."""

    samples: Sequence[Sample]
    padded_length: int

    @cached_property
    def lengths(self) -> np.ndarray:
        return lengths_of(self.samples).astype(np.int32)

    @property
    def sample_bytes(self) -> int:
        """Of one that is padded."""
        first = self.samples[0]
        return 8 * self.padded_length * (first.y.shape[1] + (n_regressors(first) or 0))

    @property
    def is_small(self) -> bool:
        """Whether the CPU would finish sooner than an accelerator."""
        return len(self.samples) < windows.FEWEST_ON_A_GPU

    def some(self, rows: np.ndarray) -> "Chunk":
        return Chunk(cast(Sequence[Sample], some_of(self.samples, rows)), self.padded_length)

    def forget(self) -> None:
        """Drop the forms that were made, and with them any memory on a device."""
        for form in ("windows", "padded"):
            vars(self).pop(form, None)

    @cached_property
    def windows(self) -> Windows:
        """The pairs (y, x), for a kernel. Many samples are also sent to a GPU that is in use."""
        stack = self.samples if isinstance(self.samples, Stack) else Stack.joining(self.samples)
        return stack.windows().for_the_device(self.padded_length)

    @cached_property
    def padded(self) -> Padded:
        """For XLA."""
        return pad(self.samples, self.padded_length)
