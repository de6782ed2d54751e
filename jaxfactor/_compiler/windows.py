"""The samples that a kernel reads from NumPy arrays, and their copy on a GPU."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler import cuda

# A launch lasts as long as its slowest sample takes on one thread, however few there are.
FEWEST_ON_A_GPU = 512
_WITHOUT_DATA = 16  # times as many for a kernel with no data, whose samples cost a CPU far less
MOST_SPREAD = 3  # rows that are copied for each that is read, beyond which the host gathers them


class Windows(NamedTuple):
    """Samples that are read in place: `lengths[i]` rows of each array, from `firsts[i]` on."""

    arrays: PyTree[np.ndarray]
    firsts: np.ndarray
    lengths: np.ndarray
    copy: "DeviceCopy | None" = None

    @classmethod
    def whole(cls, arrays: PyTree[np.ndarray]) -> "Windows":
        """Windows on all the dates of (B, T, ...) arrays."""
        count, length = jax.tree.leaves(arrays)[0].shape[:2]
        rows = jax.tree.map(lambda a: np.ascontiguousarray(a).reshape(-1, *a.shape[2:]), arrays)
        return cls(rows, length * np.arange(count), np.full(count, length))

    def some(self, chosen: np.ndarray | slice) -> "Windows":
        return self._replace(firsts=self.firsts[chosen], lengths=self.lengths[chosen])

    @property
    def rows(self) -> range:
        """The rows from the first that any sample reads to the last."""
        return range(int(self.firsts.min()), int((self.firsts + self.lengths).max()))

    def for_the_device(self, dates: int) -> "Windows":
        """With a copy on JAX's default device, if that is an NVIDIA GPU and the samples are many.

        Launches are compiled for so many `dates`, which no sample may exceed.
        """
        if len(self.firsts) < FEWEST_ON_A_GPU:
            return self
        device = cuda.DRIVER.device()
        if device is None:
            return self
        compact = self if len(self.rows) <= MOST_SPREAD * self.lengths.sum() else self.packed()
        return compact._replace(copy=DeviceCopy(compact, dates, device))

    @property
    def is_on_a_gpu(self) -> bool:
        return self.copy is not None and len(self.firsts) >= FEWEST_ON_A_GPU and self.copy.has(self)

    def sent(self) -> list[jax.Array]:
        """The samples on the device, with the samples' axis last."""
        assert self.copy is not None
        return self.copy.samples_last(self.firsts)

    def packed(self) -> "Windows":
        """The same samples in new arrays, which hold one after another."""
        firsts = np.cumsum(self.lengths) - self.lengths
        rows = np.repeat(self.firsts - firsts, self.lengths) + np.arange(self.lengths.sum())
        arrays = jax.tree.map(lambda array: array.take(rows, axis=0), self.arrays)
        return Windows(arrays, firsts, self.lengths)


def gpu_for(count: int, data: Windows | None) -> jax.Device | None:
    """The GPU on which a kernel should run so many samples, or None for the CPU."""
    if data is None:
        return cuda.DRIVER.device() if count >= _WITHOUT_DATA * FEWEST_ON_A_GPU else None
    return data.copy.device if data.copy is not None and data.is_on_a_gpu else None


def width_for(count: int) -> int:
    """The size of the samples' axis. It is a power of two, so that few are compiled."""
    return 1 << (count - 1).bit_length()


def padded(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The array with rows of zeros added, up to `width_for` its length. No thread works on them."""
    wider = np.zeros((width_for(len(array)), *array.shape[1:]), dtype)
    wider[: len(array)] = array
    return wider


@functools.partial(jax.jit, static_argnums=0)
def _samples_last(dates: int, arrays: list[jax.Array], firsts: jax.Array) -> list[jax.Array]:
    rows = firsts[:, None] + jnp.arange(dates)[None]
    return [jnp.moveaxis(jnp.take(array, rows, axis=0, mode="clip"), 0, -1) for array in arrays]


class DeviceCopy:
    """The rows that some windows span. They are sent as they lie, when they are first needed."""

    def __init__(self, windows: Windows, dates: int, device: jax.Device) -> None:
        self.device = device
        self._dates = dates
        self._arrays = jax.tree.leaves(windows.arrays)
        self._firsts = windows.firsts
        # A few more rows than are needed, so that chunks of about one size share a compilation.
        needed = windows.rows
        step = max(1, width_for(len(needed)) // 16)
        rounded_up = -(-len(needed) // step) * step
        available = len(self._arrays[0])
        size = min(rounded_up, available)
        first = min(needed.start, available - size)
        self._rows = slice(first, first + size)

    def has(self, windows: Windows) -> bool:
        """Whether these windows can be read from this copy."""
        arrays = jax.tree.leaves(windows.arrays)
        needed = windows.rows
        return bool(
            list(map(id, arrays)) == list(map(id, self._arrays))
            and self._rows.start <= needed.start
            and needed.stop <= self._rows.stop
            and windows.lengths.max() <= self._dates
        )

    @functools.cached_property
    def _sent(self) -> list[jax.Array]:
        return list(jax.device_put([array[self._rows] for array in self._arrays], self.device))

    @functools.cached_property
    def _all_samples(self) -> list[jax.Array]:
        return self._gathered(self._firsts)

    def _gathered(self, firsts: np.ndarray) -> list[jax.Array]:
        firsts = padded(firsts - self._rows.start, np.dtype(np.int64))
        return list(_samples_last(self._dates, self._sent, firsts))

    def samples_last(self, firsts: np.ndarray) -> list[jax.Array]:
        """Each array as (dates, ..., width). It needs JAX's 64 bits."""
        return self._all_samples if np.array_equal(firsts, self._firsts) else self._gathered(firsts)
