"""Fractionally integrated GARCH."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfactor._core.mixins import Nested
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import Samples
from jaxfactor.models._arma import ARMA
from jaxfactor.models._shared import order, replaced
from jaxfactor.models._volatility import WithOwnState

# phi, d and beta to start from, and the share of the variance that the weights then leave to omega.
_STARTS = np.array([[0.2, 0.45, 0.5, 0.03], [0.1, 0.15, 0.1, 0.3]])


@final
class FIGARCH(WithOwnState):
    """sigma2_t = omega / (1 - beta) + [1 - (1 - phi L) (1 - L)^d / (1 - beta L)] e2_t.

    This is the model of Baillie, Bollerslev and Mikkelsen (1996). As in `arch`, the weights are cut
    off after `truncation` lags, and are kept positive by phi <= (1 - d) / 2 and beta <= d + phi.

    Args:
        arch: 1 to estimate `phi`, or 0 to leave it out.
        garch: the same for `beta`.
        mean: `"constant"`, `"zero"` or an `ARMA`, which may have regressors.
        presample: as in `GARCH`. That variance stands for every square before the sample.
        truncation: the number of lags that are kept.

    Examples:
        >>> found = jf.fit(jf.models.FIGARCH(truncation=20), returns)
        >>> found.theta["d"].round(2).tolist()
        0.52
    """

    arch: int = eqx.field(static=True)
    garch: int = eqx.field(static=True)
    truncation: int = eqx.field(static=True)

    def __init__(
        self,
        arch: int = 1,
        garch: int = 1,
        mean: str | ARMA = "constant",
        presample: str | float = "sample",
        *,
        truncation: int = 1000,
    ) -> None:
        super().__init__(mean, presample)
        self.arch = order("arch", arch)
        self.garch = order("garch", garch)
        if max(self.arch, self.garch) > 1:
            raise ValueError(f"FIGARCH takes arch and garch of 0 or 1, got {arch} and {garch}")
        self.truncation = order("truncation", truncation, 2)

    def _own_params(self) -> dict[str, Param]:
        return {
            "omega": Param(0.02, lower=0),
            **({"phi": Param(0.2, lower=0)} if self.arch else {}),
            "d": Param(0.45, lower=0, upper=1),
            **({"beta": Param(0.4, lower=0)} if self.garch else {}),
        }

    def _weights(self, p: Theta) -> Array:
        d = p["d"]
        phi = p.get("phi", 0)
        beta = p.get("beta", 0)

        def next_lag(last: tuple[Array, Array], lag: Array) -> tuple[tuple[Array, Array], Array]:
            """Of 1 - (1 - L)^d, and of the whole."""
            fractional = last[0] * (lag - d) / (lag + 1)
            return (fractional, beta * last[1] + fractional - phi * last[0]), last[1]

        lags = jnp.arange(1, self.truncation + 1, dtype=d.dtype)
        return lax.scan(next_lag, (d, d + phi - beta), lags)[1]

    def _variance(self, p: Theta, state: Array) -> Array:
        return p["omega"] / (1 - p.get("beta", 0)) + self._weights(p) @ state

    def _following(self, p: Theta, state: Array, residual: Array) -> Array:
        return jnp.concatenate([(residual * residual)[None], state[:-1]])

    def _after(self, p: Theta, variance: Array) -> Array:
        return jnp.full(self.truncation, variance)

    def _usual_variance(self, p: Theta) -> Array:
        return p["omega"] / (1 - p.get("beta", 0)) / (1 - self._weights(p).sum())

    def _own_constraints(self, p: Theta) -> list[Array]:
        d = p["d"]
        phi = p.get("phi", 0)
        return [(1 - d) / 2 - phi] * self.arch + [d + phi - p.get("beta", 0)] * self.garch

    def _own_constraint_names(self) -> tuple[str, ...]:
        last = "beta <= d + phi" if self.arch else "beta <= d"
        return ("phi <= (1 - d) / 2",) * self.arch + (last,) * self.garch

    def starts(self, samples: Samples) -> Theta:
        means, variance = self._mean_starts(samples)
        phi, d, beta, share = _STARTS.T
        beta = self.garch * np.minimum(beta, 0.8 * (d + phi * self.arch))
        return means | {
            "omega": variance * (share * (1 - beta))[None],
            "phi": phi,
            "d": d,
            "beta": beta,
        }

    def nested(self, n_series: int) -> list[Nested]:
        smaller = super().nested(n_series)
        if self.arch:
            smaller.append(Nested({"phi": 0.0}, replaced(self, arch=0)))
        if self.garch:
            smaller.append(Nested({"beta": 0.0}, replaced(self, garch=0)))
        return smaller

    def _family(self) -> str:
        return f"FIGARCH({self.arch},d,{self.garch})"
