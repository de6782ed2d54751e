"""Functions of one sample as machine code that runs on many, from NumPy or from inside XLA."""

import ctypes
import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler import cuda, primitive
from jaxfactor._compiler.gpu import GpuKernel
from jaxfactor._compiler.handlers import interpreter
from jaxfactor._compiler.machine import LOCK
from jaxfactor._compiler.pieces import Nodes, inline
from jaxfactor._compiler.programs import Program
from jaxfactor._compiler.rows import SPAN_BASE, Builder, Iteration
from jaxfactor._compiler.stopping import chance_to_stop
from jaxfactor._compiler.trials import Arrays, Checking
from jaxfactor._compiler.windows import Windows, gpu_for

_RUN = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
# Machine code cannot be interrupted, so it gets its rows in slices. Lanes idle at the end of each,
# so a slice is as long as the pace of the one before allows. No result depends on the slices.
_SLICE_SECONDS = 0.5
_FEWEST_ROWS = 32
_MOST_GROWTH = 8


class Kernel:
    """A function of `Nodes` or an `Iteration`, computed in float64. Raises `CannotUnroll`.

    Args:
        function: it is given the arguments, and then the data if there are any.
        examples: abstract values of one sample's arguments.
        data: abstract values of one date's rows.
        most_nodes: the size at which to give up.
        shortest: the function may assume so many dates. With fewer its results mean nothing.
        checking: how to try it on a GPU, if the usual way will not do.

    Real results have the type of the first real argument. Those with a time axis have it first.
    """

    def __init__(
        self,
        function: Callable[..., PyTree[Nodes]] | Iteration,
        examples: tuple[PyTree[jax.ShapeDtypeStruct], ...],
        data: PyTree[jax.ShapeDtypeStruct] = None,
        *,
        most_nodes: int,
        shortest: int = 2,
        checking: Checking | None = None,
    ) -> None:
        self.inputs, self._arguments = jax.tree.flatten(examples)
        self.rows = jax.tree.leaves(data)
        self.real = next(np.dtype(a.dtype) for a in self.inputs + self.rows if a.dtype.kind == "f")
        self.checking = checking or Checking()
        builder = Builder(examples, data, self.real, most_nodes, shortest)
        with jax.enable_x64(True):
            if isinstance(function, Iteration):
                builder.until_done(function)
            else:
                builder.once(function)
        self.graph = builder.graph
        self.results = builder.results
        self._structure = builder.structure
        self.program = Program(builder.graph)
        self._run = _RUN(interpreter().address("run"))
        self._on_gpu: dict[cuda.Driver, GpuKernel] = {}

    @classmethod
    def of(
        cls,
        function: Callable[..., PyTree],
        examples: tuple[PyTree[jax.ShapeDtypeStruct], ...],
        data: PyTree[jax.ShapeDtypeStruct] = None,
        *,
        most_nodes: int,
        shortest: int = 2,
    ) -> "Kernel":
        """For a JAX function."""
        joined = functools.partial(inline, function)
        return cls(joined, examples, data, most_nodes=most_nodes, shortest=shortest)

    @property
    def on_gpu(self) -> GpuKernel:
        with LOCK:
            if cuda.DRIVER not in self._on_gpu:
                self._on_gpu[cuda.DRIVER] = GpuKernel(self, cuda.DRIVER)
            return self._on_gpu[cuda.DRIVER]

    def as_arguments(self, leaves: Arrays) -> tuple[PyTree, ...]:
        return tuple(jax.tree.unflatten(self._arguments, leaves))

    def as_results(self, leaves: list) -> PyTree:
        return jax.tree.unflatten(self._structure, leaves)

    def __call__(
        self,
        *args: PyTree[np.ndarray],
        data: Windows | None = None,
        otherwise: Callable[[np.ndarray], PyTree[np.ndarray]] | None = None,
    ) -> PyTree[np.ndarray]:
        """On NumPy arrays with a row a sample, with Python's lock free.

        It runs where the data are. Without data, very many samples go to a GPU that is in use.

        A result with a time axis is as long as the longest sample. After a sample's end it is NaN,
        or zero if it is not real.

        `otherwise(rows)` gives XLA's results for these samples. On a GPU the kernel is held against
        it, and it takes over if the kernel is refused. Without it the CPU's kernel does both.
        """
        pairs = zip(jax.tree.leaves(args), self.inputs, strict=True)
        arrays = [np.ascontiguousarray(array, example.dtype) for array, example in pairs]
        count = len(arrays[0] if data is None else data.firsts)
        for array, example in zip(arrays, self.inputs, strict=True):
            if array.shape != (count, *example.shape):
                raise ValueError(
                    f"a kernel for rows of shape {example.shape} was given {array.shape}"
                )
        device = gpu_for(count, data)
        if device is not None:
            if data is not None:
                self._check(data)
            plain = None if otherwise is None else lambda rows: jax.tree.leaves(otherwise(rows))
            results = self.on_gpu(arrays, data, plain, device)
            if results is not None:
                return self.as_results(results)
            if otherwise is not None:
                return otherwise(np.arange(count))
        return self.as_results(self.on_the_cpu(arrays, data))

    def on_the_cpu(self, args: Arrays, data: Windows | None) -> Arrays:
        """On leaves, which must have the right shapes and types."""
        args = [np.ascontiguousarray(array) for array in args]
        count = len(args[0] if data is None else data.firsts)
        lengths = data.lengths if data is not None and count else np.zeros(1, int)
        longest = int(lengths.max())
        results = [np.empty((count, *r.of_length(longest).shape), r.dtype) for r in self.results]
        for array, result in zip(results, self.results, strict=True):
            if result.dated and lengths.min() < longest:
                array[:, lengths.min() :] = result.blank
        if count:
            self._fill(args, data, results)
        return results

    def _check(self, data: Windows) -> None:
        """Machine code would read whatever lies beyond an array."""
        ends = data.firsts + data.lengths
        sound = data.firsts.min() >= 0 and 0 < data.lengths.min() <= data.lengths.max() < 2**31
        for array, example in zip(jax.tree.leaves(data.arrays), self.rows, strict=True):
            alike = array.dtype == example.dtype and array.shape[1:] == example.shape
            if not (sound and alike and array.flags.c_contiguous and ends.max() <= len(array)):
                raise ValueError(
                    f"a kernel for dates of shape {example.shape} was given {array.shape}, "
                    f"to read up to row {ends.max()}"
                )

    def _fill(
        self, args: list[np.ndarray], data: Windows | None, results: list[np.ndarray]
    ) -> None:
        table = [(array.ctypes.data, array.strides[0]) for array in args]
        if data is not None:
            self._check(data)
            spans = np.column_stack([*np.divmod(data.firsts, SPAN_BASE), data.lengths])
            spans = spans.astype(np.int32)
            table.append((spans.ctypes.data, spans.strides[0]))
            table += [(array.ctypes.data, 0) for array in jax.tree.leaves(data.arrays)]
        table += [(array.ctypes.data, array.strides[0]) for array in results]
        entries = np.array(table, np.int64)
        count = len(args[0] if data is None else data.firsts)
        rows = _FEWEST_ROWS
        while count:
            chance_to_stop()
            rows = min(rows, count)
            began = time.perf_counter()
            if self._run(self.program.address, rows, entries.ctypes.data):
                raise MemoryError("a kernel was refused the memory that it works in")
            seconds = max(time.perf_counter() - began, _SLICE_SECONDS / _MOST_GROWTH)
            entries[:, 0] += rows * entries[:, 1]
            count -= rows
            rows = max(1, int(rows * _SLICE_SECONDS / seconds) // _FEWEST_ROWS) * _FEWEST_ROWS

    def traced(
        self,
        *args: PyTree[jax.Array],
        data: PyTree[jax.Array] = None,
        length: jax.typing.ArrayLike | None = None,
        otherwise: Callable[..., PyTree[jax.Array]] | None = None,
    ) -> PyTree[jax.Array]:
        """On one sample, inside an XLA program. `vmap` fills the lanes, or a GPU's threads.

        It has no derivative.

        Args:
            args: the arguments.
            data: the sample's (T, ...) arrays.
            length: how many of their dates to use; by default all. Later results mean nothing.
            otherwise: the same function in plain JAX, of the arguments and then any data, for a
                device that cannot run the kernel. It must not read a traced value from outside.
                It is traced only when it is needed. Without it the program is for a CPU alone.
        """
        pairs = zip(jax.tree.leaves(args), self.inputs, strict=True)
        arrays = [
            jnp.asarray(array, example.dtype).reshape(example.shape) for array, example in pairs
        ]
        dated, structure = jax.tree.flatten(data)
        most = len(dated[0]) if dated else 0
        for array, example in zip(dated, self.rows, strict=True):
            if array.dtype != example.dtype or array.shape != (most, *example.shape):
                raise ValueError(
                    f"a kernel for dates of shape {example.shape} was given {array.shape}"
                )
        used = jnp.asarray(most if length is None else jnp.clip(length, 0, most), np.int32)
        given = jax.tree.structure(args)

        def plain(arrays: list[jax.Array], dated: list[jax.Array]) -> list[jax.Array]:
            assert otherwise is not None
            last = [jax.tree.unflatten(structure, dated)] if dated else []
            leaves = jax.tree.leaves(otherwise(*jax.tree.unflatten(given, arrays), *last))
            return [jnp.asarray(a, r.dtype) for a, r in zip(leaves, self.results, strict=True)]

        x64 = bool(jax.enable_x64.value)
        call = primitive.Call(self, most, None if otherwise is None else plain, x64)
        return self.as_results(list(primitive.bind(call, used, *arrays, *dated)))
