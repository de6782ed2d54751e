"""Upper tail probabilities, entry by entry."""

from types import ModuleType

import jax.scipy.special
import numpy as np
import scipy.special

from jaxfactor._core.arrays import AnyArray, namespace

_NODES = np.arange(0.02, 7, 0.04)  # of the midpoint rule
_POLE = np.pi**2 / 2


def special(*arrays: object) -> ModuleType:
    """SciPy's special functions, or JAX's."""
    return scipy.special if namespace(arrays) is np else jax.scipy.special


def chi_squared_tail(statistic: AnyArray, df: AnyArray | int) -> AnyArray:
    """With no degrees of freedom the distribution is all at zero."""
    xp = namespace(statistic, df)
    half = xp.asarray(xp.maximum(df, 1) / 2, statistic.dtype)
    tail = special(statistic, df).gammaincc(half, xp.maximum(statistic, 0) / 2)
    return xp.where(df > 0, tail, statistic <= 0)


def half_chi_squared_tail(statistic: AnyArray) -> AnyArray:
    """Of an equal mixture of chi-squares with 0 and 1 degrees of freedom."""
    return namespace(statistic).where(statistic > 0, chi_squared_tail(statistic, 1) / 2, 1)


def bridge_tail(statistic: AnyArray, df: AnyArray) -> AnyArray:
    """The chance that the integrated square of `df` Brownian bridges exceeds the statistic.

    It inverts the moment generating function along a hyperbola through the saddle point, which
    keeps its relative accuracy far into the tail.
    """
    xp = namespace(statistic, df)
    x, df = xp.maximum(statistic, 1e-3)[..., None], df[..., None]
    upper = x > df / 6

    def exponent(s: AnyArray) -> AnyArray:
        """It has log(w / sin w) / 2, on the branch that is continuous above the real axis."""
        w = xp.sqrt(2 * s + 0j)
        cumulants = (xp.log(-2j * w) + 1j * w - xp.log(-xp.expm1(2j * w))) / 2
        return df * cumulants - s * x - xp.log(s + 0j)

    grid = np.linspace(-14, 14, 561)
    points = xp.where(upper, _POLE / (1 + np.exp(-grid)), -np.exp(grid))
    saddle = xp.take_along_axis(points, exponent(points).real.argmin(axis=-1)[..., None], -1)
    step = 0.05 * xp.minimum(xp.abs(saddle), _POLE - saddle)
    heights = exponent(saddle + step * np.array([-1, 0, 1])).real
    width = step / xp.sqrt(xp.diff(heights, 2))
    path = saddle + width * (1j * np.sinh(_NODES) + (np.cosh(_NODES) - 1) / 2)
    speed = width * (1j * np.cosh(_NODES) + np.sinh(_NODES) / 2)
    integral = (xp.exp(exponent(path)) * speed).imag.sum(axis=-1) * (_NODES[1] - _NODES[0]) / np.pi
    return xp.clip(integral + ~upper[..., 0], 0, 1)
