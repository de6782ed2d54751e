"""Functions of one sample as machine code that runs on many, from NumPy or from inside XLA."""

import ctypes
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxfactor._compiler import ffi
from jaxfactor._compiler.handlers import interpreter
from jaxfactor._compiler.pieces import Nodes, inline
from jaxfactor._compiler.programs import Program
from jaxfactor._compiler.rows import SPAN_BASE, Builder, Iteration

_RUN = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)


class Windows(NamedTuple):
    """Samples that are read in place: `lengths[i]` rows of each array, from `firsts[i]` on."""

    arrays: PyTree[np.ndarray]
    firsts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def whole(cls, arrays: PyTree[np.ndarray]) -> "Windows":
        """Of (B, T, ...) arrays."""
        count, length = jax.tree.leaves(arrays)[0].shape[:2]
        rows = jax.tree.map(lambda a: np.ascontiguousarray(a).reshape(-1, *a.shape[2:]), arrays)
        return cls(rows, length * np.arange(count), np.full(count, length))

    def some(self, chosen: np.ndarray | slice) -> "Windows":
        return Windows(self.arrays, self.firsts[chosen], self.lengths[chosen])


class Kernel:
    """A function of `Nodes` or an `Iteration`, computed in float64. Raises `CannotUnroll`.

    Args:
        function: it is given the arguments, and then the data if there are any.
        examples: abstract values of one sample's arguments.
        data: abstract values of one date's rows.
        most_nodes: the size at which to give up.
        shortest: the function may assume so many dates. With fewer its results mean nothing.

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
    ) -> None:
        self._inputs = jax.tree.leaves(examples)
        self._data = jax.tree.leaves(data)
        real = next(np.dtype(a.dtype) for a in self._inputs + self._data if a.dtype.kind == "f")
        builder = Builder(examples, data, real, most_nodes, shortest)
        with jax.enable_x64(True):
            if isinstance(function, Iteration):
                builder.until_done(function)
            else:
                builder.once(function)
        self.graph = builder.graph
        self._results = builder.results
        self._structure = builder.structure
        self._program = Program(builder.graph)
        self._run = _RUN(interpreter().address("run"))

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

    def __call__(
        self, *args: PyTree[np.ndarray], data: Windows | None = None
    ) -> PyTree[np.ndarray]:
        """On NumPy arrays with a row a sample, with Python's lock free.

        A result with a time axis is as long as the longest sample. After a sample's end it is NaN,
        or zero if it is not real.
        """
        pairs = zip(jax.tree.leaves(args), self._inputs, strict=True)
        arrays = [np.ascontiguousarray(array, example.dtype) for array, example in pairs]
        count = len(arrays[0] if data is None else data.firsts)
        for array, example in zip(arrays, self._inputs, strict=True):
            if array.shape != (count, *example.shape):
                raise ValueError(
                    f"a kernel for rows of shape {example.shape} was given {array.shape}"
                )
        lengths = data.lengths if data is not None and count else np.zeros(1, int)
        longest = int(lengths.max())
        results = [np.empty((count, *r.of_length(longest).shape), r.dtype) for r in self._results]
        for array, result in zip(results, self._results, strict=True):
            if result.dated and lengths.min() < longest:
                array[:, lengths.min() :] = np.nan if result.dtype.kind == "f" else 0
        if count:
            self._on_the_host(arrays, data, results)
        return jax.tree.unflatten(self._structure, results)

    def _check(self, data: Windows) -> None:
        """Machine code would read whatever lies beyond an array."""
        ends = data.firsts + data.lengths
        sound = data.firsts.min() >= 0 and 0 < data.lengths.min() <= data.lengths.max() < 2**31
        for array, example in zip(jax.tree.leaves(data.arrays), self._data, strict=True):
            alike = array.dtype == example.dtype and array.shape[1:] == example.shape
            if not (sound and alike and array.flags.c_contiguous and ends.max() <= len(array)):
                raise ValueError(
                    f"a kernel for dates of shape {example.shape} was given {array.shape}, "
                    f"to read up to row {ends.max()}"
                )

    def _on_the_host(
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
        if self._run(self._program.address, count, entries.ctypes.data):
            raise MemoryError("a kernel was refused the memory that it works in")

    def traced(
        self,
        *args: PyTree[jax.Array],
        data: PyTree[jax.Array] = None,
        length: jax.typing.ArrayLike | None = None,
        otherwise: Callable[..., PyTree[jax.Array]] | None = None,
    ) -> PyTree[jax.Array]:
        """On one sample, inside an XLA program. `vmap` fills the lanes. It has no derivative.

        Args:
            args: the arguments.
            data: the sample's (T, ...) arrays.
            length: how many of their dates to use; by default all. Later results mean nothing.
            otherwise: the same function in plain JAX, of the arguments and then any data, for a
                device that cannot run the kernel. It must not read a traced value from outside.
        """
        if otherwise is None:
            return self._in_xla(args, data, length)

        def plain(args: PyTree, data: PyTree, _: object) -> PyTree:
            leaves = jax.tree.leaves(otherwise(*args) if data is None else otherwise(*args, data))
            pairs = zip(leaves, self._results, strict=True)
            return jax.tree.unflatten(self._structure, [a.astype(r.dtype) for a, r in pairs])

        return lax.platform_dependent(args, data, length, cpu=self._in_xla, default=plain)

    def _in_xla(self, args: PyTree, data: PyTree, length: jax.typing.ArrayLike | None) -> PyTree:
        pairs = zip(jax.tree.leaves(args), self._inputs, strict=True)
        arrays = [
            jnp.asarray(array, example.dtype).reshape(example.shape) for array, example in pairs
        ]
        dated = jax.tree.leaves(data)
        most = len(dated[0]) if dated else 0
        for array, example in zip(dated, self._data, strict=True):
            if array.dtype != example.dtype or array.shape != (most, *example.shape):
                raise ValueError(
                    f"a kernel for dates of shape {example.shape} was given {array.shape}"
                )
        if dated:
            used = most if length is None else jnp.clip(length, 0, most)
            arrays += [jnp.array([0, 0, used], np.int32), *dated]
        results = [result.of_length(most) for result in self._results]
        strides = [a.size * a.dtype.itemsize for a in jax.tree.leaves((arrays, results))]
        return jax.tree.unflatten(
            self._structure, ffi.call(self._program, strides, arrays, results)
        )
