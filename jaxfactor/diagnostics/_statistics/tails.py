"""Upper tail probabilities, entry by entry."""

from types import ModuleType

import jax.scipy.special
import numpy as np
import scipy.special

from jaxfactor._arrays import AnyArray, namespace

_NODES = np.arange(0.02, 7, 0.04)  # of the midpoint rule
_POLE = np.pi**2 / 2  # where the bridges' moment generating function becomes infinite
_GRID = np.linspace(-14, 14, 561)  # of the candidates for a saddle point
_TAILS_AT_ONCE = 1024
_MOST_SUMMED = 64  # degrees of freedom, up to which JAX uses `_tail_by_sum`


def special(*arrays: object) -> ModuleType:
    """SciPy's special functions, or JAX's."""
    return scipy.special if namespace(arrays) is np else jax.scipy.special


def _tail_by_sum(statistic: AnyArray, df: int) -> AnyArray:
    """The chi-squared tail as a finite sum.

    JAX's incomplete gamma function is a loop, and a GPU waits for the host at each turn.
    """
    xp = namespace(statistic)
    half = xp.clip(statistic, 0, np.finfo(statistic.dtype).max) / 2
    powers = np.arange(df / 2 - 1, 0, -1).reshape(-1, *[1] * half.ndim)
    constants = scipy.special.gammaln(powers + 1).astype(half.dtype)
    logs = powers.astype(half.dtype) * xp.log(half)[None] - half[None] - constants
    first = jax.scipy.special.erfc(xp.sqrt(half)) if df % 2 else xp.exp(-half)
    return xp.minimum(first + xp.exp(logs).sum(axis=0), 1)


def chi_squared_tail(statistic: AnyArray, df: AnyArray | int) -> AnyArray:
    """The p-value of a chi-squared. With no degrees of freedom all its mass is at zero."""
    xp = namespace(statistic, df)
    if xp is not np and isinstance(df, int) and 0 < df <= _MOST_SUMMED:
        return _tail_by_sum(statistic, df)
    half = xp.asarray(xp.maximum(df, 1) / 2, statistic.dtype)
    tail = special(statistic, df).gammaincc(half, xp.maximum(statistic, 0) / 2)
    return xp.where(df > 0, tail, statistic <= 0)


def as_chi_squared(statistic: AnyArray, spread: AnyArray, df: int) -> AnyArray:
    """The chi-squared with the same tail as a gamma of mean `df` and `spread` times its variance.

    The cube root of each is nearly normal.
    """
    xp = namespace(statistic, spread)
    variance = 2 / (9 * df)
    root = (xp.maximum(statistic, 0) / df) ** (1 / 3)
    moved = 1 - variance + (root - 1 + spread * variance) / xp.sqrt(spread)
    return df * xp.maximum(moved, 0) ** 3


def half_chi_squared_tail(statistic: AnyArray) -> AnyArray:
    """The p-value of an equal mixture of chi-squares with 0 and 1 degrees of freedom."""
    return namespace(statistic).where(statistic > 0, chi_squared_tail(statistic, 1) / 2, 1)


def _bridge_exponent(s: AnyArray, df: AnyArray | int) -> AnyArray:
    """log(M(s) / s), where M is the moment generating function.

    Each bridge adds log(w / sin w) / 2, on the branch that is continuous above the real axis.
    """
    xp = namespace(s, df)
    w = xp.sqrt(2 * s + 0j)
    cumulants = (xp.log(-2j * w) + 1j * w - xp.log(-xp.expm1(2j * w))) / 2
    return df * cumulants - xp.log(s + 0j)


def _saddle(x: AnyArray, df: AnyArray, points: np.ndarray) -> AnyArray:
    """The point at which the integrand is least."""
    xp = namespace(x, df)
    logs = np.log(np.abs(points))
    cumulants = _bridge_exponent(points, 1).real + logs
    heights = df[:, None] * cumulants - logs - x[:, None] * points
    return xp.asarray(points)[heights.argmin(axis=1)]


def _contours(saddle: AnyArray, df: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """For each saddle: the contour's points, its derivative there, and `_bridge_exponent` there."""
    xp = namespace(saddle, df)
    saddle = saddle[:, None]
    df = df[:, None]
    step = 0.05 * xp.minimum(xp.abs(saddle), _POLE - saddle)
    heights = _bridge_exponent(saddle + step * np.array([-1, 0, 1]), df).real
    width = step / xp.sqrt(xp.diff(heights, 2))
    path = saddle + width * (1j * np.sinh(_NODES) + (np.cosh(_NODES) - 1) / 2)
    speed = width * (1j * np.cosh(_NODES) + np.sinh(_NODES) / 2)
    return path, speed, _bridge_exponent(path, df)


def _bridge_tails(x: AnyArray, df: AnyArray) -> AnyArray:
    xp = namespace(x, df)
    upper = x > df / 6  # the mean; below it the contour passes left of zero and gives the tail - 1
    right = _saddle(x, df, _POLE / (1 + np.exp(-_GRID)))
    saddle = xp.where(upper, right, _saddle(x, df, -np.exp(_GRID)))
    if xp is np:  # the saddles lie on a grid, so a batch needs few contours
        distinct, which = np.unique(saddle + 1j * df, return_inverse=True)
        path, speed, exponent = (a[which] for a in _contours(distinct.real, distinct.imag))
    else:
        path, speed, exponent = _contours(saddle, df)
    terms = (xp.exp(exponent - path * x[:, None]) * speed).imag
    return xp.clip(terms.sum(axis=1) * (_NODES[1] - _NODES[0]) / np.pi + ~upper, 0, 1)


def bridge_tail(statistic: AnyArray, df: AnyArray) -> AnyArray:
    """The chance that the integrated square of `df` Brownian bridges exceeds the statistic.

    It inverts the moment generating function along a hyperbola through the saddle point, which
    keeps its relative accuracy far into the tail.
    """
    xp = namespace(statistic, df)
    x, df = xp.broadcast_arrays(xp.maximum(statistic, 1e-3), df)
    chunks = [slice(first, first + _TAILS_AT_ONCE) for first in range(0, x.size, _TAILS_AT_ONCE)]
    tails = [_bridge_tails(x.ravel()[chunk], df.ravel()[chunk]) for chunk in chunks]
    return xp.concatenate(tails).reshape(x.shape)
