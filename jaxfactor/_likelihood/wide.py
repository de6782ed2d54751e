"""Sweeping one sample of a factor model with many parameters and a small state.

A tangent for each parameter would cost N times too much. So each date is differentiated in reverse
mode, and only the state's derivatives are carried from one date to the next.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxfactor._core import filter as filtering
from jaxfactor._core.filter import State
from jaxfactor._core.lowrank import LowRank
from jaxfactor._likelihood import densities, factored
from jaxfactor._likelihood.densities import Terms
from jaxfactor._likelihood.likelihood import Likelihood

_DATES_AT_ONCE = 128


def _in_batches(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`lax.map` in batches, which cannot itself take or give an empty array."""

    def without_empty(tree: PyTree) -> PyTree:
        return eqx.filter(tree, lambda a: a.size > 0)

    def with_empty(tree: PyTree, examples: PyTree) -> PyTree:
        return eqx.combine(tree, jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), examples))

    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
    found = lax.map(
        lambda own: without_empty(function(with_empty(own, row))),
        without_empty(rows),
        batch_size=_DATES_AT_ONCE,
    )
    return with_empty(found, jax.eval_shape(jax.vmap(function), rows))


def per_observation(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array | None
) -> tuple[Array, Array, Array, Array, State]:
    """By date: the log kernel, its score, Lambda_t and its derivatives. Then the first state."""
    model, n, m = likelihood.model, likelihood.n_series, likelihood.n_model
    first = likelihood.first_state(likelihood.split(flat)[0], y, x, length)
    states = filtering.states(model, likelihood.split(flat)[0], first, y, x, length)
    smooth, unravel = ravel_pytree(eqx.filter(first, eqx.is_inexact_array))

    def packed(state: State) -> Array:
        return ravel_pytree(eqx.filter(state, eqx.is_inexact_array))[0].astype(flat.dtype)

    def one_date(row: PyTree) -> PyTree[Array]:
        state, y_t, x_t = row

        def outputs(own: Array, smooth: Array, derived: Array) -> PyTree[Array]:
            p, now = model.params.unflatten(own), eqx.combine(unravel(smooth), state)
            mean, cov = factored.moments(likelihood, p, now, x_t)
            kernel = densities.log_kernel(likelihood.dist, derived, y_t, mean, cov)
            following = packed(filtering.advance(model, p, now, y_t, x_t))
            return (kernel, cov.factor_cov.ravel(), following), (kernel, cov.factor_cov)

        arguments = flat[:m], packed(state).astype(smooth.dtype), derived
        return jax.jacrev(outputs, (0, 1, 2), has_aux=True)(*arguments)

    def derive(flat: Array) -> Array:
        return likelihood.dist._derived(likelihood.shape(flat), n)

    def start(own: Array) -> Array:
        return packed(likelihood.first_state(model.params.unflatten(own), y, x, length))

    derived = derive(flat)
    derivatives, (kernels, factor_covs) = _in_batches(one_date, (states, y, x))
    of_kernel, of_factors, of_state = derivatives
    score, moves = of_kernel[0], of_factors[0]
    if smooth.size:

        def onward(tangents: Array, row: PyTree) -> tuple[Array, Array]:
            return row[0] + (row[1][:, :, None] * tangents[None]).sum(axis=1), tangents

        tangents = lax.scan(onward, jax.jacrev(start)(flat[:m]), of_state[:2])[1]
        score += (of_kernel[1][:, :, None] * tangents).sum(axis=1)
        moves += of_factors[1] @ tangents
    score = jnp.concatenate([score, of_kernel[2] @ jax.jacrev(derive)(flat)[:, m:]], axis=1)
    return kernels, score, factor_covs, moves.mT, first


def sums(
    likelihood: Likelihood,
    outer: bool,
    flat: Array,
    y: Array,
    x: Array | None,
    length: Array,
) -> tuple[Terms, Array | None]:
    """The summed `Terms`, and the scores' outer product if asked."""
    kernels, scores, factor_covs, moves, first = per_observation(likelihood, flat, y, x, length)
    row, n = None if x is None else x[0], likelihood.n_series
    cov = factored.moments(likelihood, likelihood.split(flat)[0], first, row)[1]
    weights = likelihood.dist._information_weights(likelihood.shape(flat), n)
    each = jax.vmap(factored.small_terms, (None, 0, None))
    small = each(factored.reference(cov), factor_covs, weights.scale)
    inside = jnp.arange(len(y)) < length
    kernels, scores, moves, small = jax.tree.map(
        lambda a: jax.vmap(jnp.where, (0, 0, None))(inside, a, 0), (kernels, scores, moves, small)
    )
    found = factored.assembled(
        likelihood, flat, first, row, factored.summed(small, moves), weights, True
    )
    return Terms(kernels.sum(), scores.sum(axis=0), *found), scores.T @ scores if outer else None


def static_terms(likelihood: Likelihood, flat: Array, state: State) -> Terms:
    """One date's information, where every date has the same."""
    model, n, own = likelihood.model, likelihood.n_series, flat[: likelihood.n_model]

    def moments(own: Array) -> tuple[Array, LowRank]:
        cov = factored.moments(likelihood, model.params.unflatten(own), state, None)[1]
        return cov.factor_cov.ravel(), cov

    moves, cov = jax.jacrev(moments, has_aux=True)(own)
    weights = likelihood.dist._information_weights(likelihood.shape(flat), n)
    small = factored.small_terms(factored.reference(cov), cov.factor_cov, weights.scale)
    one = factored.summed(jax.tree.map(lambda a: a[None], small), moves.T[None])
    found = factored.assembled(likelihood, flat, state, None, one, weights, True)
    return Terms(0 * flat[0], 0 * flat, *found)
