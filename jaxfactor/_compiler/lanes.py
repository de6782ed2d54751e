"""Summing a recursion's terms over dates for many series at once, a series to a lane.

Every scalar of the recursion becomes its own vector of lanes. `loops` turns that into machine code
for a CPU, and `LaneLoop.__call__` into JAX for any device.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxfactor._compiler.exactness import straight_listing, values_as_written
from jaxfactor._compiler.graph import Graph
from jaxfactor._compiler.jaxprs import Listing
from jaxfactor._compiler.passes import Pass
from jaxfactor._compiler.turns import loop_in_turns
from jaxfactor._compiler.unroll import Unroller, flat_ids

Step = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree, PyTree]]


def _inputs(graph: Graph, example: PyTree, *, varies: bool) -> list[np.ndarray]:
    """An array of input nodes for each leaf."""
    arrays = []
    for leaf in jax.tree.leaves(example):
        dtype = np.dtype(leaf.dtype)
        nodes = [graph.append("input", dtype=dtype, varies=varies) for _ in range(leaf.size)]
        arrays.append(np.array(nodes, int).reshape(leaf.shape))
    return arrays


class LaneLoop(Pass):
    """The sum over dates of `terms`, where `carry, terms, declared = step(fixed, carry, row)`.

    `declared` holds the values to compute as written, and the first leaf of `fixed` the variables.
    The examples are abstract values for one series. Raises `CannotUnroll` if the step has no
    compact scalar form.
    """

    def __init__(
        self, step: Step, fixed: PyTree, carry: PyTree, row: PyTree, most_nodes: int
    ) -> None:
        graph = Graph(most_nodes)
        traced, (_, terms, _) = jax.make_jaxpr(step, return_shape=True)(fixed, carry, row)
        self.fixed = _inputs(graph, fixed, varies=False)
        self.carry = _inputs(graph, carry, varies=True)
        row_inputs = _inputs(graph, row, varies=True)
        n_fixed = len(self.fixed)
        n_carried = len(self.carry)
        n_outputs = n_carried + len(jax.tree.leaves(terms))

        def declared(listing: Listing) -> set[int]:
            successors = dict(enumerate(listing.results[:n_carried], n_fixed))
            return values_as_written(listing, listing.results[n_outputs:], [0], successors)

        listing, written = straight_listing(traced, declared)
        inputs = [*self.fixed, *self.carry, *row_inputs]
        outputs = Unroller(graph).run(listing, inputs, written)[:n_outputs]
        self.terms = outputs[len(self.carry) :]
        self.structure: PyTree = jax.tree.structure(terms)
        successor = dict(zip(flat_ids(self.carry), flat_ids(outputs), strict=False))
        super().__init__(graph, successor, row_inputs, flat_ids(self.terms))

    def _scalars(self, inputs: Sequence[np.ndarray], tree: PyTree) -> dict[int, Array]:
        """Split arrays with the lanes last into one vector a needed scalar."""
        needed = set(self.needed)
        return {
            node: lax.index_in_dim(leaf.reshape(ids.size, -1), j, keepdims=False)
            for ids, leaf in zip(inputs, jax.tree.leaves(tree), strict=True)
            for j, node in enumerate(ids.ravel().tolist())
            if node in needed
        }

    def __call__(
        self, fixed: PyTree, carry: PyTree, rows: PyTree, lengths: Array, steps: Array | int
    ) -> PyTree:
        """The sums, computed in JAX.

        Every argument and result has the lanes last; `rows` also has the dates first.
        """
        graph = self.graph
        lanes = len(lengths)
        steady = self._scalars(self.fixed, fixed)
        graph.evaluate((i for i in self.needed if not graph.nodes[i].varies), steady, lanes)

        def date(t: Array, state: PyTree) -> PyTree:
            carried, totals = state
            row = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, t, keepdims=False), rows)
            values = {**steady, **carried, **self._scalars(self.rows, row)}
            graph.evaluate(self.needed, values, lanes)
            inside = t < lengths
            totals = {i: lax.select(inside, old + values[i], old) for i, old in totals.items()}
            return {i: values[new] for i, new in self.carried.items()}, totals

        zeros = {i: jnp.zeros(lanes, graph.nodes[i].dtype) for i in self.summed}
        first = self._scalars(self.carry, carry), zeros
        _, totals = loop_in_turns(steps, date, first, self.operations)
        sums = {
            i: sum(steady[factor] * totals[part] for part, factor in parts.items())
            for i, parts in self.parts.items()
        }
        steady_terms = set(flat_ids(self.terms)) - sums.keys()
        sums.update({i: lengths * steady[i] for i in steady_terms})
        leaves = [
            jnp.array([sums[i] for i in flat_ids([ids])]).reshape(*ids.shape, lanes)
            for ids in self.terms
        ]
        return jax.tree.unflatten(self.structure, leaves)
