"""Running a declaration on its own draws."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfactor._compiler.hoisting import scan
from jaxfactor._core.filter import State, advance, drawn, initial_state, moments
from jaxfactor._core.model import Declaration, DensityModel
from jaxfactor._core.params import Theta


def any_observation(model: Declaration, p: Theta, state: State, x: Array | None) -> Array:
    """One with the shape that the model describes, for when there are no data."""
    if isinstance(model, DensityModel):
        return drawn(model, jax.random.key(0, impl="threefry2x32"), p, state, x, None)
    return moments(model, p, state, x, None)[0]


def width(model: Declaration, p: Theta, x: Array | None) -> int:
    """The number of series that the model describes. `x` is one date's row."""
    if model.init is None and model.presample is not None:
        raise ValueError("simulation starts from the model's init, and this model has none")

    def observation(p: Theta, x: Array | None) -> Array:
        return any_observation(model, p, jax.tree.map(jnp.asarray, initial_state(model, p)), x)

    return jax.eval_shape(observation, p, x).shape[0]


def onward(
    model: Declaration,
    p: Theta,
    state: State,
    noise: Array,
    x: Array | None,
    outcome: Callable[[State, Array | None, Array], Array],
) -> Float[Array, "T N"]:
    """From this state, with y_t = `outcome(state_t, x_t, noise_t)`."""

    def step(state: State, row: PyTree) -> tuple[State, Array]:
        y_t = outcome(state, *row)
        return advance(model, p, state, y_t, row[0]), y_t

    return scan(step, state, (x, noise))[1]
