"""Estimates of what the Hessian adds to the information: a secant update, and a full one."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfactor._solver import linalg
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
    """Of the Lagrangian."""
    return jnp.where(
        still, 0, new.gradient - old.gradient + multipliers @ (new.jacobian - old.jacobian)
    )


def secant(correction: Matrix, old: Iterate, new: Iterate, change: Vector, still: Mask) -> Secant:
    move = jnp.where(still, 0, new.theta - old.theta)
    midway = jnp.where(still[None], 0, (old.information + new.information) / 2 + correction)
    return Secant(move, jnp.where(still, 0, -change - midway @ move))


def secant_update(correction: Matrix, at: Frame, last: Secant) -> Matrix:
    """The symmetric rank-one update."""
    moved = (last.move * at.scale) @ at.root
    missed = linalg.substitute(at.root, last.miss * at.unit)
    overlap = last.miss @ last.move
    size = moved @ moved
    weight = jnp.where(overlap**2 > 1e-3 * size * (missed @ missed), 1 / overlap, 0)
    return jnp.where(size < _NEAR, correction + (last.miss * weight)[:, None] * last.miss[None], 0)


def _difference(at: Frame) -> float:
    """In standard errors."""
    return linalg.above_rounding(1e-5, at.scale, 2**18)


def probes(task: Task, point: Iterate, at: Frame, active: ActiveSet) -> Matrix:
    """A small move in each row, along the active set and within the bounds."""
    moves = _difference(at) * directions(at, active).T * at.unit[None]
    ahead = point.theta[None] + moves
    outside = ((ahead < task.lower[None]) | (ahead > task.upper[None])).any(axis=1, keepdims=True)
    return jnp.where(outside, -moves, moves)


def newton_correction(at: Frame, active: ActiveSet, moves: Matrix, changes: Matrix) -> Matrix:
    """The Hessian along the active set, from the gradient's changes at the `probes`."""
    basis = directions(at, active)
    signs = jnp.sign((moves * at.scale[None] * basis.T).sum(axis=1))
    hessian = (signs[:, None] / _difference(at) * changes * at.unit[None]) @ basis
    inner = -(hessian + hessian.T) / 2 - at.root.T @ basis
    root = jnp.where(at.still, 0, at.scale)[:, None] * at.root
    correction = root @ inner @ root.T
    return jnp.where(jnp.isfinite(correction).all(), correction, 0)
