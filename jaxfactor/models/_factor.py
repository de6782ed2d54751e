"""Latent factor models: y_t = mean_t + C f_t + u_t, with uncorrelated factors of unit variance."""

import functools
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfactor._core.lowrank import LowRank
from jaxfactor._core.model import Model, Specification
from jaxfactor._core.params import Param, Theta
from jaxfactor.models._arma import ARMA, as_mean
from jaxfactor.models._em import factor_starts
from jaxfactor.models._garch import DYNAMICS
from jaxfactor.models._pieces import order


class _FactorModel(Specification):
    factors: int = eqx.field(static=True)
    mean: ARMA

    def _n_series(self, theta: Mapping[str, Any]) -> int:
        if np.ndim(theta.get("specific", 0)) != 1:
            raise ValueError("theta['specific'] must hold one variance a series, with shape (N,)")
        return len(theta["specific"])

    def _params(self, n: int) -> dict[str, Param]:
        if n == 1:
            raise ValueError(f"{type(self).__name__} needs several series, but y has one")
        return {
            **self.mean._params((n,)),
            "loadings": Param(np.tri(n, self.factors)),
            "specific": Param(np.ones(n), lower=0),
        }

    def _refuse_beyond(self, most: int, n_series: int) -> None:
        if self.factors > most:
            raise ValueError(
                f"too many factors: {n_series} series identify at most {most} in "
                f"{type(self).__name__}, but factors={self.factors}"
            )

    def _static_starts(self, samples: list[np.ndarray], count: int) -> Theta:
        means, residuals = zip(*map(self.mean._starts, samples), strict=True)
        cov = np.array([e.T @ e / len(e) for e in residuals])
        loadings, specific = factor_starts(cov, self.factors, count)
        mean = {name: np.array([[m[name]] * count for m in means]) for name in means[0]}
        return mean | {"loadings": loadings, "specific": specific}

    def _n_mean_lags(self, fixed: Theta) -> int:
        return self.mean._n_estimated(fixed)

    def _series_axes(self) -> tuple[str, ...]:
        return "mu", "ar", "ma", "loadings", "specific"

    def _named(self, family: str) -> str:
        factors = f"{self.factors} factor{'s' * (self.factors > 1)}"
        return f"{family}, {factors}, {self.mean._title()}"


def _with_positive_sums(theta: Theta, fixed: Theta) -> Theta:
    """Flip each column of loadings whose sum is negative, unless that would move a fixed value."""
    loadings = theta["loadings"]
    pinned = (fixed["loadings"][None] & (loadings != 0)).any(axis=1)
    flip = (loadings.sum(axis=1) < 0) & ~pinned
    return theta | {"loadings": np.where(flip[:, None] & (loadings != 0), -loadings, loadings)}


def _explained(theta: Theta) -> np.ndarray:
    """C' Sigma^-1 C, which does not depend on the series' units."""
    loadings = theta["loadings"]
    cov = loadings @ loadings.mT + theta["specific"][:, None] * np.eye(loadings.shape[1])
    return loadings.mT @ np.linalg.solve(cov, loadings)


@final
class StaticFactor(_FactorModel):
    """Factor analysis: a constant covariance, loadings @ loadings' + diag(specific).

    With several factors only the space of the loadings is identified. They are reported in the
    rotation that makes C' Sigma^-1 C diagonal and decreasing, unless some are fixed.

    Args:
        factors: the number of common factors.
        mean: `"constant"`, `"zero"` or an `ARMA`.
    """

    def __init__(self, factors: int = 1, mean: str | ARMA = "constant") -> None:
        self.factors, self.mean = order("factors", factors, least=1), as_mean(mean)

    def _declare(self, n_series: int) -> Model:
        return _static_declaration(self, n_series)

    def _check_estimable(self, n_series: int, fixed: Theta) -> None:
        """Ledermann's bound: no more free parameters than distinct covariances."""
        n, held = n_series, fixed["loadings"].sum() + fixed["specific"].sum()
        free = n * (self.factors + 1) - held - self._n_redundant(fixed)
        if free > n * (n + 1) // 2 or self.factors >= n:
            self._refuse_beyond(max(k for k in range(n) if (n - k) ** 2 >= n + k), n)

    def _starts(self, samples: list[np.ndarray]) -> Theta:
        return self._static_starts(samples, 2 if self.factors == 1 else 6)

    def _normalise(self, theta: Theta, fixed: Theta) -> Theta:
        if self.factors > 1 and not fixed["loadings"].any():
            axes = np.linalg.eigh(_explained(theta))[1][..., ::-1]
            theta = theta | {"loadings": theta["loadings"] @ axes}
        return _with_positive_sums(theta, fixed)

    def _n_redundant(self, fixed: Theta) -> int:
        # A column with j fixed loadings uses up j of the rotations that involve it.
        held = np.sort(fixed["loadings"].sum(axis=0))
        left = np.maximum(np.arange(self.factors) - held, 0).sum()
        return int(left)

    def _constraint_names(self, n_series: int) -> tuple[str, ...]:
        return self.mean._constraint_names(n_series)

    def _title(self) -> str:
        return self._named("Static factor model")


@functools.cache
def _static_declaration(spec: StaticFactor, n: int) -> Model:
    mean = spec.mean
    return Model(
        params=spec._params(n),
        mean=lambda p, lags, x: mean._mean(p, lags),
        cov=lambda p, lags, x: LowRank(p["loadings"], 1.0, p["specific"]),
        update=(lambda p, lags, y, x: mean._update(p, lags, y)[0]) if mean._orders else None,
        init=(lambda p: mean._init(p["specific"])) if mean._orders else None,
        constraints=mean._constraints,
    )


@final
class LatentFactorGARCH(_FactorModel):
    """Latent factors with GARCH(1,1) variances (Sentana and Fiorentini, 1997, section 2).

    lambda_t+1 = 1 - alpha - beta + alpha (f_t|t^2 + Lambda_t|t) + beta lambda_t, from lambda_1 = 1,
    where f_t|t is the filtered factor and Lambda_t|t its mean square error (Harvey, Ruiz and
    Sentana, 1992). Factors are ordered by the diagonal of C' Sigma^-1 C, decreasing.

    Args:
        factors: the number of common factors.
        mean: `"constant"`, `"zero"` or an `ARMA`.
    """

    def __init__(self, factors: int = 1, mean: str | ARMA = "constant") -> None:
        self.factors, self.mean = order("factors", factors, least=1), as_mean(mean)

    def _declare(self, n_series: int) -> Model:
        return _garch_declaration(self, n_series)

    def _check_estimable(self, n_series: int, fixed: Theta) -> None:
        self._refuse_beyond(n_series - 1, n_series)

    def _starts(self, samples: list[np.ndarray]) -> Theta:
        # The static model leaves the rotation open, and each rotation can lead to its own maximum.
        k = self.factors
        turns = np.linalg.qr(np.random.default_rng(0).normal(size=(3 * (k > 1), k, k)))[0]
        rotations = np.concatenate([[np.eye(k)] * len(DYNAMICS), turns])
        dynamics = np.array(DYNAMICS + DYNAMICS[:1] * len(turns))
        static = self._static_starts(samples, 1)
        starts = {name: value.repeat(len(dynamics), axis=1) for name, value in static.items()}
        shape = len(samples), len(dynamics), k
        return starts | {
            "loadings": starts["loadings"] @ rotations,
            "alpha": np.broadcast_to(dynamics[:, :1], shape),
            "beta": np.broadcast_to(dynamics[:, 1:], shape),
        }

    def _normalise(self, theta: Theta, fixed: Theta) -> Theta:
        constant = (theta["alpha"] == 0) & ~fixed["beta"][None]
        theta = theta | {"beta": np.where(constant, 0, theta["beta"])}
        if self.factors > 1 and not any(fixed[k].any() for k in ("loadings", "alpha", "beta")):
            rank = np.argsort(-np.diagonal(_explained(theta), axis1=1, axis2=2), kind="stable")
            theta["loadings"] = np.take_along_axis(theta["loadings"], rank[:, None], axis=2)
            theta |= {k: np.take_along_axis(theta[k], rank, axis=1) for k in ("alpha", "beta")}
        return _with_positive_sums(theta, fixed)

    def _constraint_names(self, n_series: int) -> tuple[str, ...]:
        own = (f"alpha[{j}] + beta[{j}] <= 1" for j in range(1, self.factors + 1))
        return (*self.mean._constraint_names(n_series), *own)

    def _title(self) -> str:
        return self._named("Latent factor GARCH(1,1)")


@functools.cache
def _garch_declaration(spec: LatentFactorGARCH, n: int) -> Model:
    mean, (alpha, beta) = spec.mean, DYNAMICS[0]

    def cov(p: Theta, state: Any, x: Any) -> LowRank:
        return LowRank(p["loadings"], state[1], p["specific"])

    def update(p: Theta, state: Any, y: Array, x: Any) -> Any:
        lags, residual = mean._update(p, state[0], y)
        factors, mse = cov(p, state, x).posterior(residual)
        own_mse = jnp.where(np.eye(spec.factors, dtype=bool), mse, 0).sum(axis=1)
        return lags, 1 + p["alpha"] * (factors**2 + own_mse - 1) + p["beta"] * (state[1] - 1)

    return Model(
        params={
            **spec._params(n),
            "alpha": Param(np.full(spec.factors, alpha), lower=0),
            "beta": Param(np.full(spec.factors, beta), lower=0),
        },
        mean=lambda p, state, x: mean._mean(p, state[0]),
        cov=cov,
        update=update,
        init=lambda p: (mean._init(p["specific"]), jnp.ones_like(p["alpha"])),
        constraints=lambda p: [*mean._constraints(p), 1 - p["alpha"] - p["beta"]],
    )
