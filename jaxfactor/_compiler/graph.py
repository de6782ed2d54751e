"""A graph of scalar operations that drops work on known zeros and never repeats an operation.

A small model's derivatives are mostly structural zeros: omega does not move the mean, and one
loading does not move another. Written out scalar by scalar, only the true arithmetic remains.

An operation applied `as_written` gets only the rewrites that XLA makes too. Any other may move in
its last bits, and a constant zero times anything is zero there.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import lax

REAL = np.dtype(np.float64)
WHOLE = np.dtype(np.int64)
FLAG = np.dtype(bool)
Number = float | int | bool

_FOLD: dict[str, Callable[..., np.generic]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal,
    "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
}  # fmt: skip
_FOLD_REALS = {"exp": math.exp, "log": math.log, "log2": math.log2, "sqrt": math.sqrt}
_COMMUTATIVE = frozenset({"add", "mul", "max", "min", "and", "or", "eq", "ne"})


class CannotUnroll(Exception):
    """The function has no scalar form. The message names what stopped it."""


class TooLarge(CannotUnroll):
    """The graph has outgrown its budget."""


class NoRule(CannotUnroll):
    """A primitive has no scalar form. The message is its name."""


class Node(NamedTuple):
    op: str  # a primitive's name, "trigamma", "input", "constant", or an instruction of `programs`
    args: tuple[int, ...]
    dtype: np.dtype
    detail: Hashable  # a constant's value, an input's key, a rounding's method
    varies: bool  # from date to date


def _converted(value: Number, dtype: np.dtype) -> np.ndarray:
    """As XLA converts: a real number saturates, and NaN becomes zero."""
    if dtype.kind in "iu" and isinstance(value, float):
        limits = np.iinfo(dtype)
        value = 0 if math.isnan(value) else int(min(max(value, limits.min), limits.max))
    with np.errstate(over="ignore"):
        return np.array(value).astype(dtype)


class Graph:
    """Nodes in an order that can be evaluated, each known by its position.

    A `branching` graph is for `programs`, and may also hold loops, branches and inner products.
    """

    def __init__(self, budget: int, *, branching: bool = False) -> None:
        self.nodes: list[Node] = []
        self.values: dict[int, Number] = {}  # of the constants
        self.written: set[int] = set()  # the nodes that are computed as written
        self.branching = branching
        self._budget = budget
        self._by_operation: dict[Hashable, int] = {}
        self._constants: dict[Hashable, int] = {}
        self.active = self.constant(True, FLAG)  # the lanes that the current branch is for

    def append(
        self,
        op: str,
        args: Iterable[int] = (),
        dtype: np.dtype = FLAG,
        detail: Hashable = None,
        varies: bool = False,
    ) -> int:
        """Add a node as it is. Unlike `apply`, this never simplifies it or reuses an equal one."""
        if len(self.nodes) >= self._budget:
            raise TooLarge(f"more than {self._budget:,} scalar operations")
        self.nodes.append(Node(op, tuple(args), dtype, detail, varies))
        return len(self.nodes) - 1

    def constant(self, value: Number, dtype: np.dtype) -> int:
        value = float(value) if dtype.kind == "f" else value
        key = dtype, value.hex() if isinstance(value, float) else value
        if key not in self._constants:
            index = self.append("constant", (), dtype, value)
            self._constants[key] = index
            self.values[index] = value
        return self._constants[key]

    def apply(
        self,
        op: str,
        args: Sequence[int],
        dtype: np.dtype,
        detail: Hashable = None,
        as_written: bool = False,
    ) -> int:
        """The node for an operation: a simpler one if there is one, an equal one, or a new one."""
        index = self._simplify(op, args, dtype, as_written)
        if index is not None:
            return index
        key = op, tuple(sorted(args) if op in _COMMUTATIVE else args), dtype, detail
        index = self._by_operation.get(key)
        if index is None:
            varies = not self.branching and any(self.nodes[i].varies for i in args)
            index = self.append(op, args, dtype, detail, varies)
            self._by_operation[key] = index
        if as_written:
            self.written.add(index)
        return index

    def select(self, mask: int, yes: int, no: int) -> int:
        return self.apply("select_n", (mask, no, yes), self.nodes[yes].dtype)

    def _simplify(
        self, op: str, args: Sequence[int], dtype: np.dtype, as_written: bool
    ) -> int | None:
        """A simpler node with the same value, or None."""
        first = self.nodes[args[0]]
        if op == "select_n":
            if first.op == "constant" and first.dtype == FLAG:
                return args[2] if first.detail else args[1]
            return args[1] if len(set(args[1:])) == 1 else None
        if op == "convert_element_type" and first.dtype == dtype:
            return args[0]
        if (
            op == "convert_element_type"
            and as_written
            and first.dtype == FLAG
            and dtype.kind == "f"
        ):
            return None  # a dummy stays one even if constant, for the rule on products below
        if op == "neg" and first.op == "neg":
            return first.args[0]
        if args[0] in self.values or args[-1] in self.values:
            index = self._simplify_with_constant(op, args, dtype, as_written)
            if index is not None:
                return index
        elif op == "div" and dtype.kind == "f" and not as_written:
            return self._times_reciprocal(args, dtype)
        if op == "mul" and as_written:  # XLA turns a product with a dummy into a choice
            left, right = args
            for factor, other in ((left, right), (right, left)):
                node = self.nodes[factor]
                if node.op == "convert_element_type" and self.nodes[node.args[0]].dtype == FLAG:
                    choices = node.args[0], self.constant(0, dtype), other
                    return self.apply("select_n", choices, dtype, as_written=True)
        return None

    def _times_reciprocal(self, args: Sequence[int], dtype: np.dtype) -> int:
        """A quotient as a product, so that all quotients with one divisor share a division."""
        dividend, divisor = args
        reciprocal = self.apply("div", (self.constant(1, dtype), divisor), dtype)
        return self.apply("mul", (dividend, reciprocal), dtype)

    def _simplify_with_constant(
        self, op: str, args: Sequence[int], dtype: np.dtype, as_written: bool
    ) -> int | None:
        """As `_simplify`, where the first or the last argument is a constant."""
        values = [self.values.get(i) for i in args]
        if op == "convert_element_type":
            return self.constant(_converted(self.values[args[0]], dtype).item(), dtype)
        if op in _FOLD and None not in values:
            with np.errstate(all="ignore"):
                typed = map(self.nodes[args[0]].dtype.type, values)
                return self.constant(_FOLD[op](*typed).item(), dtype)
        if op in _FOLD_REALS and dtype == REAL:
            with suppress(ValueError, OverflowError):  # the instruction gives NaN or infinity
                return self.constant(_FOLD_REALS[op](self.values[args[0]]), dtype)
        elif op == "polygamma" and values[0] in (0, 1):  # a handler cannot see a constant order
            name = "trigamma" if values[0] else "digamma"
            return self.apply(name, args[1:], dtype, as_written=as_written)
        elif op == "mul":
            for value, other in zip(values, reversed(args), strict=True):
                if value == 0 and not as_written:
                    return self.constant(0, dtype)
                if value == 1:
                    return other
                if value == -1:
                    return self.apply("neg", [other], dtype, as_written=as_written)
        elif op in ("and", "or") and dtype == FLAG:
            constant, other = args if values[0] is not None else reversed(args)
            identity = op == "and"
            return other if self.values[constant] == identity else constant
        elif op in ("add", "sub") and values[1] == 0:
            return args[0]
        elif op == "add" and values[0] == 0:
            return args[1]
        elif op == "sub" and values[0] == 0 and not as_written:
            return self.apply("neg", args[1:], dtype)
        elif op == "div" and dtype.kind == "f" and values[1] and values[0] is None:
            reciprocal = self.constant((1 / dtype.type(values[1])).item(), dtype)
            return self.apply("mul", (args[0], reciprocal), dtype, as_written=as_written)
        elif op == "div" and dtype.kind == "f" and values[0] not in (1, None) and not as_written:
            return self._times_reciprocal(args, dtype)
        return None

    @contextmanager
    def _scope(self, lanes: int) -> Iterator[None]:
        """Make `lanes` the active ones. Nodes inside may be skipped, so none is reused later."""
        outer_lanes = self.active
        n_known = len(self._by_operation)
        self.active = lanes
        yield
        self.active = outer_lanes
        for _ in range(len(self._by_operation) - n_known):
            self._by_operation.popitem()

    @contextmanager
    def only_if(self, mask: int) -> Iterator[None]:
        """The nodes added inside are skipped if no lane of the mask is set.

        In the other lanes their values mean nothing.
        """
        if not self.branching:
            yield
            return
        lanes = self.apply("and", (self.active, mask), FLAG)
        self.append("if", [lanes])
        with self._scope(lanes):
            yield
        self.append("end")

    def repeat(
        self,
        condition: Callable[[list[int]], int],
        body: Callable[[list[int]], list[int]],
        first: Sequence[int],
    ) -> list[int]:
        """Add a while loop, which each lane leaves on its own. Returns its variables."""
        if not self.branching:
            raise CannotUnroll("a while loop")
        variables = [self.append("variable", [i], self.nodes[i].dtype) for i in first]
        variable_set = set(variables)
        self.append("loop")
        with self._scope(self.active), self.only_if(condition(variables)):
            changes = []
            for old, new in zip(variables, body(variables), strict=True):
                if new == old:
                    continue
                if new in variable_set:  # an earlier assignment could overwrite it
                    new = self.append("copy", [new], self.nodes[new].dtype)
                changes.append((old, new))
            for old, new in changes:
                self.append("assign", (self.active, old, new), self.nodes[old].dtype)
            self.append("again")
        return variables

    def ancestors(self, roots: Iterable[int]) -> list[int]:
        """The roots and all they need, in order. A variable needs the node that writes to it."""
        assigned: dict[int, int] = {}
        for index, node in enumerate(self.nodes):
            if node.op == "assign":
                assigned[node.args[1]] = index
            elif node.op == "call":
                assigned |= {
                    i: assigned.get(i, index) for i in node.args if self.nodes[i].op == "blank"
                }
        needed: set[int] = set()
        new = set(roots)
        while new:
            needed |= new
            for index in range(max(new), -1, -1):
                if index in needed:
                    needed.update(self.nodes[index].args)
            new = {i for variable, i in assigned.items() if variable in needed} - needed
        return sorted(needed)

    def evaluate(self, indices: Iterable[int], values: dict[int, jax.Array], lanes: int) -> None:
        """Add these nodes to `values` as JAX arrays of shape (lanes,)."""
        for index in indices:
            op, args, dtype, detail, _ = self.nodes[index]
            if index in values:
                continue
            operands = [values[i] for i in args]
            if op == "constant":
                values[index] = lax.full((lanes,), self.values[index], dtype)
            elif op in ("convert_element_type", "bitcast_convert_type"):
                values[index] = getattr(lax, op)(operands[0], dtype)
            elif op == "trigamma":
                values[index] = lax.polygamma(dtype.type(1), *operands)
            elif op == "round":
                values[index] = lax.round(operands[0], cast(lax.RoundingMethod, detail))
            else:
                name = f"bitwise_{op}" if op in ("and", "or", "xor", "not") else op
                values[index] = getattr(lax, name)(*operands)
