"""The sweep of a compact model: a factor model in which all that moves is small.

A tangent for each parameter would cost N times too much. So each date is differentiated in reverse
mode, and only the state's derivatives are carried from one date to the next.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from jaxfactor._core import filter as filtering
from jaxfactor._core.filter import State
from jaxfactor._core.lowrank import LowRank
from jaxfactor._core.sample import Sample
from jaxfactor._distributions import Normal, SphericalFamily
from jaxfactor._distributions.spherical import InformationWeights
from jaxfactor._likelihood import factored
from jaxfactor._likelihood.densities import Terms
from jaxfactor._likelihood.likelihood import Likelihood

# The columns of `Dates.values` and `Dates.slopes`.
LOG_DET = 0
SQUARED_NORM = 1


class Dates(NamedTuple):
    """What each date gives the likelihood, with its derivatives in the model's parameters."""

    values: Float[Array, "T 2"]  # log |Sigma_t| and the squared norm
    slopes: Float[Array, "T 2 m"]
    factor_covs: Float[Array, "T ..."]
    moves: Float[Array, "T m entries"]  # the derivatives of Lambda_t
    first: State  # the first date's


def _map_in_groups(function: Callable[[PyTree], PyTree], rows: PyTree, most: int) -> PyTree:
    """`vmap`, a group at a time. The last is filled up, so that one group is all that compiles."""
    length = len(jax.tree.leaves(rows)[0])
    count = -(-length // most)
    size = -(-length // count)
    places = np.minimum(np.arange(count * size), length - 1).reshape(count, size)
    results = lax.map(jax.vmap(function), jax.tree.map(lambda a: a[places], rows))
    return jax.tree.map(lambda a: a.reshape(places.size, *a.shape[2:])[:length], results)


def per_observation(likelihood: Likelihood, flat: Array, sample: Sample) -> Dates:
    model = likelihood.model
    of_model = flat[: likelihood.n_model]
    p, _ = likelihood.split(flat)
    first = likelihood.first_state(p, sample)
    states = filtering.states(model, p, first, sample)
    first_smooth, unravel = ravel_pytree(eqx.filter(first, eqx.is_inexact_array))

    def packed(state: State) -> Array:
        smooth, _ = ravel_pytree(eqx.filter(state, eqx.is_inexact_array))
        return smooth.astype(flat.dtype)

    def one_date(row: PyTree) -> PyTree[Array]:
        """The Jacobians in the parameters and in the state, and the values."""
        state, y_t, x_t = row

        def outputs(of_model: Array, smooth: Array) -> PyTree[Array]:
            p = model.params.unflatten(of_model)
            now = eqx.combine(unravel(smooth), state)
            mean, cov = factored.moments(likelihood, p, now, x_t)
            values = jnp.stack(cov.log_det_and_squared_norm(y_t - mean))
            following = packed(filtering.advance(model, p, now, y_t, x_t))
            return (values, cov.factor_cov.ravel(), following), (values, cov.factor_cov)

        smooth = packed(state).astype(first_smooth.dtype)
        return jax.jacrev(outputs, (0, 1), has_aux=True)(of_model, smooth)

    def start(of_model: Array) -> Array:
        return packed(likelihood.first_state(model.params.unflatten(of_model), sample))

    def onward(tangents: Array, jacobians: tuple[Array, Array]) -> tuple[Array, Array]:
        """The chain rule, from one date's state to the next's."""
        direct, by_state = jacobians
        return direct + (by_state[:, :, None] * tangents[None]).sum(axis=1), tangents

    at_once = likelihood.thresholds.reverse_mode_dates
    rows = states, sample.y, sample.x
    jacobians, (values, factor_covs) = _map_in_groups(one_date, rows, at_once)
    (slopes, slopes_by_state), (moves, moves_by_state), of_next_state = jacobians
    if first_smooth.size:
        _, tangents = lax.scan(onward, jax.jacrev(start)(of_model), of_next_state)
        slopes = slopes + slopes_by_state @ tangents
        moves = moves + moves_by_state @ tangents
    return Dates(values=values, slopes=slopes, factor_covs=factor_covs, moves=moves.mT, first=first)


def _kernels_and_scores(likelihood: Likelihood, flat: Array, dates: Dates) -> tuple[Array, Array]:
    """Each date's log density and score, without the density's constant."""
    dist = cast(SphericalFamily, likelihood.dist)
    n = likelihood.n_series

    def derive(flat: Array) -> Array:
        return dist._derived(likelihood.shape(flat), n)

    by_date = jax.vmap(jax.value_and_grad(dist._log_kernel, (0, 1)), (0, None, None))
    kernels, (by_norm, by_derived) = by_date(dates.values[:, SQUARED_NORM], derive(flat), n)
    of_model = by_norm[:, None] * dates.slopes[:, SQUARED_NORM] - dates.slopes[:, LOG_DET] / 2
    of_shape = by_derived @ jax.jacrev(derive)(flat)[:, likelihood.n_model :]
    return kernels - dates.values[:, LOG_DET] / 2, jnp.concatenate([of_model, of_shape], axis=1)


def scores(likelihood: Likelihood, flat: Array, dates: Dates) -> Float[Array, "T p"]:
    _, varying = _kernels_and_scores(likelihood, flat, dates)
    _, of_constant = likelihood.constant(flat)
    return varying + of_constant[None]


def static_scores(likelihood: Likelihood, flat: Array, y: Array) -> Float[Array, "T p"]:
    """The same where no date depends on another, so that one gradient a date is all it takes."""
    score = jax.grad(likelihood.total)
    at_once = likelihood.thresholds.reverse_mode_dates
    return _map_in_groups(lambda y_t: score(flat, Sample(y_t[None])), y, at_once)


def _assembled(
    likelihood: Likelihood,
    flat: Array,
    dates: Dates,
    sample: Sample,
    weights: InformationWeights,
    with_mean: bool,
) -> tuple[factored.Sums, tuple[Array, Array]]:
    """The small sums over the dates, and what `factored.assembled` makes of them."""
    x = sample.first.x
    p, _ = likelihood.split(flat)
    _, cov = factored.moments(likelihood, p, dates.first, x)
    by_date = jax.vmap(factored.small_terms, (None, 0, None))
    small = by_date(factored.reference(cov), dates.factor_covs, jnp.asarray(weights.scale))
    sums = factored.summed(*sample.zero_padding((small, dates.moves)))
    return sums, factored.assembled(likelihood, flat, dates.first, x, sums, weights, with_mean)


def sums(
    likelihood: Likelihood, outer: bool, flat: Array, sample: Sample
) -> tuple[Terms, Array | None]:
    """The summed `Terms`, and the scores' outer product if asked."""
    dates = per_observation(likelihood, flat, sample)
    kernels, scores = sample.zero_padding(_kernels_and_scores(likelihood, flat, dates))
    weights = likelihood.dist._information_weights(likelihood.shape(flat), likelihood.n_series)
    _, (information, cross) = _assembled(likelihood, flat, dates, sample, weights, with_mean=True)
    terms = Terms(kernels.sum(), scores.sum(axis=0), information, cross)
    return terms, (scores.T @ scores if outer else None)


def location_and_trace(
    likelihood: Likelihood, flat: Array, dates: Dates, sample: Sample
) -> tuple[Array, Array]:
    """The Gaussian information's shares through the mean and through the covariance."""
    gaussian = Normal()._information_weights(flat[:0], likelihood.n_series)
    sums, (trace, _) = _assembled(likelihood, flat, dates, sample, gaussian, with_mean=False)
    return factored.of_mean(likelihood, flat, dates.first, sample.first.x, sums), trace


def static_terms(likelihood: Likelihood, flat: Array, state: State) -> Terms:
    """One date's information, where every date has the same. The other terms are zero."""

    def factor_cov(of_model: Array) -> tuple[Array, LowRank]:
        p = likelihood.model.params.unflatten(of_model)
        _, cov = factored.moments(likelihood, p, state, None)
        return cov.factor_cov.ravel(), cov

    moves, cov = jax.jacrev(factor_cov, has_aux=True)(flat[: likelihood.n_model])
    weights = likelihood.dist._information_weights(likelihood.shape(flat), likelihood.n_series)
    small = factored.small_terms(factored.reference(cov), cov.factor_cov, weights.scale)
    sums = factored.summed(jax.tree.map(lambda a: a[None], small), moves.T[None])
    information, cross = factored.assembled(
        likelihood, flat, state, None, sums, weights, with_mean=True
    )
    return Terms(loglik=0 * flat[0], score=0 * flat, information=information, cross=cross)
