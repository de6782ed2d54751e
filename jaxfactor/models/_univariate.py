"""The recursion that GARCH and its close relatives share.

level_t = omega + sum news_i(e_t-i) + sum beta_j level_t-j + variance_slopes @ x_t

The *level* is the variance, or its logarithm or a power. A family says what its level and news are.
"""

import abc
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfactor._core.arrays import AnyArray
from jaxfactor._core.filter import State
from jaxfactor._core.mixins import Nested, VarianceRecursion
from jaxfactor._core.model import Model
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import Axes, Samples
from jaxfactor.models._arma import ARMA
from jaxfactor.models._columns import Asked, Columns, as_columns
from jaxfactor.models._shared import (
    DYNAMICS,
    choice,
    flag,
    joined_starts,
    last_at_zero,
    order,
    over_lags,
    replaced,
)
from jaxfactor.models._volatility import Volatility, check_one_series

# Where the dynamics are weak, the highest maximum is often a level that drifts, with no alpha.
_DRIFT = (0.0, 0.995)
_IN_MEAN = {"variance": lambda variance: variance, "volatility": jnp.sqrt, "log": jnp.log}


class _State(NamedTuple):
    lags: State  # of the mean
    due: Array  # what the past adds to this date's level, to the next one's, and so on


class Univariate(Volatility, VarianceRecursion):
    """The options are described under `GARCH`."""

    arch: int = eqx.field(static=True)
    garch: int = eqx.field(static=True)
    stationary: bool = eqx.field(static=True)
    in_mean: str | None = eqx.field(static=True)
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
        self.arch = order("arch", arch, 0 if self.variance_x.asked else self._LEAST_ARCH)
        self.garch = order("garch", garch)
        if self.garch and not (self.arch or self.variance_x.asked):
            raise ValueError(
                "with arch=0 the betas are not identified; set arch >= 1, garch=0 or variance_x"
            )
        super().__init__(mean, presample)
        self.stationary = flag("stationary", stationary)
        self.in_mean = choice("in_mean", in_mean, (None, *_IN_MEAN))
        self.targeting = flag("targeting", targeting)
        if self.targeting and not self._CAN_TARGET:
            raise ValueError(f"{type(self).__name__} has no targeting; GARCH, GJR and QGARCH do")
        if self.targeting and (in_mean or self.variance_x.asked or not self.stationary):
            raise ValueError("targeting needs stationary=True, and neither in_mean nor variance_x")

    @abc.abstractmethod
    def _news(self, p: Theta, residual: Array, level: Array) -> Array:
        """What one date's residual adds to each of the next `arch` levels."""

    @abc.abstractmethod
    def _usual_news(self, p: Theta, level: Array) -> Array:
        """The mean of the news, which is linear in the level."""

    @abc.abstractmethod
    def _own_starts(
        self, alpha: np.ndarray, beta: np.ndarray, variance: AnyArray, given: Theta
    ) -> Theta:
        """For (candidate, lag) coefficients of a plain GARCH, and (sample, 1) variances."""

    def _presample_news(self, p: Theta, level: Array, residuals: Array | None) -> Array:
        """`residuals` are given under `presample="sample"`."""
        return self._usual_news(p, level)

    def _level(self, p: Theta, variance: Array) -> Array:
        return variance

    def _variance(self, p: Theta, level: Array) -> Array:
        return level

    def _omega(self, p: Theta) -> Array:
        return p["omega"]

    def _betas(self, p: Theta) -> Array:
        return p["beta"]

    def _slack(self, p: Theta) -> Array:
        """One less the persistence."""
        one = jnp.ones((), self._betas(p).dtype)
        slope = jax.jvp(lambda level: self._usual_news(p, level), (one,), (one,))[1]
        return 1 - slope.sum() - self._betas(p).sum()

    def _own_constraints(self, p: Theta) -> list[Array]:
        return [self._slack(p)] if self.stationary else []

    def _own_constraint_names(self) -> tuple[str, ...]:
        return ("alpha + beta <= 1" if self.garch else "alpha <= 1",) * self.stationary

    def _has_no_news(self, theta: Theta) -> AnyArray:
        return ~theta["alpha"].any(axis=1)

    def _is_flat(self, theta: Theta) -> AnyArray:
        """Whether neither the residuals nor any regressor move the level."""
        if not self.variance_x.positions:
            return self._has_no_news(theta)
        return self._has_no_news(theta) & ~theta["variance_slopes"].any(axis=1)

    def with_regressors(self, count: int | None, names: Sequence[Hashable] | None) -> Self:
        mean = self.mean.with_regressors(count, names)
        return replaced(self, mean=mean, variance_x=self.variance_x.found(count, names))

    def nonnegative_regressors(self) -> Sequence[int]:
        return self.variance_x.positions * self._IS_POSITIVE

    def declare(self, n_series: int) -> Model:
        check_one_series(self, n_series)
        return _declaration(self)

    def starts(self, samples: Samples) -> Theta:
        sums = np.array((*DYNAMICS[:2], _DRIFT) if self.garch else [(0.2, 0), (0.7, 0)])
        if self.garch and not self.arch:  # the betas carry all of the persistence
            sums = sums.sum(axis=1, keepdims=True) * np.array([[0, 1]])
        alpha = over_lags(sums[:, 0], self.arch)
        beta = over_lags(sums[:, 1], self.garch)
        if (
            self.garch > 1
        ):  # the likelihood often has another maximum with the weight on a later lag
            alpha, beta = (np.vstack([a, a[0, ::-1]]) for a in (alpha, beta))
        starts, variance = self._mean_starts(samples)
        if self.mean.ar and self.mean.ma:
            starts = self.mean.with_ridge_starts(starts, len(alpha))
            alpha, beta = (np.vstack([a, a[0], a[0]]) for a in (alpha, beta))
        starts |= self._own_starts(alpha, beta, variance, samples.given)
        if self.garch and self.variance_x.asked and self._IS_POSITIVE and "omega" in starts:
            starts |= self._regressor_starts(samples, starts["omega"])
        return starts

    def nested(self, n_series: int) -> list[Nested]:
        """The first order is spared, since one of its starts is already close to ARCH(1)."""
        smaller = super().nested(n_series)
        if self.in_mean:
            smaller.append(Nested({"premium": 0.0}, replaced(self, in_mean=None)))
        if max(self.arch, self.garch) < 2:
            return smaller
        params = self._own_params()
        if self.arch > 1:
            held: Theta = {k: last_at_zero(self.arch) for k in ("alpha", "gamma") if k in params}
            smaller.append(Nested(held, replaced(self, arch=self.arch - 1)))
        if self.garch and params["beta"].shape == (self.garch,):  # IGARCH's last is no parameter
            held = {"beta": last_at_zero(self.garch)}
            smaller.append(Nested(held, replaced(self, garch=self.garch - 1)))
        return smaller

    def distant_starts(self) -> Callable[[Samples], Theta] | None:
        """With several betas, a maximum often has all of their weight on the last."""
        if self.garch < 2:
            return super().distant_starts()
        cycles = self.mean.cyclical_starts()

        def starts(samples: Samples) -> Theta:
            alpha = np.full((1, self.arch), DYNAMICS[0][0] / max(self.arch, 1))
            beta = DYNAMICS[0][1] * np.eye(self.garch)[-1:]
            late = self._own_starts(alpha, beta, samples.xp.ones((1, 1)), samples.given)
            return joined_starts({name: late[name] for name in ("alpha", "beta")}, cycles)

        return starts

    def variance_premium(self) -> str | None:
        return "premium" if self.in_mean == "variance" else None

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
        masks = {name: flat & ~fixed[name] for name in ("delta",) if name in fixed}
        if fixed["beta"].all() and not masks:
            return {}
        return masks | {"omega": flat, "beta": flat[:, None] & ~fixed["beta"][None]}

    def axis_labels(self, series: Sequence[str]) -> Axes:
        return self.mean.axis_labels(None) | {"variance_slopes": (self.variance_x.labels,)}

    def _family(self) -> str:
        return f"{type(self).__name__}({self.arch},{self.garch})"

    def title(self) -> str:
        family = self._family() + "-in-mean" * bool(self.in_mean)
        family += (
            " with regressors" * bool(self.variance_x.asked) + " with targeting" * self.targeting
        )
        return f"{family}, {self.mean.title()}"


@functools.cache
def _declaration(spec: Univariate) -> Model:
    mean = spec.mean
    depth = max(spec.arch, spec.garch, 1)

    def effects(p: Theta, news: Array, level: Array) -> Array:
        """What one date adds to each later level."""
        news, memory = (jnp.pad(a, (0, depth - len(a))) for a in (news, spec._betas(p) * level))
        return news + memory

    def with_omega(p: Theta, due: Array) -> Array:
        return jnp.concatenate([due[:1] + spec._omega(p), due[1:]])

    def level_now(p: Theta, state: _State, x: Array | None) -> Array:
        if not spec.variance_x.positions:
            return state.due[0]
        return state.due[0] + p["variance_slopes"] @ spec.variance_x.of(x)

    def cov(p: Theta, state: _State, x: Array | None) -> Array:
        return spec._variance(p, level_now(p, state, x))

    def premium(p: Theta, state: _State, x: Array | None) -> Array | float:
        return p["premium"] * _IN_MEAN[spec.in_mean](cov(p, state, x)) if spec.in_mean else 0.0

    def update(p: Theta, state: _State, y: Array, x: Array | None) -> _State:
        lags, residual = mean.update(p, state.lags, y - premium(p, state, x), x)
        level = level_now(p, state, x)
        due = effects(p, spec._news(p, residual, level), level) + jnp.pad(state.due[1:], (0, 1))
        return _State(lags, with_omega(p, due))

    def after(p: Theta, level: Array, news: Array) -> _State:
        """The first state, when every earlier date had this level and this news."""
        each = effects(p, news, level)
        return _State(
            mean.first_lags(each[0]),
            with_omega(p, jnp.stack([each[i:].sum() for i in range(depth)])),
        )

    def settled(p: Theta, slack: Array) -> _State:
        level = (spec._omega(p) + spec._usual_news(p, 0 * slack).sum()) / slack
        return after(p, level, spec._usual_news(p, level))

    def init(p: Theta) -> _State:
        """With no unconditional variance, a simulation starts from omega, or failing that 1."""
        slack = spec._slack(p)
        state = settled(p, jnp.where(slack > 1e-12, slack, 1))
        if spec._IS_POSITIVE:
            unit = after(p, 1 + 0 * slack, spec._usual_news(p, 1 + 0 * slack))
            return state._replace(due=jnp.where(state.due[0] == 0, unit.due, state.due))
        return state

    def presample(p: Theta, y: Array, x: Array | None) -> _State:
        if spec.presample == "unconditional":
            return settled(p, spec._slack(p))
        variance, residuals = spec._earlier(p, y, x, bool(spec.in_mean))
        level = spec._level(p, variance)
        return after(p, level, spec._presample_news(p, level, residuals))

    params = (
        mean.parameters(()) | ({"premium": Param(0.0)} if spec.in_mean else {}) | spec._own_params()
    )
    if count := len(spec.variance_x.positions):
        params["variance_slopes"] = Param(np.zeros(count), lower=0 if spec._IS_POSITIVE else None)
    return Model(
        params=params,
        mean=lambda p, state, x: mean.predict(p, state.lags, x) + premium(p, state, x),
        cov=cov,
        update=update,
        init=init,
        constraints=lambda p: mean.constraints(p) + spec._own_constraints(p),
        presample=presample,
    )
