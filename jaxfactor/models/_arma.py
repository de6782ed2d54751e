"""The conditional mean of the built-in models."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._core.argument_checks import flag, one_of, whole_number
from jaxfactor._core.filter import State
from jaxfactor._core.mixins import MeanDynamics
from jaxfactor._core.module import Module
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import AbstractModel, Axes, Samples
from jaxfactor._linalg.stacks import mean_products
from jaxfactor.models._columns import Asked, Columns, as_columns
from jaxfactor.models._least_squares import hannan_rissanen, regress
from jaxfactor.models._shared import pushed, with_fields

# The modulus and the frequencies of the inverse roots in `ARMA.cyclical_starts`.
_MODULUS = 0.8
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
        self.ar = whole_number("ar", ar)
        self.ma = whole_number("ma", ma)
        self.constant = flag("constant", constant)
        self.x = as_columns("x", x)

    def with_regressors(self, count: int | None, names: Sequence[Hashable] | None) -> "ARMA":
        """The mean for an x with this many columns, and these names. Call it before the rest."""
        return with_fields(self, x=self.x.located(count, names))

    @property
    def orders(self) -> dict[str, int]:
        """The orders `ar` and `ma` by name, without those that are zero."""
        return {name: lags for name, lags in (("ar", self.ar), ("ma", self.ma)) if lags}

    @property
    def varies(self) -> bool:
        """Whether the mean has lags or regressors, and so changes from date to date."""
        return bool(self.orders or self.x.asked)

    def parameters(self, shape: tuple[int, ...]) -> dict[str, Param]:
        """Whichever of `mu`, `slopes`, `ar` and `ma` it has, for observations of this shape."""
        params = {}
        if self.constant:
            params["mu"] = Param(np.zeros(shape))
        if self.x.positions:
            params["slopes"] = Param(np.zeros((*shape, len(self.x.positions))))
        for name, lags in self.orders.items():
            params[name] = Param(np.zeros((*shape, lags)))
        return params

    def first_lags(self, like: AnyArray) -> Lags | None:
        """The lags at the first date, if any. `like` has an observation's shape and type."""
        if not self.orders:
            return None
        return Lags(
            deviations=jnp.zeros((*like.shape, self.ar), like.dtype),
            residuals=jnp.zeros((*like.shape, self.ma), like.dtype),
        )

    def level(self, p: Theta, x: Array | None) -> Array | float:
        """`mu` + `slopes` @ x, from which the deviations are measured."""
        mu = p.get("mu", 0.0)
        return mu + p["slopes"] @ self.x.of(x) if self.x.positions else mu

    def predict(self, p: Theta, lags: State, x: Array | None) -> Array | float:
        """One date's conditional mean."""
        mean = self.level(p, x)
        if self.ar:
            mean = mean + (p["ar"] * lags.deviations).sum(axis=-1)
        if self.ma:
            mean = mean + (p["ma"] * lags.residuals).sum(axis=-1)
        return mean

    def update(self, p: Theta, lags: State, y: Array, x: Array | None) -> tuple[Lags | None, Array]:
        """The next date's lags, and this date's residual."""
        residual = y - self.predict(p, lags, x)
        if lags is not None:
            deviations = pushed(y - self.level(p, x), lags.deviations)
            lags = Lags(deviations, pushed(residual, lags.residuals))
        return lags, residual

    def residuals(self, p: Theta, y: Array, x: Array | None) -> Array:
        """The whole sample's residuals, with the dates first."""
        if self.ma:
            first = self.first_lags(jnp.zeros(y.shape[1:], y.dtype))
            _, residuals = lax.scan(lambda lags, row: self.update(p, lags, *row), first, (y, x))
            return residuals
        # Without a moving average no residual depends on another, so there is no need for a scan.
        residuals = past = jax.vmap(lambda y_t, x_t: y_t - self.level(p, x_t))(y, x)
        for lag in range(self.ar):
            past = jnp.concatenate([jnp.zeros_like(past[:1]), past[:-1]])
            residuals = residuals - p["ar"][..., lag][None] * past
        return residuals

    def constraints(self, p: Theta) -> list[Array]:
        """Values that are all at least zero if the mean is stationary and invertible."""
        return [stability(p[name] if name == "ar" else -p[name]) for name in self.orders]

    def constraint_names(self, n_series: int) -> tuple[str, ...]:
        """A name for each of the values of `constraints`."""
        words = {"ar": "stationarity of ar", "ma": "invertibility of ma"}
        return tuple(
            words[name] + (f" in series {i + 1}" if n_series > 1 else "")
            for name, lags in self.orders.items()
            for i in range(n_series)
            for _ in range(2 * lags)
        )

    def starts(self, y: AnyArray, x: AnyArray | None) -> tuple[Theta, AnyArray]:
        """Least-squares coefficients and their residuals, for (sample, date, series) data.

        The coefficients' first axes are (sample, series). `Samples.by_length` can call it.
        """
        mu = y.sum(axis=1, keepdims=True) / y.shape[1]
        start = {}
        deviations = y - mu if self.constant else y
        if self.x.positions:
            regressors = self.x.of(x)
            centre = regressors.mean(axis=1, keepdims=True) * self.constant
            slopes, deviations = regress(deviations, regressors - centre)
            mu = mu - centre @ slopes
            start["slopes"] = slopes.mT
        if self.orders:
            start["ar"], start["ma"], residuals = hannan_rissanen(deviations.mT, self.ar, self.ma)
            deviations = residuals.mT
        return start | {"mu": mu[:, 0]}, deviations

    def starts_and_covariances(self, y: AnyArray, x: AnyArray | None) -> tuple[Theta, AnyArray]:
        """The coefficients of `starts`, and the (sample, N, N) covariances of their residuals."""
        start, residuals = self.starts(y, x)
        return start, mean_products(residuals)

    def with_ridge_starts(self, start: Theta, count: int) -> Theta:
        """`count` copies of one series' start, and two more whose AR and MA roots cancel.

        Roots that cancel make a ridge in the likelihood, and each end of it has its own maximum.
        """
        xp = namespace(start)
        roots = np.array([0] * count + [0.9, -0.9])[None, :, None]
        ends = {"ar": roots * np.eye(1, self.ar), "ma": -roots * np.eye(1, self.ma)}
        return start | {name: xp.where(roots == 0, start[name], ends[name]) for name in ends}

    def cyclical_starts(self) -> Theta:
        """For an ARMA(2,2), starts with a pair of roots that cancel, at several frequencies.

        The likelihood has a maximum at each frequency where the sample's spectrum has a bump.
        """
        if (self.ar, self.ma) != (2, 2):
            return {}
        first = np.append(2 * _MODULUS * np.cos(_FREQUENCIES), 0)
        second = np.append(np.full(len(_FREQUENCIES), -(_MODULUS**2)), _MODULUS**2)
        ar = np.column_stack([first, second])
        return {"ar": ar, "ma": -ar}

    def n_estimated_lags(self, fixed: Theta) -> int:
        """How many entries of `ar` and `ma` these masks leave free."""
        return sum(int((~fixed[name]).sum()) for name in self.orders)

    def axis_labels(self, series: Sequence[str] | None) -> Axes:
        """The parameters' labels. `series` is None for one series, which has no such axis."""
        lead = () if series is None else (series,)
        return {"mu": lead, "ar": lead, "ma": lead, "slopes": (*lead, self.x.labels)}

    def title(self) -> str:
        """What summaries call the mean."""
        if self.orders:
            title = f"ARMA({self.ar},{self.ma}) mean" + ("" if self.constant else " about zero")
        else:
            title = "constant mean" if self.constant else "zero mean"
        return f"{title} plus regressors" if self.x.asked else title


class WithMean(AbstractModel, MeanDynamics):
    """A family of several series whose mean is an `ARMA`."""

    mean: ARMA

    def with_regressors(self, count: int | None, names: Sequence[Hashable] | None) -> Self:
        return with_fields(self, mean=self.mean.with_regressors(count, names))

    def _mean_starts(self, samples: Samples) -> tuple[Theta, AnyArray]:
        """One candidate for the mean, and the (B, N, N) covariances of its residuals."""
        starts, cov = samples.by_length(self.mean.starts_and_covariances)
        return {name: value[:, None] for name, value in starts.items()}, cov

    def n_mean_lags(self, fixed: Theta) -> int:
        return self.mean.n_estimated_lags(fixed)

    def takes_levels(self) -> bool:
        return self.mean.varies

    def constraint_names(self, n_series: int) -> tuple[str, ...]:
        return self.mean.constraint_names(n_series)


def as_mean(mean: object) -> ARMA:
    if isinstance(mean, ARMA):
        return mean
    if isinstance(mean, str) and mean in ("constant", "zero"):
        return ARMA(constant=mean == "constant")
    raise ValueError(f"mean must be 'constant', 'zero' or an ARMA(ar=, ma=), got {mean!r}")


def plain_mean(family: AbstractModel, mean: str | ARMA, *others: str) -> str:
    """The `mean` option of a family that takes no lags or regressors. It may allow `others`."""
    if isinstance(mean, ARMA):
        if mean.varies:
            raise ValueError(f"{type(family).__name__} takes no lags or regressors in its mean")
        return "constant" if mean.constant else "zero"
    return one_of("mean", mean, (*others, "constant", "zero"))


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
