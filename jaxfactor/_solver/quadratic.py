"""A quadratic programme, by the primal active-set method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfactor._linalg.block_diagonal import by_block
from jaxfactor._linalg.precision import above_rounding
from jaxfactor._linalg.triangular import on_active_set
from jaxfactor._solver.types import Count, Flag, Matrix, Vector


class Region(NamedTuple):
    """The steps d with low <= d <= high and slack + jacobian @ d >= 0. It holds d = 0."""

    low: Vector
    high: Vector
    slack: Float[Array, " m"]
    jacobian: Float[Array, "m p"]  # rows of unit length, or zero


class ActiveSet(NamedTuple):
    """The bounds and constraints that a step meets with equality."""

    bounds: Vector  # -1 on a lower bound, 1 on an upper one, else 0
    binding: Bool[Array, " m"]
    multipliers: Float[Array, " m"]


class Optimum(NamedTuple):
    step: Vector
    active: ActiveSet


class _Search(NamedTuple):
    turn: Count
    changed: Flag  # whether the last turn changed the active set
    optimum: Optimum


@by_block
@jax.jit
def maximise_quadratic(gradient: Vector, curvature: Matrix, region: Region) -> Optimum:
    """Maximise gradient' d - d' curvature d / 2, for a positive definite curvature."""
    low, high, slack, jacobian = region
    m, p = jacobian.shape
    tiny = above_rounding(1e-13, gradient)

    def improve(search: _Search) -> _Search:
        """Move toward the maximum on the active set, and add or drop one of its members."""
        step = search.optimum.step
        bounds, binding, _ = search.optimum.active
        free = bounds == 0
        pinned = jnp.where(free, 0, jnp.where(bounds < 0, low, high))
        rows = jnp.where(binding[:, None], jacobian, 0)
        shortfall = jnp.where(binding, -slack - jacobian @ pinned, 0)
        target, multipliers = on_active_set(
            curvature, rows, free, gradient - curvature @ pinned, shortfall
        )
        target = jnp.where(free, target, pinned)

        # The first lower bound, constraint or upper bound that the move meets.
        move = target - step
        speeds = jnp.concatenate([-move, jnp.where(binding, 0, -(jacobian @ move)), move])
        room = jnp.concatenate([step - low, slack + jacobian @ step, high - step])
        approaches = speeds > tiny * (jnp.abs(move) + jnp.abs(step)).max()
        fractions = jnp.where(approaches, jnp.maximum(room, 0) / speeds, np.inf)
        fraction = fractions.min()
        first_met = fractions.argmin()
        blocked = fraction < 1
        is_upper = first_met >= p + m

        # At the maximum on the active set, let go of whichever member pulls the hardest.
        pressure = gradient - curvature @ target + multipliers @ jacobian
        force = jnp.concatenate([bounds * pressure, multipliers])
        changed = blocked | (force.min() < -tiny * jnp.abs(gradient).max())
        # Members are numbered with the p bounds first, lower or upper, and then the m constraints.
        member = jnp.where(
            blocked, jnp.where(is_upper, first_met - p - m, first_met), force.argmin()
        )
        is_changed = changed & (np.arange(p + m) == member)
        bounds = jnp.where(
            is_changed[:p], jnp.where(blocked, jnp.where(is_upper, 1, -1), 0), bounds
        )
        binding = jnp.where(is_changed[p:], blocked, binding)
        return _Search(
            turn=search.turn + 1,
            changed=changed,
            optimum=Optimum(
                step=jnp.where(blocked, step + fraction * move, target),
                active=ActiveSet(bounds=bounds, binding=binding, multipliers=multipliers),
            ),
        )

    # Begin with the bounds and constraints that the gradient presses against at d = 0.
    bounds = jnp.where(gradient > 0, high == 0, 0) - jnp.where(gradient < 0, low == 0, 0)
    binding = (slack == 0) & (jacobian @ jnp.where(bounds == 0, gradient, 0) < 0)
    origin = Optimum(
        step=jnp.zeros_like(gradient),
        active=ActiveSet(
            bounds=bounds.astype(gradient.dtype), binding=binding, multipliers=jnp.zeros_like(slack)
        ),
    )
    most_turns = 10 + 3 * (p + m)
    return lax.while_loop(
        lambda search: search.changed & (search.turn < most_turns),
        improve,
        _Search(turn=np.int32(0), changed=np.True_, optimum=origin),
    ).optimum
