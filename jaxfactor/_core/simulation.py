"""Running a declaration on its own draws."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfactor._compiler.hoisting import scan
from jaxfactor._core.filter import State, advance, drawn, initial_state, moments
from jaxfactor._core.model import DensityModel
from jaxfactor._core.params import Theta
from jaxfactor._core.specification import Declaration


def any_observation(model: Declaration, p: Theta, state: State, x: Array | None) -> Array:
    """An observation of the shape that the model describes, for when there are no data."""
    if isinstance(model, DensityModel):
        return drawn(model, jax.random.key(0, impl="threefry2x32"), p, state, x, None)
    mean, _ = moments(model, p, state, x, None)
    return mean


def width(model: Declaration, p: Theta, x: Array | None) -> int:
    """The number of series that the model describes. `x` is one date's row."""
    if model.init is None and model.presample is not None:
        raise ValueError("simulation starts from the model's init, and this model has none")

    def observation(p: Theta, x: Array | None) -> Array:
        state = jax.tree.map(jnp.asarray, initial_state(model, p))
        return any_observation(model, p, state, x)

    return jax.eval_shape(observation, p, x).shape[0]


def onward(
    model: Declaration,
    p: Theta,
    state: State,
    noise: Array,
    x: Array | None,
    outcome: Callable[[State, Array | None, Array], Array],
) -> Float[Array, "T N"]:
    """Simulate a path from this state, with y_t = `outcome(state_t, x_t, noise_t)`."""

    def step(state: State, row: PyTree) -> tuple[State, Array]:
        x_t, noise_t = row
        y_t = outcome(state, x_t, noise_t)
        return advance(model, p, state, y_t, x_t), y_t

    _, y = scan(step, state, (x, noise))
    return y
