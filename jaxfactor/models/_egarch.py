"""The models of one series that respond to the absolute residual, and so have kinks."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfactor._arrays import AnyArray, namespace, possibly
from jaxfactor._core.mixins import EstimatedInSteps, Fitter
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import Samples
from jaxfactor._linalg.precision import negligible
from jaxfactor.models._arma import stability
from jaxfactor.models._corners import nearest_corner
from jaxfactor.models._shared import DYNAMICS, by_sample, over_lags
from jaxfactor.models._univariate import Univariate

_MEAN_ABSOLUTE = math.sqrt(2 / math.pi)  # of a standard normal
_MOST_GAMMA = 0.9999  # at 1 the news of one sign vanishes, and its derivative may be infinite
_ON_A_CUSP = 1e-7  # standard deviations
_ROUNDING = 1e-11  # standard deviations, within which a residual is zero
_SHARP = 1.0  # the largest delta with cusps


def _absolute(value: Array) -> Array:
    """The absolute value, with a derivative of zero at zero."""
    return value * jnp.sign(value)


def _power(base: Array, exponent: Array) -> Array:
    """For a base of at least zero. At zero every derivative is zero, not NaN."""
    return jnp.where(base == 0, 0, jnp.exp(exponent * jnp.log(jnp.where(base == 0, 1, base))))


@final
class EGARCH(Univariate):
    """The exponential GARCH model of Nelson (1991).

    With z = e / sigma,
    log sigma2_t = omega + sum [alpha_i (|z_t-i| - sqrt(2/pi)) + gamma_i z_t-i]
                         + sum beta_j log sigma2_t-j.

    The constant is sqrt(2/pi) under any distribution, as in `arch`.

    Args:
        arch: the number of alphas.
        garch: the number of betas.
        mean: `"constant"`, `"zero"` or an `ARMA`, which may have regressors.
        presample: the variance before the sample, as in `GARCH`.
        stationary: whether to keep the persistence at or below 1.
        in_mean: adds `premium` times the `"variance"`, `"volatility"` or `"log"` variance to the
            mean.
        variance_x: regressors in the variance: True for every column of x, or their names or
            positions.
        targeting: must be False. Only `GARCH`, `GJR` and `QGARCH` have variance targeting.

    Examples:
        >>> found = jf.fit(jf.models.EGARCH(), returns)
        >>> found.theta["gamma"].round(2).tolist()
        [-0.22]
    """

    if TYPE_CHECKING:  # or a checker would take the fields for the arguments
        __init__ = Univariate.__init__

    _IS_POSITIVE: ClassVar[bool] = False

    def _level_parameters(self) -> dict[str, Param]:
        return {
            "omega": Param(0.0),
            "alpha": Param(over_lags(0.15, self.arch)),
            "gamma": Param(np.zeros(self.arch)),
            "beta": Param(over_lags(0.95, self.garch)),
        }

    def _level(self, p: Theta, variance: Array) -> Array:
        return jnp.log(variance)

    def _variance_at(self, p: Theta, level: Array) -> Array:
        return jnp.exp(level)

    def _news(self, p: Theta, residual: Array, level: Array) -> Array:
        z = residual * jnp.exp(-level / 2)
        return p["alpha"] * (_absolute(z) - _MEAN_ABSOLUTE) + p["gamma"] * z

    def _usual_news(self, p: Theta, level: Array) -> Array:
        return jnp.zeros_like(p["alpha"])

    def _presample_news(self, p: Theta, level: Array, residuals: Array | None) -> Array:
        """The residual before the sample is the mean one, as in the DEM/GBP benchmark."""
        if residuals is None or self.in_mean:
            return self._usual_news(p, level)
        return self._news(p, residuals.mean(), level)

    def _level_starts(
        self, alpha: np.ndarray, beta: np.ndarray, variance: AnyArray, given: Theta
    ) -> Theta:
        if self.garch:
            beta = beta * (1 + alpha.sum(axis=1) / beta.sum(axis=1))[:, None]
        xp = namespace(variance)
        given_beta = given["beta"][:, None]
        persistence = xp.where(xp.isnan(given_beta), beta[None], given_beta).sum(axis=2)
        omega = xp.log(variance) * (1 - persistence)
        return {"omega": omega, "alpha": np.minimum(2 * alpha, 0.5), "beta": beta}

    def variance_constraints(self, p: Theta) -> list[Array]:
        return [stability(p["beta"])] if self.stationary and self.garch else []

    def variance_constraint_names(self) -> tuple[str, ...]:
        return ("stationarity of beta",) * (2 * self.garch) if self.stationary else ()

    def _has_no_news(self, theta: Theta) -> AnyArray:
        return super()._has_no_news(theta) & ~theta["gamma"].any(axis=1)


@final
class APARCH(Univariate, EstimatedInSteps):
    """The asymmetric power model of Ding, Granger and Engle (1993).

    sigma_t^delta = omega + sum alpha_i (|e_t-i| - gamma_i e_t-i)^delta
                          + sum beta_j sigma_t-j^delta.

    The persistence is taken under the normal.

    Args:
        arch: the number of alphas.
        garch: the number of betas.
        mean: `"constant"`, `"zero"` or an `ARMA`, which may have regressors.
        presample: the variance before the sample, as in `GARCH`.
        stationary: whether to keep the persistence at or below 1.
        in_mean: adds `premium` times the `"variance"`, `"volatility"` or `"log"` variance to the
            mean.
        variance_x: regressors in the variance: True for every column of x, or their names or
            positions.
        targeting: must be False. Only `GARCH`, `GJR` and `QGARCH` have variance targeting.

    Examples:
        >>> found = jf.fit(jf.models.APARCH(), returns)
        >>> found.theta["delta"].round(2).tolist()
        0.76
    """

    if TYPE_CHECKING:  # or a checker would take the fields for the arguments
        __init__ = Univariate.__init__

    def _level_parameters(self) -> dict[str, Param]:
        alpha, beta = DYNAMICS[0]
        return {
            "omega": Param(0.04, lower=0),
            "alpha": Param(over_lags(alpha, self.arch), lower=0),
            "gamma": Param(np.zeros(self.arch), lower=-_MOST_GAMMA, upper=_MOST_GAMMA),
            "beta": Param(over_lags(beta, self.garch), lower=0),
            "delta": Param(1.5, lower=0.1, upper=4),
        }

    def _level(self, p: Theta, variance: Array) -> Array:
        return _power(variance, p["delta"] / 2)

    def _variance_at(self, p: Theta, level: Array) -> Array:
        return jnp.exp(2 / p["delta"] * jnp.log(level))

    def _news(self, p: Theta, residual: Array, level: Array) -> Array:
        # The two signs' weights do not change with the date, so one power a date serves all lags.
        rise = p["alpha"] * _power(1 - p["gamma"], p["delta"])
        fall = p["alpha"] * _power(1 + p["gamma"], p["delta"])
        size = _power(_absolute(residual), p["delta"])
        # On a cusp, the rounding of the residual would otherwise set the value and the derivatives.
        least = jnp.exp(p["delta"] * math.log(negligible(_ROUNDING, size))) * level
        return jnp.where(residual < 0, fall, rise) * jnp.where(size < least, 0, size)

    def _usual_news(self, p: Theta, level: Array) -> Array:
        delta = p["delta"]
        log_moment = delta / 2 * math.log(2) + lax.lgamma((delta + 1) / 2)
        absolute = jnp.exp(log_moment) / math.sqrt(math.pi)  # E |z|^delta, for a standard normal
        both = _power(1 + p["gamma"], delta) + _power(1 - p["gamma"], delta)
        return p["alpha"] * absolute * both / 2 * level

    def _presample_news(self, p: Theta, level: Array, residuals: Array | None) -> Array:
        if residuals is None:
            return p["alpha"] * level
        return jax.vmap(lambda residual: self._news(p, residual, level))(residuals).mean(axis=0)

    def _level_starts(
        self, alpha: np.ndarray, beta: np.ndarray, variance: AnyArray, given: Theta
    ) -> Theta:
        xp = namespace(variance)
        persistence = 0.86 * alpha.sum(axis=1) + beta.sum(axis=1)
        delta = xp.where(xp.isnan(given["delta"]), 1.5, given["delta"])[:, None]
        omega = variance ** (delta / 2) * (1 - persistence[None])
        return {"omega": omega, "alpha": alpha, "beta": beta, "delta": delta}

    def warm_start(self, n_series: int) -> Callable[[Samples, Fitter], Theta] | None:
        """Fit at unit variance. In other units omega and delta lie along a sharply curved ridge."""

        def run(samples: Samples, fitter: Fitter) -> Theta:
            xp = samples.xp
            given = samples.given
            in_units = [name for name in ("omega", "variance_slopes", "premium") if name in given]
            unset = xp.isnan(xp.column_stack([given[name] for name in in_units])).all(axis=1)
            if any(samples.fixed[name].any() for name in in_units) or not possibly(unset):
                return {}
            spread = samples.by_length(lambda y, x: y.std(axis=(1, 2)))
            ys = [y / scale for y, scale in zip(samples.y, spread, strict=True)]
            scaled = samples._replace(y=ys, given=_in_units(self, given, 1 / spread))
            theta = _in_units(self, fitter.fit(self, scaled, False), spread)
            if "mu" in theta:
                theta["mu"] = samples.by_length(_onto_cusp, theta["mu"], spread)
            return {k: xp.where(by_sample(unset, v), v, np.nan) for k, v in theta.items()}

        return run if isinstance(self.presample, str) and self.in_mean != "log" else None

    def through_cusps(self, theta: Theta) -> Theta:
        names = list(self.mean.parameters(()))
        if self.in_mean:
            names.append("premium")
        return dict.fromkeys(names, theta["delta"] <= 1)

    def cusps(self, samples: Samples, theta: Theta) -> Theta:
        """Below delta = 1 there is a cusp wherever a residual is zero."""
        values = {}
        if self._has_corners(samples):
            values = nearest_corner(self.mean, samples, theta).values
        elif "mu" in theta and not (self.in_mean or self.mean.orders or self.mean.x.asked):
            values = {"mu": samples.by_length(_nearest, theta["mu"])}
        is_sharp = theta["delta"] <= _SHARP
        return {k: samples.xp.where(by_sample(is_sharp, v), v, np.nan) for k, v in values.items()}

    def cusp_edges(self, samples: Samples, theta: Theta) -> Theta:
        return nearest_corner(self.mean, samples, theta).edges if self._has_corners(samples) else {}

    def _has_corners(self, samples: Samples) -> bool:
        """Whether the residuals follow from the mean's lags or regressors alone."""
        mean = self.mean
        if self.in_mean or (mean.orders and samples.seen is not None):
            return False
        has_free = any(not samples.fixed[name].all() for name in mean.parameters(()))
        return has_free and bool(mean.orders or mean.x.positions)

    def variance_constraint_names(self) -> tuple[str, ...]:
        return ("persistence <= 1",) if self.stationary else ()


def _nearest(y: AnyArray, x: AnyArray | None, mu: AnyArray) -> AnyArray:
    """Each sample's observation that is nearest to its mu."""
    series = y[..., 0]
    return series[np.arange(len(y)), namespace(y).abs(series - mu[:, None]).argmin(axis=1)]


def _onto_cusp(y: AnyArray, x: AnyArray | None, mu: AnyArray, spread: AnyArray) -> AnyArray:
    """Move mu onto an observation that it all but equals.

    Below delta = 1 the derivatives explode beside a zero residual, but not on it.
    """
    xp = namespace(y)
    nearest = _nearest(y, x, mu)
    return xp.where(xp.abs(nearest - mu) < _ON_A_CUSP * spread, nearest, mu)


def _in_units(spec: APARCH, theta: Theta, factor: AnyArray) -> Theta:
    """The parameters for each sample's data times its factor."""
    powers = {"mu": 1, "slopes": 1, "omega": theta["delta"], "variance_slopes": theta["delta"]}
    powers["premium"] = -1 if spec.in_mean == "variance" else 0
    return {k: v * by_sample(factor ** powers.get(k, 0), v) for k, v in theta.items()}
