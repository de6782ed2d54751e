"""A `Graph`'s operations as LLVM instructions, on vectors with a sample in each lane."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
from jax import lax

from jaxfactor._compiler import circular, exponentials, special
from jaxfactor._compiler.expressions import Real, bits_of
from jaxfactor._compiler.graph import FLAG, REAL, CannotUnroll, Number

_TYPES = {"float64": "double", "bool": "i1", "int32": "i32", "int64": "i64"}
# LLVM's test for real numbers, and that for whole numbers.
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


def literal(value: Number, element: str) -> str:
    """A scalar as LLVM writes it. A double is given by its bits, so that it is exact."""
    return f"0x{bits_of(value) % 2**64:016X}" if element == "double" else str(int(value))


class Emitter:
    """Collects one function's `lines`, and the `declarations` of what it calls."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        self.real = self.vector("double")
        self.flag = self.vector("i1")
        self.whole = self.vector("i64")

    def vector(self, element: str) -> str:
        return f"<{self.width} x {element}>"

    def type_of(self, dtype: np.dtype) -> str:
        return self.vector(element_type(dtype))

    def add(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def constant(self, value: Number, element: str = "double") -> str:
        """The same value in every lane."""
        return f"splat ({element} {literal(value, element)})"

    def _arithmetic(self, op: str, *operands: str | float, flags: str = "contract") -> str:
        left, right = (a if isinstance(a, str) else self.constant(a) for a in operands)
        return self.add(f"f{op} {flags} {self.real} {left}, {right}")

    def _compare(self, left: str, test: str, right: str | float) -> str:
        right = right if isinstance(right, str) else self.constant(right)
        return self.add(f"fcmp {test} {self.real} {left}, {right}")

    def select(self, mask: str, yes: str | float, no: str | float, kind: str = "") -> str:
        yes, no = (a if isinstance(a, str) else self.constant(a) for a in (yes, no))
        kind = kind or self.real
        return self.add(f"select {self.flag} {mask}, {kind} {yes}, {kind} {no}")

    def call(self, name: str, kind: str, *operands: str) -> str:
        """Call a function whose operands and result all have the type `kind`, and declare it."""
        self.declarations[name] = f"declare {kind} @{name}({', '.join([kind] * len(operands))})"
        return self.add(f"call {kind} @{name}({', '.join(f'{kind} {a}' for a in operands)})")

    def gathered(self, scalars: Iterable[str], element: str = "double") -> str:
        """The vector that has these scalars in its lanes."""
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            vector = self.add(
                f"insertelement {self.vector(element)} {vector}, {element} {scalar}, i32 {lane}"
            )
        return vector

    def lanes(self, vector: str, element: str = "double") -> list[str]:
        """The scalar in each lane of a vector."""
        kind = self.vector(element)
        return [self.add(f"extractelement {kind} {vector}, i32 {i}") for i in range(self.width)]

    def converted(self, value: str, source: np.dtype, target: np.dtype) -> str:
        """The value in another type, by XLA's rules."""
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
                beyond = self._compare(value, test, float(limit))
                whole = self.select(beyond, self.constant(limit, element), whole, after)
            return self.select(self._compare(value, "uno", value), "zeroinitializer", whole, after)
        if target.kind == "f":
            op = "uitofp" if source.kind == "b" else "sitofp"
        elif source.kind == "b":
            op = "zext"
        else:
            op = "sext" if target.itemsize == 8 else "trunc"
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
        """Emit one node's operation. Raises `CannotUnroll` if it has no instruction.

        `source` is the type of the first operand, and `dtype` that of the result. Arithmetic that
        is `as_written` is never fused with its neighbours.
        """
        result_type = self.type_of(dtype)
        source_type = self.type_of(source)
        if op == "convert_element_type":
            return self.converted(operands[0], source, dtype)
        if op == "bitcast_convert_type":
            return self.add(f"bitcast {source_type} {operands[0]} to {result_type}")
        if op == "select_n" and source == FLAG:
            mask, no, yes = operands
            return self.select(mask, yes, no, result_type)
        if op in ("add", "sub", "mul", "div") and source == REAL:
            return self._arithmetic(op, *operands, flags="" if as_written else "contract")
        if op == "round":
            name = "roundeven" if detail == lax.RoundingMethod.TO_NEAREST_EVEN else "round"
            return self.call(f"llvm.{name}.v{self.width}f64", self.real, *operands)
        if source == REAL:
            return self._real_operation(op, *operands)
        if op in ("and", "or", "xor") or (op in ("add", "sub", "mul") and source != FLAG):
            return self.add(f"{op} {result_type} {operands[0]}, {operands[1]}")
        if op == "not":
            return self.add(
                f"xor {result_type} {operands[0]}, {self.constant(-1, element_type(dtype))}"
            )
        if op == "neg":
            return self.add(f"sub {result_type} zeroinitializer, {operands[0]}")
        if op in (*_COMPARISONS, "max", "min"):
            comparison = {"max": "gt", "min": "lt"}.get(op, op)
            _, test = _COMPARISONS[comparison]
            if source == FLAG:  # as a signed bit, true would be -1
                test = test.replace("s", "u")
            left, right = operands
            holds = self.add(f"icmp {test} {source_type} {left}, {right}")
            return holds if op in _COMPARISONS else self.select(holds, left, right, result_type)
        raise CannotUnroll(f"{op} of {source}")

    def _real_operation(self, op: str, x: str, *others: str) -> str:
        if op in _COMPARISONS:
            test, _ = _COMPARISONS[op]
            return self._compare(x, test, *others)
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
                negative = self.select(self._compare(x, "olt", 0.0), -1.0, x)
                return self.select(self._compare(x, "ogt", 0.0), 1.0, negative)
            case "is_finite":
                return self._compare(self._real_operation("abs", x), "olt", math.inf)
            case "rsqrt":
                return self._arithmetic("div", 1.0, self._real_operation("sqrt", x))
        raise CannotUnroll(op)

    def multiplied(self, mantissa: str, x: str) -> tuple[str, str]:
        """`exponentials.multiplied`, on the names of values."""
        exponent, product = exponentials.multiplied(Real(self, mantissa), Real(self, x))
        return exponent.name, product.name

    def log_of_product(self, exponent: str, mantissa: str) -> str:
        return exponentials.log_of_product(Real(self, exponent), Real(self, mantissa)).name
