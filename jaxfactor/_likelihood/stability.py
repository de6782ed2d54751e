"""Whether a recursion forgets its first state, which is what makes a filter invertible.

The measure is the mean log of the recursion's derivative in its state, or for several states its
top Lyapunov exponent (Wintenberger, 2013). Where that is positive, a small change in the parameters
grows without limit, and the likelihood is chaotic.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxfactor._compiler.jaxprs import Listing
from jaxfactor._core import filter as filtering
from jaxfactor._likelihood.likelihood import Likelihood

_TINY = 1e-30


def _pushed(
    likelihood: Likelihood, flat: Array, state: PyTree, tangent: Array, row: PyTree
) -> tuple[PyTree, Array]:
    """The next state, and where a change of this one leads."""
    smooth, unravel = ravel_pytree(eqx.filter(state, eqx.is_inexact_array))

    def advance(own: Array) -> tuple[Array, PyTree]:
        new = filtering.advance(
            likelihood.model, likelihood.split(flat)[0], eqx.combine(unravel(own), state), *row
        )
        return ravel_pytree(eqx.filter(new, eqx.is_inexact_array))[0], new

    return jax.jvp(advance, (smooth,), (tangent,), has_aux=True)[:0:-1]


def exponent(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
) -> Array:
    def step(carry: tuple[PyTree, Array], row: PyTree) -> tuple[tuple[PyTree, Array], Array]:
        state, tangent = _pushed(likelihood, flat, *carry, row[1:])
        size = jnp.sqrt(tangent @ tangent + _TINY)
        inside = row[0] < length
        carry = jax.tree.map(functools.partial(jnp.where, inside), (state, tangent / size), carry)
        return carry, jnp.where(inside, jnp.log(size), 0)

    state = likelihood.first_state(likelihood.split(flat)[0], y, x, length)
    ones = jnp.ones_like(ravel_pytree(eqx.filter(state, eqx.is_inexact_array))[0])
    logs = lax.scan(step, (state, ones / len(ones) ** 0.5), (jnp.arange(len(y)), y, x))[1]
    return (logs.sum() / length).astype(flat.dtype)


@functools.lru_cache(maxsize=256)
def may_be_chaotic(likelihood: Likelihood, n_regressors: int | None) -> bool:
    """Whether a model of one series has a recursion whose derivative depends on its state."""
    if likelihood.n_series > 1 or likelihood.model.update is None:
        return False

    def rows(*dates: int) -> list[jax.ShapeDtypeStruct | None]:
        return [
            None if n is None else jax.ShapeDtypeStruct((*dates, n), float)
            for n in (1, n_regressors)
        ]

    def derivative(state: PyTree, flat: Array, row: PyTree) -> Array:
        size = sum(a.size for a in jax.tree.leaves(eqx.filter(state, eqx.is_inexact_array)))
        return _pushed(likelihood, flat, state, jnp.ones(size), row)[1]

    with jax.enable_x64(True):
        flat = jax.ShapeDtypeStruct((likelihood.layout.size,), float)
        state = jax.eval_shape(
            lambda own, y, x: likelihood.first_state(likelihood.split(own)[0], y, x, None),
            flat,
            *rows(4096),
        )
        if not (smooth := [i for i, a in enumerate(jax.tree.leaves(state)) if a.dtype.kind == "f"]):
            return False
        listing = Listing(jax.make_jaxpr(derivative)(state, flat, rows()))
    return listing.results[0] in listing.dependents(smooth, {})
