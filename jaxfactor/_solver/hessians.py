"""Estimates of what the Hessian adds to the information: a secant update, and a full one."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfactor._linalg import triangular
from jaxfactor._linalg.precision import above_rounding
from jaxfactor._solver.local import Frame, directions
from jaxfactor._solver.quadratic import ActiveSet
from jaxfactor._solver.types import Iterate, Mask, Matrix, Task, Vector

_NEAR = 1.0  # a step of more squared standard errors than this says little about the curvature


class Secant(NamedTuple):
    """The last move, and the part of the gradient's change that the curvature did not predict."""

    move: Vector
    miss: Vector


def gradient_change(
    old: Iterate, new: Iterate, multipliers: Float[Array, " m"], still: Mask
) -> Vector:
    """The change in the Lagrangian's gradient, and zero in the entries that are `still`."""
    change = new.gradient - old.gradient + multipliers @ (new.jacobian - old.jacobian)
    return jnp.where(still, 0, change)


def secant(correction: Matrix, old: Iterate, new: Iterate, change: Vector, still: Mask) -> Secant:
    move = jnp.where(still, 0, new.theta - old.theta)
    midway = jnp.where(still[None], 0, (old.information + new.information) / 2 + correction)
    return Secant(move=move, miss=jnp.where(still, 0, -change - midway @ move))


def secant_update(correction: Matrix, frame: Frame, last: Secant) -> Matrix:
    """The symmetric rank-one update of the correction. After a long move it restarts from zero."""
    whitened_move = (last.move * frame.scale) @ frame.root
    whitened_miss = triangular.substitute(frame.root, last.miss * frame.unit)
    overlap = last.miss @ last.move
    squared_length = whitened_move @ whitened_move
    # The update divides by the overlap, so it is skipped where the two are nearly orthogonal.
    is_stable = overlap**2 > 1e-3 * squared_length * (whitened_miss @ whitened_miss)
    weight = jnp.where(is_stable, 1 / overlap, 0)
    is_near = squared_length < _NEAR
    updated = correction + (last.miss * weight)[:, None] * last.miss[None]
    return jnp.where(is_near, updated, 0)


def _probe_length(frame: Frame) -> float:
    """The step of the finite differences, in standard errors."""
    return above_rounding(1e-5, frame.scale, 2**18)


def probes(task: Task, point: Iterate, frame: Frame, active: ActiveSet) -> Matrix:
    """The moves for a Hessian by differences, one a row.

    They keep to the active set. One that would cross a bound goes the other way.
    """
    moves = _probe_length(frame) * directions(frame, active).T * frame.unit[None]
    ahead = point.theta[None] + moves
    outside = ((ahead < task.lower[None]) | (ahead > task.upper[None])).any(axis=1, keepdims=True)
    return jnp.where(outside, -moves, moves)


def newton_correction(frame: Frame, active: ActiveSet, moves: Matrix, changes: Matrix) -> Matrix:
    """What the Hessian adds along the active set, from the gradient's `changes` at the `probes`."""
    basis = directions(frame, active)
    signs = jnp.sign((moves * frame.scale[None] * basis.T).sum(axis=1))
    hessian = (signs[:, None] / _probe_length(frame) * changes * frame.unit[None]) @ basis
    whitened_correction = -(hessian + hessian.T) / 2 - frame.root.T @ basis
    root = jnp.where(frame.still, 0, frame.scale)[:, None] * frame.root
    correction = root @ whitened_correction @ root.T
    return jnp.where(jnp.isfinite(correction).all(), correction, 0)
