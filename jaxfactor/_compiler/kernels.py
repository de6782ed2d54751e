"""Functions of one sample as machine code that runs on many, from NumPy or from inside XLA.

A kernel is built by running a Python function on `Nodes`. That function joins pieces: `inline`
adds a JAX function of small arrays, and `over_dates` a compiled loop through a sample's rows.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler import ffi
from jaxfactor._compiler.exactness import as_written, listed
from jaxfactor._compiler.graph import FLAG, REAL, WHOLE, Graph
from jaxfactor._compiler.handlers import interpreter
from jaxfactor._compiler.jaxprs import Listing
from jaxfactor._compiler.lanes import LaneLoop
from jaxfactor._compiler.loops import LoopKernel
from jaxfactor._compiler.programs import Program
from jaxfactor._compiler.unroll import flat_ids, shaped_like, unroll

_RUN = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
_IN_A_PROGRAM = "cond", "cholesky", "triangular_solve"  # which it has instructions for
_INDEX = jax.ShapeDtypeStruct((), np.int32)


@dataclass(frozen=True)
class Nodes:
    """An array in a kernel that is being built. For a sample's data it is the first row."""

    graph: Graph
    ids: np.ndarray
    dtype: np.dtype
    data: tuple[int, int, np.dtype] | None = None  # their address, most rows and stored type


def _examples(tree: PyTree[Nodes]) -> PyTree[jax.ShapeDtypeStruct]:
    return jax.tree.map(lambda own: jax.ShapeDtypeStruct(own.ids.shape, own.dtype), tree)


def _ids(tree: PyTree[Nodes]) -> list[np.ndarray]:
    return [own.ids for own in jax.tree.leaves(tree)]


def _as_nodes(graph: Graph, arrays: list[np.ndarray], example: PyTree) -> PyTree[Nodes]:
    leaves, structure = jax.tree.flatten(example)
    pairs = zip(arrays, leaves, strict=True)
    return jax.tree.unflatten(structure, [Nodes(graph, ids, np.dtype(a.dtype)) for ids, a in pairs])


def inline(
    function: Callable[..., PyTree],
    *args: PyTree[Nodes],
    declared: Callable[[PyTree], PyTree] = lambda result: (),
) -> PyTree[Nodes]:
    """`declared` picks the parts of the result that are computed as written."""
    graph = jax.tree.leaves(args)[0].graph
    traced, result = jax.make_jaxpr(function, return_shape=True)(*_examples(args))

    def of_declared(listing: Listing) -> set[int]:
        roots = declared(jax.tree.unflatten(jax.tree.structure(result), listing.results))
        if not (roots := jax.tree.leaves(roots)):
            return set()
        return as_written(listing, roots, range(len(jax.tree.leaves(args[0]))), {})

    listing, written = listed(traced, of_declared, _IN_A_PROGRAM)
    return _as_nodes(graph, unroll(graph, listing, _ids(args), written), result)


@functools.lru_cache(maxsize=256)
def _compiled(loop: LaneLoop, stored: np.dtype) -> LoopKernel:
    return LoopKernel(loop, stored)


def over_dates(
    loop: LaneLoop, fixed: PyTree[Nodes], carry: PyTree[Nodes], data: PyTree[Nodes], length: Nodes
) -> PyTree[Nodes]:
    """The loop's sums over the first `length` rows of the data."""
    graph, arrays = length.graph, [own.data for own in jax.tree.leaves(data)]
    kernel, one = _compiled(loop, arrays[0][2]), graph.constant(1, WHOLE)
    given = dict(
        zip(flat_ids([*loop.fixed, *loop.carry]), flat_ids(_ids((fixed, carry))), strict=True)
    )
    count = graph.apply("convert_element_type", [length.ids.item()], WHOLE)
    count = graph.apply("max", (graph.apply("min", (count, arrays[0][1]), WHOLE), one), WHOLE)
    operands = [*(given[i] for i in kernel.inputs), graph.select(graph.active, count, one)]
    sums = np.array([graph.append("blank", (), REAL) for _ in kernel.results], int)
    graph.append("call", [*operands, *(own[0] for own in arrays), *sums.tolist()], detail=kernel)
    terms = [np.asarray(sums[np.searchsorted(kernel.results, ids)]) for ids in loop.terms]
    return jax.tree.unflatten(loop.structure, [Nodes(graph, ids, REAL) for ids in terms])


class Iteration(NamedTuple):
    """`state = init(*args)`, then `step(state, *args)` until `done(state)`, then `result(state)`.

    `step` joins pieces, and is also given the data. The other three are JAX functions.
    """

    init: Callable[..., PyTree]
    step: Callable[..., PyTree[Nodes]]
    done: Callable[[PyTree], jax.typing.ArrayLike]
    result: Callable[[PyTree], PyTree]


def _widened(example: jax.ShapeDtypeStruct) -> np.dtype:
    return REAL if example.dtype.kind == "f" else example.dtype


class _Builder:
    """The loop over rows. A lane whose row is done is given the next at once."""

    def __init__(self, examples: PyTree, data: PyTree, real: np.dtype, most_nodes: int) -> None:
        self.graph, self._examples, self._data = Graph(most_nodes, branching=True), examples, data
        self._real, self._n_arrays = real, 0
        self.results: PyTree[jax.ShapeDtypeStruct] = None

    def _test(self, op: str, *args: int) -> int:
        return self.graph.apply(op, args, FLAG)

    def _holds_a_row(self, row: int) -> int:
        return self._test("ge", row, self.graph.constant(0, WHOLE))

    def _next_array(self, row: int) -> int:
        """The row's address. The table has an address and a stride for each array."""
        graph, first = self.graph, 2 * self._n_arrays
        self._n_arrays += 1
        base, stride = (graph.append("table", (), WHOLE, first + i) for i in range(2))
        row = graph.apply("max", (row, graph.constant(0, WHOLE)), WHOLE)
        return graph.apply("add", (base, graph.apply("mul", (row, stride), WHOLE)), WHOLE)

    def _read(self, address: int, example: jax.ShapeDtypeStruct) -> np.ndarray:
        stored = np.dtype(example.dtype)
        places = ((stored, i * stored.itemsize) for i in range(example.size))
        nodes = [self.graph.append("load", [address], _widened(example), own) for own in places]
        return np.array(nodes, int).reshape(example.shape)

    def _arguments(self, row: int) -> tuple[PyTree[Nodes], PyTree[Nodes]]:
        graph = self.graph

        def read(example: jax.ShapeDtypeStruct) -> Nodes:
            return Nodes(graph, self._read(self._next_array(row), example), _widened(example))

        args = jax.tree.map(read, self._examples)
        if self._data is None:
            return args, ()
        chosen, most = (
            graph.apply("convert_element_type", [read(_INDEX).ids.item()], WHOLE) for _ in range(2)
        )
        sample = graph.select(self._holds_a_row(chosen), chosen, row)

        def first_row(example: jax.ShapeDtypeStruct) -> Nodes:
            address = self._next_array(sample)
            return Nodes(
                graph, self._read(address, example)[None], REAL, (address, most, example.dtype)
            )

        return args, (jax.tree.map(first_row, self._data),)

    def _write(self, results: PyTree[Nodes], row: int, mask: int) -> None:
        def write(own: Nodes) -> jax.ShapeDtypeStruct:
            address, stored = self._next_array(row), self._real if own.dtype == REAL else own.dtype
            for i, node in enumerate(own.ids.ravel().tolist()):
                self.graph.append(
                    "store", (mask, address, node), detail=(stored, i * stored.itemsize)
                )
            return jax.ShapeDtypeStruct(own.ids.shape, stored)

        self.results = jax.tree.map(write, results)

    def once(self, function: Callable[..., PyTree[Nodes]]) -> None:
        graph = self.graph

        def group(_: list[int]) -> list[int]:
            row = graph.append("take", [graph.active], WHOLE)
            with graph.only_if(taken := self._holds_a_row(row)):
                args, data = self._arguments(row)
                self._write(function(*args, *data), row, taken)
            return [self._test("any", taken)]

        graph.repeat(lambda more: more[0], group, [graph.active])

    def until_done(self, iteration: Iteration) -> None:
        graph, vacant = self.graph, self.graph.constant(-1, WHOLE)
        wide = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, _widened(a)), self._examples)
        example = jax.eval_shape(iteration.init, *wide)
        leaves = jax.tree.leaves(example)
        blank = [np.full(a.shape, graph.constant(0, np.dtype(a.dtype))) for a in leaves]

        def as_state(nodes: list[int]) -> PyTree[Nodes]:
            return _as_nodes(graph, shaped_like(nodes, blank), example)

        def round_of_steps(variables: list[int]) -> list[int]:
            _, row, *state = variables
            kept = self._holds_a_row(row)
            row = graph.select(kept, row, graph.append("take", [self._test("not", kept)], WHOLE))
            taken = self._holds_a_row(row)
            args, data = self._arguments(row)
            fresh = flat_ids(_ids(inline(iteration.init, *args)))

            def finished(nodes: list[int]) -> int:
                return self._test("and", taken, inline(iteration.done, as_state(nodes)).ids.item())

            state = graph.repeat(
                lambda nodes: self._test(
                    "and", taken, self._test("not", self._test("any", finished(nodes)))
                ),
                lambda nodes: flat_ids(_ids(iteration.step(as_state(nodes), *args, *data))),
                [graph.select(kept, *pair) for pair in zip(state, fresh, strict=True)],
            )
            self._write(inline(iteration.result, as_state(state)), row, ended := finished(state))
            return [self._test("any", taken), graph.select(ended, vacant, row), *state]

        graph.repeat(lambda own: own[0], round_of_steps, [graph.active, vacant, *flat_ids(blank)])


class Kernel:
    """A function or an `Iteration`, computed in float64. Raises `CannotUnroll`.

    `examples` are abstract values of one sample's arguments, and `data` of one date's rows. Real
    results have the type of the first argument.
    """

    def __init__(
        self,
        function: Callable[..., PyTree[Nodes]] | Iteration,
        examples: tuple[PyTree[jax.ShapeDtypeStruct], ...],
        data: PyTree[jax.ShapeDtypeStruct] = None,
        *,
        most_nodes: int,
    ) -> None:
        self._inputs, self._data = jax.tree.leaves(examples), jax.tree.leaves(data)
        real = next(np.dtype(a.dtype) for a in self._inputs if a.dtype.kind == "f")
        builder = _Builder(examples, data, real, most_nodes)
        with jax.enable_x64(True):
            builder.until_done(function) if isinstance(function, Iteration) else builder.once(
                function
            )
        self._outputs, self._structure = jax.tree.flatten(builder.results)
        self._program, self._run = Program(builder.graph), _RUN(interpreter().address("run"))

    def __call__(
        self,
        *args: PyTree[np.ndarray],
        data: PyTree[np.ndarray] = None,
        rows: np.ndarray | None = None,
    ) -> PyTree[np.ndarray]:
        """On NumPy arrays with a row a sample, with Python's lock free.

        Row i takes the dates of sample `rows[i]`, read in place from (B, T, ...) arrays.
        """
        pairs = zip(jax.tree.leaves(args), self._inputs, strict=True)
        arrays = [np.ascontiguousarray(array, example.dtype) for array, example in pairs]
        count = len(arrays[0])
        for array, example in zip(arrays, self._inputs, strict=True):
            if array.shape != (count, *example.shape):
                raise ValueError(
                    f"a kernel for rows of shape {example.shape} was given {array.shape}"
                )
        if rows is not None and count:
            dated = jax.tree.leaves(data)
            for array, example in zip(dated, self._data, strict=True):
                sound = array.flags.c_contiguous and array.dtype == example.dtype and array.size
                sound = sound and array.shape == (*dated[0].shape[:2], *example.shape)
                if (
                    not sound
                    or len(rows) != count
                    or not 0 <= rows.min() <= rows.max() < len(array)
                ):
                    raise ValueError(
                        f"a kernel for dates of shape {example.shape} was given {array.shape}"
                    )
            arrays += [rows.astype(np.int32), np.full(count, dated[0].shape[1], np.int32), *dated]
        results = [np.empty((count, *own.shape), own.dtype) for own in self._outputs]
        if count:
            table = [
                entry
                for array in (*arrays, *results)
                for entry in (array.ctypes.data, array.nbytes // len(array))
            ]
            if self._run(self._program.address, count, (ctypes.c_int64 * len(table))(*table)):
                raise MemoryError("a kernel was refused the memory that it works in")
        return jax.tree.unflatten(self._structure, results)

    def traced(self, *args: PyTree[jax.Array], data: PyTree[jax.Array] = None) -> PyTree[jax.Array]:
        """On one sample, inside an XLA program for a CPU. `vmap` fills the lanes."""
        pairs = zip(jax.tree.leaves(args), self._inputs, strict=True)
        arrays = [jax.numpy.asarray(array, own.dtype).reshape(own.shape) for array, own in pairs]
        if dated := jax.tree.leaves(data):
            for array, own in zip(dated, self._data, strict=True):
                if array.dtype != own.dtype or array.shape != (len(dated[0]), *own.shape):
                    raise ValueError(
                        f"a kernel for dates of shape {own.shape} was given {array.shape}"
                    )
            arrays += [*jax.numpy.array([-1, len(dated[0])], np.int32), *dated]
        strides = [math.prod(a.shape) * a.dtype.itemsize for a in (*arrays, *self._outputs)]
        found = ffi.call(self._program, strides, arrays, self._outputs)
        return jax.tree.unflatten(self._structure, found)
