"""The conditional mean of the built-in models."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfactor._core.params import Param, Theta
from jaxfactor.models._pieces import flag, order, pushed


class Lags(NamedTuple):
    """Past deviations from `mu` and past residuals, newest first on the last axis."""

    deviations: Array
    residuals: Array


@final
class ARMA(eqx.Module):
    """y_t - mu = sum ar_i (y_t-i - mu) + sum ma_j e_t-j + e_t, stationary and invertible.

    `mu` is the unconditional mean, and is zero if `constant` is False. Deviations and residuals
    before the sample are zero, so no observation is lost. With N series each has its own
    coefficients, and `ar` and `ma` have a row a series.
    """

    ar: int = eqx.field(static=True)
    ma: int = eqx.field(static=True)
    constant: bool = eqx.field(static=True)

    def __init__(self, ar: int = 0, ma: int = 0, *, constant: bool = True) -> None:
        self.ar, self.ma = order("ar", ar), order("ma", ma)
        self.constant = flag("constant", constant)

    @property
    def _orders(self) -> dict[str, int]:
        return {name: lags for name, lags in (("ar", self.ar), ("ma", self.ma)) if lags}

    def _params(self, shape: tuple[int, ...]) -> dict[str, Param]:
        """`shape` is that of one date's observation."""
        mu = {"mu": Param(np.zeros(shape))} if self.constant else {}
        return mu | {name: Param(np.zeros((*shape, n))) for name, n in self._orders.items()}

    def _n_estimated(self, fixed: Theta) -> int:
        return sum(int((~fixed[name]).sum()) for name in self._orders)

    def _init(self, like: Array) -> Lags | None:
        """`like` has an observation's shape and type."""
        if not self._orders:
            return None
        return Lags(*(jnp.zeros((*like.shape, n), like.dtype) for n in (self.ar, self.ma)))

    def _mean(self, p: Theta, lags: Any) -> Any:
        mean = p.get("mu", 0.0)
        if self.ar:
            mean = mean + (p["ar"] * lags.deviations).sum(axis=-1)
        if self.ma:
            mean = mean + (p["ma"] * lags.residuals).sum(axis=-1)
        return mean

    def _update(self, p: Theta, lags: Any, y: Array) -> tuple[Lags | None, Array]:
        """The next date's lags, and this date's residual."""
        residual = y - self._mean(p, lags)
        if lags is not None:
            deviations = pushed(y - p.get("mu", 0.0), lags.deviations)
            lags = Lags(deviations, pushed(residual, lags.residuals))
        return lags, residual

    def _residuals(self, p: Theta, y: Array) -> Array:
        """The whole sample's residuals, for one series."""
        if not self._orders:
            return y - p.get("mu", 0.0)
        first = self._init(jnp.zeros((), y.dtype))
        return lax.scan(lambda lags, y_t: self._update(p, lags, y_t), first, y)[1]

    def _constraints(self, p: Theta) -> list[Array]:
        return [_stability(p[name] if name == "ar" else -p[name]) for name in self._orders]

    def _constraint_names(self, n_series: int) -> tuple[str, ...]:
        words = {"ar": "stationarity of ar", "ma": "invertibility of ma"}
        return tuple(
            words[name] + (f" in series {i + 1}" if n_series > 1 else "")
            for name, lags in self._orders.items()
            for i in range(n_series)
            for _ in range(2 * lags)
        )

    def _starts(self, sample: np.ndarray) -> tuple[Theta, np.ndarray]:
        """Coefficients with a row a series, and the (T, N) residuals that they leave."""
        mu = sample.mean(axis=0) if self.constant else np.zeros(sample.shape[1])
        start = {"mu": mu} if self.constant else {}
        if not self._orders:
            return start, sample - mu
        fitted = [_hannan_rissanen(column, self.ar, self.ma) for column in (sample - mu).T]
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
        if not self._orders:
            return "constant mean" if self.constant else "zero mean"
        return f"ARMA({self.ar},{self.ma}) mean" + ("" if self.constant else " about zero")


def as_mean(mean: Any) -> ARMA:
    if isinstance(mean, ARMA):
        return mean
    if isinstance(mean, str) and mean in ("constant", "zero"):
        return ARMA(constant=mean == "constant")
    raise ValueError(f"mean must be 'constant', 'zero' or an ARMA(ar=, ma=), got {mean!r}")


def _stability(coefficients: Array) -> Array:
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


def _lagged(values: np.ndarray, n: int) -> np.ndarray:
    padded = np.concatenate([np.zeros(n), values])
    return np.lib.stride_tricks.sliding_window_view(padded, n + 1)[:, :n][:, ::-1]


def _regress(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slopes = np.linalg.lstsq(x.T @ x, x.T @ y)[0]
    return slopes, y - x @ slopes


def _hannan_rissanen(y: np.ndarray, ar: int, ma: int) -> tuple[np.ndarray, ...]:
    """Least squares, with the residuals of a long autoregression standing in for the shocks."""
    long = max(1, min(10 + ar + ma, len(y) // 4))
    shocks = _regress(y, _lagged(y, long))[1] if ma else y
    slopes, residuals = _regress(y, np.hstack([_lagged(y, ar), _lagged(shocks, ma)]))
    return _stable(slopes[:ar]), -_stable(-slopes[ar:]), residuals


def _stable(c: np.ndarray) -> np.ndarray:
    """Pull the inverse roots of 1 - sum c_i L^i well inside the unit circle."""
    largest = np.abs(np.roots([1, *-c])).max(initial=0)
    return c * (0.98 / max(largest, 0.98)) ** np.arange(1, len(c) + 1)
