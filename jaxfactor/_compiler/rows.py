"""A kernel's graph: the loop that takes each sample, reads its arguments and writes its results.

Every array has a row a sample, and the caller's table holds an address and a stride for each. They
come in this order: the arguments; if there are data, each sample's *span* and then the data; and
the results. A span is the number of dates to skip, as two digits in `SPAN_BASE`, and the length.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler.graph import FLAG, REAL, WHOLE, CannotUnroll, Graph
from jaxfactor._compiler.pieces import Nodes, as_nodes, ids_of, inline
from jaxfactor._compiler.streams import Dates, Place, Stream
from jaxfactor._compiler.unroll import flat_ids, shaped_like

SPAN_BASE = 2**30  # JAX may have no whole numbers of 64 bits
_SPAN = jax.ShapeDtypeStruct((3,), np.int32)


class Iteration(NamedTuple):
    """`state = init(*args)`, then `step(state, *args)` until `done(state)`, then `result(state)`.

    `step` joins pieces, and is also given the data. The other three are JAX functions.
    """

    init: Callable[..., PyTree]
    step: Callable[..., PyTree[Nodes]]
    done: Callable[[PyTree], jax.typing.ArrayLike]
    result: Callable[[PyTree], PyTree]


class Result(NamedTuple):
    """The shape and type of one sample's result, or if it is `dated` of one date of that."""

    shape: tuple[int, ...]
    dtype: np.dtype
    dated: bool

    @property
    def blank(self) -> float:
        """What stands on the dates after a sample's end."""
        return np.nan if self.dtype.kind == "f" else 0

    def of_length(self, length: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((length, *self.shape) if self.dated else self.shape, self.dtype)


def _widened(example: jax.ShapeDtypeStruct) -> np.dtype:
    return REAL if example.dtype.kind == "f" else example.dtype


class Builder:
    """Builds a kernel's graph, by `once` or `until_done`.

    Real results are stored with the type `real`. The other arguments are as for `Kernel`.
    """

    def __init__(
        self, examples: PyTree, data: PyTree, real: np.dtype, most_nodes: int, shortest: int
    ) -> None:
        self.graph = Graph(most_nodes, branching=True)
        self.results: list[Result] = []
        self.structure: PyTree = None
        self._examples = examples
        self._data = data
        self._real = real
        self._shortest = shortest
        self._n_arrays = 0

    def _flag(self, op: str, *args: int) -> int:
        return self.graph.apply(op, args, FLAG)

    def _times(self, node: int, factor: int) -> int:
        return self.graph.apply("mul", (node, self.graph.constant(factor, WHOLE)), WHOLE)

    def _holds_a_row(self, row: int) -> int:
        return self._flag("ge", row, self.graph.constant(0, WHOLE))

    def _next_array(self, row: int) -> int:
        """The row's address in the table's next array. A lane with no row gets the first row's."""
        graph = self.graph
        base = graph.append("table", dtype=WHOLE, detail=2 * self._n_arrays)
        stride = graph.append("table", dtype=WHOLE, detail=2 * self._n_arrays + 1)
        self._n_arrays += 1
        row = graph.apply("max", (row, graph.constant(0, WHOLE)), WHOLE)
        return graph.apply("add", (base, graph.apply("mul", (row, stride), WHOLE)), WHOLE)

    def _read(self, row: int, example: jax.ShapeDtypeStruct) -> Nodes:
        address = self._next_array(row)
        stored = np.dtype(example.dtype)
        dtype = _widened(example)
        places = ((stored, i * stored.itemsize) for i in range(example.size))
        nodes = [self.graph.append("load", [address], dtype, place) for place in places]
        return Nodes(self.graph, np.array(nodes, int).reshape(example.shape), dtype)

    def _arguments(self, row: int) -> tuple[PyTree[Nodes], PyTree[Nodes]]:
        """Read a row. Returns its arguments, and a tuple that holds its data if there are any."""
        graph = self.graph
        args = jax.tree.map(lambda example: self._read(row, example), self._examples)
        if self._data is None:
            return args, ()
        span = flat_ids(ids_of(self._read(row, _SPAN)))
        high, low, length = (graph.apply("convert_element_type", [i], WHOLE) for i in span)
        skipped = graph.apply("add", (self._times(high, SPAN_BASE), low), WHOLE)
        dates = Dates(graph, length, self._shortest)

        def stream(example: jax.ShapeDtypeStruct) -> Nodes:
            if example.dtype not in (np.float64, np.float32):
                raise CannotUnroll(f"data of type {example.dtype}")
            offset = self._times(skipped, example.size * example.dtype.itemsize)
            address = graph.apply("add", (self._next_array(row), offset), WHOLE)
            place = Place(address, np.dtype(example.dtype))
            return Nodes(graph, dates.read(place, example.shape), REAL, dates)

        return args, (jax.tree.map(stream, self._data),)

    def _write(self, results: PyTree[Nodes], row: int, mask: int) -> None:
        """Store a row's results, in the lanes of the mask."""
        leaves, self.structure = jax.tree.flatten(results)
        dates = None
        streams = []
        for leaf in leaves:
            address = self._next_array(row)
            stored = self._real if leaf.dtype == REAL else leaf.dtype
            if isinstance(leaf.ids, Stream):
                if leaf.ids.axis or leaf.ids.first or leaf.ids.overhang:
                    raise CannotUnroll(f"a result of shape {leaf.ids.shape}")
                dates = cast(Dates, leaf.dates)
                streams.append((leaf.ids, Place(address, stored)))
                self.results.append(Result(leaf.ids.shape[1:], stored, dated=True))
                continue
            for i, node in enumerate(leaf.ids.ravel().tolist()):
                place = stored, i * stored.itemsize
                self.graph.append("store", (mask, address, node), detail=place)
            self.results.append(Result(leaf.ids.shape, stored, dated=False))
        if dates is not None:
            dates.run(stores=streams)

    def once(self, function: Callable[..., PyTree[Nodes]]) -> None:
        """Apply the function to every row, taking as many at a time as there are lanes."""
        graph = self.graph

        def group(_: list[int]) -> list[int]:
            row = graph.append("take", [graph.active], WHOLE)
            taken = self._holds_a_row(row)
            with graph.only_if(taken):
                args, data = self._arguments(row)
                self._write(function(*args, *data), row, taken)
            return [self._flag("any", taken)]

        graph.repeat(lambda more: more[0], group, [graph.active])

    def until_done(self, iteration: Iteration) -> None:
        """Run the iteration on every row. A lane whose row is done is given the next at once."""
        graph = self.graph
        vacant = graph.constant(-1, WHOLE)
        widened = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, _widened(a)), self._examples)
        example = jax.eval_shape(iteration.init, *widened)
        leaves = jax.tree.leaves(example)
        blank = [np.full(a.shape, graph.constant(0, np.dtype(a.dtype))) for a in leaves]

        def as_state(nodes: list[int]) -> PyTree[Nodes]:
            return as_nodes(graph, shaped_like(nodes, blank), example)

        def round_of_steps(variables: list[int]) -> list[int]:
            _, row, *state = variables
            kept = self._holds_a_row(row)
            new_row = graph.append("take", [self._flag("not", kept)], WHOLE)
            row = graph.select(kept, row, new_row)
            taken = self._holds_a_row(row)
            args, data = self._arguments(row)
            fresh = flat_ids(ids_of(inline(iteration.init, *args)))

            def finished(nodes: list[int]) -> int:
                return self._flag("and", taken, inline(iteration.done, as_state(nodes)).node)

            def all_busy(nodes: list[int]) -> int:
                any_finished = self._flag("any", finished(nodes))
                return self._flag("and", taken, self._flag("not", any_finished))

            def step(nodes: list[int]) -> list[int]:
                return flat_ids(ids_of(iteration.step(as_state(nodes), *args, *data)))

            first = [graph.select(kept, old, new) for old, new in zip(state, fresh, strict=True)]
            state = graph.repeat(all_busy, step, first)
            ended = finished(state)
            self._write(inline(iteration.result, as_state(state)), row, ended)
            return [self._flag("any", taken), graph.select(ended, vacant, row), *state]

        # The variables are whether any lane has a row, each lane's row, and its state.
        first = [graph.active, vacant, *flat_ids(blank)]
        graph.repeat(lambda variables: variables[0], round_of_steps, first)
