"""Gamma draws by the method of Marsaglia and Tsang (2000), a whole array at a time.

`jax.random.gamma` loops over its draws, and costs more than fitting a model to them. Here a draw
also keeps its underlying numbers as the shape changes, so designs can share them.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

# Under 5% of the candidates are refused, so one round of this many spares nearly always suffices.
_DRAWS_PER_SPARE = 12
_LEAST_SPARES = 16


def _candidates(key: Array, shape: Array, count: int) -> tuple[Array, Array]:
    """Candidate draws, and which of them are refused."""
    z = jax.random.normal(jax.random.fold_in(key, 0), (count,), shape.dtype)
    u = jax.random.uniform(jax.random.fold_in(key, 1), (count,), shape.dtype)
    d = shape - 1 / 3
    w = z / jnp.sqrt(9 * d)
    excess = w * (3 + w * (3 + w))  # (1 + w)^3 - 1
    refused = (w <= -1) | (u > jnp.exp(z * z / 2 + d * (3 * jnp.log1p(w) - excess)))
    return d * (1 + excess), refused


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def gamma_from_one(key: Array, shape: Array, count: int) -> Array:
    """`count` draws of unit scale, for one shape of at least 1."""
    n_spares = count // _DRAWS_PER_SPARE + _LEAST_SPARES

    def any_refused(state: PyTree) -> Array:
        _, _, refused = state
        return refused.any()

    def refill(state: PyTree) -> PyTree:
        """Replace the refused draws, in order, by new candidates."""
        turn, values, refused = state
        spares, spare_refused = _candidates(jax.random.fold_in(key, turn), shape, n_spares)
        place = jnp.cumsum(refused, dtype=jnp.int32) - 1
        replace = refused & (place < n_spares)
        place = jnp.clip(place, 0, n_spares - 1)
        return (
            turn + 1,
            jnp.where(replace, spares[place], values),
            jnp.where(replace, spare_refused[place], refused),
        )

    values, refused = _candidates(jax.random.fold_in(key, 0), shape, count)
    _, values, _ = lax.while_loop(any_refused, refill, (1, values, refused))
    return values


@gamma_from_one.defjvp
def _gamma_jvp(
    count: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    key, shape = primals
    _, d_shape = tangents
    draws = gamma_from_one(key, shape, count)
    return draws, lax.random_gamma_grad(jnp.broadcast_to(shape, draws.shape), draws) * d_shape


def log_gamma(key: Array, shape: Array, count: int) -> Array:
    """The logarithms of draws for any positive shape."""
    extra = jax.random.exponential(jax.random.fold_in(key, 1), (count,), shape.dtype)
    return jnp.log(gamma_from_one(jax.random.fold_in(key, 0), shape + 1, count)) - extra / shape
