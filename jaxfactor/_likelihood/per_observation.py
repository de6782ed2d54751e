"""Date-by-date quantities of one sample, in the form that `Filter.compute` takes."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxfactor._core import filter as filtering
from jaxfactor._core.params import Theta
from jaxfactor._distributions import StudentT
from jaxfactor._likelihood import wide
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.sweeps import observation_scores


def _each_date(what: Callable[..., Array]) -> Callable[..., Array]:
    def function(
        likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
    ) -> Array:
        return likelihood.observe(what, flat, y, x, length)

    return function


means = _each_date(lambda y, mean, cov: mean)
covariances = _each_date(lambda y, mean, cov: cov.dense())
volatilities = _each_date(lambda y, mean, cov: jnp.sqrt(cov.variances()))


def _of_observed(what: Callable[..., Array]) -> Callable[..., Array]:
    """`what(likelihood, residual, cov, seen)`, where the missing cells count for nothing."""

    def function(
        likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array | None
    ) -> Array:
        def date(p: Theta, state: filtering.State, y_t: Array, x_t: Array | None) -> Array:
            whole = filtering.moments(likelihood.model, p, state, x_t, len(y_t))
            y_t, mean, cov = likelihood.observed(y_t, *whole, x_t)
            seen = likelihood.seen(x_t)
            return what(likelihood, y_t - mean, cov, True if seen is None else seen)

        return likelihood.each_date(date, flat, y, x, length)

    return function


squared_norms = _of_observed(lambda _, e, cov, seen: cov.log_det_and_squared_norm(e)[1])
standardised = _of_observed(
    lambda likelihood, e, cov, seen: jnp.where(seen, likelihood.rooted(cov).whiten(e), jnp.nan)
)


def imputed(likelihood: Likelihood, flat: Array, y: Array, x: Array, length: Array) -> Array:
    """(T, 2, N) means and variances, given the earlier dates and the cells seen on that one."""
    n = likelihood.n_series
    shape = likelihood.shape(flat)

    def date(p: Theta, state: filtering.State, y_t: Array, x_t: Array | None) -> Array:
        (mean, cov), seen = filtering.moments(likelihood.model, p, state, x_t, n), x_t[-n:] > 0  # type: ignore[index]
        surprise, left = cov.given(y_t - mean, seen)
        variances = left.variances()
        if n > 1 and isinstance(likelihood.dist, StudentT):  # a wild date widens the rest
            norm = cov.among(seen).log_det_and_squared_norm(jnp.where(seen, y_t - mean, 0))[1]
            variances *= (1 + (norm - 2) * shape[0]) / (1 + (seen.sum() - 2) * shape[0])
        return jnp.stack([jnp.where(seen, y_t, mean + surprise), jnp.where(seen, 0, variances)])

    return likelihood.each_date(date, flat, y, x, length)


def outer_product(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array | None
) -> Array:
    """Of each date's score with itself, summed."""
    scores = wide.within(length, observation_scores(likelihood, flat, y, x, length))
    return scores.T @ scores


def states(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array | None
) -> filtering.State:
    p = likelihood.split(flat)[0]
    first = likelihood.first_state(p, y, x, length)
    return filtering.states(likelihood.model, p, first, y, x, length)
