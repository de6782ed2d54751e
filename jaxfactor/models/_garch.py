"""GARCH for one series (Bollerslev, 1986)."""

import functools
import math
import numbers
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfactor._core.model import Model, Specification
from jaxfactor._core.params import Param, Theta
from jaxfactor.models._arma import ARMA, as_mean
from jaxfactor.models._pieces import flag, order, pushed

# Sums of the alphas and of the betas to start from: usual, short-lived and long-lived volatility.
DYNAMICS = ((0.08, 0.88), (0.1, 0.25), (0.015, 0.98))
_PRESAMPLES = ("sample", "unconditional", "backcast")
_BACKCAST_DECAY, _BACKCAST_LENGTH = 0.94, 75


class _State(NamedTuple):
    lags: Any  # of the mean
    variances: Array  # this date's first
    squares: Array  # past squared residuals, for the second and later alphas


@final
class GARCH(Specification):
    """sigma2_t = omega + sum alpha_i e2_t-i + sum beta_j sigma2_t-j.

    Args:
        arch: the number of alphas.
        garch: the number of betas.
        mean: `"constant"`, `"zero"` or an `ARMA`.
        presample: the variance and squared residual before the sample. `"sample"` is the mean
            squared residual at the current parameters (Fiorentini, Calzolari and Panattoni, 1996).
            `"unconditional"` is omega / (1 - sum alpha - sum beta). `"backcast"` averages the first
            75 squared residuals about the sample mean with weights 0.94^t. A number is used as is.
        stationary: whether to impose sum alpha + sum beta <= 1.
    """

    arch: int = eqx.field(static=True)
    garch: int = eqx.field(static=True)
    mean: ARMA
    presample: str | float = eqx.field(static=True)
    stationary: bool = eqx.field(static=True)

    def __init__(
        self,
        arch: int = 1,
        garch: int = 1,
        mean: str | ARMA = "constant",
        presample: str | float = "sample",
        stationary: bool = True,
    ) -> None:
        self.arch, self.garch = order("arch", arch), order("garch", garch)
        if self.garch and not self.arch:
            raise ValueError("with arch=0 the betas are not identified; set arch >= 1 or garch=0")
        self.mean, self.stationary = as_mean(mean), flag("stationary", stationary)
        is_number = isinstance(presample, numbers.Real) and not isinstance(presample, bool)
        if not (0 < float(presample) < math.inf if is_number else presample in _PRESAMPLES):
            raise ValueError(
                f"presample must be one of {_PRESAMPLES} or a positive variance, got {presample!r}"
            )
        self.presample = float(presample) if is_number else presample

    def _declare(self, n_series: int) -> Model:
        if n_series != 1:
            raise ValueError(
                f"GARCH describes one series, but y has {n_series} columns; "
                "to fit each column use fit_batch"
            )
        return _declaration(self)

    def _weights(self, alpha: float, beta: float) -> Theta:
        """Share sums of alphas and betas among the lags, the first taking most."""
        shares = {"alpha": 0.3 ** np.arange(self.arch), "beta": 0.3 ** np.arange(self.garch)}
        sums = {"alpha": alpha, "beta": beta}
        return {name: sums[name] * share / (share.sum() or 1) for name, share in shares.items()}

    def _starts(self, samples: list[np.ndarray]) -> Theta:
        dynamics = [self._weights(*sums) for sums in DYNAMICS]
        if not self.garch:
            dynamics = [self._weights(alpha, 0) for alpha in (0.2, 0.7)]
        if self.garch > 1:  # the likelihood often has another peak with the weight on a later lag
            dynamics.append({name: value[::-1] for name, value in dynamics[0].items()})
        means, variances = [], []
        fitted, spread = self.mean._starts, self.mean._spread  # binding a method is slow
        for sample in samples:
            start, residuals = fitted(sample)
            means.append([start] * len(dynamics) + spread(start))
            variances.append(np.vdot(residuals, residuals) / len(sample))
        dynamics += dynamics[:1] * (len(means[0]) - len(dynamics))
        alpha, beta = (np.array([d[name] for d in dynamics]) for name in ("alpha", "beta"))
        return {
            **{k: np.array([[m[k][0] for m in row] for row in means]) for k in means[0][0]},
            "omega": np.outer(variances, 1 - alpha.sum(axis=1) - beta.sum(axis=1)),
            "alpha": np.broadcast_to(alpha, (len(samples), *alpha.shape)),
            "beta": np.broadcast_to(beta, (len(samples), *beta.shape)),
        }

    def _normalise(self, theta: Theta, fixed: Theta) -> Theta:
        if self.presample != "unconditional" or fixed["omega"] or fixed["beta"].any():
            return theta
        # With no alpha the variance is the constant omega / (1 - sum beta).
        dropped = np.where(theta["alpha"].any(axis=1, keepdims=True), 0, theta["beta"])
        omega = theta["omega"] / (1 - dropped.sum(axis=1))
        return theta | {"omega": omega, "beta": theta["beta"] - dropped}

    def _unidentified(self, theta: Theta, fixed: Theta) -> Theta:
        if fixed["omega"] or fixed["beta"].all():
            return {}
        flat = ~theta["alpha"].any(axis=1)
        return {"omega": flat, "beta": flat[:, None] & ~fixed["beta"][None]}

    def _n_mean_lags(self, fixed: Theta) -> int:
        return self.mean._n_estimated(fixed)

    def _constraint_names(self, n_series: int) -> tuple[str, ...]:
        persistence = "alpha + beta <= 1" if self.garch else "alpha <= 1"
        return self.mean._constraint_names(1) + ((persistence,) if self.stationary else ())

    def _title(self) -> str:
        family = f"GARCH({self.arch},{self.garch})" if self.garch else f"ARCH({self.arch})"
        return f"{family}, {self.mean._title()}"


@functools.cache
def _declaration(spec: GARCH) -> Model:
    mean, first = spec.mean, spec._weights(*DYNAMICS[0])

    def slack(p: Theta) -> Array:
        return 1 - p["alpha"].sum() - p["beta"].sum()

    def following(p: Theta, lags: Any, squares: Array, variances: Array) -> _State:
        variance = p["omega"] + (p["alpha"] * squares[: spec.arch]).sum()
        variance += (p["beta"] * variances[: spec.garch]).sum()
        return _State(lags, pushed(variance, variances), squares[:-1])

    def update(p: Theta, state: _State, y: Array, x: Any) -> _State:
        lags, residual = mean._update(p, state.lags, y)
        squares = jnp.concatenate([(residual * residual)[None], state.squares])
        return following(p, lags, squares, state.variances)

    def after(p: Theta, level: Any) -> _State:
        """The first state, when all earlier variances and squared residuals equal `level`."""
        past = (jnp.full(max(n, 1), level, p["omega"].dtype) for n in (spec.arch, spec.garch))
        return following(p, mean._init(p["omega"]), *past)

    def init(p: Theta) -> _State:
        """With no unconditional variance to start from, a simulation starts from omega."""
        return after(p, p["omega"] / jnp.where(slack(p) > 1e-12, slack(p), 1))

    def presample(p: Theta, y: Array, x: Any) -> _State:
        if spec.presample == "sample":
            return after(p, jnp.mean(mean._residuals(p, y) ** 2))
        if spec.presample == "unconditional":
            return after(p, p["omega"] / slack(p))
        if spec.presample == "backcast":
            residuals = mean._residuals(p | {"mu": y.mean()} if mean.constant else p, y)
            dates = jnp.arange(y.shape[0], dtype=y.dtype)
            weights = jnp.where(
                dates < _BACKCAST_LENGTH, jnp.exp(dates * math.log(_BACKCAST_DECAY)), 0
            )
            return after(p, (weights * residuals**2).sum() / weights.sum())
        return after(p, spec.presample)

    return Model(
        params={
            **mean._params(()),
            "omega": Param(0.04, lower=0),
            "alpha": Param(first["alpha"], lower=0),
            "beta": Param(first["beta"], lower=0),
        },
        mean=lambda p, state, x: mean._mean(p, state.lags),
        cov=lambda p, state, x: state.variances[0],
        update=update,
        init=init,
        constraints=lambda p: mean._constraints(p) + ([slack(p)] if spec.stationary else []),
        presample=presample,
    )
