"""A volatility that moves with the score of whichever distribution the shocks have."""

from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._core.argument_checks import one_of
from jaxfactor._core.params import Param, Theta
from jaxfactor._distributions import AbstractDistribution, Normal
from jaxfactor.models._arma import ARMA
from jaxfactor.models._shared import with_fields
from jaxfactor.models._volatility import Volatility

# To start from. Kappa is for link="variance", and is halved for the log.
_PHI = np.array([0.97, 0.5])
_KAPPA = np.array([0.06, 0.04])


@final
class ScoreDriven(Volatility):
    """f_t+1 = omega (1 - phi) + phi f_t + kappa u_t (Creal, Koopman and Lucas, 2013).

    u_t is the derivative of that date's log density in the log standard deviation. Autodiff takes
    it from the distribution that the model is fitted under.

    Args:
        mean: `"constant"`, `"zero"` or an `ARMA`, which may have regressors.
        presample: as in `GARCH`. By default the recursion starts from omega.
        link: `"log"` makes f_t the log standard deviation, which under the t is Beta-t-EGARCH
            (Harvey, 2013). `"variance"` makes it the variance, and multiplies u_t by it. Under the
            normal that is GARCH, with alpha = kappa and beta = phi - kappa.

    Examples:
        >>> found = jf.fit(jf.models.ScoreDriven(), returns, "t")
        >>> found.theta["kappa"].round(2).tolist()
        0.09
    """

    link: str = eqx.field(static=True)
    _dist: AbstractDistribution

    def __init__(
        self,
        mean: str | ARMA = "constant",
        presample: str | float = "unconditional",
        *,
        link: str = "log",
    ) -> None:
        super().__init__(mean, presample)
        self.link = one_of("link", link, ("log", "variance"))
        self._dist = Normal()

    def with_distribution(self, dist: AbstractDistribution) -> Self:
        return with_fields(self, _dist=dist)

    def variance_parameters(self) -> dict[str, Param]:
        return {
            "omega": Param(0.0) if self.link == "log" else Param(1.0, lower=0),
            "phi": Param(0.97, lower=0, upper=1),
            "kappa": Param(0.03, lower=0),
        }

    def variance(self, p: Theta, state: Array, x: Array | None) -> Array:
        return jnp.exp(2 * state) if self.link == "log" else state

    def next_state(self, p: Theta, state: Array, residual: Array, x: Array | None) -> Array:
        shock = residual * (jnp.exp(-state) if self.link == "log" else jax.lax.rsqrt(state))
        score = -1 - shock * jax.grad(lambda z: self._dist.logpdf(z[None], p)[0])(shock)
        news = score if self.link == "log" else state * score
        return p["omega"] * (1 - p["phi"]) + p["phi"] * state + p["kappa"] * news

    def first_state(self, p: Theta, variance: Array) -> Array:
        earlier = jnp.log(variance) / 2 if self.link == "log" else variance
        return p["omega"] * (1 - p["phi"]) + p["phi"] * earlier

    def unconditional_variance(self, p: Theta) -> Array:
        return self.variance(p, p["omega"], None)

    def variance_constraints(self, p: Theta) -> list[Array]:
        return [] if self.link == "log" else [p["phi"] - p["kappa"]]

    def variance_constraint_names(self) -> tuple[str, ...]:
        return () if self.link == "log" else ("kappa <= phi",)

    def variance_starts(self, variance: AnyArray) -> Theta:
        if self.link == "log":
            omega = namespace(variance).log(variance) / 2
            return {"omega": omega, "phi": _PHI, "kappa": _KAPPA / 2}
        return {"omega": variance, "phi": _PHI, "kappa": _KAPPA}

    def unidentified(self, theta: Theta, fixed: Theta) -> Theta:
        return {"phi": (theta["kappa"] == 0) & ~fixed["phi"]}

    def _family(self) -> str:
        return "Score-driven " + ("log volatility" if self.link == "log" else "variance")
