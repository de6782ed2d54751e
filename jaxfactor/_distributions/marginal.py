"""The distribution of one standardised shock: its quantiles, tail means and distribution function.

Under a spherical distribution, every portfolio's standardised return has this same one.
"""

import functools
import math
from types import ModuleType
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree
from numpy.polynomial import legendre

from jaxfactor._core.compiling import jitted
from jaxfactor._distributions import quadrature
from jaxfactor._distributions.base import Distribution
from jaxfactor._distributions.normal import Normal
from jaxfactor._distributions.spherical import SphericalFamily, log_sphere
from jaxfactor._distributions.student import StudentT

# Cells of one side of the line. They shrink toward zero, where a density may have a cusp or a pole.
_EDGES = np.concatenate(
    [np.geomspace(1e-14, 0.02, 42)[:-1], np.linspace(0.02, 6, 300)[:-1], np.geomspace(6, 1e14, 220)]
)
_NODES, _WEIGHTS = legendre.leggauss(8)
_HALF = np.diff(_EDGES) / 2
_POINTS = (_EDGES[:-1] + _HALF)[:, None] + _HALF[:, None] * _NODES[None]
# From a cell's values at the nodes, to the polynomial for their integral up to the cell's far edge.
_BEYOND = -legendre.legint(np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1)), lbnd=1)


class Marginal(Protocol):
    def cdf(self, z: np.ndarray) -> np.ndarray: ...

    def quantile(self, level: float) -> float: ...

    def tail_mean(self, level: float) -> float:
        """The mean below the quantile."""

    def partial_mean(self, z: np.ndarray) -> np.ndarray:
        """The expectation of the shock where it lies below z, and of zero elsewhere."""

    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Points and their probabilities, for the expectation of a smooth function."""


def rule_for_one_side() -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for an integral over the positive numbers."""
    return _POINTS.ravel(), np.outer(_HALF, _WEIGHTS).ravel()


def _both_sides(densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, weights = rule_for_one_side()
    return np.append(-points, points), densities.ravel() * np.tile(weights, 2)


def _special() -> ModuleType:
    from scipy import special  # slow to import, and a fit does not need it

    return special


class _Student(NamedTuple):
    eta: float

    def cdf(self, z: np.ndarray) -> np.ndarray:
        if not self.eta:
            return _special().ndtr(z)
        return _special().stdtr(1 / self.eta, z / math.sqrt(1 - 2 * self.eta))

    def quantile(self, level: float) -> float:
        if not self.eta:
            return _special().ndtri(level)
        return _special().stdtrit(1 / self.eta, level) * math.sqrt(1 - 2 * self.eta)

    def _density(self, z: np.ndarray) -> np.ndarray:
        if not self.eta:
            return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        spread = 1 / self.eta - 2
        peak = _special().poch(0.5 / self.eta, 0.5) / math.sqrt(math.pi * spread)
        return peak * np.exp(-(1 / self.eta + 1) / 2 * np.log1p(z * z / spread))

    def partial_mean(self, z: np.ndarray) -> np.ndarray:
        return -self._density(z) * (1 + (z * z - 2) * self.eta) / (1 - self.eta)

    def tail_mean(self, level: float) -> float:
        return float(self.partial_mean(np.asarray(self.quantile(level)))) / level

    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        return _both_sides(np.array([self._density(_POINTS)] * 2))


STANDARD_NORMAL: Marginal = _Student(0.0)


class _Outward:
    """The integral of a function from a positive point to infinity, given it at `_POINTS`."""

    def __init__(self, values: np.ndarray) -> None:
        self._partial = _BEYOND @ values.T * _HALF[None]
        self._whole = np.append(np.cumsum((values @ _WEIGHTS * _HALF)[::-1])[::-1], 0)

    def __call__(self, start: PyTree) -> PyTree:
        start = np.clip(start, _EDGES[0], _EDGES[-1])
        cell = np.clip(np.searchsorted(_EDGES, start) - 1, 0, len(_HALF) - 1)
        within = (start - _EDGES[cell]) / _HALF[cell] - 1
        part = legendre.legval(within, self._partial[:, cell], tensor=False)
        return self._whole[cell + 1] + np.maximum(part, 0)

    def inverse(self, value: float) -> float:
        from scipy.optimize import brentq

        cell = min(max(int(np.searchsorted(-self._whole, -value)), 1), len(_HALF))
        low, high = _EDGES[cell - 1 : cell + 1]
        if not self(low) > value > self(high):
            return float(low if self(low) <= value else high)
        return brentq(lambda point: self(point) - value, low, high, xtol=1e-15)


class _Tabulated:
    """`sides` holds the density at -`_POINTS` and at `_POINTS`."""

    def __init__(self, sides: np.ndarray) -> None:
        self._sides = sides
        self._mass = [_Outward(side) for side in sides]
        self._moment = [_Outward(side * _POINTS) for side in sides]

    def cdf(self, z: np.ndarray) -> np.ndarray:
        return np.where(z < 0, self._mass[0](-z), 1 - self._mass[1](z))

    def quantile(self, level: float) -> float:
        left, right = self._mass
        return -left.inverse(level) if level < left(0.0) else right.inverse(1 - level)

    def partial_mean(self, z: np.ndarray) -> np.ndarray:
        """The mean is zero, so the moment below a point is minus the moment above it."""
        return -np.where(z > 0, self._moment[1](z), self._moment[0](-z))

    def tail_mean(self, level: float) -> float:
        return float(self.partial_mean(np.asarray(self.quantile(level)))) / level

    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        return _both_sides(self._sides)


@jitted(2)
def _densities(dist: PyTree, n: int, shape: Array) -> PyTree:
    derived = dist._derived(shape, n)
    constant = dist._log_constant(shape, n)
    logs, weights = quadrature.stretched(385, (2 / n) ** 0.5, 90, float)

    def of_one(z: Array) -> PyTree:
        return jnp.exp(dist._log_shock(z[None], derived) + constant)

    def of_first(z: Array) -> PyTree:
        """The other shocks are integrated out, over their squared norm."""
        rest = (n - 1) * (1 + z * z / n) * np.exp(logs)
        kernels = jax.vmap(lambda s: dist._log_kernel(z * z + s, derived, n))(rest)
        masses = jnp.exp(kernels + (n - 1) / 2 * jnp.log(rest) + constant + log_sphere(n - 1))
        return jnp.nan_to_num(masses, posinf=0) @ weights

    if n > 1:
        return jnp.stack([lax.map(jax.vmap(of_first), _POINTS)] * 2)
    points = np.array([-_POINTS, _POINTS])
    return jnp.nan_to_num(jax.vmap(of_one)(jnp.ravel(points)), posinf=0).reshape(points.shape)


def has_marginal(dist: Distribution, n: int) -> bool:
    return n == 1 or isinstance(dist, SphericalFamily)


def marginal(dist: Distribution, shape: np.ndarray, n: int, reflected: bool = False) -> Marginal:
    """That of a shock, or if `reflected` of its negative. It needs float64."""
    if isinstance(dist, Normal | StudentT):
        eta = float(shape.sum())
        return _Student(eta if eta > 1e-17 else 0.0)
    return _tabulated(dist, tuple(shape.tolist()), n, reflected)


@functools.lru_cache(maxsize=8)
def _tabulated(dist: Distribution, shape: tuple[float, ...], n: int, reflected: bool) -> Marginal:
    sides = np.asarray(_densities(dist, n, np.array(shape)))
    return _Tabulated(sides[::-1] if reflected else sides)
