"""Date-by-date quantities of one sample, in the form that `Filter.compute` takes."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxfactor._core import filter as filtering
from jaxfactor._core.covariance import Covariance
from jaxfactor._likelihood.likelihood import Likelihood


def _each_date(what: Callable[..., Array]) -> Callable[..., Array]:
    def function(
        likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
    ) -> Array:
        return likelihood.observe(what, flat, y, x, length)

    return function


means = _each_date(lambda y, mean, cov: mean)
covariances = _each_date(lambda y, mean, cov: cov._dense())
volatilities = _each_date(lambda y, mean, cov: jnp.sqrt(cov._variances()))
squared_norms = _each_date(lambda y, mean, cov: cov._log_det_and_squared_norm(y - mean)[1])


def standardised(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
) -> Array:
    def shock(y: Array, mean: Array, cov: Covariance) -> Array:
        return likelihood.rooted(cov)._whiten(y - mean)

    return likelihood.observe(shock, flat, y, x, length)


def states(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array | None
) -> filtering.State:
    p = likelihood.split(flat)[0]
    first = likelihood.first_state(p, y, x, length)
    return filtering.states(likelihood.model, p, first, y, x, length)
