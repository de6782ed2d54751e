"""A quadratic programme, by the primal active-set method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfactor._solver.block_diagonal import by_block
from jaxfactor._solver.linalg import above_rounding, on_active_set
from jaxfactor._solver.types import FIRST_TURN, Count, Flag, Matrix, Vector


class Region(NamedTuple):
    """The steps d with low <= d <= high and slack + jacobian @ d >= 0. It holds d = 0."""

    low: Vector
    high: Vector
    slack: Float[Array, " m"]
    jacobian: Float[Array, "m p"]  # rows of unit length, or zero


class ActiveSet(NamedTuple):
    bounds: Vector  # -1 on a lower bound, 1 on an upper one, else 0
    binding: Bool[Array, " m"]
    multipliers: Float[Array, " m"]


class Optimum(NamedTuple):
    step: Vector
    active: ActiveSet


@by_block
@jax.jit
def maximise_quadratic(gradient: Vector, curvature: Matrix, region: Region) -> Optimum:
    """Maximise gradient' d - d' curvature d / 2, for a positive definite curvature."""
    low, high, slack, jacobian = region
    m, p = jacobian.shape
    tiny = above_rounding(1e-13, gradient)

    def improve(state: tuple[Count, Flag, Optimum]) -> tuple[Count, Flag, Optimum]:
        turn, _, (step, (bounds, binding, _)) = state
        free = bounds == 0
        pinned = jnp.where(free, 0, jnp.where(bounds < 0, low, high))
        rows = jnp.where(binding[:, None], jacobian, 0)
        short = jnp.where(binding, -slack - jacobian @ pinned, 0)
        target, multipliers = on_active_set(
            curvature, rows, free, gradient - curvature @ pinned, short
        )
        target = jnp.where(free, target, pinned)

        # The first lower bound, constraint or upper bound that the move meets.
        move = target - step
        closing = jnp.concatenate([-move, jnp.where(binding, 0, -(jacobian @ move)), move])
        room = jnp.concatenate([step - low, slack + jacobian @ step, high - step])
        moving = closing > tiny * (jnp.abs(move) + jnp.abs(step)).max()
        fractions = jnp.where(moving, jnp.maximum(room, 0) / closing, np.inf)
        fraction = fractions.min()
        met = fractions.argmin()
        blocked = fraction < 1
        is_upper = met >= p + m

        # At the maximum on the active set, let go of whichever member pulls the hardest.
        push = gradient - curvature @ target + multipliers @ jacobian
        force = jnp.concatenate([bounds * push, multipliers])
        changed = blocked | (force.min() < -tiny * jnp.abs(gradient).max())
        member = jnp.where(blocked, jnp.where(is_upper, met - p - m, met), force.argmin())
        which = changed & (np.arange(p + m) == member)
        bounds = jnp.where(which[:p], jnp.where(blocked, jnp.where(is_upper, 1, -1), 0), bounds)
        active = ActiveSet(bounds, jnp.where(which[p:], blocked, binding), multipliers)
        return (
            turn + 1,
            changed,
            Optimum(jnp.where(blocked, step + fraction * move, target), active),
        )

    bounds = jnp.where(gradient > 0, high == 0, 0) - jnp.where(gradient < 0, low == 0, 0)
    binding = (slack == 0) & (jacobian @ jnp.where(bounds == 0, gradient, 0) < 0)
    first = Optimum(
        jnp.zeros_like(gradient),
        ActiveSet(bounds.astype(gradient.dtype), binding, jnp.zeros_like(slack)),
    )
    most = 10 + 3 * (p + m)
    return lax.while_loop(lambda s: s[1] & (s[0] < most), improve, (*FIRST_TURN, first))[2]
