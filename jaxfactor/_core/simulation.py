"""Turning standardised shocks into a sample."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfactor._core.filter import State, advance, initial_state, moments, settle
from jaxfactor._core.model import Model
from jaxfactor._core.params import Theta


def width(model: Model, p: Theta, x: Array | None) -> int:
    """The number of series that the model describes. `x` is one date's row."""
    if model.init is None and model.presample is not None:
        raise ValueError("simulation starts from the model's init, and this model has none")

    def mean(p: Theta, x: Array | None) -> Array:
        state = jax.tree.map(jax.numpy.asarray, initial_state(model, p))
        return moments(model, p, state, x, None)[0]

    return jax.eval_shape(mean, p, x).shape[0]


def colour(
    model: Model, p: Theta, shocks: Float[Array, "T N"], x: Array | None, rooted: Callable[..., Any]
) -> Float[Array, "T N"]:
    """y_t = mean_t + Sigma_t^(1/2) e_t, started from `init`. `rooted` chooses the root."""
    first_rows = jax.tree.map(lambda a: a[0], (shocks, x))
    state = settle(model, p, initial_state(model, p), *first_rows)
    return onward(model, p, state, shocks, x, rooted)


def onward(
    model: Model, p: Theta, state: State, shocks: Array, x: Array | None, rooted: Callable[..., Any]
) -> Float[Array, "T N"]:
    """The same from a given state."""

    def step(state: State, row: PyTree) -> tuple[State, Array]:
        shock, x_t = row
        mean, cov = moments(model, p, state, x_t, len(shock))
        y_t = mean + rooted(cov)._colour(shock)
        return advance(model, p, state, y_t, x_t), y_t

    return lax.scan(step, state, (shocks, x))[1]
