"""The conditional mean of the built-in models."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfactor._core.module import Module
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import Axes, Samples, Specification
from jaxfactor.models._columns import Columns, as_columns
from jaxfactor.models._least_squares import hannan_rissanen, regress
from jaxfactor.models._pieces import flag, order, pushed, replaced, stacked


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
    """

    ar: int = eqx.field(static=True)
    ma: int = eqx.field(static=True)
    constant: bool = eqx.field(static=True)
    x: Columns = eqx.field(static=True)

    def __init__(self, ar: int = 0, ma: int = 0, *, constant: bool = True, x: Any = False) -> None:
        self.ar, self.ma = order("ar", ar), order("ma", ma)
        self.constant, self.x = flag("constant", constant), as_columns("x", x)

    def _with_regressors(self, count: int | None, names: Any) -> "ARMA":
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

    def _n_estimated(self, fixed: Theta) -> int:
        return sum(int((~fixed[name]).sum()) for name in self._orders)

    def _init(self, like: Array) -> Lags | None:
        """`like` has an observation's shape and type."""
        if not self._orders:
            return None
        return Lags(*(jnp.zeros((*like.shape, n), like.dtype) for n in (self.ar, self.ma)))

    def _level(self, p: Theta, x: Any) -> Any:
        """What the deviations are measured from."""
        level = p.get("mu", 0.0)
        return level + p["slopes"] @ self.x.of(x) if self.x.positions else level

    def _mean(self, p: Theta, lags: Any, x: Any) -> Any:
        mean = self._level(p, x)
        if self.ar:
            mean = mean + (p["ar"] * lags.deviations).sum(axis=-1)
        if self.ma:
            mean = mean + (p["ma"] * lags.residuals).sum(axis=-1)
        return mean

    def _update(self, p: Theta, lags: Any, y: Array, x: Any) -> tuple[Lags | None, Array]:
        """The next date's lags, and this date's residual."""
        residual = y - self._mean(p, lags, x)
        if lags is not None:
            deviations = pushed(y - self._level(p, x), lags.deviations)
            lags = Lags(deviations, pushed(residual, lags.residuals))
        return lags, residual

    def _residuals(self, p: Theta, y: Array, x: Any) -> Array:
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

    def _starts(self, sample: np.ndarray, x: Any) -> tuple[Theta, np.ndarray]:
        """Coefficients with a row a series, and the (T, N) residuals that they leave."""
        mu = sample.mean(axis=0) if self.constant else np.zeros(sample.shape[1])
        start, deviations = {"mu": mu} if self.constant else {}, sample - mu
        if self.x.positions:
            own = self.x.of(x)
            centre = own.mean(axis=0) * self.constant
            slopes, deviations = regress(deviations, own - centre)
            start = {"mu": mu - centre @ slopes} if self.constant else {}
            start["slopes"] = slopes.T
        if not self._orders:
            return start, deviations
        fitted = [hannan_rissanen(column, self.ar, self.ma) for column in deviations.T]
        ar, ma, residuals = map(np.array, zip(*fitted, strict=True))
        coefficients = {"ar": ar, "ma": ma}
        return start | {name: coefficients[name] for name in self._orders}, residuals.T

    def _spread(self, start: Theta) -> list[Theta]:
        """Other starts. Where an AR and an MA root nearly cancel, each end has its own maximum."""
        if not (self.ar and self.ma):
            return []
        ar, ma = (np.zeros_like(start[name]) for name in ("ar", "ma"))
        ar[:, 0], ma[:, 0] = 1, -1
        return [start | {"ar": root * ar, "ma": root * ma} for root in (0.9, -0.9)]

    def _title(self) -> str:
        if self._orders:
            title = f"ARMA({self.ar},{self.ma}) mean" + ("" if self.constant else " about zero")
        else:
            title = "constant mean" if self.constant else "zero mean"
        return title + " plus regressors" * bool(self.x.asked)


class WithMean(Specification):
    """A family of several series whose mean is an `ARMA`."""

    mean: ARMA

    def _with_regressors(self, count: int | None, names: Any) -> Self:
        return replaced(self, mean=self.mean._with_regressors(count, names))

    def _mean_starts(self, samples: Samples, count: int) -> tuple[Theta, tuple[np.ndarray, ...]]:
        """The same start for `count` candidates, and each sample's residuals."""
        means, residuals = zip(*map(self.mean._starts, samples.y, samples.x), strict=True)
        return stacked([[mean] * count for mean in means]), residuals

    def _n_mean_lags(self, fixed: Theta) -> int:
        return self.mean._n_estimated(fixed)

    def _constraint_names(self, n_series: int) -> tuple[str, ...]:
        return self.mean._constraint_names(n_series)


def as_mean(mean: Any) -> ARMA:
    if isinstance(mean, ARMA):
        return mean
    if isinstance(mean, str) and mean in ("constant", "zero"):
        return ARMA(constant=mean == "constant")
    raise ValueError(f"mean must be 'constant', 'zero' or an ARMA(ar=, ma=), got {mean!r}")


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
