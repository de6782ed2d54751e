"""Keeping parameters inside their constraints."""

import numpy as np

from jaxfactor._estimation.problem import Problem
from jaxfactor._estimation.quadratic import finite, times

_EPS = np.finfo(float).eps


def rounding(theta: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """How far from zero a constraint that holds with equality may evaluate."""
    return 64 * _EPS * times(np.abs(finite(normals)), np.abs(theta))


def restore(
    problem: Problem,
    theta: np.ndarray,
    unit: np.ndarray,
    binding: np.ndarray | None = None,
    overshoot: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest feasible points by Newton's method, and whether each was found.

    Distance is counted in each parameter's `unit`, and a unit of zero holds it still. `binding`
    constraints are met with equality. `overshoot` goes that share of a violation further inside.
    """
    theta, rows = theta.copy(), np.arange(len(theta))
    found = np.zeros(len(theta), dtype=bool)
    for _ in range(30):
        slack, normals = problem.constraints(theta[rows])
        noise = rounding(theta[rows], normals)
        equal = np.zeros_like(slack, bool) if binding is None else binding[rows]
        wrong = (slack < 0) | (equal & (slack > noise))
        found[rows] = (slack >= -noise).all(axis=1)
        if not wrong.any():
            break
        aim = np.where(wrong, noise / 32 + overshoot * np.maximum(-slack, 0) - slack, 0)
        moves = np.where((wrong | equal)[:, :, None], normals * unit[rows, None], 0)
        moves = np.where(unit[rows, None] > 0, moves, 0)
        go = wrong.any(axis=1) & np.isfinite(aim).all(axis=1) & np.isfinite(moves).all(axis=(1, 2))
        rows, aim, moves = rows[go], aim[go], moves[go]
        before = theta[rows]
        change = _least_change(moves, aim)
        stuck = np.where(change < 0, before <= problem.lower, before >= problem.upper)
        change = _least_change(moves * ~stuck[:, None], aim)
        theta[rows] = np.clip(before + unit[rows] * change, problem.lower, problem.upper)
        rows = rows[(theta[rows] != before).any(axis=1)]
        if not rows.size:
            break
    return theta, found


def _least_change(moves: np.ndarray, aim: np.ndarray) -> np.ndarray:
    size = np.linalg.norm(moves, axis=2)
    size[size == 0] = 1
    return times(np.linalg.pinv(moves / size[..., None]), aim / size)
