"""Exponentials, logarithms, powers and the hyperbolic functions, without a branch or a table.

As in XLA on a CPU, a subnormal argument or result may count as zero.
"""

import math
import sys

from jaxfactor._compiler import coefficients
from jaxfactor._compiler.expressions import (
    Bits,
    Real,
    at_least,
    at_most,
    bits_of,
    copysign,
    exact_ordered_sum,
    exact_product,
    fused,
    mul_add,
    nearest_whole,
    polynomial,
    sqrt,
    where,
)

_TINY = sys.float_info.min
_LOWEST_LOG = -708.3964185322641  # the last double whose exponential is normal
_HIGHEST_LOG = 709.782712893384
_LN2 = math.log(2)
_LN2_HIGH, _LN2_LOW = coefficients.LN2  # the first times an exponent is exact
_THIRD_LOW = 2.0**-54 / 3  # what 1 / 3 loses to rounding
_ROUNDER = 1.5 * 2**52  # a sum with this is whole, and holds that number in its last bits
_FRACTION = 2**52 - 1
_NEGLIGIBLE = 2.0**-54  # below this, x + x^2 rounds to x
_HUGE = 2.0**54  # above this, x + 1 rounds to x


def _power_of_two(rounded: Real, shift: int = 0) -> Real:
    """2^(k + shift), where `rounded` is k + `_ROUNDER`."""
    return ((rounded.as_bits() + (1023 + shift)) << 52).as_real()


def _times_power_of_two(value: Real, rounded: Real) -> Real:
    """value 2^k, if that is a normal number."""
    return (value.as_bits() + (rounded.as_bits() << 52)).as_real()


def _reduced(x: Real) -> tuple[Real, Real]:
    """k + `_ROUNDER` and r, where x = k log 2 + r, k is whole and |r| is at most log(2) / 2."""
    rounded = mul_add(x, 1 / _LN2, _ROUNDER)
    k = rounded - _ROUNDER
    return rounded, mul_add(k, -_LN2_LOW, mul_add(k, -_LN2_HIGH, x))


def _small_exp(r: Real) -> Real:
    """exp r, for |r| <= log(2) / 2."""
    return mul_add(r * r, polynomial(coefficients.EXP, r), r) + 1.0


def exp(x: Real) -> Real:
    rounded, r = _reduced(x)
    value = _times_power_of_two(_small_exp(r), rounded)
    in_range = (x >= _LOWEST_LOG) & (x <= _HIGHEST_LOG)
    return where(in_range, value, where(x < 0.0, 0.0, x * math.inf))


def exp2(x: Real) -> Real:
    rounded = x + _ROUNDER
    fraction = x - (rounded - _ROUNDER)
    value = _times_power_of_two(_small_exp(fraction * _LN2), rounded)
    return where(x < -1022.0, 0.0, where(x < 1024.0, value, x * math.inf))


def logistic(x: Real) -> Real:
    return 1.0 / (1.0 + exp(-x))


def _quarter_of_expm1(x: Real) -> Real:
    """expm1(x) / 4, for x above -700. The quarter stays finite until sinh x has overflowed."""
    rounded, r = _reduced(at_most(x, 710.6))
    scale = _power_of_two(rounded, -2)
    return mul_add(scale, mul_add(r * r, polynomial(coefficients.EXP, r), r), scale - 0.25)


def expm1(x: Real) -> Real:
    return where(abs(x) < _NEGLIGIBLE, x, 4.0 * _quarter_of_expm1(at_least(x, -40.0)))


def sinh(x: Real) -> Real:
    """(t + t / (t + 1)) / 2, where t = expm1 |x|."""
    quarter = _quarter_of_expm1(abs(x))
    value = mul_add(quarter / (quarter + 0.25), 0.5, 2.0 * quarter)
    return where(abs(x) < _NEGLIGIBLE, x, copysign(value, x))


def cosh(x: Real) -> Real:
    """1 + t^2 / (t + 1) / 2, where t = expm1 |x|."""
    quarter = _quarter_of_expm1(abs(x))
    return mul_add(2.0 * quarter, quarter / (quarter + 0.25), 1.0)


def tanh(x: Real) -> Real:
    """With |x| = k log(2) / 2 + r, and tanh r = odd / even by Lambert's continued fraction.

    Then exp 2|x| = 2^k (even + odd) / (even - odd), so one division serves both quotients. They
    differ only in their last terms, so rounding cannot take the result above 1.
    """
    size = abs(x)
    rounded = mul_add(size, 2 / _LN2, _ROUNDER)
    r = mul_add(rounded - _ROUNDER, -_LN2 / 2, size)  # tanh flattens faster than this error grows
    square = r * r
    even = polynomial([1.0, 5 / 11, 2 / 99, 1 / 10395], square)
    odd = mul_add(r * square, polynomial([4 / 33, 1 / 495], square), r)
    growth = _power_of_two(rounded, -1) - 0.5
    both = even + odd
    value = mul_add(growth, both, odd) / mul_add(growth, both, even)
    return copysign(where(size > 20.0, 1.0, value), x)


def _as_number(field: Bits, bias: int) -> Real:
    """A small whole number less its bias, as a real number.

    It works on the bits, since not every processor can convert a vector of whole numbers.
    """
    return (field | bits_of(2.0**52)).as_real() - (2.0**52 + bias)


def _split(x: Real) -> tuple[Bits, Real]:
    """k + 1023 and m, where x = 2^k m, and m is within a factor sqrt(2) of 1."""
    root_half = bits_of(math.sqrt(0.5))
    shifted = x.as_bits() + (bits_of(1.0) - root_half)
    return shifted >> 52, ((shifted & _FRACTION) + root_half).as_real()


def _small_log1p(f: Real) -> Real:
    """2 atanh z, where z = f / (2 + f). As 2 z = f - f z, the leading term is not rounded."""
    z = f / (2.0 + f)
    square = z * z
    return mul_add(z, mul_add(square, polynomial(coefficients.LOG, square), -f), f)


def _within_domain(x: Real, value: Real) -> Real:
    """The value where log x is finite, and log x elsewhere."""
    return where(x < _TINY, where(x >= 0.0, -math.inf, math.nan), where(x < math.inf, value, x))


def log_of_normal(x: Real) -> Real:
    """log x, if x is positive, finite and not subnormal. Otherwise the result means nothing."""
    biased, m = _split(x)
    return mul_add(_as_number(biased, 1023), _LN2, _small_log1p(m - 1.0))


def log(x: Real) -> Real:
    return _within_domain(x, log_of_normal(x))


def log2(x: Real) -> Real:
    biased, m = _split(x)
    return _within_domain(x, mul_add(_small_log1p(m - 1.0), 1 / _LN2, _as_number(biased, 1023)))


def log1p(x: Real) -> Real:
    """The rounded sum 1 + x gives only the exponent k. The mantissa less 1 comes from x itself."""
    total = 1.0 + x
    biased, _ = _split(total)
    scale = (((biased ^ 2047) + 1) << 52).as_real()  # 2^(2 - k), since 2^-k can be subnormal
    f = mul_add(0.25 * x, scale, mul_add(scale, 0.25, -1.0))
    value = mul_add(_as_number(biased, 1023), _LN2, _small_log1p(f))
    return where(abs(x) < _NEGLIGIBLE, x, _within_domain(total, value))


def multiplied(mantissa: Real, x: Real) -> tuple[Real, Real]:
    """The binary exponent and the mantissa of `mantissa * x`, for a product over many dates.

    Where log x is not finite, the exponent is log x.
    """

    def mantissa_of(bits: Bits) -> Real:
        return ((bits & _FRACTION) | bits_of(1.0)).as_real()

    bits = x.as_bits()
    product = (mantissa * mantissa_of(bits)).as_bits()
    exponent = _as_number((bits >> 52) + (product >> 52), 2046)
    return _within_domain(x, exponent), mantissa_of(product)


def log_of_product(exponent: Real, mantissa: Real) -> Real:
    """log(2^exponent mantissa), from the parts that `multiplied` gives."""
    return mul_add(exponent, _LN2, log_of_normal(mantissa))


def asinh(x: Real) -> Real:
    size = abs(x)
    excess = mul_add(size, size / (1.0 + sqrt(mul_add(size, size, 1.0))), size)
    huge = size > _HUGE
    return copysign(log1p(where(huge, size, excess)) + where(huge, _LN2, 0.0), x)


def acosh(x: Real) -> Real:
    t = x - 1.0
    huge = x > _HUGE
    excess = t + sqrt(mul_add(t, t, 2.0 * t))
    value = log1p(where(huge, x, excess)) + where(huge, _LN2, 0.0)
    return where(x < 1.0, math.nan, value)


def atanh(x: Real) -> Real:
    size = abs(x)
    return copysign(0.5 * log1p(2.0 * size / (1.0 - size)), x)


def _long_log(x: Real) -> tuple[Real, Real]:
    """The logarithm of a normal number to 64 bits, as a sum. A power magnifies its error 700 times.

    Of 2 atanh z = 2 z + 2 z^3 / 3 + ..., the first two terms are kept in two parts each.
    """
    biased, m = _split(x)
    k = _as_number(biased, 1023)
    f = m - 1.0
    inverse = 1.0 / (m + 1.0)
    z = f * inverse
    z_low = fused(-z, f, mul_add(z, -2.0, f)) * inverse
    square, square_low = exact_product(z, z)
    cube, cube_low = exact_product(square, z)
    second, second_low = exact_product(cube, 2 / 3)
    low = mul_add(mul_add(square_low, z, cube_low), 2 / 3, second_low)
    low = mul_add(cube, 2 * _THIRD_LOW, mul_add(k, _LN2_LOW, low))
    low = mul_add(z_low, polynomial([2.0, 2.0, 2.0], square), low)
    high, first_loss = exact_ordered_sum(k * _LN2_HIGH, 2.0 * z)
    high, second_loss = exact_ordered_sum(high, second)
    low = low + (first_loss + second_loss)
    rest = polynomial(coefficients.LONG_LOG, square, leading=1)
    return exact_ordered_sum(high, mul_add(cube * square, rest, low))


def _long_exp(high: Real, low: Real) -> Real:
    """exp(high + low). Only the last sum rounds by much, so a result that is a double is exact."""
    rounded = mul_add(high, 1 / _LN2, _ROUNDER)
    k = rounded - _ROUNDER
    r, r_low = exact_ordered_sum(mul_add(k, -_LN2_HIGH, high), mul_add(k, -_LN2_LOW, low))
    head, loss = exact_ordered_sum(1.0, r)
    rest = polynomial(coefficients.EXP, r, leading=1)
    value = head + mul_add(r * r, rest, mul_add(r_low, head, loss))
    # In two factors, so that the product overflows and underflows by itself.
    half = mul_add(k, 0.5, _ROUNDER)
    value = _times_power_of_two(value, half) * _power_of_two(rounded - (half - _ROUNDER))
    return where(abs(high) < 800.0, value, where(high < 0.0, 0.0, high * math.inf))


def power(x: Real, y: Real) -> Real:
    """x^y, with the special cases of C's `pow`."""
    size = abs(x)
    log_high, log_low = _long_log(size)
    high, low = exact_product(_within_domain(size, log_high), y)
    is_one = size.equals(1.0) & y.equals(y)  # the second test is false for NaN
    value = where(is_one, 1.0, _long_exp(high, mul_add(log_low, y, low)))
    fractional = nearest_whole(y).differs_from(y)
    odd = abs(mul_add(nearest_whole(0.5 * y), -2.0, y)).equals(1.0)
    value = where(odd, copysign(value, x), value)
    value = where(fractional & (x < 0.0) & (x > -math.inf), math.nan, value)
    value = where(y.equals(2.0), x * x, value)
    return where(y.equals(0.0) | x.equals(1.0), 1.0, where(y.equals(1.0), x, value))


def cbrt(x: Real) -> Real:
    size = abs(x)
    log_high, log_low = _long_log(size)
    high, low = exact_product(_within_domain(size, log_high), 1 / 3)
    low = mul_add(log_high, _THIRD_LOW, mul_add(log_low, 1 / 3, low))
    return copysign(_long_exp(high, low), x)
