"""The normal density times a polynomial: in the squared norm, or in one shock."""

import math
from collections.abc import Callable
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxfactor._arrays import AnyArray, replaced
from jaxfactor._core.argument_checks import whole_number
from jaxfactor._core.params import Layout, Param
from jaxfactor._distributions.quadrature import by_inversion, stretched
from jaxfactor._distributions.skewed import OneSeries
from jaxfactor._distributions.spherical import SphericalFamily

# Estimates keep the polynomial above this. Where it touches zero the information is infinite.
_FLOOR = 0.01
_POSITIVE = (f"the density is at least {_FLOOR} times the normal's",)
_MOST_TERMS = 6


def _minimum(function: Callable[[Array], Array], grid: PyTree) -> Array:
    """A smooth function's minimum over the grid's range, by Newton steps from its lowest point.

    The minimiser is held constant under differentiation, as the envelope theorem allows.
    """
    lowest = jnp.argmin(lax.stop_gradient(jax.vmap(function)(grid)))
    low, start, high = jnp.asarray(grid)[jnp.clip(lowest + np.arange(-1, 2), 0, len(grid) - 1)]

    def newton(_: int, x: Array) -> Array:
        slope, curvature = lax.stop_gradient(jax.value_and_grad(jax.grad(function))(x))
        return jnp.clip(x - jnp.where(curvature > 0, slope / curvature, 0), low, high)

    return function(lax.stop_gradient(lax.fori_loop(0, 6, newton, start)))


@final
class Laguerre(SphericalFamily):
    """The normal density times 1 + sum c_j L_j(s / 2), for j from 2 to `order`.

    s is the squared norm, and L_j the Laguerre polynomial of index N/2 - 1 (Amengual, Fiorentini
    and Sentana, 2013). `laguerre` holds the c_j, and the first is Mardia's excess kurtosis.

    Args:
        order: the degree of the polynomial.

    Examples:
        >>> moments = jf.distributions.Laguerre(2).moments({"laguerre": [0.2]})
        >>> round(float(moments.mardia), 3)
        0.2
    """

    _DOMAIN: ClassVar[str] = "the polynomial must nowhere be negative"
    order: int = eqx.field(static=True)

    def __init__(self, order: int = 3) -> None:
        self.order = whole_number("order", order, least=2, most=_MOST_TERMS)

    @property
    def _title(self) -> str:
        return "Laguerre expansion"

    def _params(self, n: int) -> Layout:
        start = np.zeros(self.order - 1)
        start[0] = 1 / (n + 2)
        lower = np.full(self.order - 1, -np.inf)
        upper = np.full(self.order - 1, np.inf)
        # The highest power must not be negative, and in L_j it has the sign of (-1)^j.
        if self.order % 2:
            upper[-1] = 0
        else:
            lower[-1] = 0
        return Layout((("laguerre", Param(start, lower, upper)),))

    def _polynomial(self, squared_norm: Array, shape: Array, n: int) -> Array:
        x = squared_norm / 2
        index = n / 2 - 1
        previous = jnp.ones_like(x)
        current = 1 + index - x
        total = jnp.ones_like(x)
        for j in range(1, self.order):
            following = ((2 * j + 1 + index - x) * current - (j + index) * previous) / (j + 1)
            previous = current
            current = following
            total += shape[j - 1] * current
        return total

    def _margin(self, shape: Array, n: int, floor: float) -> Array:
        """A number that is negative if the polynomial anywhere falls below the floor."""

        def scaled(s: Array) -> Array:
            return (self._polynomial(s, shape, n) - floor) / (1 + s / (n + 8)) ** 2

        log_norms, _ = stretched(255, (2 / n) ** 0.5, 9, float)
        grid = n * np.append(0, np.exp(log_norms))
        return _minimum(scaled, grid.astype(shape.dtype))

    def _inside(self, shape: Array, n: int) -> Array:
        return (self._margin(shape, n, 0) >= -1e-12) & ((-1) ** self.order * shape[-1] >= 0)

    def _constraints(self, shape: Array, n: int) -> Array:
        return self._margin(shape, n, _FLOOR)[None]

    def _constraint_names(self, n: int) -> tuple[str, ...]:
        return _POSITIVE

    def _log_constant(self, shape: Array, n: int) -> Array:
        return jnp.asarray(-n / 2 * math.log(2 * math.pi), shape.dtype)

    def _log_kernel(self, squared_norm: Array, derived: Array, n: int) -> Array:
        return jnp.log(self._polynomial(squared_norm, derived, n)) - squared_norm / 2

    def _kurtosis(self, shape: Array, n: int) -> Array:
        return shape[0]


def _hermite(x: Array, shape: Array) -> Array:
    """The Gram-Charlier quartic, for a shape of skewness and excess kurtosis."""
    square = x * x
    return 1 + shape[0] / 6 * x * (square - 3) + shape[1] / 24 * (square * (square - 6) + 3)


def _hermite_margin(shape: Array, floor: float) -> Array:
    """A number that is negative if the quartic anywhere falls below the floor."""
    grid, _ = stretched(257, 1.0, 1e3, shape.dtype)
    return _minimum(lambda x: (_hermite(x, shape) - floor) / (1 + x * x / 8) ** 1.5, grid)


@final
class GramCharlier(OneSeries):
    """The normal density times the quartic that gives it `skewness` and excess `kurtosis`.

    The quartic must be positive, which takes a kurtosis from 0 to 4 and a skewness below 1.05 in
    size (Jondeau and Rockinger, 2001).

    Examples:
        >>> moments = jf.distributions.GramCharlier().moments({"skewness": -0.5, "kurtosis": 1.5})
        >>> round(float(moments.mardia), 3)
        0.5
    """

    _DOMAIN: ClassVar[str] = (
        "the quartic must nowhere be negative, which takes 0 <= kurtosis <= 4 and less skewness"
    )

    @property
    def _title(self) -> str:
        return "Gram-Charlier"

    def _layout(self) -> Layout:
        return Layout((("skewness", Param(0.0)), ("kurtosis", Param(1.0, lower=0.0, upper=4.0))))

    def _inside(self, shape: Array, n: int) -> Array:
        return (_hermite_margin(shape, 0) >= -1e-12) & (shape[1] >= 0)

    def _constraints(self, shape: Array, n: int) -> Array:
        return _hermite_margin(shape, _FLOOR)[None]

    def _constraint_names(self, n: int) -> tuple[str, ...]:
        return _POSITIVE

    def _log_constant(self, shape: Array, n: int) -> Array:
        return jnp.asarray(-math.log(2 * math.pi) / 2, shape.dtype)

    def _log_shock(self, shock: Array, derived: Array) -> Array:
        return jnp.log(_hermite(shock[0], derived)) - shock[0] ** 2 / 2

    def _rule(self, shape: Array) -> tuple[Array, Array]:
        points, step = np.linspace(-11, 11, 1761, retstep=True, dtype=shape.dtype)
        log_kernels = jnp.log(jnp.maximum(_hermite(jnp.asarray(points), shape), 0)) - points**2 / 2
        return jnp.asarray(points), log_kernels + math.log(step) + self._log_constant(shape, 1)

    def _third_and_fourth(self, shape: Array) -> tuple[Array, Array]:
        return shape[0], shape[1] + 3

    def _sample(self, key: Array, shape: Array, n_obs: int, n: int) -> Array:
        edges = jnp.linspace(-10, 10, 2**14 + 1, dtype=shape.dtype)
        middles = (edges[1:] + edges[:-1]) / 2
        masses = jnp.maximum(_hermite(middles, shape), 0) * jnp.exp(-(middles**2) / 2)
        return by_inversion(key, edges, masses, (n_obs, 1))

    def _relabelled(self, shape: AnyArray, turn: AnyArray) -> AnyArray:
        return replaced(shape, np.s_[:, 0], shape[:, 0] * turn[:, 0, 0])
