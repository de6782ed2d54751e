"""Arithmetic on LLVM values with Python's operators, so that a formula reads as one.

Each operator is one instruction, rounded once. Nothing is fused unless it is written with `mul_add`
or `fused`, so a formula gives the same bits at any width, on any processor that has that operation.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

Operand: TypeAlias = "Real | float"


class Code(Protocol):
    """What an expression needs of an `Emitter`."""

    width: int
    real: str
    flag: str
    whole: str

    def add(self, instruction: str) -> str: ...
    def constant(self, value: float, element: str = ...) -> str: ...
    def select(self, mask: str, yes: str | float, no: str | float) -> str: ...
    def call(self, name: str, kind: str, *operands: str) -> str: ...


def bits_of(value: float) -> int:
    return int(struct.unpack("<q", struct.pack("<d", value))[0])


def _name(code: Code, value: Operand) -> str:
    return value.name if isinstance(value, Real) else code.constant(value)


@dataclass(frozen=True)
class Flag:
    """A truth value in each lane."""

    code: Code
    name: str

    def __and__(self, other: "Flag") -> "Flag":
        return Flag(self.code, self.code.add(f"and {self.code.flag} {self.name}, {other.name}"))

    def __or__(self, other: "Flag") -> "Flag":
        return Flag(self.code, self.code.add(f"or {self.code.flag} {self.name}, {other.name}"))


@dataclass(frozen=True)
class Bits:
    """64 bits in each lane. Sums wrap around, and shifts bring in zeros."""

    code: Code
    name: str

    def _with(self, op: str, other: "Bits | int") -> "Bits":
        right = other.name if isinstance(other, Bits) else self.code.constant(other, "i64")
        return Bits(self.code, self.code.add(f"{op} {self.code.whole} {self.name}, {right}"))

    def __add__(self, other: "Bits | int") -> "Bits":
        return self._with("add", other)

    def __and__(self, other: "Bits | int") -> "Bits":
        return self._with("and", other)

    def __or__(self, other: "Bits | int") -> "Bits":
        return self._with("or", other)

    def __xor__(self, other: "Bits | int") -> "Bits":
        return self._with("xor", other)

    def __lshift__(self, count: int) -> "Bits":
        return self._with("shl", count)

    def __rshift__(self, count: int) -> "Bits":
        return self._with("lshr", count)

    def as_real(self) -> "Real":
        code = self.code
        return Real(code, code.add(f"bitcast {code.whole} {self.name} to {code.real}"))


@dataclass(frozen=True)
class Real:
    """A double in each lane. A comparison with NaN is false, except in `differs_from`."""

    code: Code
    name: str

    def _binary(self, op: str, left: Operand, right: Operand) -> str:
        code = self.code
        return code.add(f"{op} {code.real} {_name(code, left)}, {_name(code, right)}")

    def __add__(self, other: Operand) -> "Real":
        return Real(self.code, self._binary("fadd", self, other))

    def __sub__(self, other: Operand) -> "Real":
        return Real(self.code, self._binary("fsub", self, other))

    def __mul__(self, other: Operand) -> "Real":
        return Real(self.code, self._binary("fmul", self, other))

    def __truediv__(self, other: Operand) -> "Real":
        return Real(self.code, self._binary("fdiv", self, other))

    def __radd__(self, other: float) -> "Real":
        return self + other

    def __rsub__(self, other: float) -> "Real":
        return Real(self.code, self._binary("fsub", other, self))

    def __rmul__(self, other: float) -> "Real":
        return self * other

    def __rtruediv__(self, other: float) -> "Real":
        return Real(self.code, self._binary("fdiv", other, self))

    def __neg__(self) -> "Real":
        return Real(self.code, self.code.add(f"fneg {self.code.real} {self.name}"))

    def __abs__(self) -> "Real":
        return _intrinsic("fabs", self)

    def __lt__(self, other: Operand) -> Flag:
        return Flag(self.code, self._binary("fcmp olt", self, other))

    def __le__(self, other: Operand) -> Flag:
        return Flag(self.code, self._binary("fcmp ole", self, other))

    def __gt__(self, other: Operand) -> Flag:
        return Flag(self.code, self._binary("fcmp ogt", self, other))

    def __ge__(self, other: Operand) -> Flag:
        return Flag(self.code, self._binary("fcmp oge", self, other))

    def equals(self, other: Operand) -> Flag:
        return Flag(self.code, self._binary("fcmp oeq", self, other))

    def differs_from(self, other: Operand) -> Flag:
        return Flag(self.code, self._binary("fcmp une", self, other))

    def as_bits(self) -> Bits:
        code = self.code
        return Bits(code, code.add(f"bitcast {code.real} {self.name} to {code.whole}"))


def _intrinsic(name: str, *operands: Operand) -> Real:
    code = next(operand.code for operand in operands if isinstance(operand, Real))
    names = (_name(code, operand) for operand in operands)
    return Real(code, code.call(f"llvm.{name}.v{code.width}f64", code.real, *names))


def where(mask: Flag, yes: Operand, no: Operand) -> Real:
    code = mask.code
    return Real(code, code.select(mask.name, _name(code, yes), _name(code, no)))


def at_most(x: Real, limit: float) -> Real:
    """The smaller of the two. NaN stays NaN."""
    return where(x > limit, limit, x)


def at_least(x: Real, limit: float) -> Real:
    """The larger of the two. NaN stays NaN."""
    return where(x < limit, limit, x)


def sqrt(x: Real) -> Real:
    return _intrinsic("sqrt", x)


def nearest_whole(x: Real) -> Real:
    return _intrinsic("roundeven", x)


def copysign(size: Operand, sign: Real) -> Real:
    return _intrinsic("copysign", size, sign)


def mul_add(a: Operand, b: Operand, c: Operand) -> Real:
    """a b + c, rounded once where the processor can do so."""
    return _intrinsic("fmuladd", a, b, c)


def fused(a: Operand, b: Operand, c: Operand) -> Real:
    """a b + c, always rounded once."""
    return _intrinsic("fma", a, b, c)


def exact_product(a: Real, b: Operand) -> tuple[Real, Real]:
    """The rounded product, and what the rounding lost."""
    product = a * b
    return product, fused(a, b, -product)


def exact_sum(a: Real, b: Real) -> tuple[Real, Real]:
    """The rounded sum, and what the rounding lost."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def exact_ordered_sum(larger: Operand, smaller: Real) -> tuple[Real, Real]:
    """As `exact_sum`, in half the operations. `larger` may also be zero."""
    total = larger + smaller
    return total, smaller - (total - larger)


def polynomial(coefficients: Sequence[float], x: Real, leading: int = 0) -> Real:
    """The polynomial at x, with its coefficients listed from the constant up.

    It uses Estrin's scheme, whose chain of dependent operations is short. The `leading` terms are
    added last, one by one, which is slower and rounds better.
    """
    terms: list[Operand] = list(coefficients[leading:])
    power = x
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        joined = [mul_add(high, power, low) for low, high in pairs]
        terms = [*joined, *terms[2 * len(joined) :]]
        if len(terms) > 1:
            power = power * power
    value = terms[0]
    for coefficient in reversed(coefficients[:leading]):
        value = mul_add(value, x, coefficient)
    assert isinstance(value, Real)
    return value
