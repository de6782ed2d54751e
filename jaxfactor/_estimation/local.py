"""The quadratic model of the likelihood at a point, in units that do not depend on the data's.

Each parameter is measured by the root of its own information. The curvature is the information
plus a *correction* that estimates what the Hessian adds to it.
"""

from typing import NamedTuple

import numpy as np

from jaxfactor._estimation.feasible import restore, rounding
from jaxfactor._estimation.problem import Point, Problem
from jaxfactor._estimation.quadratic import Optimum, Region, dot, finite, maximise_quadratic, times
from jaxfactor._estimation.samples import put, take

# These keep a step finite where the likelihood is flat. They shape the path, never the maximum.
_RIDGE = 1e-10
_FLATTEST = 1e-3
_TRIANGULAR_FROM = 12  # parameters, from which a call for each matrix pays


class Frame(NamedTuple):
    held: np.ndarray  # fixed, or with no effect on the likelihood here
    scale: np.ndarray
    slope: np.ndarray
    information: np.ndarray  # scaled
    root: np.ndarray  # its Cholesky factor
    whiten: np.ndarray  # its inverse
    region: Region
    lengths: np.ndarray  # by which the region's normals were divided


def without_effect(point: Point, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The parameters that cannot move the likelihood anywhere in their range."""
    diagonal = np.diagonal(point.information, axis1=1, axis2=2)
    normals = finite(point.normals)
    room = (point.slack + times(np.abs(normals), np.abs(point.theta)))[..., None] / np.abs(normals)
    up, down = (
        np.where(side, room, np.inf).min(axis=1, initial=np.inf)
        for side in (normals < 0, normals > 0)
    )
    span = np.minimum(up, upper - point.theta) + np.minimum(down, point.theta - lower)
    return (diagonal <= 0) | (diagonal * span**2 < 1e-18)


def frame(problem: Problem, point: Point) -> Frame:
    held = problem.fixed | without_effect(point, problem.lower, problem.upper)
    identity = np.eye(held.shape[1])
    scale = np.sqrt(np.where(held, 1, np.diagonal(point.information, axis1=1, axis2=2)))
    scaled = point.information / (scale[:, :, None] * scale[:, None])
    if held.any():
        scaled = np.where(held[:, :, None] | held[:, None], identity, scaled)
    scaled += _RIDGE * identity
    root = _cholesky(scaled)
    normals = np.where(held[:, None], 0, point.normals / scale[:, None])
    lengths = np.linalg.norm(normals, axis=2)
    lengths[lengths == 0] = 1
    slack = np.where(point.slack > rounding(point.theta, point.normals), point.slack, 0)
    region = Region(
        (problem.lower - point.theta) * scale,
        (problem.upper - point.theta) * scale,
        slack / lengths,
        normals / lengths[..., None],
    )
    slope = np.where(held, 0, point.score / scale)
    return Frame(held, scale, slope, scaled, root, _inverse(root, problem.alone), region, lengths)


def _inverse(roots: np.ndarray, alone: bool) -> np.ndarray:
    if (p := roots.shape[1]) >= _TRIANGULAR_FROM:
        from scipy.linalg.lapack import dtrtri

        return np.array([dtrtri(root.T)[0].T for root in roots])
    if alone:
        return np.linalg.inv(roots)
    last = np.ascontiguousarray(roots.transpose(1, 2, 0))  # substitution, across the whole batch
    out = np.zeros_like(last)
    for i in range(p):
        out[i, i] = 1
        out[i, : i + 1] /= last[i, i]
        out[i + 1 :, : i + 1] -= last[i + 1 :, i, None] * out[i, : i + 1]
    return np.ascontiguousarray(out.transpose(2, 0, 1))


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """A matrix that has no root is mended in place."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:  # rounding has made a singular information indefinite
        if len(matrices) > 1:
            return np.concatenate([_cholesky(matrix[None]) for matrix in matrices])
        values, vectors = np.linalg.eigh(matrices)
        values = np.maximum(np.abs(values), _RIDGE * values.max())
        matrices[:] = (vectors * values[:, None]) @ vectors.mT
        return np.linalg.cholesky(matrices)


def onto_face(at: Frame, side: np.ndarray, binding: np.ndarray) -> np.ndarray:
    """The projection, in whitened coordinates, on the moves that keep these walls in touch."""
    walls = np.concatenate(
        [at.whiten * (side != 0)[:, None], at.whiten @ at.region.normals.mT * binding[:, None]], 2
    )
    walls = walls / np.maximum(np.linalg.norm(walls, axis=1, keepdims=True), 1e-300)
    vectors, values, _ = np.linalg.svd(walls, full_matrices=False)
    across = vectors * (values > 1e-12)[:, None]
    return np.eye(side.shape[1]) - across @ across.mT


def curvature(
    at: Frame, correction: np.ndarray, side: np.ndarray, binding: np.ndarray
) -> np.ndarray:
    """The scaled curvature, made positive definite.

    The correction acts along the last step's face only, since across a binding wall the Hessian
    may be indefinite at the maximum itself.
    """
    if not (used := correction.any(axis=(1, 2))).any():
        return at.information
    if not used.all():
        out = at.information.copy()
        out[used] = curvature(*take((at, correction, side, binding), used))
        return out
    unit = np.where(at.held, 0, 1 / at.scale)
    inner = at.whiten @ (correction * (unit[:, :, None] * unit[:, None])) @ at.whiten.mT
    if (rows := np.flatnonzero(side.any(axis=1) | binding.any(axis=1))).size:
        along = onto_face(take(at, rows), side[rows], binding[rows])
        inner[rows] = along @ inner[rows] @ along
    doubtful = np.flatnonzero((inner * inner).sum(axis=(1, 2)) > 0.9)
    inner += np.eye(side.shape[1])
    if doubtful.size:
        values, vectors = np.linalg.eigh(inner[doubtful])
        values = np.clip(np.abs(values), _FLATTEST, 1 / _RIDGE)
        inner[doubtful] = (vectors * values[:, None]) @ vectors.mT
    return at.root @ inner @ at.root.mT


def distance_from_optimality(at: Frame, curvature: np.ndarray, best: Optimum) -> np.ndarray:
    """The Kuhn-Tucker conditions' residual as a score statistic, so free of units.

    It is the Lagrangian's gradient in the metric of the information, plus multipliers times slacks.
    Its root is about the distance to the maximum in standard errors.
    """
    residual = times(curvature, best.step)
    whitened = times(at.whiten, residual)
    push = np.abs((at.slope - residual + times(at.region.normals.mT, best.multipliers)) * best.step)
    walls = np.where(best.binding, np.abs(best.multipliers) * at.region.slack, 0)
    return dot(whitened, whitened) + (push * (best.side != 0)).sum(axis=1) + walls.sum(axis=1)


def within(radius: np.ndarray, at: Frame, curvature: np.ndarray, best: Optimum) -> Optimum:
    """Damp the steps that are longer than their radius, as Levenberg and Marquardt do."""
    if not (dot(best.step, best.step) > (1.2 * radius) ** 2).any():
        return best
    best, damping = take(best, np.arange(len(radius))), np.zeros(len(radius))
    for _ in range(20):
        length = np.linalg.norm(best.step, axis=1)
        if not (rows := np.flatnonzero(length > 1.2 * radius)).size:
            break
        rate = np.abs(dot(at.slope[rows], best.step[rows])) / length[rows] ** 2
        damping[rows] += (length[rows] / radius[rows] - 1) * rate
        damped = curvature[rows] + damping[rows, None, None] * np.eye(best.step.shape[1])
        put(best, rows, maximise_quadratic(at.slope[rows], damped, take(at.region, rows)))
    return best


def destination(
    problem: Problem, point: Point, at: Frame, best: Optimum
) -> tuple[np.ndarray, np.ndarray]:
    """Where a step leads, exactly on the walls that it meets, and whether that is feasible."""
    theta = np.clip(point.theta + best.step / at.scale, problem.lower, problem.upper)
    theta = np.where(best.side == 0, theta, np.where(best.side < 0, problem.lower, problem.upper))
    theta = np.where(problem.fixed, point.theta, theta)  # or the step's rounding would move them
    unit = np.where(at.held | (best.side != 0), 0, 1 / at.scale)
    return restore(problem, theta, unit, best.binding)
