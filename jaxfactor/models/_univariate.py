"""The recursion that GARCH and its close relatives share.

level_t = omega + sum news_i(e_t-i) + sum beta_j level_t-j + variance_slopes @ x_t

The *level* is the variance, or its logarithm or a power. A family says what its level and news are.
"""

import abc
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfactor._arrays import AnyArray
from jaxfactor._core.argument_checks import flag, whole_number
from jaxfactor._core.mixins import Nested
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import Axes, Samples
from jaxfactor.models._arma import ARMA
from jaxfactor.models._columns import Asked, Columns, as_columns
from jaxfactor.models._shared import DYNAMICS, joined_starts, last_at_zero, over_lags, with_fields
from jaxfactor.models._volatility import Volatility, as_in_mean

# Where the dynamics are weak, the highest maximum is often a level that drifts, with no alpha.
_DRIFT = (0.0, 0.995)


class Univariate(Volatility):
    """The options are described under `GARCH`.

    The state, `due`, holds what the past adds to this date's level, to the next one's, and so on.
    """

    arch: int = eqx.field(static=True)
    garch: int = eqx.field(static=True)
    stationary: bool = eqx.field(static=True)
    variance_x: Columns = eqx.field(static=True)
    targeting: bool = eqx.field(static=True)

    _LEAST_ARCH: ClassVar[int] = 1  # without regressors in the variance
    _IS_POSITIVE: ClassVar[bool] = True  # whether the level must be
    _CAN_TARGET: ClassVar[bool] = False

    def __init__(
        self,
        arch: int = 1,
        garch: int = 1,
        mean: str | ARMA = "constant",
        presample: str | float = "sample",
        stationary: bool = True,
        *,
        in_mean: str | None = None,
        variance_x: Asked = False,
        targeting: bool = False,
    ) -> None:
        self.variance_x = as_columns("variance_x", variance_x)
        self.arch = whole_number("arch", arch, 0 if self.variance_x.asked else self._LEAST_ARCH)
        self.garch = whole_number("garch", garch)
        if self.garch and not (self.arch or self.variance_x.asked):
            raise ValueError(
                "with arch=0 the betas are not identified; set arch >= 1, garch=0 or variance_x"
            )
        super().__init__(mean, presample)
        self.stationary = flag("stationary", stationary)
        self.in_mean = as_in_mean(in_mean)
        self.targeting = flag("targeting", targeting)
        if self.targeting and not self._CAN_TARGET:
            raise ValueError(f"{type(self).__name__} has no targeting; GARCH, GJR and QGARCH do")
        if self.targeting and (in_mean or self.variance_x.asked or not self.stationary):
            raise ValueError("targeting needs stationary=True, and neither in_mean nor variance_x")

    @abc.abstractmethod
    def _level_parameters(self) -> dict[str, Param]:
        """The parameters of the recursion, apart from the slopes of any regressors."""

    @abc.abstractmethod
    def _news(self, p: Theta, residual: Array, level: Array) -> Array:
        """What one date's residual adds to each of the next `arch` levels."""

    @abc.abstractmethod
    def _usual_news(self, p: Theta, level: Array) -> Array:
        """The mean of the news, which is linear in the level."""

    @abc.abstractmethod
    def _level_starts(
        self, alpha: np.ndarray, beta: np.ndarray, variance: AnyArray, given: Theta
    ) -> Theta:
        """Starts like a plain GARCH's (candidate, lag) coefficients, for (sample, 1) variances."""

    def _presample_news(self, p: Theta, level: Array, residuals: Array | None) -> Array:
        """The news of each date before the sample. Only `presample="sample"` gives `residuals`."""
        return self._usual_news(p, level)

    def _level(self, p: Theta, variance: Array) -> Array:
        return variance

    def _variance_at(self, p: Theta, level: Array) -> Array:
        return level

    def _omega(self, p: Theta) -> Array:
        return p["omega"]

    def _betas(self, p: Theta) -> Array:
        return p["beta"]

    def _slack(self, p: Theta) -> Array:
        """One less the persistence."""
        one = jnp.ones((), self._betas(p).dtype)
        _, slope = jax.jvp(lambda level: self._usual_news(p, level), (one,), (one,))
        return 1 - slope.sum() - self._betas(p).sum()

    def variance_constraints(self, p: Theta) -> list[Array]:
        return [self._slack(p)] if self.stationary else []

    def variance_constraint_names(self) -> tuple[str, ...]:
        if not self.stationary:
            return ()
        return ("alpha + beta <= 1" if self.garch else "alpha <= 1",)

    def _has_no_news(self, theta: Theta) -> AnyArray:
        return ~theta["alpha"].any(axis=1)

    def _is_flat(self, theta: Theta) -> AnyArray:
        """Whether neither the residuals nor any regressor move the level."""
        if not self.variance_x.positions:
            return self._has_no_news(theta)
        return self._has_no_news(theta) & ~theta["variance_slopes"].any(axis=1)

    def variance_parameters(self) -> dict[str, Param]:
        params = self._level_parameters()
        if self.variance_x.positions:
            slopes = np.zeros(len(self.variance_x.positions))
            params["variance_slopes"] = Param(slopes, lower=0 if self._IS_POSITIVE else None)
        return params

    def variance(self, p: Theta, state: Array, x: Array | None) -> Array:
        return self._variance_at(p, self._current_level(p, state, x))

    def next_state(self, p: Theta, state: Array, residual: Array, x: Array | None) -> Array:
        level = self._current_level(p, state, x)
        effects = self._effects(p, self._news(p, residual, level), level)
        return self._with_omega(p, effects + jnp.pad(state[1:], (0, 1)))

    def first_state(self, p: Theta, variance: Array) -> Array:
        level = self._level(p, variance)
        return self._due_after(p, level, self._presample_news(p, level, None))

    def _current_level(self, p: Theta, due: Array, x: Array | None) -> Array:
        if not self.variance_x.positions:
            return due[0]
        return due[0] + p["variance_slopes"] @ self.variance_x.of(x)

    def _effects(self, p: Theta, news: Array, level: Array) -> Array:
        """What one date adds to each later level."""
        depth = max(self.arch, self.garch, 1)
        memory = self._betas(p) * level
        return jnp.pad(news, (0, depth - len(news))) + jnp.pad(memory, (0, depth - len(memory)))

    def _with_omega(self, p: Theta, due: Array) -> Array:
        return jnp.concatenate([due[:1] + self._omega(p), due[1:]])

    def _due_after(self, p: Theta, level: Array, news: Array) -> Array:
        """The first state, when every earlier date had this level and this news."""
        effects = self._effects(p, news, level)
        return self._with_omega(p, jnp.stack([effects[i:].sum() for i in range(len(effects))]))

    def _steady_state(self, p: Theta, slack: Array) -> Array:
        """The state at the unconditional level, if the persistence is one less this slack."""
        level = (self._omega(p) + self._usual_news(p, 0 * slack).sum()) / slack
        return self._due_after(p, level, self._usual_news(p, level))

    def _simulation_state(self, p: Theta) -> Array:
        """With no unconditional variance, a simulation starts from omega, or failing that 1."""
        slack = self._slack(p)
        due = self._steady_state(p, jnp.where(slack > 1e-12, slack, 1))
        if not self._IS_POSITIVE:
            return due
        one = 1 + 0 * slack
        return jnp.where(due[0] == 0, self._due_after(p, one, self._usual_news(p, one)), due)

    def _presample_state(self, p: Theta, y: Array, x: Array | None) -> Array:
        if self.presample == "unconditional":
            return self._steady_state(p, self._slack(p))
        variance, residuals = self._presample_variance(p, y, x)
        level = self._level(p, variance)
        return self._due_after(p, level, self._presample_news(p, level, residuals))

    def with_regressors(self, count: int | None, names: Sequence[Hashable] | None) -> Self:
        mean = self.mean.with_regressors(count, names)
        return with_fields(self, mean=mean, variance_x=self.variance_x.located(count, names))

    def nonnegative_regressors(self) -> Sequence[int]:
        return self.variance_x.positions if self._IS_POSITIVE else ()

    def starts(self, samples: Samples) -> Theta:
        sums = np.array((*DYNAMICS[:2], _DRIFT) if self.garch else [(0.2, 0), (0.7, 0)])
        if self.garch and not self.arch:  # the betas carry all of the persistence
            sums = sums.sum(axis=1, keepdims=True) * np.array([[0, 1]])
        alpha = over_lags(sums[:, 0], self.arch)
        beta = over_lags(sums[:, 1], self.garch)
        if self.garch > 1:
            # The likelihood often has another maximum, with the weight on a later lag.
            alpha = np.vstack([alpha, np.flip(alpha[0])])
            beta = np.vstack([beta, np.flip(beta[0])])
        starts, variance = self._mean_starts(samples)
        if self.mean.ar and self.mean.ma:
            starts = self.mean.with_ridge_starts(starts, len(alpha))
            alpha = np.vstack([alpha, alpha[0], alpha[0]])
            beta = np.vstack([beta, beta[0], beta[0]])
        starts |= self._level_starts(alpha, beta, variance, samples.given)
        if self.garch and self.variance_x.asked and self._IS_POSITIVE and "omega" in starts:
            starts |= self._regressor_starts(samples, starts["omega"])
        return starts

    def nested(self, n_series: int) -> list[Nested]:
        smaller = super().nested(n_series)
        if max(self.arch, self.garch) < 2:  # one of its starts is already close to ARCH(1)
            return smaller
        params = self._level_parameters()
        if self.arch > 1:
            held: Theta = {k: last_at_zero(self.arch) for k in ("alpha", "gamma") if k in params}
            smaller.append(Nested(held, with_fields(self, arch=self.arch - 1)))
        if self.garch and params["beta"].shape == (self.garch,):  # IGARCH's last is no parameter
            held = {"beta": last_at_zero(self.garch)}
            smaller.append(Nested(held, with_fields(self, garch=self.garch - 1)))
        return smaller

    def distant_starts(self) -> Callable[[Samples], Theta] | None:
        """With several betas, a maximum often has all of their weight on the last."""
        if self.garch < 2:
            return super().distant_starts()
        cycles = self.mean.cyclical_starts()

        def starts(samples: Samples) -> Theta:
            usual_alpha, usual_beta = DYNAMICS[0]
            alpha = np.full((1, self.arch), usual_alpha / max(self.arch, 1))
            beta = usual_beta * np.eye(self.garch)[-1:]
            late = self._level_starts(alpha, beta, samples.xp.ones((1, 1)), samples.given)
            return joined_starts({name: late[name] for name in ("alpha", "beta")}, cycles)

        return starts

    def _regressor_starts(self, samples: Samples, omega: AnyArray) -> Theta:
        """With no alpha the regressors take half of omega, or beta would have no effect."""
        xp = samples.xp
        share = (samples.given["alpha"] == 0).all(axis=1)[:, None] * omega / 2
        means = xp.asarray([self.variance_x.of(x).mean(axis=0) for x in samples.x])[:, None]
        slopes = share[..., None] / (means.shape[2] * xp.where(means > 0, means, np.inf))
        return {"omega": omega - share, "variance_slopes": slopes}

    def unidentified(self, theta: Theta, fixed: Theta) -> Theta:
        if "omega" not in fixed or fixed["omega"]:
            return {}
        flat = self._is_flat(theta)
        masks = {"delta": flat & ~fixed["delta"]} if "delta" in fixed else {}
        if fixed["beta"].all() and not masks:
            return {}
        return masks | {"omega": flat, "beta": flat[:, None] & ~fixed["beta"][None]}

    def axis_labels(self, series: Sequence[str]) -> Axes:
        return self.mean.axis_labels(None) | {"variance_slopes": (self.variance_x.labels,)}

    def _family(self) -> str:
        return f"{type(self).__name__}({self.arch},{self.garch})"

    def title(self) -> str:
        family = self._family()
        if self.in_mean:
            family += "-in-mean"
        if self.variance_x.asked:
            family += " with regressors"
        if self.targeting:
            family += " with targeting"
        return f"{family}, {self.mean.title()}"
