"""A `Graph`'s nodes as LLVM instructions, on vectors with a sample in each lane."""

import math
import struct
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxfactor._derivatives.graph import Graph
from jaxfactor._derivatives.unroll import CannotUnroll

_TYPES = {"float64": "double", "bool": "i1", "int32": "i32", "int64": "i64"}
_COMPARISONS = {
    "lt": ("olt", "slt"), "le": ("ole", "sle"), "gt": ("ogt", "sgt"), "ge": ("oge", "sge"),
    "eq": ("oeq", "eq"), "ne": ("une", "ne"),
}  # fmt: skip
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}
# The C library serves these, a lane at a time.
FROM_LIBRARY = (
    "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "cos", "cosh", "erf",
    "erfc", "exp2", "expm1", "lgamma", "log1p", "pow", "sin", "sinh", "tan", "tanh",
)  # fmt: skip
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_TINY, _ROUNDER = float(np.finfo(float).tiny), 1.5 * 2**52


def _bits(value: float) -> int:
    return int(struct.unpack("<q", struct.pack("<d", value))[0])


class Emitter:
    """Collects one function's `lines`. `values` holds the name of each node emitted so far."""

    def __init__(self, graph: Graph, width: int) -> None:
        self.graph, self.width = graph, width
        self.lines: list[str] = []
        self.values: dict[int, str] = {}
        self.declarations: dict[str, str] = {}
        self.real, self.flag, self.whole = map(self.vector, ("double", "i1", "i64"))

    def vector(self, element: str) -> str:
        return f"<{self.width} x {element}>"

    def type_of(self, index: int) -> str:
        if (name := self.graph.nodes[index].dtype.name) not in _TYPES:
            raise CannotUnroll(f"a value of type {name}")
        return self.vector(_TYPES[name])

    def add(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def constant(self, value: Any, element: str = "double") -> str:
        text = f"0x{_bits(value) % 2**64:016X}" if element == "double" else str(int(value))
        return "<" + ", ".join([f"{element} {text}"] * self.width) + ">"

    def _real(self, op: str, *operands: str | float) -> str:
        left, right = (a if isinstance(a, str) else self.constant(a) for a in operands)
        return self.add(f"f{op} contract {self.real} {left}, {right}")

    def _whole(self, op: str, left: str, right: str | int) -> str:
        right = right if isinstance(right, str) else self.constant(right, "i64")
        return self.add(f"{op} {self.whole} {left}, {right}")

    def _is(self, left: str, test: str, right: str | float) -> str:
        right = right if isinstance(right, str) else self.constant(right)
        return self.add(f"fcmp {test} {self.real} {left}, {right}")

    def select(self, mask: str, yes: str | float, no: str | float, kind: str = "") -> str:
        yes, no = (a if isinstance(a, str) else self.constant(a) for a in (yes, no))
        kind = kind or self.real
        return self.add(f"select {self.flag} {mask}, {kind} {yes}, {kind} {no}")

    def call(self, name: str, kind: str, *operands: str) -> str:
        self.declarations[name] = f"declare {kind} @{name}({', '.join([kind] * len(operands))})"
        return self.add(f"call {kind} @{name}({', '.join(f'{kind} {a}' for a in operands)})")

    def gathered(self, scalars: Iterable[str], element: str = "double") -> str:
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            vector = self.add(
                f"insertelement {self.vector(element)} {vector}, {element} {scalar}, i32 {lane}"
            )
        return vector

    def lane(self, vector: str, lane: int) -> str:
        return self.add(f"extractelement {self.real} {vector}, i32 {lane}")

    def converted(self, value: str, source: np.dtype, target: np.dtype) -> str:
        if source == target:
            return value
        if not {source.name, target.name} <= _TYPES.keys():
            raise CannotUnroll(f"a conversion from {source} to {target}")
        before, after = (self.vector(_TYPES[dtype.name]) for dtype in (source, target))
        if target.kind == "b":
            test = "fcmp une" if source.kind == "f" else "icmp ne"
            return self.add(f"{test} {before} {value}, zeroinitializer")
        if source.kind == "f":  # out of range the result is poison, unless frozen
            return self.add(f"freeze {after} {self.add(f'fptosi {before} {value} to {after}')}")
        if target.kind == "f":
            op = "uitofp" if source.kind == "b" else "sitofp"
        else:
            op = "zext" if source.kind == "b" else "sext" if target.itemsize == 8 else "trunc"
        return self.add(f"{op} {before} {value} to {after}")

    def nodes(self, indices: Iterable[int]) -> None:
        for index in indices:
            if index not in self.values:
                self.values[index] = self._node(index)

    def _node(self, index: int) -> str:
        op, args, dtype, detail, _ = self.graph.nodes[index]
        kind = self.type_of(index)
        if op == "constant":
            return self.constant(detail.item(), _TYPES[dtype.name])
        operands, given = [self.values[i] for i in args], self.type_of(args[0])
        if op == "convert_element_type":
            return self.converted(operands[0], self.graph.nodes[args[0]].dtype, dtype)
        if op == "select_n" and given == self.flag and len(args) == 3:
            return self.select(operands[0], operands[2], operands[1], kind)
        if given == self.real and self.type_of(args[-1]) == self.real:
            return self._of_reals(op, detail, *operands)
        if op in ("and", "or", "xor") or (op in ("add", "sub", "mul") and given != self.flag):
            return self.add(f"{op} {kind} {operands[0]}, {operands[1]}")
        if op == "not":
            return self.add(f"xor {kind} {operands[0]}, {self.constant(-1, _TYPES[dtype.name])}")
        if op in ("eq", "ne") or (op in (*_COMPARISONS, "max", "min") and given != self.flag):
            test = _COMPARISONS[{"max": "gt", "min": "lt"}.get(op, op)][1]
            holds = self.add(f"icmp {test} {given} {operands[0]}, {operands[1]}")
            return (
                holds if op in _COMPARISONS else self.select(holds, operands[0], operands[1], kind)
            )
        raise CannotUnroll(f"{op} of {given}")

    def _of_reals(self, op: str, detail: Any, x: str, *others: str) -> str:
        if op in ("add", "sub", "mul", "div"):
            return self._real(op, x, *others)
        if op in _COMPARISONS:
            return self._is(x, _COMPARISONS[op][0], *others)
        if op in _INTRINSICS:
            return self.call(f"llvm.{_INTRINSICS[op]}.v{self.width}f64", self.real, x)
        if op in FROM_LIBRARY:
            lanes = ([self.lane(a, i) for a in (x, *others)] for i in range(self.width))
            return self.gathered([self.call(op, "double", *own) for own in lanes])
        match op:
            case "neg":
                return self.add(f"fneg {self.real} {x}")
            case "max" | "min":  # a NaN on either side wins
                better = self._is(x, "ogt" if op == "max" else "olt", others[0])
                return self.select(self._is(x, "uno", x), x, self.select(better, x, others[0]))
            case "clamp":
                return self._of_reals(
                    "min", None, self._of_reals("max", None, others[0], x), others[1]
                )
            case "sign":
                negative = self.select(self._is(x, "olt", 0.0), -1.0, x)
                return self.select(self._is(x, "ogt", 0.0), 1.0, negative)
            case "is_finite":
                return self._is(self._of_reals("abs", None, x), "olt", math.inf)
            case "rsqrt":
                return self._real("div", 1.0, self._of_reals("sqrt", None, x))
            case "integer_pow":
                return self._of_reals("pow", None, x, self.constant(float(detail["y"])))
            case "logistic":
                return self._real(
                    "div", 1.0, self._real("add", 1.0, self._exp(self._real("sub", 0.0, x)))
                )
            case "exp":
                return self._exp(x)
            case "log":
                return self._log(x)
        raise CannotUnroll(op)

    def _polynomial(self, coefficients: list[float], x: str) -> str:
        """By Estrin's scheme, whose chain of dependent operations is short."""
        terms: list[Any] = list(coefficients)
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            joined = [self._real("add", low, self._real("mul", high, x)) for low, high in pairs]
            terms = joined + terms[2 * len(joined) :]
            x = self._real("mul", x, x) if len(terms) > 1 else x
        return str(terms[0])

    def _as_bits(self, x: str) -> str:
        return self.add(f"bitcast {self.real} {x} to {self.whole}")

    def _from_bits(self, bits: str) -> str:
        return self.add(f"bitcast {self.whole} {bits} to {self.real}")

    def _exponent(self, bits: str) -> str:
        biased = self._whole("or", self._whole("lshr", bits, 52), _bits(2.0**52))
        return self._real("sub", self._from_bits(biased), 2.0**52 + 1023)

    def multiplied(self, mantissa: str, x: str) -> tuple[str, str]:
        """A product's binary exponent, NaN unless it is positive and finite, and its mantissa."""
        product = self._real("mul", mantissa, x)
        bits = self._as_bits(product)
        tests = self._is(product, "oge", _TINY), self._is(product, "olt", math.inf)
        sound = self.add(f"and {self.flag} {tests[0]}, {tests[1]}")
        rest = self._whole("or", self._whole("and", bits, 2**52 - 1), _bits(1.0))
        return self.select(sound, self._exponent(bits), math.nan), self._from_bits(rest)

    def log_of_product(self, exponent: str, mantissa: str) -> str:
        return self._real("add", self._real("mul", exponent, math.log(2)), self._log(mantissa))

    def _log(self, x: str) -> str:
        """log m = 2 atanh z, where the mantissa m is within a factor sqrt(2) of 1."""
        root_half = _bits(math.sqrt(0.5))
        moved = self._whole("add", self._as_bits(x), _bits(1.0) - root_half)
        exponent = self._exponent(moved)
        m = self._from_bits(self._whole("add", self._whole("and", moved, 2**52 - 1), root_half))
        z = self._real("div", self._real("sub", m, 1.0), self._real("add", m, 1.0))
        square = self._real("mul", z, z)
        tail = self._polynomial([2 / power for power in range(3, 22, 2)], square)
        series = self._real("mul", z, self._real("add", 2.0, self._real("mul", square, tail)))
        value = self._real("add", self._real("mul", exponent, math.log(2)), series)
        low = self.select(self._is(x, "oge", 0.0), -math.inf, math.nan)
        high = self.select(self._is(x, "olt", math.inf), value, x)
        return self.select(self._is(x, "oge", _TINY), high, low)

    def _exp(self, x: str) -> str:
        """2^k exp r, where k is whole and |r| is at most log(2) / 2."""
        rounded = self._real("add", self._real("mul", x, 1 / math.log(2)), _ROUNDER)
        k = self._real("sub", rounded, _ROUNDER)
        r = self._real("sub", x, self._real("mul", k, _LN2_HIGH))
        r = self._real("sub", r, self._real("mul", k, _LN2_LOW))
        tail = self._polynomial([2 / math.factorial(j) for j in range(1, 14)], r)
        twice = self._real("add", 2.0, self._real("mul", r, tail))
        half = self._whole("shl", self._whole("add", self._as_bits(rounded), 1022), 52)
        value = self._real("mul", twice, self._from_bits(half))
        value = self.select(self._is(x, "ogt", 709.79), math.inf, value)
        return self.select(self._is(x, "olt", -708.0), 0.0, value)
