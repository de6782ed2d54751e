"""L-BFGS between the scoring steps of a large model, where a gradient is far cheaper than a sweep.

It moves along the face that the scoring step chose, in coordinates whitened by the information,
and stops at any new wall. The solver's own test then decides whether the point is a maximum.
"""

import functools
from typing import Any

import numpy as np

from jaxfactor._core.compiling import jit
from jaxfactor._estimation.feasible import restore
from jaxfactor._estimation.local import Frame, onto_face
from jaxfactor._estimation.problem import Point, Problem
from jaxfactor._estimation.quadratic import Optimum
from jaxfactor._estimation.samples import put, take

_STEPS, _MEMORY, _HALVINGS = 60, 20, 8


@functools.cache
def _directions() -> tuple[Any, Any]:
    import optax  # slow to import, and only large models need it

    method = optax.lbfgs(1.0, _MEMORY, scale_init_precond=False, linesearch=None)
    return jit(method.init), jit(method.update)


def climb(
    problem: Problem, rows: np.ndarray, point: Point, at: Frame, face: Optimum, tolerance: float
) -> Point:
    basis = at.whiten.mT
    if face.side.any() or face.binding.any():
        basis = basis @ onto_face(at, face.side, face.binding)
    unit = np.where(at.held | (face.side != 0), 0, 1 / at.scale)
    theta = np.array(
        [
            _climb_one(problem, *own, tolerance)
            for own in zip(
                rows, point.theta, unit[..., None] * basis, unit, face.binding, strict=True
            )
        ]
    )
    if (moved := np.flatnonzero((theta != point.theta).any(axis=1))).size:
        new = problem.evaluate(rows[moved], theta[moved])
        finite = np.isfinite(new.loglik)
        put(point, moved[finite], take(new, finite))
    return point


def _climb_one(
    problem: Problem,
    row: int,
    theta: np.ndarray,
    basis: np.ndarray,
    unit: np.ndarray,
    binding: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    def evaluate(theta: np.ndarray) -> tuple[float, np.ndarray]:
        loglik, score = problem.gradient(row, theta)
        return loglik, np.where(unit > 0, score, 0) @ basis

    init, update = _directions()
    position = np.zeros(len(theta))
    state, (loglik, slope) = init(position), evaluate(theta)
    noise = 1e-11 * (abs(loglik) + problem.data.lengths[row])
    for _ in range(_STEPS):
        if not slope @ slope > tolerance / 10:
            break
        direction, state = update(-slope, state, position)
        for step in np.outer(0.5 ** np.arange(_HALVINGS), direction):
            trial = theta + basis @ step
            outside = (problem.constraints(trial[None])[0][0] < 0) & ~binding
            if outside.any() or ((trial < problem.lower) | (trial > problem.upper)).any():
                return theta
            (trial,), (feasible,) = restore(problem, trial[None], unit[None], binding[None])
            new, new_slope = evaluate(trial)
            gain = new - loglik if abs(new - loglik) > noise else (slope + new_slope) @ step / 2
            if feasible and np.isfinite(new) and gain > 1e-4 * abs(slope @ step):
                break
        else:
            break
        theta, position, loglik, slope = trial, position + step, new, new_slope
    return theta
