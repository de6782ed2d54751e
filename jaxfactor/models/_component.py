"""GARCH with a permanent and a transitory component."""

from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Array

from jaxfactor._arrays import AnyArray
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import Samples
from jaxfactor.models._arma import ARMA
from jaxfactor.models._shared import joined_starts
from jaxfactor.models._volatility import Volatility

# rho, phi, alpha and beta to start from.
_STARTS = np.array([[0.99, 0.03, 0.05, 0.85], [0.98, 0.07, 0.04, 0.3], [0.997, 0.008, 0.1, 0.7]])
# Other maxima have a permanent component that only drifts, or nearly has a unit root.
_DISTANT = np.array([[0.999, 0.001, 0.08, 0.9], [0.998, 0.04, 0.06, 0.9], [0.999, 0.1, 0.09, 0.25]])


class _Components(NamedTuple):
    permanent: Array
    transitory: Array


@final
class ComponentGARCH(Volatility):
    """sigma2_t = q_t + s_t, a permanent and a transitory component (Engle and Lee, 1999).

    q_t = omega + rho q_t-1 + phi (e2_t-1 - sigma2_t-1)
    s_t = alpha (e2_t-1 - q_t-1) + beta s_t-1

    The variance stays positive under alpha + beta <= rho <= 1 and phi <= beta. The variance before
    the sample is all permanent.

    Args:
        mean: `"constant"`, `"zero"` or an `ARMA`, which may have regressors.
        presample: the variance before the sample, as in `GARCH`.

    Examples:
        >>> found = jf.fit(jf.models.ComponentGARCH(), returns)
        >>> found.theta["rho"].round(2).tolist()
        1.0
    """

    def __init__(self, mean: str | ARMA = "constant", presample: str | float = "sample") -> None:
        super().__init__(mean, presample)

    def variance_parameters(self) -> dict[str, Param]:
        rho, phi, alpha, beta = _STARTS[0]
        return {
            "omega": Param(0.01, lower=0),
            "rho": Param(rho, lower=0, upper=1),
            "phi": Param(phi, lower=0),
            "alpha": Param(alpha, lower=0),
            "beta": Param(beta, lower=0),
        }

    def variance(self, p: Theta, state: _Components, x: Array | None) -> Array:
        return state.permanent + state.transitory

    def next_state(
        self, p: Theta, state: _Components, residual: Array, x: Array | None
    ) -> _Components:
        excess = residual * residual - state.permanent
        return _Components(
            p["omega"] + p["rho"] * state.permanent + p["phi"] * (excess - state.transitory),
            p["alpha"] * excess + p["beta"] * state.transitory,
        )

    def first_state(self, p: Theta, variance: Array) -> _Components:
        return _Components(p["omega"] + p["rho"] * variance, 0 * variance)

    def unconditional_variance(self, p: Theta) -> Array:
        return p["omega"] / (1 - p["rho"])

    def variance_constraints(self, p: Theta) -> list[Array]:
        return [p["rho"] - p["alpha"] - p["beta"], p["beta"] - p["phi"]]

    def variance_constraint_names(self) -> tuple[str, ...]:
        return "alpha + beta <= rho", "phi <= beta"

    def variance_starts(self, variance: AnyArray) -> Theta:
        rho, phi, alpha, beta = _STARTS.T
        omega = variance * (1 - rho)[None]
        return {"omega": omega, "rho": rho, "phi": phi, "alpha": alpha, "beta": beta}

    def distant_starts(self) -> Callable[[Samples], Theta]:
        cycles = self.mean.cyclical_starts()
        rho, phi, alpha, beta = _DISTANT.T
        dynamics = {"rho": rho, "phi": phi, "alpha": alpha, "beta": beta}
        both = joined_starts({name: row[:, None] for name, row in dynamics.items()}, cycles)
        both |= {name: both[name][:, 0] for name in dynamics}

        def starts(samples: Samples) -> Theta:
            _, variance = self._mean_starts(samples)
            return both | {"omega": variance * (1 - both["rho"])[None]}

        return starts

    def _family(self) -> str:
        return "Component GARCH"
