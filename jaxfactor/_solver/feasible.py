"""Keeping a point inside its constraints.

`rounding`, `binding` and `without_effect` also take NumPy arrays, with any leading axes.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfactor._linalg.block_diagonal import by_block, zeros
from jaxfactor._linalg.triangular import solve_gram
from jaxfactor._solver.types import (
    Constraints,
    Count,
    Flag,
    Iterate,
    Mask,
    Request,
    Trial,
    Vector,
)

_Vectors: TypeAlias = Float[Array, "*batch p"]
_Jacobians: TypeAlias = Float[Array, "*batch m p"]

_MOST_MOVES = 30


def _term_sizes(theta: _Vectors, jacobian: _Jacobians) -> Float[Array, "*batch m"]:
    """The size of the terms in each constraint, to first order."""
    xp = jacobian.__array_namespace__()
    return xp.abs(xp.where(xp.isfinite(jacobian), jacobian, 0) * theta[..., None, :]).sum(axis=-1)


@by_block
def rounding(theta: _Vectors, jacobian: _Jacobians) -> Float[Array, "*batch m"]:
    """How far from zero a constraint that holds with equality may evaluate."""
    return 64 * float(np.finfo(theta.dtype).eps) * _term_sizes(theta, jacobian)


@by_block
def binding(theta: _Vectors, slack: Array, jacobian: _Jacobians, fixed: Mask) -> Array:
    """The constraints that hold with equality, and in which a free entry takes part."""
    leading_axes = (None,) * (jacobian.ndim - 1)
    involved = ((jacobian != 0) & ~fixed[leading_axes]).any(axis=-1)
    return involved & (slack <= 16 * rounding(theta, jacobian))


@by_block
def without_effect(
    point: Iterate, diagonal: _Vectors, lower: _Vectors, upper: _Vectors
) -> Bool[Array, "*batch p"]:
    """The entries that cannot move the objective anywhere in their range.

    `diagonal` is that of the information.
    """
    xp = diagonal.__array_namespace__()
    theta = point.theta
    slack = point.slack
    jacobian = point.jacobian
    room_above = upper - theta
    room_below = theta - lower
    if slack.shape[-1]:
        room = (slack + _term_sizes(theta, jacobian))[..., None] / xp.abs(jacobian)
        finite = xp.isfinite(jacobian)
        nearest_above = xp.where(finite & (jacobian < 0), room, np.inf).min(axis=-2)
        room_above = xp.minimum(room_above, nearest_above)
        nearest_below = xp.where(finite & (jacobian > 0), room, np.inf).min(axis=-2)
        room_below = xp.minimum(room_below, nearest_below)
    return (diagonal <= 0) | (diagonal * (room_above + room_below) ** 2 < 1e-18)


def _least_change(slopes: Float[Array, "m p"], aim: Float[Array, " m"]) -> Vector:
    """The shortest move d with slopes @ d = aim."""
    largest = jnp.abs(slopes).max(axis=1)
    size = jnp.where(largest > 0, largest, 1)
    rows = slopes / size[:, None]
    return solve_gram(rows, aim / size) @ rows


@by_block
def _newton_move(
    theta: Vector,
    unit: Vector,
    lower: Vector,
    upper: Vector,
    jacobian: Array,
    aim: Array,
    used: Array,
) -> Vector:
    """The nearest point that changes the `used` constraints by `aim`, to first order."""
    slopes = jnp.where(used[:, None] & (unit > 0)[None], jacobian * unit[None], 0)
    # An entry that the move would push through its bound is held, and the others make up for it.
    stuck = jnp.where(_least_change(slopes, aim) < 0, theta <= lower, theta >= upper)
    new = theta + unit * _least_change(jnp.where(stuck[None], 0, slopes), aim)
    return jnp.where(jnp.isfinite(new).all() & (unit > 0), jnp.clip(new, lower, upper), theta)


class _Restoring(NamedTuple):
    moves: Count
    going: Flag
    trial: Trial


def restore(
    constraints: Constraints | None, request: Request, lower: Vector, upper: Vector, blocks: int = 0
) -> Trial:
    """The feasible point nearest to the request, by Newton's method.

    The trial says whether one was reached.
    """
    dtype = request.theta.dtype
    unmoved = Trial(
        theta=request.theta,
        feasible=jnp.array(True),
        slack=jnp.zeros(request.binding.shape, dtype),
        jacobian=zeros(len(request.binding), len(request.theta), dtype, blocks),
    )
    if constraints is None:
        return unmoved

    def improve(state: _Restoring) -> _Restoring:
        theta = state.trial.theta
        slack, jacobian = jax.tree.map(lambda a: a.astype(theta.dtype), constraints(theta))
        noise = rounding(theta, jacobian)
        unmet = (slack < 0) | (request.binding & (slack > noise))

        def moved() -> Vector:
            wanted_slack = noise / 32 + request.overshoot * jnp.maximum(-slack, 0)
            aim = jnp.where(unmet, wanted_slack - slack, 0)
            used = unmet | request.binding
            return _newton_move(theta, request.unit, lower, upper, jacobian, aim, used)

        new = lax.cond(unmet.any() & (state.moves < _MOST_MOVES), moved, lambda: theta)
        going = ((new < theta) | (new > theta)).any()  # `!=` would hold for ever at a NaN
        return _Restoring(
            moves=state.moves + 1,
            going=going,
            trial=Trial(
                theta=new, feasible=(slack >= -noise).all(), slack=slack, jacobian=jacobian
            ),
        )

    first = _Restoring(moves=np.int32(0), going=np.True_, trial=unmoved)
    return lax.while_loop(lambda state: state.going, improve, first).trial
