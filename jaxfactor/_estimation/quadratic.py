"""A batch of small quadratic programmes, by the primal active-set method."""

from typing import NamedTuple

import numpy as np

from jaxfactor._estimation.samples import take

_ROUNDING = 1e-13


class Region(NamedTuple):
    """The steps d with low <= d <= high and slack + normals @ d >= 0. It holds d = 0."""

    low: np.ndarray
    high: np.ndarray
    slack: np.ndarray
    normals: np.ndarray  # of unit length, or zero


class Optimum(NamedTuple):
    step: np.ndarray
    side: np.ndarray  # -1 on a lower bound, 1 on an upper one, else 0
    binding: np.ndarray  # for each constraint
    multipliers: np.ndarray


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("bij,bj->bi", matrices, vectors)


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("bi,bi->b", left, right)


def finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


def maximise_quadratic(
    slope: np.ndarray, curvature: np.ndarray, region: Region, free: np.ndarray | None = None
) -> Optimum:
    """Maximise slope' d - d' curvature d / 2, for a positive definite curvature.

    `free` is the maximum without the region, if that is known.
    """
    p, m = slope.shape[1], region.slack.shape[1]
    side = ((region.high == 0) & (slope > 0)).astype(int) - ((region.low == 0) & (slope < 0))
    if free is None:
        free = np.linalg.solve(curvature, slope[..., None])[..., 0]
    inside = ((free > region.low) & (free < region.high)).all(axis=1)
    inside &= (region.slack + times(region.normals, free) > 0).all(axis=1)
    none = np.zeros(region.slack.shape)
    best = Optimum(np.where(inside[:, None], free, 0), side * ~inside[:, None], none > 0, none)
    rows = np.flatnonzero(~inside)
    for _ in range(10 + 3 * (p + m)):
        if not rows.size:
            break
        here, walls = take(best, rows), take(region, rows)
        target, multipliers = _on_face(slope[rows], curvature[rows], walls, here)
        fraction, wall = _first_wall(target - here.step, walls, here)
        blocked = fraction < 1
        part = here.step + np.minimum(fraction, 1)[:, None] * (target - here.step)
        best.step[rows] = np.where(blocked[:, None], part, target)
        best.multipliers[rows] = multipliers

        # At the face's maximum, let go of whichever wall is pulling the hardest.
        push = slope[rows] - times(curvature[rows], target) + times(walls.normals.mT, multipliers)
        force = np.hstack([here.side * push, multipliers])
        noise = _ROUNDING * np.abs(slope[rows]).max(axis=1)
        released = ~blocked & (force.min(axis=1) < -noise)
        which = np.where(blocked, wall % (p + m), force.argmin(axis=1))
        changed = blocked | released
        bound, constraint = changed & (which < p), changed & (which >= p)
        best.side[rows[bound], which[bound]] = (blocked * np.where(wall < p, -1, 1))[bound]
        best.binding[rows[constraint], which[constraint] - p] = blocked[constraint]
        rows = rows[changed]
    return best


def _on_face(
    slope: np.ndarray, curvature: np.ndarray, region: Region, face: Optimum
) -> tuple[np.ndarray, np.ndarray]:
    """The maximum with the face's bounds and constraints as equalities, and its multipliers."""
    p, m = slope.shape[1], region.slack.shape[1]
    free, binding = face.side == 0, face.binding
    if free.all() and not binding.any():
        return np.linalg.solve(curvature, slope[..., None])[..., 0], np.zeros_like(region.slack)
    pinned = np.where(free, 0, np.where(face.side < 0, region.low, region.high))
    system = np.zeros((len(slope), p + m, p + m))
    system[:, :p, :p] = np.where(free[:, :, None] & free[:, None], curvature, np.eye(p))
    system[:, p:, :p] = region.normals * (binding[:, :, None] & free[:, None])
    system[:, :p, p:] = -system[:, p:, :p].mT
    system[:, p:, p:] = np.eye(m) * np.where(binding, 1e-30, 1)[:, None]  # never exactly singular
    right = np.hstack(
        [
            np.where(free, slope - times(curvature, pinned), pinned),
            np.where(binding, -region.slack - times(region.normals, pinned), 0),
        ]
    )
    try:
        solution = np.linalg.solve(system, right[..., None])[..., 0]
    except np.linalg.LinAlgError:  # one constraint repeats another
        solution = np.array([_solve_one(*pair) for pair in zip(system, right, strict=True)])
    return solution[:, :p], solution[:, p:]


def _solve_one(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, vector[:, None])[:, 0]
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, vector)[0]


def _first_wall(move: np.ndarray, region: Region, at: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """The share of the move that is feasible, and the wall it meets: lower, constraint, upper."""
    free = at.side == 0
    closing = np.hstack([-move * free, -times(region.normals, move) * ~at.binding, move * free])
    room = np.hstack(
        [at.step - region.low, region.slack + times(region.normals, at.step), region.high - at.step]
    )
    size = (np.abs(move) + np.abs(at.step)).max(axis=1, keepdims=True)
    fractions = np.where(closing > _ROUNDING * size, np.maximum(room, 0) / closing, np.inf)
    return fractions.min(axis=1), fractions.argmin(axis=1)
