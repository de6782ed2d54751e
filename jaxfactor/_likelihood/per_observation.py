"""Date-by-date quantities of one sample, in the form that `Filter.compute` takes."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxfactor._core import filter as filtering
from jaxfactor._core.params import Theta
from jaxfactor._core.sample import Row, Sample
from jaxfactor._distributions import StudentT
from jaxfactor._likelihood import reverse_mode
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.observed import among_seen
from jaxfactor._likelihood.structure import prefers_reverse_mode


def _each_date(what: Callable[..., Array]) -> Callable[..., Array]:
    def function(likelihood: Likelihood, flat: Array, sample: Sample) -> Array:
        return likelihood.observe(what, flat, sample)

    return function


means = _each_date(lambda y, mean, cov: mean)
covariances = _each_date(lambda y, mean, cov: cov.dense())
volatilities = _each_date(lambda y, mean, cov: jnp.sqrt(cov.variances()))


def _of_observed(what: Callable[..., Array]) -> Callable[..., Array]:
    """`what(likelihood, residual, cov, mask)`, where the missing cells count for nothing."""

    def function(likelihood: Likelihood, flat: Array, sample: Sample) -> Array:
        def date(p: Theta, state: filtering.State, row: Row) -> Array:
            mean, cov = filtering.moments(likelihood.model, p, state, row.x, len(row.y))
            y, mean, cov = among_seen(row, mean, cov)
            return what(likelihood, y - mean, cov, True if row.seen is None else row.mask)

        return likelihood.each_date(date, flat, sample)

    return function


squared_norms = _of_observed(lambda _, e, cov, mask: cov.log_det_and_squared_norm(e)[1])
standardised = _of_observed(
    lambda likelihood, e, cov, mask: jnp.where(mask, likelihood.rooted(cov).whiten(e), jnp.nan)
)


def imputed(likelihood: Likelihood, flat: Array, sample: Sample) -> Array:
    """(T, 2, N) means and variances, given the earlier dates and the cells seen on that one."""
    n = likelihood.n_series
    shape = likelihood.shape(flat)

    def date(p: Theta, state: filtering.State, row: Row) -> Array:
        mean, cov = filtering.moments(likelihood.model, p, state, row.x, n)
        mask = row.mask
        surprise, remaining_cov = cov.given(row.y - mean, mask)
        variances = remaining_cov.variances()
        if n > 1 and isinstance(likelihood.dist, StudentT):  # a wild date widens the rest
            _, norm = cov.among(mask).log_det_and_squared_norm(jnp.where(mask, row.y - mean, 0))
            variances *= (1 + (norm - 2) * shape[0]) / (1 + (mask.sum() - 2) * shape[0])
        return jnp.stack([jnp.where(mask, row.y, mean + surprise), jnp.where(mask, 0, variances)])

    return likelihood.each_date(date, flat, sample)


def observation_scores(likelihood: Likelihood, flat: Array, sample: Sample) -> Array:
    """Each date's score, in the mode that suits the model."""
    if not prefers_reverse_mode(likelihood, sample.n_regressors):
        return likelihood.scores(flat, sample)
    if likelihood.is_static(sample.n_regressors) and likelihood.model.presample is None:
        return reverse_mode.static_scores(likelihood, flat, sample.y)
    return reverse_mode.scores(
        likelihood, flat, reverse_mode.per_observation(likelihood, flat, sample)
    )


def outer_product(likelihood: Likelihood, flat: Array, sample: Sample) -> Array:
    """Of each date's score with itself, summed."""
    scores = sample.zero_padding(observation_scores(likelihood, flat, sample))
    return scores.T @ scores


def states(likelihood: Likelihood, flat: Array, sample: Sample) -> filtering.State:
    p = likelihood.split(flat)[0]
    first = likelihood.first_state(p, sample)
    return filtering.states(likelihood.model, p, first, sample)
