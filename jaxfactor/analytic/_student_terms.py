"""The functions c(eta) and g(s, eta) of Fiorentini, Sentana and Calzolari (2003, section 2).

The terms in gamma functions are evaluated as printed, with enough decimal digits to outlast their
cancellation as eta nears zero.
"""

import decimal
import functools
import math
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

_STIRLING_FROM = 40
_STIRLING_TERMS = 20
_SERIES_BELOW = 0.4
_SERIES_TERMS = 60


class Constant(NamedTuple):
    """c(eta), its derivatives (2) and (4), and the eta-eta information of Proposition 1."""

    value: float
    slope: float
    curvature: float
    information: float


class Kernel(NamedTuple):
    """g(s, eta) at each date, and its derivatives (3) and (5) in eta."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


class InformationWeights(NamedTuple):
    """The coefficients of Proposition 1, with P the inverse covariance."""

    mean: float  # of dmu' P dmu
    cov: float  # of tr(P dSigma P dSigma) / 2
    traces: float  # of tr(P dSigma) tr(P dSigma)
    cross: float  # of tr(P dSigma), in the column of eta


def checked(eta: float | None) -> float:
    """eta as a float in its domain. None stands for the normal, which is the t at eta = 0."""
    value = 0.0 if eta is None else float(np.asarray(eta).item())
    if not 0 <= value < 0.5:
        raise ValueError(f"eta must be in [0, 1/2), got {value}")
    return value


@functools.cache
def _bernoulli(n: int) -> Fraction:
    if n == 0:
        return Fraction(1)
    return -sum((math.comb(n + 1, j) * _bernoulli(j) for j in range(n)), Fraction()) / (n + 1)


def _gamma_functions(x: Decimal) -> tuple[Decimal, Decimal, Decimal]:
    """ln Gamma(x) - ln(2 pi) / 2, the digamma and the trigamma function, by Stirling's series."""
    log_gamma = digamma = trigamma = Decimal(0)
    while x < _STIRLING_FROM:
        log_gamma -= x.ln()
        digamma -= 1 / x
        trigamma += 1 / x**2
        x += 1
    log_gamma += (x - Decimal("0.5")) * x.ln() - x
    digamma += x.ln() - 1 / (2 * x)
    trigamma += 1 / x + 1 / (2 * x**2)
    for j in range(2, 2 * _STIRLING_TERMS + 1, 2):
        term = Decimal(_bernoulli(j).numerator) / _bernoulli(j).denominator / x**j
        log_gamma += term * x / (j * (j - 1))
        digamma -= term / j
        trigamma += term / x
    return log_gamma, digamma, trigamma


@functools.lru_cache(maxsize=64)
def constant(eta: float, n: int) -> Constant:
    if eta == 0:  # the limits of Appendix B
        size = n * (n + 2)
        return Constant(
            value=-n / 2 * math.log(2 * math.pi),
            slope=size / 4,
            curvature=-size * (n - 5) / 6,
            information=size / 2,
        )
    digits = 50 + 4 * math.ceil(-math.log10(eta))
    with decimal.localcontext(decimal.Context(prec=digits)):
        e = Decimal(eta)
        nu = 1 / e
        pairs = zip(_gamma_functions((n + nu) / 2), _gamma_functions(nu / 2), strict=True)
        log_gamma, digamma, trigamma = (upper - lower for upper, lower in pairs)
        rational = (nu**2 + n * (nu - 4) - 8) / ((nu - 2) ** 2 * (n + nu) * (n + nu + 2))
        pole = n * (4 * e - 1) / (2 * e**2 * (1 - 2 * e) ** 2)
        return Constant(
            value=float(log_gamma - n * (nu - 2).ln() / 2) - n / 2 * math.log(math.pi),
            slope=float(n / (2 * e * (1 - 2 * e)) - digamma / (2 * e**2)),
            curvature=float(pole + digamma / e**3 + trigamma / (4 * e**4)),
            information=float(-(nu**4) * (trigamma / 4 + n * rational / 2)),
        )


def _log_ratio(u: np.ndarray) -> list[np.ndarray]:
    """ln(1 + u) / u and its first two derivatives, by their series where they would cancel."""
    small = u < _SERIES_BELOW
    near = np.where(small, u, 0)
    far = np.where(small, 1, u)
    value = np.log1p(far) / far
    slope = (1 / (1 + far) - value) / far
    curvature = -((1 / (1 + far)) ** 2 + 2 * slope) / far
    series = (-1.0) ** np.arange(_SERIES_TERMS) / np.arange(1, _SERIES_TERMS + 1)
    return [
        np.where(small, polynomial.polyval(near, polynomial.polyder(series, order)), direct)
        for order, direct in enumerate((value, slope, curvature))
    ]


def kernel(s: np.ndarray, eta: float, n: int) -> Kernel:
    """g and its derivatives (3) and (5) in eta, at the squared norms `s`.

    They come from g = -s w ln(1 + u) / u, where u = s eta / (1 - 2 eta) and
    w = (N eta + 1) / (2 - 4 eta), which does not divide by eta.
    """
    r = 1 / (1 - 2 * eta)
    w = (n * eta + 1) * r / 2
    dw = (n + 2) * r**2 / 2
    d2w = 2 * (n + 2) * r**3
    du = s * r**2
    d2u = 4 * s * r**3
    ratio, slope, curvature = _log_ratio(s * eta * r)
    return Kernel(
        value=-s * w * ratio,
        slope=-s * (dw * ratio + w * slope * du),
        curvature=-s * (d2w * ratio + 2 * dw * slope * du + w * (curvature * du**2 + slope * d2u)),
    )


def eta_scores(s: np.ndarray, eta: float, n: int) -> np.ndarray:
    """The score in eta at each of the squared norms `s`: equations (2) and (3)."""
    return constant(eta, n).slope + kernel(s, eta, n).slope


def damping(s: np.ndarray, eta: float, n: int) -> np.ndarray:
    """-2 dg/ds, the weight that equation (1) gives a residual."""
    return (n * eta + 1) / (1 - 2 * eta + eta * s)


def information_weights(eta: float, n: int) -> InformationWeights:
    """Proposition 1, with nu = 1 / eta cleared from each fraction."""
    near = 1 + n * eta
    far = 1 + (n + 2) * eta
    return InformationWeights(
        mean=near / ((1 - 2 * eta) * far),
        cov=near / far,
        traces=-eta / (2 * far),
        cross=-(n + 2) * eta / ((1 - 2 * eta) * near * far),
    )


def bordered(of_model: np.ndarray, cross: np.ndarray, corner: float) -> np.ndarray:
    """A matrix for the model's parameters, with the row and column of eta added."""
    return np.block([[of_model, cross[:, None]], [cross, corner]])
