"""Factor analysis, and what all the models y_t = mean_t + C f_t + u_t share."""

import functools
from collections.abc import Mapping, Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfactor._arrays import AnyArray
from jaxfactor._core.argument_checks import whole_number
from jaxfactor._core.lowrank import LowRank
from jaxfactor._core.mixins import Identification, LatentFactors
from jaxfactor._core.model import Model
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import Axes, Samples
from jaxfactor._linalg.stacks import identity, inverse, solve
from jaxfactor.models import _rotations as rotations
from jaxfactor.models._arma import ARMA, Lags, WithMean, as_mean
from jaxfactor.models._em import factor_starts
from jaxfactor.models._shared import check_several_series


def ledermann_bound(n_series: int) -> int:
    """The most factors that a constant covariance matrix of this size can identify."""
    return max(k for k in range(n_series) if (n_series - k) ** 2 >= n_series + k)


def unconditional(theta: Theta) -> AnyArray:
    """C C' + Gamma."""
    common = theta["loadings"] @ theta["loadings"].mT
    return common + theta["specific"][:, None] * identity(common)


def strengths(theta: Theta) -> AnyArray:
    """The diagonal of C' (C C' + Gamma)^-1 C, which does not depend on the series' units."""
    return (theta["loadings"] * solve(unconditional(theta), theta["loadings"])).sum(axis=1)


def signs(theta: Theta, fixed: Theta) -> AnyArray:
    """The sign for each column of loadings that makes its sum positive."""
    return rotations.flips(theta["loadings"], theta["loadings"].sum(axis=1), fixed["loadings"])


class FactorModel(WithMean, Identification, LatentFactors):
    """A family with the parameters `loadings` and `specific`."""

    factors: int = eqx.field(static=True)

    def count_series(self, theta: Mapping[str, PyTree]) -> int:
        if np.ndim(theta.get("specific", 0)) != 1:
            raise ValueError("theta['specific'] must hold one variance a series, with shape (N,)")
        return len(theta["specific"])

    def _params(self, n: int) -> dict[str, Param]:
        check_several_series(self, n)
        return {
            **self.mean.parameters((n,)),
            "loadings": Param(np.tri(n, self.factors)),
            "specific": Param(np.ones(n), lower=0),
        }

    def _refuse_beyond(self, most: int, n_series: int) -> None:
        if self.factors > most:
            raise ValueError(
                f"too many factors: {n_series} series identify at most {most} in "
                f"{type(self).__name__}, but factors={self.factors}"
            )

    def check_estimable(self, n_series: int, fixed: Theta) -> None:
        self._refuse_beyond(n_series - 1, n_series)

    def axis_labels(self, series: Sequence[str]) -> Axes:
        return self.mean.axis_labels(series) | {"loadings": (series,), "specific": (series,)}

    def loadings_name(self) -> str:
        return "loadings"

    def _named(self, family: str) -> str:
        factors = "1 factor" if self.factors == 1 else f"{self.factors} factors"
        return f"{family}, {factors}, {self.mean.title()}"


def scores_of(residuals: AnyArray, loadings: AnyArray, specific: AnyArray) -> AnyArray:
    """The (..., T, k) filtered factors under constant variances."""
    weighted = loadings / specific[..., None]
    return residuals @ weighted @ inverse(identity(loadings) + loadings.mT @ weighted)


@final
class StaticFactor(FactorModel):
    """Factor analysis: a constant covariance, loadings @ loadings' + diag(specific).

    With several factors only the space of the loadings is identified. They are reported in the
    rotation that makes C' Sigma^-1 C diagonal and decreasing, unless some are fixed.

    Args:
        factors: the number of common factors.
        mean: `"constant"`, `"zero"` or an `ARMA`.

    Examples:
        >>> jf.fit(jf.models.StaticFactor(), panel).theta["loadings"].round(1).tolist()
        [[3.4], [4.7], [4.9], [3.7], [4.5]]
    """

    def __init__(self, factors: int = 1, mean: str | ARMA = "constant") -> None:
        self.factors = whole_number("factors", factors, least=1)
        self.mean = as_mean(mean)

    def declare(self, n_series: int) -> Model:
        return _declaration(self, n_series)

    def check_estimable(self, n_series: int, fixed: Theta) -> None:
        """Ledermann's bound: no more free parameters than distinct covariances."""
        n = n_series
        held = fixed["loadings"].sum() + fixed["specific"].sum()
        free = n * (self.factors + 1) - held - self.n_redundant(fixed)
        if free > n * (n + 1) // 2 or self.factors >= n:
            self._refuse_beyond(ledermann_bound(n), n)

    def starts(self, samples: Samples) -> Theta:
        means, cov = self._mean_starts(samples)
        loadings, specific = factor_starts(cov, self.factors, 2 if self.factors == 1 else 6)
        loadings = rotations.toward_fixed(loadings, samples)
        if not samples.fixed["loadings"].any():  # so that the maximum needs no rotation afterwards
            first = {"loadings": loadings[:, 0], "specific": specific[:, 0]}
            same = (loadings == loadings[:, :1]).all(axis=(2, 3), keepdims=True)
            turned = self.normalise(first, samples.fixed)["loadings"]
            loadings = samples.xp.where(same, turned[:, None], loadings)
        return means | {"loadings": loadings, "specific": specific}

    def normalise(self, theta: Theta, fixed: Theta) -> Theta:
        loadings = theta["loadings"]
        if self.factors > 1 and not fixed["loadings"].any():
            every = np.ones((1, self.factors), bool)
            loadings = loadings @ rotations.canonical(loadings, unconditional(theta), every)
        return theta | {"loadings": loadings * signs({"loadings": loadings}, fixed)[:, None] + 0.0}

    def n_redundant(self, fixed: Theta) -> int:
        return rotations.rotations_left(fixed["loadings"])

    def _is_plain(self) -> bool:
        """Whether `analytic.factor_scores` covers it."""
        return not self.mean.x.asked

    def title(self) -> str:
        return self._named("Static factor model")


@functools.cache
def _declaration(spec: StaticFactor, n: int) -> Model:
    mean = spec.mean

    def cov(p: Theta, lags: Lags | None, x: Array | None) -> LowRank:
        return LowRank(p["loadings"], 1.0, p["specific"])

    def update(p: Theta, lags: Lags, y: Array, x: Array | None) -> Lags | None:
        following, _ = mean.update(p, lags, y, x)
        return following

    def skip(p: Theta, lags: Lags, y: Array, seen: Array, x: Array | None) -> Lags | None:
        """A missing cell enters the lags as its prediction from the cells that were seen."""
        predicted = mean.predict(p, lags, x)
        surprise, _ = cov(p, lags, x).given(y - predicted, seen)
        return update(p, lags, jnp.where(seen, y, predicted + surprise), x)

    return Model(
        params=spec._params(n),
        mean=lambda p, lags, x: mean.predict(p, lags, x),
        cov=cov,
        skip=skip if mean.orders else None,
        update=update if mean.orders else None,
        init=(lambda p: mean.first_lags(p["specific"])) if mean.orders else None,
        constraints=mean.constraints,
    )
