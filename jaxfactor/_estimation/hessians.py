"""Estimates of what the Hessian adds to the information: a secant update, and a full one."""

import numpy as np

from jaxfactor._estimation.local import Frame, onto_face
from jaxfactor._estimation.problem import Point, Problem
from jaxfactor._estimation.quadratic import dot, times

_NEAR = 1.0  # a step of more squared standard errors than this says little about the curvature
_DIFFERENCE = 1e-5  # standard errors


def lagrangian_score(point: Point, multipliers: np.ndarray, held: np.ndarray) -> np.ndarray:
    return np.where(held, 0, point.score + times(point.normals.mT, multipliers))


def secant_update(
    correction: np.ndarray, at: Frame, old: Point, new: Point, change: np.ndarray
) -> np.ndarray:
    """The symmetric rank-one update that explains the score's `change` between two points."""
    move, midway = new.theta - old.theta, (old.information + new.information) / 2
    free = ~(at.held[:, :, None] | at.held[:, None])
    miss = -change - times(np.where(free, midway + correction, 0), move)
    moved, missed = times(at.root.mT, move * at.scale), times(at.whiten, miss / at.scale)
    overlap, size = dot(miss, move), dot(moved, moved)
    usable = overlap**2 > 1e-3 * size * dot(missed, missed)
    weight = np.where(usable, 1 / overlap, 0)
    updated = correction + (miss * weight[:, None])[:, :, None] * miss[:, None]
    return np.where((size < _NEAR)[:, None, None], updated, 0)


def newton_correction(
    problem: Problem,
    rows: np.ndarray,
    point: Point,
    at: Frame,
    face: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> np.ndarray:
    """The Hessian along a face, by differencing the exact score.

    `face` holds the bounds' sides, the binding constraints and their multipliers.
    """
    side, binding, multipliers = face
    count, p = point.theta.shape
    along = onto_face(at, side, binding)
    still = at.held | (side != 0)
    moves = np.where(still[:, None], 0, _DIFFERENCE * along @ at.whiten / at.scale[:, None])
    ahead = point.theta[:, None] + moves
    outside = ((ahead < problem.lower) | (ahead > problem.upper)).any(axis=2, keepdims=True)
    sign = np.where(outside, -1.0, 1.0)
    moved = point.theta[:, None] + sign * moves
    change = problem.scores(rows, moved) - point.score[:, None]
    if multipliers.any():
        normals = problem.constraints(moved.reshape(-1, p))[1].reshape(count, p, -1, p)
        change += np.einsum("bm,bkmp->bkp", multipliers, normals - point.normals[:, None])
    change = np.where(at.held[:, None], 0, change)
    hessian = sign * change / at.scale[:, None] @ at.whiten.mT @ along / _DIFFERENCE
    inner = -(hessian + hessian.mT) / 2 - along
    root = at.scale[:, :, None] * at.root
    correction = np.where(at.held[:, :, None] | at.held[:, None], 0, root @ inner @ root.mT)
    return np.where(np.isfinite(correction).all(axis=(1, 2), keepdims=True), correction, 0)
