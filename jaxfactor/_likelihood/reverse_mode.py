"""Sweeping one sample of a factor model with many parameters and a small state.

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


class Dates(NamedTuple):
    values: Float[Array, "T 2"]  # log |Sigma_t| and the squared norm
    slopes: Float[Array, "T 2 m"]
    factor_covs: Float[Array, "T ..."]
    moves: Float[Array, "T m entries"]  # the derivatives of Lambda_t
    first: State


def _in_batches(function: Callable[[PyTree], PyTree], rows: PyTree, most: int) -> PyTree:
    """`vmap`, a batch at a time. The last is filled up, so that one batch is all that compiles."""
    length = len(jax.tree.leaves(rows)[0])
    count = -(-length // most)
    places = np.minimum(np.arange(count * -(-length // count)), length - 1).reshape(count, -1)
    results = lax.map(jax.vmap(function), jax.tree.map(lambda a: a[places], rows))
    return jax.tree.map(lambda a: a.reshape(places.size, *a.shape[2:])[:length], results)


def per_observation(likelihood: Likelihood, flat: Array, sample: Sample) -> Dates:
    model = likelihood.model
    m = likelihood.n_model
    first = likelihood.first_state(likelihood.split(flat)[0], sample)
    states = filtering.states(model, likelihood.split(flat)[0], first, sample)
    smooth, unravel = ravel_pytree(eqx.filter(first, eqx.is_inexact_array))

    def packed(state: State) -> Array:
        return ravel_pytree(eqx.filter(state, eqx.is_inexact_array))[0].astype(flat.dtype)

    def one_date(row: PyTree) -> PyTree[Array]:
        state, y_t, x_t = row

        def outputs(own: Array, smooth: Array) -> PyTree[Array]:
            p = model.params.unflatten(own)
            now = eqx.combine(unravel(smooth), state)
            mean, cov = factored.moments(likelihood, p, now, x_t)
            values = jnp.stack(cov.log_det_and_squared_norm(y_t - mean))
            following = packed(filtering.advance(model, p, now, y_t, x_t))
            return (values, cov.factor_cov.ravel(), following), (values, cov.factor_cov)

        return jax.jacrev(outputs, (0, 1), has_aux=True)(
            flat[:m], packed(state).astype(smooth.dtype)
        )

    def start(own: Array) -> Array:
        return packed(likelihood.first_state(model.params.unflatten(own), sample))

    (of_values, of_factors, of_state), values = _in_batches(
        one_date, (states, sample.y, sample.x), likelihood.thresholds.reverse_mode_dates
    )
    slopes = of_values[0]
    moves = of_factors[0]
    if smooth.size:

        def onward(tangents: Array, row: PyTree) -> tuple[Array, Array]:
            return row[0] + (row[1][:, :, None] * tangents[None]).sum(axis=1), tangents

        tangents = lax.scan(onward, jax.jacrev(start)(flat[:m]), of_state)[1]
        slopes = slopes + of_values[1] @ tangents
        moves = moves + of_factors[1] @ tangents
    return Dates(values[0], slopes, values[1], moves.mT, first)


def kernels_and_scores(likelihood: Likelihood, flat: Array, dates: Dates) -> tuple[Array, Array]:
    """By date, without the density's constant."""
    dist = cast(SphericalFamily, likelihood.dist)
    n = likelihood.n_series

    def derive(flat: Array) -> Array:
        return dist._derived(likelihood.shape(flat), n)

    each = jax.vmap(jax.value_and_grad(dist._log_kernel, (0, 1)), (0, None, None))
    kernels, (by_norm, by_derived) = each(dates.values[:, 1], derive(flat), n)
    own = by_norm[:, None] * dates.slopes[:, 1] - dates.slopes[:, 0] / 2
    shape = by_derived @ jax.jacrev(derive)(flat)[:, likelihood.n_model :]
    return kernels - dates.values[:, 0] / 2, jnp.concatenate([own, shape], axis=1)


def scores(likelihood: Likelihood, flat: Array, dates: Dates) -> Float[Array, "T p"]:
    return kernels_and_scores(likelihood, flat, dates)[1] + likelihood.constant(flat)[1][None]


def static_scores(likelihood: Likelihood, flat: Array, y: Array) -> Float[Array, "T p"]:
    """The same where no date depends on another, so that one gradient a date is all it takes."""
    score = jax.grad(likelihood.total)
    return _in_batches(
        lambda y_t: score(flat, Sample(y_t[None])), y, likelihood.thresholds.reverse_mode_dates
    )


def _assembled(
    likelihood: Likelihood,
    flat: Array,
    dates: Dates,
    sample: Sample,
    weights: InformationWeights,
    with_mean: bool,
) -> tuple[factored.Sums, tuple[Array, Array]]:
    row = sample.first.x
    cov = factored.moments(likelihood, likelihood.split(flat)[0], dates.first, row)[1]
    each = jax.vmap(factored.small_terms, (None, 0, None))
    small = each(factored.reference(cov), dates.factor_covs, jnp.asarray(weights.scale))
    sums = factored.summed(*sample.zero_padding((small, dates.moves)))
    return sums, factored.assembled(likelihood, flat, dates.first, row, sums, weights, with_mean)


def sums(
    likelihood: Likelihood, outer: bool, flat: Array, sample: Sample
) -> tuple[Terms, Array | None]:
    """The summed `Terms`, and the scores' outer product if asked."""
    dates = per_observation(likelihood, flat, sample)
    kernels, rows = sample.zero_padding(kernels_and_scores(likelihood, flat, dates))
    weights = likelihood.dist._information_weights(likelihood.shape(flat), likelihood.n_series)
    found = _assembled(likelihood, flat, dates, sample, weights, True)[1]
    return Terms(kernels.sum(), rows.sum(axis=0), *found), rows.T @ rows if outer else None


def location_and_trace(
    likelihood: Likelihood, flat: Array, dates: Dates, sample: Sample
) -> tuple[Array, Array]:
    """The Gaussian information's shares through the mean and through the covariance."""
    gaussian = Normal()._information_weights(flat[:0], likelihood.n_series)
    sums, (trace, _) = _assembled(likelihood, flat, dates, sample, gaussian, False)
    row = sample.first.x
    return factored.of_mean(likelihood, flat, dates.first, row, sums), trace


def static_terms(likelihood: Likelihood, flat: Array, state: State) -> Terms:
    """One date's information, where every date has the same."""
    model = likelihood.model
    n = likelihood.n_series
    own = flat[: likelihood.n_model]

    def moments(own: Array) -> tuple[Array, LowRank]:
        cov = factored.moments(likelihood, model.params.unflatten(own), state, None)[1]
        return cov.factor_cov.ravel(), cov

    moves, cov = jax.jacrev(moments, has_aux=True)(own)
    weights = likelihood.dist._information_weights(likelihood.shape(flat), n)
    small = factored.small_terms(factored.reference(cov), cov.factor_cov, weights.scale)
    one = factored.summed(jax.tree.map(lambda a: a[None], small), moves.T[None])
    found = factored.assembled(likelihood, flat, state, None, one, weights, True)
    return Terms(0 * flat[0], 0 * flat, *found)
