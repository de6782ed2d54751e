"""Taking the factors that never change out of a sum over dates, so that each is applied once."""

from jaxfactor._compiler.graph import Graph

Combination = dict[int, int]  # a node that varies, or 1, to its steady coefficient


class Factoring:
    """Writes nodes as steady multiples of simpler ones, which it adds to the graph."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._split: dict[int, tuple[int, int]] = {}

    def _varies(self, index: int) -> bool:
        return self._graph.nodes[index].varies

    def _times(self, left: int, right: int) -> int:
        return self._graph.apply("mul", [left, right], self._graph.nodes[left].dtype)

    def split(self, index: int) -> tuple[int, int]:
        """A steady coefficient and a varying node, whose product is this varying node."""
        if index not in self._split:
            graph = self._graph
            node = self._graph.nodes[index]
            coefficient = graph.constant(1, node.dtype)
            core = index
            if node.op == "neg":
                coefficient, core = self.split(node.args[0])
                coefficient = graph.apply("neg", [coefficient], node.dtype)
            elif node.op == "mul":
                core = coefficient
                for arg in node.args:
                    steady, varying = self.split(arg) if graph.nodes[arg].varies else (arg, None)
                    coefficient = self._times(coefficient, steady)
                    core = core if varying is None else self._times(core, varying)
            self._split[index] = coefficient, core
        return self._split[index]

    def combination(self, index: int, depth: int = 6) -> Combination:
        """The node as a linear combination, opening additions to this depth."""
        graph = self._graph
        if not self._varies(index):
            return {graph.constant(1, graph.nodes[index].dtype): index}
        coefficient, core = self.split(index)
        op, args, dtype, _, _ = graph.nodes[core]
        if op not in ("add", "sub") or not depth:
            return {core: coefficient}
        signs = (
            coefficient,
            graph.apply("neg", [coefficient], dtype) if op == "sub" else coefficient,
        )
        total: Combination = {}
        for sign, arg in zip(signs, args, strict=True):
            for part, own in self.combination(arg, depth - 1).items():
                earlier = total.get(part, graph.constant(0, dtype))
                total[part] = graph.apply("add", [earlier, self._times(sign, own)], dtype)
        # A logarithm that is summed on its own becomes a product, which is far cheaper.
        logs = sum(graph.nodes[part].op == "log" for part in total)
        pays = len(total) - logs <= 3 if logs else len(total) <= 2 and all(map(self._varies, args))
        return total if pays else {core: coefficient}
