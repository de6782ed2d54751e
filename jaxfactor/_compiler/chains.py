"""Shortening the derivatives that a recursion carries.

Forward mode takes each parameter's derivative through every operation of a date's step. But those
operations are the same multiplications and additions for all parameters. Multiplied out from the
result backwards, their weights are worked out once and shared, as in reverse mode. Unlike reverse
mode, this stops at a choice, so a branch that is not taken still cannot spoil a derivative.
"""

import heapq
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from jaxfactor._compiler.graph import REAL, Graph, TooLarge


class _Chains:
    """The linear operations of a date's step that can be multiplied out: its `links`."""

    def __init__(
        self, graph: Graph, carried: Mapping[int, int], needed: Sequence[int], kept: Collection[int]
    ) -> None:
        nodes = graph.nodes
        self._graph = graph
        self._uses = Counter(arg for i in needed for arg in nodes[i].args)
        self.links = {
            i
            for i in needed
            if nodes[i].op in ("add", "sub", "neg", "mul") and nodes[i].dtype == REAL
            if nodes[i].varies and i not in kept and i not in graph.written
        }
        self._derivatives = {i for i, successor in carried.items() if successor in self.links}
        for i in needed:
            if not self._derivatives.isdisjoint(nodes[i].args):
                self._derivatives.add(i)

    def _sharing(self, node: int) -> tuple[bool, bool, int]:
        """A sort key. Of a product's two factors, the one that all parameters share is larger."""
        return node not in self._derivatives, node not in self.links, self._uses[node]

    def _weighted_operands(self, link: int, weight: int) -> list[tuple[int, int]]:
        """The operands, each with the weight that it has in the result."""
        apply = self._graph.apply
        op, args, *_ = self._graph.nodes[link]
        if op == "mul":
            moving, shared = sorted(args, key=self._sharing)
            return [(moving, apply("mul", (weight, shared), REAL))]
        # Of the operands of "add", "sub" and "neg", only the last can change sign.
        last_weight = weight if op == "add" else apply("neg", [weight], REAL)
        return [*((arg, weight) for arg in args[:-1]), (args[-1], last_weight)]

    def multiplied_out(self, root: int) -> int:
        """A new node equal to `root`: a weighted sum of the nodes at which its links end."""
        graph = self._graph
        zero = graph.constant(0, REAL)
        weights = {root: graph.constant(1, REAL)}
        waiting = [-root]  # negated to pop the latest node first, whose weight is then complete
        total = zero
        while waiting:
            node = -heapq.heappop(waiting)
            if node not in self.links:
                term = graph.apply("mul", (weights[node], node), REAL)
                total = graph.apply("add", (total, term), REAL)
                continue
            for operand, weight in self._weighted_operands(node, weights[node]):
                if operand not in weights:
                    heapq.heappush(waiting, -operand)
                weights[operand] = graph.apply("add", (weights.get(operand, zero), weight), REAL)
        return total


def shortened(
    graph: Graph, carried: Mapping[int, int], needed: Sequence[int], kept: Collection[int]
) -> Mapping[int, int]:
    """Equivalent successors for the carried values. The caller takes them if they cost less.

    `kept` holds the nodes that a date needs anyway.
    """
    chains = _Chains(graph, carried, needed, kept)
    most_nodes = len(graph.nodes) + 2 * len(chains.links)
    successors = dict(carried)
    try:
        for i, successor in carried.items():
            if len(graph.nodes) > most_nodes:  # as with a large state, where nothing is gained
                return carried
            if successor in chains.links:
                successors[i] = chains.multiplied_out(successor)
    except TooLarge:
        return carried
    return successors
