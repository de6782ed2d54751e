"""Gamma draws by the method of Marsaglia and Tsang (2000), a whole array at a time.

`jax.random.gamma` loops over its draws, and costs more than fitting a model to them. Here a draw
also keeps its underlying numbers as the shape changes, so designs can share them.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

_SPARE_SHARE, _SPARE_LEAST = 12, 16  # under 5% of the candidates are refused


def _candidates(key: Array, shape: Array, count: int) -> tuple[Array, Array]:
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
    spare = count // _SPARE_SHARE + _SPARE_LEAST

    def refill(state: PyTree) -> PyTree:
        turn, values, refused = state
        fresh, bad = _candidates(jax.random.fold_in(key, turn), shape, spare)
        place = jnp.cumsum(refused, dtype=jnp.int32) - 1
        take = refused & (place < spare)
        place = jnp.clip(place, 0, spare - 1)
        return turn + 1, jnp.where(take, fresh[place], values), jnp.where(take, bad[place], refused)

    first = _candidates(jax.random.fold_in(key, 0), shape, count)
    return lax.while_loop(lambda state: state[2].any(), refill, (1, *first))[1]


@gamma_from_one.defjvp
def _gamma_jvp(
    count: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    key, shape = primals
    draws = gamma_from_one(key, shape, count)
    return draws, lax.random_gamma_grad(jnp.broadcast_to(shape, draws.shape), draws) * tangents[1]


def log_gamma(key: Array, shape: Array, count: int) -> Array:
    """The logarithms of draws for any positive shape."""
    extra = jax.random.exponential(jax.random.fold_in(key, 1), (count,), shape.dtype)
    return jnp.log(gamma_from_one(jax.random.fold_in(key, 0), shape + 1, count)) - extra / shape
