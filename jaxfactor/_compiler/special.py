"""The error and gamma functions and their relatives, without a branch or a table."""

import math

from jaxfactor._compiler import coefficients
from jaxfactor._compiler.circular import sin_pi_over_pi
from jaxfactor._compiler.exponentials import exp, log_of_normal
from jaxfactor._compiler.expressions import (
    Flag,
    Real,
    at_most,
    copysign,
    exact_product,
    fused,
    mul_add,
    nearest_whole,
    polynomial,
    sqrt,
    where,
)

_ASYMPTOTIC = 8.0  # from here on, the gamma functions are series in 1 / z


def _small_erf(x: Real) -> Real:
    """erf x, for |x| <= 1."""
    return mul_add(x, polynomial(coefficients.ERF, x * x, leading=2), x)


def _erfc_tail(size: Real) -> Real:
    """erfc, from 1 / 2 on. The square is exact, since the exponential magnifies its error."""
    size = at_most(size, 27.0)  # where the result has underflowed
    square, square_low = exact_product(size, size)
    scaled = polynomial(coefficients.ERFC, (size - 3.0) / (size + 3.0), leading=2)
    return exp(-square) * (mul_add(-square_low, scaled, scaled) / (size + 0.5))


def erf(x: Real) -> Real:
    return where(abs(x) < 1.0, _small_erf(x), copysign(1.0 - _erfc_tail(abs(x)), x))


def erfc(x: Real) -> Real:
    tail = _erfc_tail(abs(x))
    return where(abs(x) < 0.5, 1.0 - _small_erf(x), where(x < 0.0, 2.0 - tail, tail))


def erf_inv(x: Real) -> Real:
    """x times a function of w = -log(1 - x^2), which is nearly a line in w and then in its root."""
    w = -log_of_normal(fused(-x, x, 1.0))
    middle = polynomial(coefficients.ERF_INV, w - 3.0, leading=2)
    tail = polynomial(coefficients.ERF_INV_TAIL, sqrt(w) - 4.25, leading=2)
    edge = where(abs(x).equals(1.0), math.inf, math.nan)
    return x * where(abs(x) < 1.0, where(w < 6.0, middle, tail), edge)


def _reflected(x: Real) -> tuple[Flag, Real, Real]:
    """Whether x is below 1 / 2; z, which is then 1 - x and otherwise x; and log z.

    As functions of log z the gamma functions have no pole nearby, so one polynomial in it reaches
    from 1 / 2 to where the asymptotic series take over.
    """
    below = x < 0.5
    z = where(below, 1.0 - x, x)
    return below, z, log_of_normal(z)


def lgamma(x: Real) -> Real:
    """log |gamma x|. Its roots 1 and 2 are factored out, which keeps it accurate near them.

    Near a root below zero, only the absolute error is small.
    """
    below, z, log_z = _reflected(x)
    roots = mul_add(z - 1.0, z - 2.0, 0.0)  # the sum makes a zero positive
    near = roots * polynomial(coefficients.LGAMMA, log_z - 0.6875, leading=2)
    inverse = 1.0 / z
    series = polynomial(coefficients.LGAMMA_FAR, inverse * inverse)
    far = mul_add(z - 0.5, log_z - 1.0, mul_add(inverse, series, coefficients.STIRLING))
    value = where(z < _ASYMPTOTIC, near, far)
    sine = sin_pi_over_pi(abs(x - nearest_whole(x)))
    mirrored = where(sine > 0.0, -log_of_normal(sine) - value, math.inf)
    return where(below, mirrored, value)


def digamma(x: Real) -> Real:
    """Its root above zero is factored out. Near the others, only the absolute error is small."""
    below, z, log_z = _reflected(x)
    inverse = 1.0 / z
    root_high, root_low = coefficients.DIGAMMA_ROOT
    slope = polynomial(coefficients.DIGAMMA, log_z - 0.6875, leading=2)
    near = ((z - root_high) - root_low) * inverse * slope
    series = mul_add(inverse, polynomial(coefficients.DIGAMMA_FAR, inverse * inverse), -0.5)
    value = where(z < _ASYMPTOTIC, near, where(z < math.inf, mul_add(inverse, series, log_z), z))
    part = where(x > -0.5, x, x - nearest_whole(x))  # a zero keeps its sign
    sine = copysign(sin_pi_over_pi(abs(part)), part)
    mirrored = mul_add(sin_pi_over_pi(0.5 - abs(part)) / sine, -math.pi, value)
    return where(below, where(part.equals(0.0) & (x < 0.0), math.nan, mirrored), value)


def trigamma(x: Real) -> Real:
    below, z, log_z = _reflected(x)
    inverse = 1.0 / z
    near = polynomial(coefficients.TRIGAMMA, log_z - 0.6875, leading=2)
    far = mul_add(inverse, polynomial(coefficients.TRIGAMMA_FAR, inverse * inverse), 0.5)
    value = mul_add(inverse, where(z < _ASYMPTOTIC, near, far), 1.0) / z
    sine = sin_pi_over_pi(abs(x - nearest_whole(x)))
    return where(below, where(sine > 0.0, 1.0 / (sine * sine) - value, math.inf), value)
