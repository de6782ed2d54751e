"""Realized GARCH, a joint model of a return and a measure of its variance."""

import math
from collections.abc import Mapping
from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfactor._core.arrays import AnyArray, typical_squares
from jaxfactor._core.model import DensityModel
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import AbstractModel, Samples
from jaxfactor._core.traits import DataRoles
from jaxfactor._distributions import AbstractDistribution, Normal
from jaxfactor.models._arma import ARMA, plain_mean
from jaxfactor.models._pieces import kept, replaced

_BETA, _GAMMA = np.array([0.6, 0.85]), np.array([0.37, 0.1])  # to start from


@final
class RealizedGARCH(AbstractModel, DataRoles):
    """The log-linear model of Hansen, Huang and Shek (2012). y holds a return r and a measure m.

    r_t = mu + sqrt(h_t) z_t
    log h_t = omega + beta log h_t-1 + gamma log m_t-1
    log m_t = xi + phi log h_t + tau[1] z_t + tau[2] (z_t^2 - 1) + u_t

    m is a positive measure of that date's variance, in any units, such as the realized variance or
    the squared range. z has the fit's distribution, and u is normal with variance `noise`. As in
    the paper, the likelihood is that of r and log m. h_1 is the mean squared residual.

    The moments of m are reported as they would be under normal z; fat tails make them infinite.
    Even then its variance is infinite if tau[2] is 1/4 or more.

    Args:
        mean: `"constant"` or `"zero"`.

    Examples:
        >>> bars = arch.data.sp500.load()[-2000:]
        >>> squared_range = (100 * np.log(bars["High"] / bars["Low"])) ** 2
        >>> found = jf.fit(jf.models.RealizedGARCH(), np.column_stack([returns, squared_range]))
        >>> found.theta["gamma"].round(2).tolist()
        0.26
    """

    mean: str
    _dist: AbstractDistribution

    def __init__(self, mean: str | ARMA = "constant") -> None:
        self.mean, self._dist = plain_mean(self, mean), Normal()

    def with_distribution(self, dist: AbstractDistribution) -> Self:
        return replaced(self, _dist=dist)

    def declare(self, n_series: int) -> DensityModel:
        if n_series != 2:
            raise ValueError(
                "RealizedGARCH takes two columns, the return and then a measure of its variance, "
                f"but y has {n_series}"
            )
        return _declaration(self)

    def count_series(self, theta: Mapping[str, ArrayLike]) -> int:
        return 2

    def level_columns(self) -> tuple[int]:
        return (1,)

    def starts(self, samples: Samples) -> Theta:
        xp = samples.xp

        def own(y: AnyArray, _: None) -> Theta:
            mu = y[..., :1].mean(axis=1) * (self.mean == "constant")
            level = xp.log(typical_squares(y[..., :1] - mu[:, None]))
            logs = xp.log(xp.where(y[..., 1:] > 0, y[..., 1:], 1))  # the likelihood names the rest
            centre = logs.mean(axis=1)
            omega = level * (1 - _BETA)[None] - centre * _GAMMA[None]
            return {"mu": mu, "omega": omega, "xi": centre - level, "noise": logs.var(axis=1) / 2}

        return samples.by_length(own) | {"beta": _BETA, "gamma": _GAMMA}

    def constraint_names(self, n_series: int) -> tuple[str, ...]:
        return "beta + phi gamma <= 1", "beta + phi gamma >= -1"

    def title(self) -> str:
        return f"Realized GARCH(1,1), {self.mean} mean"


def _persistence(p: Theta) -> Array:
    return p["beta"] + p["phi"] * p["gamma"]


def _log_measure(p: Theta, level: Array, z: Array) -> Array:
    """Its mean given the log variance and the shock."""
    return p["xi"] + p["phi"] * level + p["tau"][0] * z + p["tau"][1] * (z * z - 1)


def _power(p: Theta, level: Array, k: int) -> Array:
    """E m^k under normal shocks."""
    room, (first, second) = 1 - 2 * k * p["tau"][1], p["tau"]
    exponent = (
        k * (p["xi"] + p["phi"] * level - second) + k * k * (first**2 / room + p["noise"]) / 2
    )
    return jnp.where(room > 0, jnp.exp(exponent) / jnp.sqrt(room), jnp.inf)


def _cov(p: Theta, level: Array, x: Array | None) -> Array:
    mean = _power(p, level, 1)
    between = jnp.exp(level / 2) * mean * p["tau"][0] / (1 - 2 * p["tau"][1])
    return jnp.array([[jnp.exp(level), between], [between, _power(p, level, 2) - mean**2]])


def _init(p: Theta) -> Array:
    slack = 1 - _persistence(p)
    return (p["omega"] + p["gamma"] * p["xi"]) / jnp.where(slack > 1e-12, slack, 1)


@kept
def _declaration(family: RealizedGARCH) -> DensityModel:
    def logpdf(p: Theta, level: Array, y: Array, x: Array | None) -> Array:
        z = (y[0] - p.get("mu", 0)) * jnp.exp(-level / 2)
        u = jnp.log(y[1]) - _log_measure(p, level, z)
        of_measure = -(u * u / p["noise"] + jnp.log(2 * math.pi * p["noise"])) / 2
        return family._dist.logpdf(z[None], p)[0] - level / 2 + of_measure

    def sample(key: Array, p: Theta, level: Array, x: Array | None) -> Array:
        first, second = jax.random.split(key)
        z, u = family._dist.sample(first, 1, p)[0], jax.random.normal(second, (), level.dtype)
        measure = jnp.exp(_log_measure(p, level, z) + jnp.sqrt(p["noise"]) * u)
        return jnp.stack([p.get("mu", 0) + jnp.exp(level / 2) * z, measure])

    starts = {"omega": 0.0, "beta": 0.6, "gamma": 0.37, "xi": 0.0, "phi": 1.0}
    starts = {"mu": 0.0} | starts if family.mean == "constant" else starts
    return DensityModel(
        {name: Param(start) for name, start in starts.items()}
        | {"tau": Param(np.zeros(2)), "noise": Param(0.3, lower=0)},
        logpdf,
        update=lambda p, level, y, x: p["omega"] + p["beta"] * level + p["gamma"] * jnp.log(y[1]),
        init=_init,
        constraints=lambda p: [1 - _persistence(p), 1 + _persistence(p)],
        presample=lambda p, y, x: jnp.log(jnp.mean((y[:, 0] - p.get("mu", 0)) ** 2)),
        sample=sample,
        mean=lambda p, level, x: jnp.stack([p.get("mu", 0), _power(p, level, 1)]),
        cov=_cov,
    )
