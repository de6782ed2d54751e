"""A `Graph`'s operations as LLVM instructions, on vectors with a sample in each lane."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
from jax import lax

from jaxfactor._compiler import circular, exponentials, special
from jaxfactor._compiler.expressions import Real, bits_of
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
_ELEMENTARY: dict[str, Callable[..., Real]] = {
    "exp": exponentials.exp, "exp2": exponentials.exp2, "expm1": exponentials.expm1,
    "log": exponentials.log, "log2": exponentials.log2, "log1p": exponentials.log1p,
    "pow": exponentials.power, "cbrt": exponentials.cbrt, "logistic": exponentials.logistic,
    "sinh": exponentials.sinh, "cosh": exponentials.cosh, "tanh": exponentials.tanh,
    "asinh": exponentials.asinh, "acosh": exponentials.acosh, "atanh": exponentials.atanh,
    "sin": circular.sin, "cos": circular.cos, "tan": circular.tan,
    "asin": circular.asin, "acos": circular.acos, "atan": circular.atan, "atan2": circular.atan2,
    "erf": special.erf, "erfc": special.erfc, "erf_inv": special.erf_inv,
    "lgamma": special.lgamma, "digamma": special.digamma, "trigamma": special.trigamma,
}  # fmt: skip
# The operations that the C library serves, a lane at a time, and its names for them. An exact
# remainder needs a loop. LLVM's `frem` makes this call on a CPU, but on a GPU it is not exact.
FROM_LIBRARY = {"rem": "fmod"}
# XLA has its own approximations of these primitives, which differ from ours in the last bits.
APPROXIMATED = frozenset({*_ELEMENTARY, "polygamma", "rsqrt"}) - {"trigamma"}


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
        text = f"0x{bits_of(value) % 2**64:016X}" if element == "double" else str(int(value))
        return f"splat ({element} {text})"

    def _real(self, op: str, *operands: str | float, flags: str = "contract") -> str:
        left, right = (a if isinstance(a, str) else self.constant(a) for a in operands)
        return self.add(f"f{op} {flags} {self.real} {left}, {right}")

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
        before = self.type_of(source)
        after = self.type_of(target)
        if target.kind == "b":
            test = "fcmp une" if source.kind == "f" else "icmp ne"
            return self.add(f"{test} {before} {value}, zeroinitializer")
        if source.kind == "f":  # XLA saturates, and takes NaN for zero
            element = element_type(target)
            limits = np.iinfo(target)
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
        kind = self.type_of(dtype)
        given = self.type_of(source)
        if op == "convert_element_type":
            return self.converted(operands[0], source, dtype)
        if op == "bitcast_convert_type":
            return self.add(f"bitcast {given} {operands[0]} to {kind}")
        if op == "select_n" and source == FLAG:
            return self.select(operands[0], operands[2], operands[1], kind)
        if op in ("add", "sub", "mul", "div") and source == REAL:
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
        if op in _ELEMENTARY:
            return _ELEMENTARY[op](*(Real(self, name) for name in (x, *others))).name
        if op in FROM_LIBRARY:
            lanes = zip(*map(self.lanes, (x, *others)), strict=True)
            return self.gathered([self.call(FROM_LIBRARY[op], "double", *lane) for lane in lanes])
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
        raise CannotUnroll(op)

    def multiplied(self, mantissa: str, x: str) -> tuple[str, str]:
        """A product's binary exponent and mantissa. Where log x is not finite, so is the first."""
        exponent, product = exponentials.multiplied(Real(self, mantissa), Real(self, x))
        return exponent.name, product.name

    def log_of_product(self, exponent: str, mantissa: str) -> str:
        return exponentials.log_of_product(Real(self, exponent), Real(self, mantissa)).name
