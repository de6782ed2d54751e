"""The conditional mean of the built-in models."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.filter import State
from jaxfactor._core.mixins import MeanDynamics
from jaxfactor._core.module import Module
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import AbstractModel, Axes, Samples
from jaxfactor.models._columns import Asked, Columns, as_columns
from jaxfactor.models._least_squares import hannan_rissanen, regress
from jaxfactor.models._matrices import mean_products
from jaxfactor.models._shared import choice, flag, order, pushed, replaced

_MODULUS = 0.8  # of the inverse roots of a start
_FREQUENCIES = np.linspace(0, np.pi, 7)


class Lags(NamedTuple):
    """Past deviations from `mu` and past residuals, newest first on the last axis."""

    deviations: Array
    residuals: Array


@final
class ARMA(Module):
    """y_t - mu = sum ar_i (y_t-i - mu) + sum ma_j e_t-j + e_t, stationary and invertible.

    `mu` is the unconditional mean, and is zero if `constant` is False. Deviations and residuals
    before the sample are zero, so no observation is lost. With N series each has its own
    coefficients, and `ar` and `ma` have a row a series.

    `x` adds regressors: True for every column of the x that is passed, or a list of their names or
    positions. `mu` + `slopes` @ x_t then takes the place of `mu`.

    Args:
        ar: the autoregressive order.
        ma: the order of the moving average.
        constant: whether to estimate `mu`.
        x: the regressors to use: True for all, or their names or positions.

    Examples:
        >>> found = jf.fit(jf.models.GARCH(mean=jf.models.ARMA(ar=1)), returns)
        >>> found.theta["ar"].round(2).tolist()
        [-0.05]
    """

    ar: int = eqx.field(static=True)
    ma: int = eqx.field(static=True)
    constant: bool = eqx.field(static=True)
    x: Columns = eqx.field(static=True)

    def __init__(
        self, ar: int = 0, ma: int = 0, *, constant: bool = True, x: Asked = False
    ) -> None:
        self.ar = order("ar", ar)
        self.ma = order("ma", ma)
        self.constant = flag("constant", constant)
        self.x = as_columns("x", x)

    def _with_regressors(self, count: int | None, names: Sequence[Hashable] | None) -> "ARMA":
        return replaced(self, x=self.x.found(count, names))

    def _axes(self, series: Sequence[str] | None) -> Axes:
        """`series` is None for a model of one series, whose parameters lack that axis."""
        lead = () if series is None else (series,)
        return {"mu": lead, "ar": lead, "ma": lead, "slopes": (*lead, self.x.labels)}

    @property
    def _orders(self) -> dict[str, int]:
        return {name: lags for name, lags in (("ar", self.ar), ("ma", self.ma)) if lags}

    def _params(self, shape: tuple[int, ...]) -> dict[str, Param]:
        """`shape` is that of one date's observation."""
        mu = {"mu": Param(np.zeros(shape))} if self.constant else {}
        if self.x.positions:
            mu["slopes"] = Param(np.zeros((*shape, len(self.x.positions))))
        return mu | {name: Param(np.zeros((*shape, n))) for name, n in self._orders.items()}

    @property
    def _moves(self) -> bool:
        return bool(self._orders or self.x.asked)

    def _n_estimated(self, fixed: Theta) -> int:
        return sum(int((~fixed[name]).sum()) for name in self._orders)

    def _init(self, like: Array) -> Lags | None:
        """`like` has an observation's shape and type."""
        if not self._orders:
            return None
        return Lags(*(jnp.zeros((*like.shape, n), like.dtype) for n in (self.ar, self.ma)))

    def _level(self, p: Theta, x: Array | None) -> Array | float:
        """What the deviations are measured from."""
        level = p.get("mu", 0.0)
        return level + p["slopes"] @ self.x.of(x) if self.x.positions else level

    def _mean(self, p: Theta, lags: State, x: Array | None) -> Array | float:
        mean = self._level(p, x)
        if self.ar:
            mean = mean + (p["ar"] * lags.deviations).sum(axis=-1)
        if self.ma:
            mean = mean + (p["ma"] * lags.residuals).sum(axis=-1)
        return mean

    def _update(
        self, p: Theta, lags: State, y: Array, x: Array | None
    ) -> tuple[Lags | None, Array]:
        """The next date's lags, and this date's residual."""
        residual = y - self._mean(p, lags, x)
        if lags is not None:
            deviations = pushed(y - self._level(p, x), lags.deviations)
            lags = Lags(deviations, pushed(residual, lags.residuals))
        return lags, residual

    def _residuals(self, p: Theta, y: Array, x: Array | None) -> Array:
        """The whole sample's residuals."""
        if not self.ma:
            residuals = past = jax.vmap(lambda y_t, x_t: y_t - self._level(p, x_t))(y, x)
            for lag in range(self.ar):
                past = jnp.concatenate([jnp.zeros_like(past[:1]), past[:-1]])
                residuals = residuals - p["ar"][..., lag][None] * past
            return residuals
        first = self._init(jnp.zeros(y.shape[1:], y.dtype))
        return lax.scan(lambda lags, row: self._update(p, lags, *row), first, (y, x))[1]

    def _constraints(self, p: Theta) -> list[Array]:
        return [stability(p[name] if name == "ar" else -p[name]) for name in self._orders]

    def _constraint_names(self, n_series: int) -> tuple[str, ...]:
        words = {"ar": "stationarity of ar", "ma": "invertibility of ma"}
        return tuple(
            words[name] + (f" in series {i + 1}" if n_series > 1 else "")
            for name, lags in self._orders.items()
            for i in range(n_series)
            for _ in range(2 * lags)
        )

    def _starts(self, y: AnyArray, x: AnyArray | None) -> tuple[Theta, AnyArray]:
        """For (B, T, N) samples: coefficients with axes (sample, series), and their residuals."""
        mu = y.sum(axis=1, keepdims=True) / y.shape[1]
        start = {}
        deviations = y - mu if self.constant else y
        if self.x.positions:
            own = self.x.of(x)
            centre = own.mean(axis=1, keepdims=True) * self.constant
            slopes, deviations = regress(deviations, own - centre)
            mu = mu - centre @ slopes
            start["slopes"] = slopes.mT
        if self._orders:
            start["ar"], start["ma"], residuals = hannan_rissanen(deviations.mT, self.ar, self.ma)
            deviations = residuals.mT
        return start | {"mu": mu[:, 0]}, deviations

    def _moments(self, y: AnyArray, x: AnyArray | None) -> tuple[Theta, AnyArray]:
        """The same coefficients, and the (B, N, N) covariances of their residuals."""
        start, residuals = self._starts(y, x)
        return start, mean_products(residuals)

    def _spread(self, start: Theta, count: int) -> Theta:
        """One series' start for `count` and two more with roots that nearly cancel.

        Each end of that ridge has its own maximum.
        """
        xp = namespace(start)
        roots = np.array([0] * count + [0.9, -0.9])[None, :, None]
        ends = {"ar": roots * np.eye(1, self.ar), "ma": -roots * np.eye(1, self.ma)}
        return start | {name: xp.where(roots == 0, start[name], ends[name]) for name in ends}

    def _cycles(self) -> Theta:
        """Starts with a pair of roots that cancel, for the lowest orders that can have one.

        The likelihood has a maximum at each frequency where the sample's spectrum has a bump.
        """
        if (self.ar, self.ma) != (2, 2):
            return {}
        first = np.append(2 * _MODULUS * np.cos(_FREQUENCIES), 0)
        second = np.append(np.full(len(_FREQUENCIES), -(_MODULUS**2)), _MODULUS**2)
        ar = np.column_stack([first, second])
        return {"ar": ar, "ma": -ar}

    def _title(self) -> str:
        if self._orders:
            title = f"ARMA({self.ar},{self.ma}) mean" + ("" if self.constant else " about zero")
        else:
            title = "constant mean" if self.constant else "zero mean"
        return title + " plus regressors" * bool(self.x.asked)


class WithMean(AbstractModel, MeanDynamics):
    """A family of several series whose mean is an `ARMA`."""

    mean: ARMA

    def with_regressors(self, count: int | None, names: Sequence[Hashable] | None) -> Self:
        return replaced(self, mean=self.mean._with_regressors(count, names))

    def _mean_starts(self, samples: Samples) -> tuple[Theta, AnyArray]:
        """One candidate for the mean, and the (B, N, N) covariances of its residuals."""
        starts, cov = samples.by_length(self.mean._moments)
        return {name: value[:, None] for name, value in starts.items()}, cov

    def n_mean_lags(self, fixed: Theta) -> int:
        return self.mean._n_estimated(fixed)

    def takes_levels(self) -> bool:
        return self.mean._moves

    def constraint_names(self, n_series: int) -> tuple[str, ...]:
        return self.mean._constraint_names(n_series)


def as_mean(mean: object) -> ARMA:
    if isinstance(mean, ARMA):
        return mean
    if isinstance(mean, str) and mean in ("constant", "zero"):
        return ARMA(constant=mean == "constant")
    raise ValueError(f"mean must be 'constant', 'zero' or an ARMA(ar=, ma=), got {mean!r}")


def plain_mean(family: AbstractModel, mean: str | ARMA, *others: str) -> str:
    """For a family that takes no lags or regressors in its mean."""
    if isinstance(mean, ARMA):
        if mean._moves:
            raise ValueError(f"{type(family).__name__} takes no lags or regressors in its mean")
        return "constant" if mean.constant else "zero"
    return choice("mean", mean, (*others, "constant", "zero"))


def stability(coefficients: Array) -> Array:
    """Jury's conditions for 1 - sum c_i L^i to have no root inside the unit circle.

    They are its values at 1 and -1, and the partial autocorrelations beyond the first.
    """
    n = coefficients.shape[-1]
    c = [coefficients[..., i] for i in range(n)]
    conditions = [1 - sum(c), 1 + sum(c[::2]) - sum(c[1::2])]
    for k in range(n - 1, 0, -1):
        conditions += [1 - c[k], 1 + c[k]]
        if k > 1:
            c = [(c[i] + c[k] * c[k - 1 - i]) / (1 - c[k] ** 2) for i in range(k)]
    return jnp.stack(conditions, axis=-1)
