"""A `Graph`'s operations as LLVM instructions, on vectors with a sample in each lane."""

import math
import struct
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from jax import lax

from jaxfactor._compiler.graph import FLAG, REAL, CannotUnroll, Number

_TYPES = {"float64": "double", "bool": "i1", "int32": "i32", "int64": "i64"}
_COMPARISONS = {
    "lt": ("olt", "slt"), "le": ("ole", "sle"), "gt": ("ogt", "sgt"), "ge": ("oge", "sge"),
    "eq": ("oeq", "eq"), "ne": ("une", "ne"),
}  # fmt: skip
_INTRINSICS = {
    "abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "max": "maximum",
    "min": "minimum", "fma": "fma", "fmuladd": "fmuladd",
}  # fmt: skip
# The C library serves these, a lane at a time.
FROM_LIBRARY = (
    "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "cos", "cosh", "erf",
    "erfc", "exp2", "expm1", "lgamma", "log1p", "log2", "pow", "sin", "sinh", "tan", "tanh",
)  # fmt: skip
# XLA has its own approximations of these, which differ from ours in the last bits.
APPROXIMATED = frozenset({"digamma", "exp", "log", "logistic", "rsqrt", *FROM_LIBRARY}) - {
    "atan2", "cbrt", "cos", "erf", "pow", "sin", "tan",
}  # fmt: skip
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_DIGAMMA_SERIES = [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12]
_TINY, _ROUNDER = float(np.finfo(float).tiny), 1.5 * 2**52


def _bits(value: float) -> int:
    return int(struct.unpack("<q", struct.pack("<d", value))[0])


def element_type(dtype: np.dtype) -> str:
    if dtype.name not in _TYPES:
        raise CannotUnroll(f"a value of type {dtype}")
    return _TYPES[dtype.name]


class Emitter:
    """Collects one function's `lines`, and the `declarations` of what it calls."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        self.real, self.flag, self.whole = map(self.vector, ("double", "i1", "i64"))

    def vector(self, element: str) -> str:
        return f"<{self.width} x {element}>"

    def type_of(self, dtype: np.dtype) -> str:
        return self.vector(element_type(dtype))

    def add(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def constant(self, value: Number, element: str = "double") -> str:
        text = f"0x{_bits(value) % 2**64:016X}" if element == "double" else str(int(value))
        return f"splat ({element} {text})"

    def _real(self, op: str, *operands: str | float, flags: str = "contract") -> str:
        left, right = (a if isinstance(a, str) else self.constant(a) for a in operands)
        return self.add(f"f{op} {flags} {self.real} {left}, {right}")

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

    def lanes(self, vector: str, element: str = "double") -> list[str]:
        kind = self.vector(element)
        return [self.add(f"extractelement {kind} {vector}, i32 {i}") for i in range(self.width)]

    def converted(self, value: str, source: np.dtype, target: np.dtype) -> str:
        if source == target:
            return value
        before, after = self.type_of(source), self.type_of(target)
        if target.kind == "b":
            test = "fcmp une" if source.kind == "f" else "icmp ne"
            return self.add(f"{test} {before} {value}, zeroinitializer")
        if source.kind == "f":  # XLA saturates, and takes NaN for zero
            element, limits = element_type(target), np.iinfo(target)
            whole = self.add(f"fptosi {before} {value} to {after}")
            for test, limit in (("ole", limits.min), ("oge", limits.max)):
                beyond = self._is(value, test, float(limit))
                whole = self.select(beyond, self.constant(limit, element), whole, after)
            return self.select(self._is(value, "uno", value), "zeroinitializer", whole, after)
        if target.kind == "f":
            op = "uitofp" if source.kind == "b" else "sitofp"
        else:
            op = "zext" if source.kind == "b" else "sext" if target.itemsize == 8 else "trunc"
        return self.add(f"{op} {before} {value} to {after}")

    def operation(
        self,
        op: str,
        operands: Sequence[str],
        source: np.dtype,
        dtype: np.dtype,
        detail: Hashable,
        as_written: bool,
    ) -> str:
        """`source` is the type of the first operand, and `dtype` that of the result."""
        kind, given = self.type_of(dtype), self.type_of(source)
        if op == "convert_element_type":
            return self.converted(operands[0], source, dtype)
        if op == "bitcast_convert_type":
            return self.add(f"bitcast {given} {operands[0]} to {kind}")
        if op == "select_n" and source == FLAG:
            return self.select(operands[0], operands[2], operands[1], kind)
        if op in ("add", "sub", "mul", "div", "rem") and source == REAL:
            return self._real(op, *operands, flags="" if as_written else "contract")
        if op == "round":
            name = "roundeven" if detail == lax.RoundingMethod.TO_NEAREST_EVEN else "round"
            return self.call(f"llvm.{name}.v{self.width}f64", self.real, *operands)
        if source == REAL:
            return self._of_reals(op, *operands)
        if op in ("and", "or", "xor") or (op in ("add", "sub", "mul") and source != FLAG):
            return self.add(f"{op} {kind} {operands[0]}, {operands[1]}")
        if op == "not":
            return self.add(f"xor {kind} {operands[0]}, {self.constant(-1, element_type(dtype))}")
        if op == "neg":
            return self.add(f"sub {kind} zeroinitializer, {operands[0]}")
        if op in (*_COMPARISONS, "max", "min"):
            test = _COMPARISONS[{"max": "gt", "min": "lt"}.get(op, op)][1]
            test = test.replace("s", "u") if source == FLAG else test
            holds = self.add(f"icmp {test} {given} {operands[0]}, {operands[1]}")
            return (
                holds if op in _COMPARISONS else self.select(holds, operands[0], operands[1], kind)
            )
        raise CannotUnroll(f"{op} of {source}")

    def _of_reals(self, op: str, x: str, *others: str) -> str:
        if op in _COMPARISONS:
            return self._is(x, _COMPARISONS[op][0], *others)
        if op in _INTRINSICS:
            return self.call(f"llvm.{_INTRINSICS[op]}.v{self.width}f64", self.real, x, *others)
        if op in FROM_LIBRARY:
            lanes = zip(*map(self.lanes, (x, *others)), strict=True)
            return self.gathered([self.call(op, "double", *own) for own in lanes])
        match op:
            case "neg":
                return self.add(f"fneg {self.real} {x}")
            case "sign":
                negative = self.select(self._is(x, "olt", 0.0), -1.0, x)
                return self.select(self._is(x, "ogt", 0.0), 1.0, negative)
            case "is_finite":
                return self._is(self._of_reals("abs", x), "olt", math.inf)
            case "rsqrt":
                return self._real("div", 1.0, self._of_reals("sqrt", x))
            case "logistic":
                falling = self._exp(self._real("sub", 0.0, x))
                return self._real("div", 1.0, self._real("add", 1.0, falling))
            case "digamma":
                return self._digamma(x)
            case "exp":
                return self._exp(x)
            case "log":
                return self._log(x)
        raise CannotUnroll(op)

    def _polynomial(self, coefficients: list[float], x: str) -> str:
        """By Estrin's scheme, whose chain of dependent operations is short."""
        terms: list[str | float] = list(coefficients)
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            joined = [self._real("add", low, self._real("mul", high, x)) for low, high in pairs]
            terms = [*joined, *terms[2 * len(joined) :]]
            x = self._real("mul", x, x) if len(terms) > 1 else x
        return str(terms[0])

    def _digamma(self, x: str) -> str:
        """Ten steps of the recurrence and the asymptotic series, reflected below zero."""
        reflected = self._is(x, "olt", 0.0)
        z = self.select(reflected, self._real("sub", 1.0, x), x)
        far = self._real("add", z, 10.0)
        inverse = self._real("div", 1.0, far)
        square = self._real("mul", inverse, inverse)
        total = self._real("mul", square, self._polynomial(_DIGAMMA_SERIES, square))
        total = self._real("add", total, self._real("mul", inverse, 0.5))
        for step in range(9, -1, -1):
            total = self._real("add", total, self._real("div", 1.0, self._real("add", z, step)))
        value, part = (
            self._real("sub", self._log(far), total),
            self._real("sub", x, self._of_reals("floor", x)),
        )
        turn = self._real("div", math.pi, self._of_reals("tan", self._real("mul", part, math.pi)))
        below = self.select(self._is(part, "oeq", 0.0), math.nan, self._real("sub", value, turn))
        return self.select(reflected, below, value)

    def _as_bits(self, x: str) -> str:
        return self.add(f"bitcast {self.real} {x} to {self.whole}")

    def _from_bits(self, bits: str) -> str:
        return self.add(f"bitcast {self.whole} {bits} to {self.real}")

    def _exponent(self, bits: str) -> str:
        biased = self._whole("or", self._whole("lshr", bits, 52), _bits(2.0**52))
        return self._real("sub", self._from_bits(biased), 2.0**52 + 1023)

    def multiplied(self, mantissa: str, x: str) -> tuple[str, str]:
        """A product's binary exponent and mantissa. Where log x is not finite, so is the first."""
        bits = self._as_bits(x)
        product = self._as_bits(self._real("mul", mantissa, self._mantissa(bits)))
        biased = self._whole("add", self._whole("lshr", bits, 52), self._whole("lshr", product, 52))
        raised = self._from_bits(self._whole("or", biased, _bits(2.0**52)))
        exponent = self._real("sub", raised, 2.0**52 + 2046)
        return self._within_domain(x, exponent), self._mantissa(product)

    def _mantissa(self, bits: str) -> str:
        return self._from_bits(self._whole("or", self._whole("and", bits, 2**52 - 1), _bits(1.0)))

    def _within_domain(self, x: str, value: str) -> str:
        """The value where log x is finite, and log x elsewhere."""
        low = self.select(self._is(x, "oge", 0.0), -math.inf, math.nan)
        high = self.select(self._is(x, "olt", math.inf), value, x)
        return self.select(self._is(x, "olt", _TINY), low, high)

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
        return self._within_domain(x, value)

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
