"""The models of one series whose variance is quadratic in the last residuals."""

from typing import TYPE_CHECKING, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._core.argument_checks import whole_number
from jaxfactor._core.covariance import Covariance
from jaxfactor._core.mixins import EstimatedInSteps, Fitter, Steps
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import Samples
from jaxfactor.models._arma import ARMA
from jaxfactor.models._columns import Asked
from jaxfactor.models._shared import DYNAMICS, over_lags
from jaxfactor.models._univariate import Univariate


class _Quadratic(Univariate, EstimatedInSteps):
    """With `targeting`, the unconditional `variance` is the parameter and omega follows from it."""

    _CAN_TARGET: ClassVar[bool] = True

    def _asymmetry(self) -> dict[str, Param]:
        return {}

    def _level_parameters(self) -> dict[str, Param]:
        alpha, beta = DYNAMICS[0]
        if self.targeting:
            level = {"variance": Param(1.0, lower=0)}
        else:
            level = {"omega": Param(0.04, lower=0)}
        return {
            **level,
            "alpha": Param(over_lags(alpha, self.arch), lower=0),
            **self._asymmetry(),
            "beta": Param(over_lags(beta, self.garch), lower=0),
        }

    def _omega(self, p: Theta) -> Array:
        if not self.targeting:
            return p["omega"]
        return p["variance"] * (1 - p["beta"].sum()) - self._usual_news(p, p["variance"]).sum()

    def _level_starts(
        self, alpha: np.ndarray, beta: np.ndarray, variance: AnyArray, given: Theta
    ) -> Theta:
        omega = variance * (1 - alpha.sum(axis=1) - beta.sum(axis=1))[None]
        return {"omega": omega, "variance": variance, "alpha": alpha, "beta": beta}

    def steps(self, n_series: int) -> Steps | None:
        """The target's long-run variance is that of Francq, Horvath and Zakoian (2011)."""
        if not self.targeting:
            return None

        def run(samples: Samples, fitter: Fitter) -> Theta:
            _, cov = samples.by_length(self.mean.starts_and_covariances)
            given = samples.given | {"variance": cov[:, 0, 0]}
            fixed = samples.fixed | {"variance": np.array(True)}
            return fitter.fit(self, samples._replace(given=given, fixed=fixed), False)

        def moments(p: Theta, residuals: Array, variances: Array, length: Array) -> Array:
            return (residuals**2).sum() - length * p["variance"]

        def innovations(p: Theta, y: Array, mean: Array, cov: Covariance) -> Array:
            residual = (y - mean)[0]
            variance = cov.variances()[0]
            news = (self._news(p, residual, variance) - self._usual_news(p, variance)).sum()
            return residual**2 - variance + news / self._slack(p)

        return Steps(run, "variance", moments, innovations, slack=self._slack)


@final
class GARCH(_Quadratic):
    """sigma2_t = omega + sum alpha_i e2_t-i + sum beta_j sigma2_t-j (Bollerslev, 1986).

    Args:
        arch: the number of alphas. It may be 0 if `garch` is, or with `variance_x`.
        garch: the number of betas.
        mean: `"constant"`, `"zero"` or an `ARMA`, which may have regressors.
        presample: the variance before the sample. `"sample"` is the mean squared residual at the
            current parameters (Fiorentini, Calzolari and Panattoni, 1996). `"unconditional"` is the
            model's own. `"backcast"` averages the first 75 squared residuals about the sample mean
            with weights 0.94^t. A number is used as is.
        stationary: whether to keep the persistence, here sum alpha + sum beta, at or below 1.
        in_mean: add `premium` times the `"variance"`, the `"volatility"` or the `"log"` variance to
            the mean.
        variance_x: regressors in the variance: True for every column of x, or a list of their names
            or positions.
        targeting: estimate the unconditional `variance` first, by the sample's, in place of omega.

    Examples:
        >>> jf.fit(jf.models.GARCH(), returns).params.round(2).to_dict()
        {'mu': 0.07, 'omega': 0.04, 'alpha[1]': 0.18, 'beta[1]': 0.78}
    """

    if TYPE_CHECKING:  # or a checker would take the fields for the arguments
        __init__ = Univariate.__init__

    _LEAST_ARCH: ClassVar[int] = 0

    def _news(self, p: Theta, residual: Array, level: Array) -> Array:
        return p["alpha"] * (residual * residual)

    def _usual_news(self, p: Theta, level: Array) -> Array:
        return p["alpha"] * level

    def _is_plain(self) -> bool:
        """Whether `analytic.garch_moments` covers it."""
        return not (self.in_mean or self.targeting or self.variance_x.asked or self.mean.x.asked)

    def normalise(self, theta: Theta, fixed: Theta) -> Theta:
        if (
            self.presample != "unconditional"
            or not self.unidentified(theta, fixed)
            or fixed["beta"].any()
        ):
            return theta
        # With no alpha and no slope the variance is the constant omega / (1 - sum beta).
        dropped = namespace(theta).where(self._is_flat(theta)[:, None], theta["beta"], 0)
        omega = theta["omega"] / (1 - dropped.sum(axis=1))
        return theta | {"omega": omega, "beta": theta["beta"] - dropped}

    def _family(self) -> str:
        return f"GARCH({self.arch},{self.garch})" if self.garch else f"ARCH({self.arch})"


@final
class GJR(_Quadratic):
    """sigma2_t = omega + sum (alpha_i + gamma_i [e_t-i < 0]) e2_t-i + sum beta_j sigma2_t-j.

    This is the model of Glosten, Jagannathan and Runkle (1993).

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
        targeting: estimate the unconditional variance first, in place of omega.

    Examples:
        >>> found = jf.fit(jf.models.GJR(), returns)
        >>> found.theta["gamma"].round(2).tolist()
        [0.29]
    """

    if TYPE_CHECKING:  # or a checker would take the fields for the arguments
        __init__ = Univariate.__init__

    def _asymmetry(self) -> dict[str, Param]:
        return {"gamma": Param(np.zeros(self.arch))}

    def _news(self, p: Theta, residual: Array, level: Array) -> Array:
        square = residual * residual
        return p["alpha"] * square + p["gamma"] * jnp.where(residual < 0, square, 0)

    def _usual_news(self, p: Theta, level: Array) -> Array:
        return (p["alpha"] + p["gamma"] / 2) * level

    def variance_constraints(self, p: Theta) -> list[Array]:
        return [p["alpha"] + p["gamma"], *super().variance_constraints(p)]

    def variance_constraint_names(self) -> tuple[str, ...]:
        names = [f"alpha[{i}] + gamma[{i}] >= 0" for i in range(1, self.arch + 1)]
        if self.stationary:
            names.append("alpha + gamma/2 + beta <= 1")
        return tuple(names)

    def _has_no_news(self, theta: Theta) -> AnyArray:
        return super()._has_no_news(theta) & (abs(theta["gamma"]) < 1e-12).all(axis=1)


@final
class QGARCH(_Quadratic):
    """sigma2_t = omega + sum alpha_i (e_t-i - gamma_i)^2 + sum beta_j sigma2_t-j (Sentana, 1995).

    `gamma` is in the units of the data, and is positive if bad news raises the variance more.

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
        targeting: estimate the unconditional variance first, in place of omega.

    Examples:
        >>> found = jf.fit(jf.models.QGARCH(), returns)
        >>> found.theta["gamma"].round(2).tolist()
        [0.57]
    """

    if TYPE_CHECKING:  # or a checker would take the fields for the arguments
        __init__ = Univariate.__init__

    def _asymmetry(self) -> dict[str, Param]:
        return {"gamma": Param(np.zeros(self.arch))}

    def _news(self, p: Theta, residual: Array, level: Array) -> Array:
        return p["alpha"] * (residual - p["gamma"]) ** 2

    def _usual_news(self, p: Theta, level: Array) -> Array:
        return p["alpha"] * (level + p["gamma"] ** 2)

    def variance_constraints(self, p: Theta) -> list[Array]:
        if self.targeting:
            return [self._slack(p) - p["alpha"] @ p["gamma"] ** 2 / p["variance"]]
        return super().variance_constraints(p)

    def variance_constraint_names(self) -> tuple[str, ...]:
        return ("omega >= 0",) if self.targeting else super().variance_constraint_names()


@final
class IGARCH(Univariate):
    """`GARCH` with sum alpha + sum beta = 1 (Engle and Bollerslev, 1986).

    The last beta is what the others leave, so `beta` has `garch` - 1 entries. There is no
    unconditional variance to start from.

    Args:
        arch: the number of alphas.
        garch: the number of betas.
        mean: `"constant"`, `"zero"` or an `ARMA`, which may have regressors.
        presample: the variance before the sample, as in `GARCH`.
        in_mean: adds `premium` times the `"variance"`, `"volatility"` or `"log"` variance to the
            mean.
        variance_x: regressors in the variance: True for every column of x, or their names or
            positions.

    Examples:
        >>> jf.fit(jf.models.IGARCH(), returns).params.round(2).to_dict()
        {'mu': 0.07, 'omega': 0.03, 'alpha[1]': 0.23}
    """

    def __init__(
        self,
        arch: int = 1,
        garch: int = 1,
        mean: str | ARMA = "constant",
        presample: str | float = "sample",
        *,
        in_mean: str | None = None,
        variance_x: Asked = False,
    ) -> None:
        garch = whole_number("garch", garch, least=1)
        presample = _not_unconditional(presample)
        super().__init__(arch, garch, mean, presample, in_mean=in_mean, variance_x=variance_x)

    def _level_parameters(self) -> dict[str, Param]:
        return {
            "omega": Param(0.02, lower=0),
            "alpha": Param(over_lags(0.08, self.arch), lower=0),
            "beta": Param(over_lags(0.92, self.garch)[:-1], lower=0),
        }

    def _betas(self, p: Theta) -> Array:
        return jnp.append(p["beta"], 1 - p["alpha"].sum() - p["beta"].sum())

    def _news(self, p: Theta, residual: Array, level: Array) -> Array:
        return p["alpha"] * (residual * residual)

    def _usual_news(self, p: Theta, level: Array) -> Array:
        return p["alpha"] * level

    def _level_starts(
        self, alpha: np.ndarray, beta: np.ndarray, variance: AnyArray, given: Theta
    ) -> Theta:
        total = 1 - beta.sum(axis=1)
        alpha = over_lags(total, self.arch)
        return {"omega": variance * total[None] ** 2, "alpha": alpha, "beta": beta[:, :-1]}

    def variance_constraints(self, p: Theta) -> list[Array]:
        return [self._betas(p)[-1]]

    def variance_constraint_names(self) -> tuple[str, ...]:
        return (f"beta[{self.garch}] >= 0",)


@final
class EWMA(Univariate):
    """sigma2_t = decay sigma2_t-1 + (1 - decay) e2_t-1.

    `decay` is estimated; for RiskMetrics pass `fixed={"decay": 0.94}` to `fit`. There is no
    unconditional variance to start from.

    Args:
        mean: `"constant"`, `"zero"` or an `ARMA`, which may have regressors.
        presample: the variance before the sample, as in `GARCH`.

    Examples:
        >>> jf.fit(jf.models.EWMA(), returns).params.round(2).to_dict()
        {'decay': 0.94}
    """

    def __init__(self, mean: str | ARMA = "zero", presample: str | float = "backcast") -> None:
        super().__init__(1, 1, mean, _not_unconditional(presample), stationary=False)

    def _level_parameters(self) -> dict[str, Param]:
        return {"decay": Param(0.94, lower=0, upper=1)}

    def _omega(self, p: Theta) -> Array:
        return 0 * p["decay"]

    def _betas(self, p: Theta) -> Array:
        return p["decay"][None]

    def _news(self, p: Theta, residual: Array, level: Array) -> Array:
        return self._usual_news(p, residual * residual)

    def _usual_news(self, p: Theta, level: Array) -> Array:
        return (1 - p["decay"][None]) * level

    def _level_starts(
        self, alpha: np.ndarray, beta: np.ndarray, variance: AnyArray, given: Theta
    ) -> Theta:
        return {"decay": 1 - (1 - beta[:, 0]) / 2}

    def _family(self) -> str:
        return "EWMA"


def _not_unconditional(presample: str | float) -> str | float:
    if presample == "unconditional":
        raise ValueError(
            "an integrated variance has no unconditional value; choose another presample"
        )
    return presample
