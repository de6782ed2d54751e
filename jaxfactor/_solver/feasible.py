"""Keeping a point inside its constraints.

`rounding`, `binding` and `without_effect` also take NumPy arrays, with any leading axes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfactor._solver.block_diagonal import by_block, zeros
from jaxfactor._solver.linalg import by_gram
from jaxfactor._solver.types import (
    FIRST_TURN,
    Constraints,
    Count,
    Flag,
    Iterate,
    Mask,
    Request,
    Trial,
    Vector,
)

_MOST_MOVES = 30


def _sizes(theta: Vector, jacobian: Float[Array, "m p"]) -> Float[Array, " m"]:
    xp = jacobian.__array_namespace__()
    return xp.abs(xp.where(xp.isfinite(jacobian), jacobian, 0) * theta[..., None, :]).sum(axis=-1)


@by_block
def rounding(theta: Vector, jacobian: Float[Array, "m p"]) -> Float[Array, " m"]:
    """How far from zero a constraint that holds with equality may evaluate."""
    return 64 * float(np.finfo(theta.dtype).eps) * _sizes(theta, jacobian)


@by_block
def binding(theta: Vector, slack: Array, jacobian: Float[Array, "m p"], fixed: Mask) -> Array:
    """The constraints that hold with equality, and in which a free entry takes part."""
    involved = ((jacobian != 0) & ~fixed[(None,) * (jacobian.ndim - 1)]).any(axis=-1)
    return involved & (slack <= 16 * rounding(theta, jacobian))


@by_block
def without_effect(point: Iterate, diagonal: Vector, lower: Vector, upper: Vector) -> Mask:
    """The entries that cannot move the objective anywhere in their range.

    `diagonal` is that of the information.
    """
    xp = diagonal.__array_namespace__()
    theta, *_, slack, jacobian = point
    up = upper - theta
    down = theta - lower
    if slack.shape[-1]:
        room = (slack + _sizes(theta, jacobian))[..., None] / xp.abs(jacobian)
        finite = xp.isfinite(jacobian)
        up = xp.minimum(up, xp.where(finite & (jacobian < 0), room, np.inf).min(axis=-2))
        down = xp.minimum(down, xp.where(finite & (jacobian > 0), room, np.inf).min(axis=-2))
    return (diagonal <= 0) | (diagonal * (up + down) ** 2 < 1e-18)


def _least_change(moves: Float[Array, "m p"], aim: Float[Array, " m"]) -> Vector:
    largest = jnp.abs(moves).max(axis=1)
    size = jnp.where(largest > 0, largest, 1)
    return by_gram(rows := moves / size[:, None], aim / size) @ rows


@by_block
def _moved(
    theta: Vector,
    unit: Vector,
    bounds: tuple[Vector, Vector],
    jacobian: Array,
    aim: Array,
    used: Array,
) -> Vector:
    moves = jnp.where(used[:, None] & (unit > 0)[None], jacobian * unit[None], 0)
    stuck = jnp.where(_least_change(moves, aim) < 0, theta <= bounds[0], theta >= bounds[1])
    new = theta + unit * _least_change(jnp.where(stuck[None], 0, moves), aim)
    return jnp.where(jnp.isfinite(new).all() & (unit > 0), jnp.clip(new, *bounds), theta)


def restore(
    constraints: Constraints | None, request: Request, lower: Vector, upper: Vector, blocks: int = 0
) -> Trial:
    """The nearest feasible point, by Newton's method."""
    first, unit, binding, overshoot = request
    blank = Trial(
        first,
        jnp.array(True),
        jnp.zeros(binding.shape, first.dtype),
        zeros(len(binding), len(first), first.dtype, blocks),
    )
    if constraints is None:
        return blank

    def improve(state: tuple[Count, Flag, Trial]) -> tuple[Count, Flag, Trial]:
        theta = state[2].theta
        slack, jacobian = jax.tree.map(lambda a: a.astype(theta.dtype), constraints(theta))
        noise = rounding(theta, jacobian)
        wrong = (slack < 0) | (binding & (slack > noise))

        def moved() -> Vector:
            aim = jnp.where(wrong, noise / 32 + overshoot * jnp.maximum(-slack, 0) - slack, 0)
            return _moved(theta, unit, (lower, upper), jacobian, aim, wrong | binding)

        new = lax.cond(wrong.any() & (state[0] < _MOST_MOVES), moved, lambda: theta)
        going = ((new < theta) | (new > theta)).any()
        return state[0] + 1, going, Trial(new, (slack >= -noise).all(), slack, jacobian)

    return lax.while_loop(lambda state: state[1], improve, (*FIRST_TURN, blank))[2]
