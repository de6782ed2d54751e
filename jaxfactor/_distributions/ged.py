"""The generalised error distribution of Nelson (1991), for one series."""

from typing import ClassVar, final

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln, polygamma
from jaxtyping import Array

from jaxfactor._core.params import Layout, Param
from jaxfactor._distributions.gamma import log_gamma
from jaxfactor._distributions.spherical import InformationWeights, SphericalFamily, on_sphere


def _log_squared_scale(nu: Array) -> Array:
    return gammaln(1 / nu) - gammaln(3 / nu)


@final
class GED(SphericalFamily):
    """A density proportional to exp(-|e / scale|^`nu`): the Laplace at 1, the normal at 2.

    Estimates lie in [1, 50]. Below 1 the likelihood has a cusp at every observation.

    Examples:
        >>> moments = jf.distributions.GED().moments({"nu": 1.0})
        >>> round(float(moments.mardia), 3)
        1.0
    """

    _DOMAIN: ClassVar[str] = "nu > 0"

    @property
    def _title(self) -> str:
        return "GED"

    def _params(self, n: int) -> Layout:
        if n > 1:
            raise ValueError(f"GED is for one series, not {n}; use Independent(GED())")
        return Layout((("nu", Param(1.5, lower=1.0, upper=50.0)),))

    def _inside(self, shape: Array, n: int) -> Array:
        return shape[0] > 0

    def _derived(self, shape: Array, n: int) -> Array:
        return jnp.stack([shape[0] / 2, _log_squared_scale(shape[0])])

    def _log_constant(self, shape: Array, n: int) -> Array:
        nu = shape[0]
        return jnp.log(nu / 2) - gammaln(1 / nu) - _log_squared_scale(nu) / 2

    def _log_kernel(self, squared_norm: Array, derived: Array, n: int) -> Array:
        is_zero = squared_norm == 0  # where the derivative is infinite, but the score is zero
        power = derived[0] * (jnp.log(jnp.where(is_zero, 1, squared_norm)) - derived[1])
        return jnp.where(is_zero, 0, -jnp.exp(power))

    def _information_weights(self, shape: Array, n: int) -> InformationWeights:
        """With w = |e / scale|^nu, which is gamma, the scores are linear in w and w log w."""
        nu = shape[0]
        a = 1 / nu
        log_scale = _log_squared_scale(nu)
        location = nu**2 * jnp.exp(gammaln(2 - a) - gammaln(a) - log_scale)
        # The score for nu is slope w - a w log w, less its mean.
        slope = nu / 2 * jax.grad(_log_squared_scale)(nu)
        shifted = digamma(a + 2)
        cov_with_w = a * (a + 1) * shifted - a * a * digamma(a + 1)
        var_w_log_w = a * (a + 1) * (polygamma(1, a + 2) + shifted**2) - (a * digamma(a + 1)) ** 2
        return InformationWeights(
            location=jnp.where(nu <= 0.5, jnp.inf, location),
            scale=(1 + nu) / 3,
            scale_shape=(slope - cov_with_w)[None],
            shape=(a * slope**2 - 2 * a * slope * cov_with_w + a * a * var_w_log_w)[None, None],
        )

    def _kurtosis(self, shape: Array, n: int) -> Array:
        a = 1 / shape[0]
        return jnp.exp(gammaln(5 * a) + gammaln(a) - 2 * gammaln(3 * a)) / 3 - 1

    def _sample(self, key: Array, shape: Array, n_obs: int, n: int) -> Array:
        nu = shape[0]
        log_draws = log_gamma(jax.random.fold_in(key, 1), 1 / nu, n_obs)
        return on_sphere(key, 2 / nu * log_draws + _log_squared_scale(nu), n)
