"""Summing a recursion's terms over dates for many series at once, a series to a SIMD lane.

Every scalar of the recursion becomes its own vector of lanes, which is the layout that XLA turns
into straight vector code.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfactor._derivatives.graph import Graph
from jaxfactor._derivatives.native import computed_once, one_kernel, vector_log
from jaxfactor._derivatives.sums import Factoring
from jaxfactor._derivatives.unroll import unroll

_NODES_PER_OPERATION = 8  # the graph also holds nodes that no output needs
_FIXED, _CARRY, _ROW = range(3)


class LaneLoop:
    """The sum over dates of `terms`, where `carry, terms = step(fixed, carry, row)`.

    The examples are abstract values for one series. Raises `CannotUnroll` or `TooLarge` if the
    step has no compact scalar form.
    """

    def __init__(
        self, step: Callable[..., Any], fixed: Any, carry: Any, row: Any, most_operations: int
    ) -> None:
        graph = self._graph = Graph(most_operations * _NODES_PER_OPERATION)
        traced, (_, terms) = jax.make_jaxpr(step, return_shape=True)(fixed, carry, row)
        self._inputs = [
            [
                np.reshape(
                    [
                        graph.input((group, i, j), leaf.dtype, varies=group != _FIXED)
                        for j in range(leaf.size)
                    ],
                    leaf.shape,
                ).astype(int)
                for i, leaf in enumerate(jax.tree.leaves(example))
            ]
            for group, example in enumerate((fixed, carry, row))
        ]
        outputs = unroll(graph, traced, [ids for group in self._inputs for ids in group])
        n_carry = len(self._inputs[_CARRY])
        self._terms, self._structure = outputs[n_carry:], jax.tree.structure(terms)
        successor = dict(zip(_flat(self._inputs[_CARRY]), _flat(outputs[:n_carry]), strict=True))
        factoring, wanted = Factoring(graph), set(_flat(self._terms))
        self._parts = {i: factoring.combination(i) for i in sorted(wanted) if graph.nodes[i].varies}
        self._summed = sorted({core for parts in self._parts.values() for core in parts})
        factors = [i for parts in self._parts.values() for i in parts.values()]
        roots = [*(wanted - self._parts.keys()), *factors, *self._summed]
        self._carried: dict[int, int] = {}
        while True:  # keep only the part of the carry that some term needs
            self._needed = graph.ancestors([*roots, *self._carried.values()])
            carried = {i: successor[i] for i in self._needed if i in successor}
            if carried == self._carried:
                break
            self._carried = carried
        self.operations = sum(graph.nodes[i].varies for i in self._needed) + len(self._summed)

    def _scalars(self, group: int, tree: Any) -> dict[int, Array]:
        """Split arrays with the lanes last into one vector a needed scalar."""
        needed = set(self._needed)
        return {
            node: lax.index_in_dim(leaf.reshape(ids.size, -1), j, keepdims=False)
            for ids, leaf in zip(self._inputs[group], jax.tree.leaves(tree), strict=True)
            for j, node in enumerate(ids.ravel().tolist())
            if node in needed
        }

    def __call__(self, fixed: Any, carry: Any, rows: Any, lengths: Array, *, native: bool) -> Any:
        """Every argument and result has the lanes last; `rows` also has the dates first."""
        graph, lanes = self._graph, len(lengths)
        varying = [i for i in self._needed if graph.nodes[i].varies]
        steady = self._scalars(_FIXED, fixed)
        graph.evaluate((i for i in self._needed if not graph.nodes[i].varies), steady, lanes, {})
        used = {j for i in varying for j in graph.nodes[i].args} | set(self._carried.values())
        constants = sorted(i for i in used if graph.value(i) is not None)
        hoisted = {i: steady[i] for i in used if i in steady and i not in constants}

        special = {"log": vector_log} if native else {}
        shared = graph.shared([*self._summed, *self._carried.values()]) if native else {}

        def stage(nodes: list[int], values: dict[int, Array]) -> Array:
            graph.evaluate(nodes, values, lanes, special)
            return values[nodes[-1]]

        def loop(hoisted: Any, first: Any, rows: Any, ends: Array, last: Array) -> Any:
            def date(t: Array, carried: Any) -> Any:
                row = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, t, keepdims=False), rows)
                values = {**hoisted, **carried[0], **self._scalars(_ROW, row)}
                for i, nodes in shared.items():
                    given = {j: values[j] for j in nodes if j in values}
                    values[i] = computed_once(partial(stage, nodes))(given)
                graph.evaluate(constants + varying, values, lanes, special)
                inside = t < ends
                sums = {
                    i: lax.select(inside, lax.add(total, values[i]), total)
                    for i, total in carried[1].items()
                }
                return {i: values[new] for i, new in self._carried.items()}, sums

            zeros = {i: jnp.zeros(lanes, graph.nodes[i].dtype) for i in self._summed}
            return lax.fori_loop(jnp.zeros_like(last), last, date, (first, zeros))[1]

        run = one_kernel(loop) if native else loop
        sums = run(hoisted, self._scalars(_CARRY, carry), rows, lengths, lengths.max())
        sums = {
            i: sum(steady[factor] * sums[core] for core, factor in parts.items())
            for i, parts in self._parts.items()
        }
        sums.update({i: lengths * steady[i] for i in set(_flat(self._terms)) - sums.keys()})
        leaves = [
            jnp.stack([sums[i] for i in _flat([ids])]).reshape(*ids.shape, lanes)
            for ids in self._terms
        ]
        return jax.tree.unflatten(self._structure, leaves)


def _flat(arrays: list[np.ndarray]) -> list[int]:
    return [node for ids in arrays for node in ids.ravel().tolist()]
