"""One scoring step from consistent estimates, which is enough for efficiency."""

import dataclasses

import numpy as np

from jaxfactor._estimation import local
from jaxfactor._estimation.estimates import Estimates
from jaxfactor._estimation.problem import Point, Problem
from jaxfactor._estimation.quadratic import maximise_quadratic
from jaxfactor._estimation.search import conventional
from jaxfactor._estimation.solver import Status


def moved_to(estimates: Estimates, theta: np.ndarray, failure: Status) -> Estimates:
    """Converged estimates, moved. Those that then have no likelihood stay put, with `failure`."""
    old = estimates.outcome
    moved = estimates.at(np.where(estimates.converged[:, None], theta, old.theta))
    if (lost := estimates.converged & ~np.isfinite(moved.outcome.loglik)).any():
        moved = estimates.at(np.where(lost[:, None], old.theta, moved.outcome.theta))
        moved.outcome.status[lost] = failure
    return dataclasses.replace(moved, outcome=moved.outcome._replace(iterations=old.iterations))


def scoring_step(estimates: Estimates, score: np.ndarray, information: np.ndarray) -> Estimates:
    """The step maximises its quadratic model within the bounds and constraints."""
    theta = estimates.outcome.theta.copy()
    free = ~estimates.fixed
    usable = estimates.converged & np.isfinite(score[:, free]).all(axis=1)
    usable &= np.isfinite(information[:, np.outer(free, free)]).all(axis=1)
    theta[~usable] = np.nan

    def work(rows: np.ndarray, problem: Problem) -> None:
        if not (rows := rows[usable[rows]]).size:
            return
        walls = problem.constraints(theta[rows])
        point = Point(theta[rows], 0.0 * rows, score[rows], information[rows], *walls)
        at = local.frame(problem, point)
        best = maximise_quadratic(at.slope, at.information, at.region)
        stepped = local.destination(problem, point, at, best)[0]
        theta[rows] = conventional(estimates.specification, problem, stepped)

    estimates.each_chunk(work)
    return moved_to(estimates, theta, Status.NO_STEP)
