"""One pass over a sample's dates, described by a graph of a single date."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxfactor._compiler.chains import shortened
from jaxfactor._compiler.graph import Graph
from jaxfactor._compiler.sums import Factoring
from jaxfactor._compiler.unroll import flat_ids


class Pass:
    """A loop over dates, with only the nodes and the part of the carry that some result needs.

    Args:
        graph: its inputs are steady, carried from the date before, or part of a row.
        successors: for each carried input, the node that takes its place on the next date.
        rows: the inputs that each array of data gives on a date.
        sums: the nodes to sum over the dates.
        finals: the nodes whose values on the last date are wanted.
        stores: for each array that is written, the nodes that make up a date's row.
    """

    def __init__(
        self,
        graph: Graph,
        successors: Mapping[int, int],
        rows: Sequence[np.ndarray],
        sums: Iterable[int],
        finals: Iterable[int] = (),
        stores: Sequence[np.ndarray] = (),
    ) -> None:
        self.graph = graph
        self.rows = rows
        self.sums = sorted(set(sums))
        self.finals = sorted(set(finals))
        self.stores = stores

        # Each sum of a node that varies is a steady combination of the nodes that are `summed`.
        factoring = Factoring(graph)
        self.parts = {i: factoring.combination(i) for i in self.sums if graph.nodes[i].varies}
        self.summed = sorted({part for parts in self.parts.values() for part in parts})
        factors = [factor for parts in self.parts.values() for factor in parts.values()]
        steady = [i for i in self.sums if i not in self.parts]

        roots = [*steady, *factors, *self.summed, *self.finals, *flat_ids(stores)]
        self.needed, self.carried = _cheapest(graph, successors, roots)
        row_inputs = set(flat_ids(rows))
        self.inputs = [
            i for i in self.needed if graph.nodes[i].op == "input" and i not in row_inputs
        ]
        self.operations = _cost(graph, self.needed) + len(self.summed)


def _cost(graph: Graph, needed: Iterable[int]) -> int:
    """How many of these nodes are computed on every date."""
    return sum(graph.nodes[i].varies for i in needed)


def _cheapest(
    graph: Graph, successors: Mapping[int, int], roots: Sequence[int]
) -> tuple[list[int], dict[int, int]]:
    """The nodes that the roots need, and the successors of those that are carried."""
    needed = _needed(graph, successors, roots)
    carried = {i: successors[i] for i in needed if i in successors}
    shorter_successors = shortened(graph, carried, needed, set(_needed(graph, {}, roots)))
    shorter_needed = _needed(graph, shorter_successors, roots)
    if _cost(graph, shorter_needed) < _cost(graph, needed):
        return shorter_needed, {
            i: shorter_successors[i] for i in shorter_needed if i in shorter_successors
        }
    return needed, carried


def _needed(graph: Graph, successors: Mapping[int, int], roots: Iterable[int]) -> list[int]:
    """The roots and all that they are made from, on this date or an earlier one, in order."""
    needed: set[int] = set()
    waiting = list(roots)
    while waiting:
        index = waiting.pop()
        if index not in needed:
            needed.add(index)
            waiting += [successors[index]] if index in successors else graph.nodes[index].args
    return sorted(needed)
