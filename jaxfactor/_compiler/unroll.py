"""Rewriting a traced function of small arrays as a `Graph` of scalars.

An array becomes a NumPy array of node numbers. Primitives that only move elements then act on the
numbers themselves, and the others add nodes.
"""

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import reduce
from typing import cast

import jax
import numpy as np
from jax import export
from jax.core import ShapedArray
from jax.extend import core

from jaxfactor._compiler.graph import FLAG, WHOLE, CannotUnroll, Graph, NoRule, Number, TooLarge
from jaxfactor._compiler.jaxprs import ELEMENTWISE, Listing, Operation, Params, Traced, scan_counts
from jaxfactor._compiler.moves import MOVING, moved
from jaxfactor._compiler.straight import straightened

Ids = np.ndarray

_MOST_PRODUCTS = 300_000  # in one matrix product; more would take long only to be found too large
REDUCTIONS: dict[str, tuple[str, Number]] = {
    "reduce_sum": ("add", 0),
    "reduce_prod": ("mul", 1),
    "reduce_max": ("max", -math.inf),
    "reduce_min": ("min", math.inf),
    "reduce_and": ("and", True),
    "reduce_or": ("or", False),
}


def flat_ids(arrays: Sequence[Ids]) -> list[int]:
    """The nodes of these arrays, in one list."""
    return [node for ids in arrays for node in ids.ravel().tolist()]


def shaped_like(nodes: Sequence[int], arrays: Sequence[Ids]) -> list[Ids]:
    """The inverse of `flat_ids`: the nodes, cut into arrays with the shapes of these."""
    parts = np.split(np.array(nodes, int), np.cumsum([ids.size for ids in arrays]))
    return [part.reshape(ids.shape) for part, ids in zip(parts, arrays, strict=False)]


def each(function: Callable[..., int], *arrays: Ids) -> Ids:
    """`function(nodes)` for each position, once for each distinct tuple of nodes."""
    shape = np.broadcast_shapes(*(a.shape for a in arrays)) if len(arrays) > 1 else arrays[0].shape
    broadcast = (a if a.shape == shape else np.broadcast_to(a, shape) for a in arrays)
    operands = list(zip(*(array.ravel().tolist() for array in broadcast), strict=True))
    known = {nodes: function(nodes) for nodes in dict.fromkeys(operands)}
    return np.array([known[nodes] for nodes in operands], int).reshape(shape)


class Unroller:
    """Adds traced functions to a graph. `as_written` holds for the equation at hand."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.as_written = False

    def run(
        self, listing: Listing, args: Sequence[Ids], written: Collection[int] | None
    ) -> list[Ids]:
        """Add a function, and return its results' nodes.

        `written` holds the values that are computed as written; None stands for all.
        """
        for eqn, _, _ in listing.operations:
            if eqn.effects:
                raise CannotUnroll(eqn.primitive.name)
        needed = listing.sources(listing.results, {})
        values = dict(enumerate(args))
        for i, (value, dtype) in listing.constants.items():
            if i in needed:
                values[i] = self.constant(value, dtype)
        operations = [op for op in listing.operations if not needed.isdisjoint(op.results)]
        outer_as_written = self.as_written
        self.operate(operations, values, needed, written)
        self.as_written = outer_as_written
        return [values[i] for i in listing.results]

    def operate(
        self,
        operations: list[Operation],
        values: dict[int, Ids],
        needed: set[int],
        written: Collection[int] | None,
    ) -> None:
        """Add the results of these operations to `values`, or at least the `needed` ones."""
        for eqn, operands, results in operations:
            self.as_written = written is None or any(i in written for i in results)
            nodes = self.apply(eqn, [values[i] for i in operands])
            values.update(zip(results, nodes, strict=True))

    def fragile_values(self, listing: Listing) -> set[int]:
        """What is computed as written in a branch or a loop whose results need not be."""
        return set()

    def constant(self, value: jax.typing.ArrayLike, dtype: np.dtype) -> Ids:
        """The nodes of a constant array."""
        if isinstance(value, jax.core.Tracer) or not isinstance(dtype, np.dtype):
            raise CannotUnroll("a constant that is not a plain array")
        if dtype.kind not in "biuf":
            raise CannotUnroll(f"a value of type {dtype}")
        array = np.asarray(value, dtype)
        if array.size > _MOST_PRODUCTS:
            raise TooLarge(f"a constant of {array.size:,} numbers")
        nodes = [self.graph.constant(item, dtype) for item in array.ravel().tolist()]
        return np.array(nodes, int).reshape(array.shape)

    def map(self, op: str, dtype: np.dtype, *args: Ids, detail: Hashable = None) -> Ids:
        """Apply an operation elementwise, with broadcasting."""
        apply = self.graph.apply
        as_written = self.as_written
        return each(lambda ids: apply(op, ids, dtype, detail, as_written), *args)

    def _call(self, traced: Traced, args: Sequence[Ids]) -> list[Ids]:
        """Add the body of a branch, a loop or a call."""
        listing = Listing(straightened(traced, for_program=self.graph.branching))
        return self.run(listing, args, None if self.as_written else self.fragile_values(listing))

    def apply(self, eqn: core.JaxprEqn, args: list[Ids]) -> Sequence[Ids]:
        """Add one equation, and return its results' nodes. Raises `NoRule` for an unknown one."""
        name = eqn.primitive.name
        params = eqn.params
        result = cast(ShapedArray, eqn.outvars[0].aval)
        dtype = result.dtype
        # Where there is a time axis, the nodes are those of one date.
        shape = tuple(1 if export.is_symbolic_dim(size) else size for size in result.shape)
        if name in ELEMENTWISE:
            if name == "bitcast_convert_type" and shape != args[0].shape:
                raise CannotUnroll("a bitcast between types of different sizes")
            return [self._elementwise(name, params, dtype, *args)]
        if name in MOVING:
            return moved(self.graph, eqn, args)
        match name:
            case "iota":
                return [self.constant(np.indices(shape)[params["dimension"]], dtype)]
            case _ if name in REDUCTIONS:
                return [self._reduce(*REDUCTIONS[name], args[0], params["axes"], shape, dtype)]
            case "argmax" | "argmin":
                return [
                    self._extreme_position(name, np.moveaxis(args[0], params["axes"][0], 0), dtype)
                ]
            case "dot_general":
                return [self._dot(params, dtype, *args).reshape(shape)]
            case "cond":
                return self._branch(params["branches"], args[0], args[1:])
            case "while":
                return self._while_loop(params, args)
            case "scan":
                return self._counted_loop(params, args)
            case "custom_vmap_call" if self.graph.branching:
                return self._call(params["call"], args)
            case "cholesky" if self.graph.branching and len(shape) == 2:
                return [self._cholesky(args[0], dtype)]
            case "triangular_solve" if self.graph.branching and len(shape) == 2:
                return [self._triangular_solve(params, dtype, *args)]
        raise NoRule(name)

    def _elementwise(self, name: str, params: Params, dtype: np.dtype, x: Ids, *rest: Ids) -> Ids:
        def of(op: str, *args: Ids | float) -> Ids:
            nodes = (a if isinstance(a, np.ndarray) else self.constant(a, dtype) for a in args)
            return self.map(op, dtype, *nodes)

        match name:
            case "add_any":
                return of("add", x, *rest)
            case "select_n" if x.size and self.graph.nodes[x.item(0)].dtype != FLAG:
                index_type = self.graph.nodes[x.item(0)].dtype
                chosen = rest[0]
                for i, case in enumerate(rest[1:], 1):
                    reached = self.map("ge", FLAG, x, self.constant(i, index_type))
                    chosen = of(name, reached, chosen, case)
                return chosen
            case "square":
                return of("mul", x, x)
            case "one_minus_square":
                return of("mul", of("add", 1, x), of("sub", 1, x))
            case "clamp":
                operand, upper = rest  # and x is the lower bound
                return of("min", of("max", operand, x), upper)
            case "fmuladd":
                factor, addend = rest
                return of("add", of("mul", x, factor), addend)
            case "polynomial":
                *lower_coefficients, value = rest
                for coefficient in reversed(lower_coefficients):
                    value = of("add", of("mul", value, x), coefficient)
                return np.broadcast_arrays(value, x, *rest)[0]
            case "pow":
                return of("pow", x, of("convert_element_type", rest[0]))
            case "integer_pow":  # by squaring, as JAX does
                power = np.broadcast_to(self.constant(1, dtype), x.shape)
                order = abs(params["y"])
                while order:
                    if order % 2:
                        power = of("mul", power, x)
                    if order > 1:
                        x = of("mul", x, x)
                    order //= 2
                return power if params["y"] >= 0 else of("div", 1, power)
        return self.map(name, dtype, x, *rest, detail=params.get("rounding_method"))

    def _reduce(
        self,
        op: str,
        identity: Number,
        ids: Ids,
        axes: Sequence[int],
        shape: tuple[int, ...],
        dtype: np.dtype,
    ) -> Ids:
        count = math.prod(ids.shape[axis] for axis in axes)
        if count == 0:
            return self.constant(np.full(shape, identity), dtype)
        rows = np.moveaxis(ids, axes, range(len(axes))).reshape(count, math.prod(shape))
        apply = self.graph.apply
        as_written = self.as_written

        def total(column: Sequence[int]) -> int:
            return reduce(lambda a, b: apply(op, (a, b), dtype, None, as_written), column)

        return np.array([total(column) for column in rows.T.tolist()], int).reshape(shape)

    def _extreme_position(self, name: str, ids: Ids, dtype: np.dtype) -> Ids:
        """argmax or argmin along the first axis. The first extreme wins, and NaN beats all."""
        graph = self.graph
        beats = "gt" if name == "argmax" else "lt"

        def holds(op: str, *args: int) -> int:
            return graph.apply(op, args, FLAG)

        def position(column: Sequence[int]) -> int:
            best = column[0]
            best_position = graph.constant(0, dtype)
            for i, node in enumerate(column[1:], 1):
                better = holds("or", holds(beats, node, best), holds("ne", node, node))
                better = holds("and", better, holds("eq", best, best))
                best = graph.select(better, node, best)
                best_position = graph.select(better, graph.constant(i, dtype), best_position)
            return best_position

        return each(position, *map(np.asarray, ids))

    def _inner_products(self, left: Ids, right: Ids, dtype: np.dtype) -> Ids:
        """Sums of products over the last axis."""
        left, right = np.broadcast_arrays(left, right)
        graph = self.graph
        shape = left.shape[:-1]
        if left.size > _MOST_PRODUCTS:
            raise TooLarge(f"a matrix product of {left.size:,} terms")
        if not graph.branching or dtype.kind != "f" or left.shape[-1] < 2:
            return self._reduce("add", 0, self.map("mul", dtype, left, right), [-1], shape, dtype)
        zero = graph.constant(0, dtype)
        pairs = np.stack([left, right], -1)
        # A product with a constant zero is dropped, unless it is to be computed as written.
        kept = self.as_written | (pairs != zero).all(axis=-1)
        flat = pairs[kept].ravel().tolist()
        ends = 2 * np.cumsum(kept.sum(axis=-1))

        def total(terms: list[int]) -> int:
            if not terms:
                return zero
            return graph.apply("mul" if len(terms) == 2 else "dot", terms, dtype)

        spans = zip([0, *ends.tolist()], ends.tolist(), strict=False)
        return np.array([total(flat[start:end]) for start, end in spans], int).reshape(shape)

    def _dot(self, params: Params, dtype: np.dtype, *operands: Ids) -> Ids:
        arranged = []
        for ids, summed, batch in zip(operands, *params["dimension_numbers"], strict=True):
            free = [axis for axis in range(ids.ndim) if axis not in (*summed, *batch)]
            sizes = [math.prod(ids.shape[a] for a in axes) for axes in (batch, free, summed)]
            ids = self.map("convert_element_type", dtype, ids)
            arranged.append(ids.transpose([*batch, *free, *summed]).reshape(sizes))
        left, right = arranged  # each is (batch, free, summed)
        return self._inner_products(left[:, :, None], right[:, None], dtype)

    def _cholesky(self, matrix: Ids, dtype: np.dtype) -> Ids:
        """The lower factor. Where there is none, its last entry is NaN or zero."""
        root = np.full_like(matrix, self.graph.constant(0, dtype))
        for j in range(len(matrix)):
            explained = self._inner_products(root[j:, :j], root[j, :j], dtype)
            column = self.map("sub", dtype, matrix[j:, j], explained)
            root[j, j] = self.map("sqrt", dtype, column[:1])[0]
            root[j + 1 :, j] = self._divided(column[1:], root[j, j : j + 1], dtype)
        return root

    def _divided(self, ids: Ids, divisor: Ids, dtype: np.dtype) -> Ids:
        reciprocal = self.map("div", dtype, self.constant(1, dtype), divisor)
        return self.map("mul", dtype, ids, reciprocal)

    def _triangular_solve(self, params: Params, dtype: np.dtype, matrix: Ids, right: Ids) -> Ids:
        if not params["left_side"]:
            from_the_left = {**params, "left_side": True, "transpose_a": not params["transpose_a"]}
            return self._triangular_solve(from_the_left, dtype, matrix, right.T).T
        matrix = matrix.T if params["transpose_a"] else matrix
        solution = right.copy()
        order = np.arange(len(matrix))
        if params["lower"] == params["transpose_a"]:  # an upper triangle is solved from the bottom
            order = np.flip(order)
        for count, i in enumerate(order):
            solved = order[:count]
            explained = self._inner_products(matrix[i, solved], solution[solved].T, dtype)
            rest = self.map("sub", dtype, right[i], explained)
            pivot = matrix[i, i : i + 1]
            solution[i] = rest if params["unit_diagonal"] else self._divided(rest, pivot, dtype)
        return solution

    def _branch(self, branches: Sequence[Traced], index: Ids, args: list[Ids]) -> list[Ids]:
        """Each lane takes its own branch. One that no lane takes is skipped, if the graph can."""
        graph = self.graph
        chosen = list[Ids]()
        for i, branch in enumerate(branches):
            number = graph.constant(i, graph.nodes[index.item()].dtype)
            mask = graph.apply("eq", (index.item(), number), FLAG)
            with graph.only_if(mask):
                results = self._call(branch, args)
            pairs = zip(flat_ids(results), flat_ids(chosen or results), strict=True)
            chosen = shaped_like([graph.select(mask, *pair) for pair in pairs], results)
        return chosen

    def _while_loop(self, params: Params, args: list[Ids]) -> list[Ids]:
        n_test_constants = params["cond_nconsts"]
        n_constants = n_test_constants + params["body_nconsts"]
        for_test = args[:n_test_constants]
        for_body = args[n_test_constants:n_constants]
        first = args[n_constants:]

        def run(name: str, constants: list[Ids], nodes: list[int]) -> list[int]:
            return flat_ids(self._call(params[name], [*constants, *shaped_like(nodes, first)]))

        last = self.graph.repeat(
            lambda nodes: run("cond_jaxpr", for_test, nodes)[0],
            lambda nodes: run("body_jaxpr", for_body, nodes),
            flat_ids(first),
        )
        return shaped_like(last, first)

    def _counted_loop(self, params: Params, args: list[Ids]) -> list[Ids]:
        """A scan that takes and gives no rows, as `fori_loop` makes."""
        graph = self.graph
        n_constants, _ = scan_counts(params)
        constants = args[:n_constants]
        first = args[n_constants:]

        def has_steps_left(nodes: list[int]) -> int:
            count, *_ = nodes
            return graph.apply("lt", (count, graph.constant(params["length"], WHOLE)), FLAG)

        def step(nodes: list[int]) -> list[int]:
            count, *carry = nodes
            count = graph.apply("add", (count, graph.constant(1, WHOLE)), WHOLE)
            results = self._call(params["jaxpr"], [*constants, *shaped_like(carry, first)])
            return [count, *flat_ids(results)]

        _, *last = graph.repeat(has_steps_left, step, [graph.constant(0, WHOLE), *flat_ids(first)])
        return shaped_like(last, first)
