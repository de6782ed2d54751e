"""A graph of scalar operations that drops work on known zeros and never repeats an operation.

A small model's derivatives are mostly structural zeros: omega does not move the mean, and one
loading does not move another. Written out scalar by scalar, only the true arithmetic remains.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

_FOLD: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "max": np.maximum, "min": np.minimum, "lt": np.less, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal, "and": np.bitwise_and,
    "or": np.bitwise_or, "not": np.invert, "convert_element_type": lambda value: value,
}  # fmt: skip
_COMMUTATIVE = ("add", "mul", "max", "min", "and", "or", "eq", "ne")
_WITHOUT_PARAMS = (*_FOLD.keys() - {"convert_element_type"}, "div", "select_n")


class TooLarge(Exception):
    """The graph has outgrown its budget."""


class Node(NamedTuple):
    op: str  # a primitive's name, "input" or "constant"
    args: tuple[int, ...]
    dtype: np.dtype
    detail: Any  # a primitive's parameters, a constant's value, an input's key
    varies: bool  # from date to date


class Graph:
    """Nodes in an order that can be evaluated, each known by its position."""

    def __init__(self, budget: int) -> None:
        self.nodes: list[Node] = []
        self._budget = budget
        self._known: dict[Any, int] = {}

    def _add(self, key: Any, node: Node) -> int:
        if key not in self._known:
            if len(self.nodes) >= self._budget:
                raise TooLarge
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
        return self._known[key]

    def input(self, key: Any, dtype: Any, *, varies: bool) -> int:
        return self._add(("input", key), Node("input", (), np.dtype(dtype), key, varies))

    def constant(self, value: Any, dtype: Any) -> int:
        value = np.array(value, dtype)
        node = Node("constant", (), value.dtype, value, False)
        return self._add((value.dtype, value.tobytes()), node)

    def value(self, index: int) -> Any:
        """A constant's value, or None."""
        node = self.nodes[index]
        return node.detail if node.op == "constant" else None

    def apply(self, op: str, args: Iterable[int], dtype: Any, params: Any = None) -> int:
        op, args, dtype = "add" if op == "add_any" else op, tuple(args), np.dtype(dtype)
        if (simpler := self._simplify(op, args, dtype, params)) is not None:
            return simpler
        if op in _COMMUTATIVE:
            args = tuple(sorted(args))
        if op == "convert_element_type":
            params = None
        params = None if op in _WITHOUT_PARAMS else params
        node = Node(op, args, dtype, params, any(self.nodes[i].varies for i in args))
        return self._add((op, args, dtype, repr(params)), node)

    def _simplify(self, op: str, args: tuple[int, ...], dtype: np.dtype, params: Any) -> int | None:
        values = [self.value(i) for i in args]
        if op in _FOLD and all(value is not None for value in values):
            with np.errstate(all="ignore"):
                return self.constant(_FOLD[op](*values), dtype)
        if op == "mul":
            for value, other in zip(values, args[::-1], strict=True):
                if value == 0:
                    return self.constant(0, dtype)
                if value == 1:
                    return other
                if value == -1:
                    return self.apply("neg", [other], dtype)
        elif op in ("add", "sub") and values[1] == 0:
            return args[0]
        elif op in ("add", "sub") and values[0] == 0:
            return args[1] if op == "add" else self.apply("neg", args[1:], dtype)
        elif op == "neg" and self.nodes[args[0]].op == "neg":
            return self.nodes[args[0]].args[0]
        elif op == "div" and dtype.kind == "f" and values[1] is not None and values[1] != 0:
            return self.apply("mul", [args[0], self.constant(1 / values[1], dtype)], dtype)
        elif op == "div" and dtype.kind == "f" and values[0] != 1:  # one division a divisor
            reciprocal = self.apply("div", [self.constant(1, dtype), args[1]], dtype)
            return self.apply("mul", [args[0], reciprocal], dtype)
        elif op == "square":
            return self.apply("mul", args * 2, dtype)
        elif op == "integer_pow" and dtype.kind == "f" and abs(params["y"]) <= 4:
            power = self.constant(1, dtype)
            base = args[0] if params["y"] > 0 else self.apply("div", [power, args[0]], dtype)
            for _ in range(abs(params["y"])):
                power = self.apply("mul", [power, base], dtype)
            return power
        elif op == "select_n" and (values[0] is not None or len(set(args[1:])) == 1):
            return args[1 + int(values[0] or 0)]
        elif op == "convert_element_type" and self.nodes[args[0]].dtype == dtype:
            return args[0]
        return None

    def ancestors(self, roots: Iterable[int]) -> list[int]:
        """The roots and all they need, in order."""
        needed = set(roots)
        for index in range(len(self.nodes) - 1, -1, -1):
            if index in needed:
                needed.update(self.nodes[index].args)
        return sorted(needed)

    def evaluate(self, indices: Iterable[int], values: dict[int, Any], lanes: int) -> None:
        """Add these nodes to `values` as JAX arrays of shape (lanes,)."""
        for index in indices:
            op, args, dtype, detail, _ = self.nodes[index]
            if index in values:
                continue
            operands = [values[i] for i in args]
            if op == "constant":
                values[index] = lax.full((lanes,), detail, dtype)
            elif op == "convert_element_type":
                values[index] = lax.convert_element_type(operands[0], dtype)
            elif op in _WITHOUT_PARAMS:
                name = f"bitwise_{op}" if op in ("and", "or", "not") else op
                values[index] = getattr(lax, name)(*operands)
            else:
                values[index] = getattr(lax, f"{op}_p").bind(*operands, **detail)
