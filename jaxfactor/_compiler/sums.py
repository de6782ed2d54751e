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
            varying = index
            if node.op == "neg":
                coefficient, varying = self.split(node.args[0])
                coefficient = graph.apply("neg", [coefficient], node.dtype)
            elif node.op == "mul":
                varying = coefficient
                for arg in node.args:
                    if self._varies(arg):
                        steady, factor = self.split(arg)
                        coefficient = self._times(coefficient, steady)
                        varying = self._times(varying, factor)
                    else:
                        coefficient = self._times(coefficient, arg)
            self._split[index] = coefficient, varying
        return self._split[index]

    def combination(self, index: int, depth: int = 6) -> Combination:
        """The node as a linear combination, opening additions to this depth."""
        graph = self._graph
        if not self._varies(index):
            return {graph.constant(1, graph.nodes[index].dtype): index}
        coefficient, varying = self.split(index)
        op, args, dtype, _, _ = graph.nodes[varying]
        if op not in ("add", "sub") or not depth:
            return {varying: coefficient}
        last_weight = graph.apply("neg", [coefficient], dtype) if op == "sub" else coefficient
        weights = coefficient, last_weight
        total: Combination = {}
        for weight, arg in zip(weights, args, strict=True):
            for part, inner_weight in self.combination(arg, depth - 1).items():
                earlier = total.get(part, graph.constant(0, dtype))
                total[part] = graph.apply(
                    "add", [earlier, self._times(weight, inner_weight)], dtype
                )
        # A logarithm that is summed on its own becomes a product, which is far cheaper.
        n_logs = sum(graph.nodes[part].op == "log" for part in total)
        if n_logs:
            is_cheaper = len(total) - n_logs <= 3
        else:
            is_cheaper = len(total) <= 2 and all(map(self._varies, args))
        return total if is_cheaper else {varying: coefficient}
