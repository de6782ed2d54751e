"""The circular functions and their inverses, for every argument, without a branch or a table."""

import math

from jaxfactor._compiler import coefficients
from jaxfactor._compiler.expressions import (
    Flag,
    Operand,
    Real,
    copysign,
    exact_product,
    exact_sum,
    fused,
    mul_add,
    nearest_whole,
    polynomial,
    sqrt,
    where,
)

_QUARTER_PI_LOW = coefficients.PI_LOW / 4
_TAN_EIGHTH_PI = math.sqrt(2) - 1
_NEGLIGIBLE = 2.0**-27  # below this, sin x and tan x round to x
_WINDOW = 5  # digits of 2 / pi; a double comes within 2^-62 of a multiple of pi / 2


def _modulo_four(x: Real) -> Real:
    """x less the nearest multiple of four. It is exact, and lies between -2 and 2."""
    return mul_add(nearest_whole(0.25 * x), -4.0, x)


def _digits_that_matter(x: Real) -> tuple[Real, list[Operand]]:
    """x, scaled down past the digits of 2 / pi that add only whole turns, and the next digits.

    The digits are in base 2^52. They are found by halving, which needs no lookup in each lane.
    """
    digits: list[Operand] = list(coefficients.TWO_OVER_PI)
    for step in (16, 8, 4, 2, 1):
        skip = abs(x) >= 2.0 ** (54 + 52 * step)
        x = where(skip, x * 2.0 ** (-52 * step), x)
        digits = [
            where(skip, digits[i + step], digit) if i + step < len(digits) else digit
            for i, digit in enumerate(digits[: step - 1 + _WINDOW])
        ]
    return x, digits


def _reduced(x: Real) -> tuple[Real, Real]:
    """n and r, where x = n pi / 2 + r but for whole turns, |n| <= 2 and |r| <= pi / 4.

    This is the reduction of Payne and Hanek, in exact products and sums of doubles.
    """
    x, digits = _digits_that_matter(x)
    products = (exact_product(x * 2.0 ** (-52 * i), digit) for i, digit in enumerate(digits))
    parts = [part for product in products for part in product]
    # As x is now below 2^106, three parts can exceed 4, and all after the fifth are below 2^-49.
    total = _modulo_four(parts[0])
    large = [_modulo_four(parts[1]), _modulo_four(parts[2]), *parts[3:5]]
    small = parts[5:7]
    for term in large:
        total, loss = exact_sum(total, term)
        small.append(loss)
    n = nearest_whole(total)
    total = total - n
    low = parts[7] + parts[8]
    for term in small:
        total, loss = exact_sum(total, term)
        low = low + loss
    low = mul_add(total, 2 * _QUARTER_PI_LOW, low * (math.pi / 2))
    return _modulo_four(n), mul_add(total, math.pi / 2, low)


def _sine_and_cosine(x: Real) -> tuple[Real, Real]:
    n, r = _reduced(x)
    square = r * r
    sine = mul_add(r * square, polynomial(coefficients.SIN, square), r)
    cosine = mul_add(square, polynomial(coefficients.COS, square, leading=1), 1.0)
    odd = abs(n).equals(1.0)
    sign = 1.0 - abs(n)  # where n is even
    return where(odd, n * cosine, sign * sine), where(odd, -n * sine, sign * cosine)


def sin(x: Real) -> Real:
    negligible = abs(x) < _NEGLIGIBLE
    sine, _ = _sine_and_cosine(x)
    return where(negligible, x, sine)


def cos(x: Real) -> Real:
    _, cosine = _sine_and_cosine(x)
    return cosine


def tan(x: Real) -> Real:
    sine, cosine = _sine_and_cosine(x)
    return where(abs(x) < _NEGLIGIBLE, x, sine / cosine)


def sin_pi_over_pi(x: Real) -> Real:
    """sin(pi x) / pi, for |x| <= 1 / 2."""
    square = x * x
    return mul_add(x * square, polynomial(coefficients.SIN_PI, square, leading=1), x)


def _angle(rise: Real, run: Real, points_left: Flag | None = None) -> Real:
    """The angle of the point (run, rise), with neither negative. `points_left` negates the run.

    It is the nearest multiple of pi / 4, plus the arctangent of what is left.
    """
    steep = rise * _TAN_EIGHTH_PI > run
    diagonal = (rise > run * _TAN_EIGHTH_PI) & (rise * _TAN_EIGHTH_PI <= run)
    scale = where(run > 1.0, 0.25, 2.0**60)  # lest the sum overflow, or the difference underflow
    numerator = where(diagonal, scale * rise - scale * run, where(steep, -run, rise))
    denominator = where(diagonal, scale * rise + scale * run, where(steep, rise, run))
    infinite = rise.equals(math.inf) & run.equals(math.inf)
    indeterminate = infinite | (denominator.equals(0.0) & numerator.equals(0.0))
    t = where(indeterminate, 0.0, numerator / denominator)
    eighths = where(diagonal | infinite, 1.0, where(steep, 2.0, 0.0))
    if points_left is not None:
        eighths = where(points_left, 4.0 - eighths, eighths)
        t = where(points_left, -t, t)
    square = t * t
    rest = mul_add(t * square, polynomial(coefficients.ATAN, square), eighths * _QUARTER_PI_LOW)
    return mul_add(eighths, math.pi / 4, t + rest)


def atan2(y: Real, x: Real) -> Real:
    return copysign(_angle(abs(y), abs(x), copysign(1.0, x) < 0.0), y)


def atan(x: Real) -> Real:
    return copysign(_angle(abs(x), Real(x.code, x.code.constant(1.0))), x)


def asin(x: Real) -> Real:
    return copysign(_angle(abs(x), sqrt(fused(-x, x, 1.0))), x)


def acos(x: Real) -> Real:
    return _angle(sqrt(fused(-x, x, 1.0)), abs(x), x < 0.0)
