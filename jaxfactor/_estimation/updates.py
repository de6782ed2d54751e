"""One scoring step from consistent estimates, which is enough for efficiency."""

import numpy as np

from jaxfactor._core.arrays import AnyArray, namespace, possibly
from jaxfactor._estimation import drivers
from jaxfactor._estimation.estimates import Estimates
from jaxfactor._estimation.problem import Problem
from jaxfactor._estimation.protocols import Batch, F, amended
from jaxfactor._estimation.search import normalised, task_for
from jaxfactor._solver.types import Iterate, Status


def moved_to(estimates: F, theta: np.ndarray, failure: Status) -> F:
    """Converged estimates, moved. Those that then have no likelihood stay put, with `failure`."""
    old, xp = estimates.outcome, namespace(theta)
    moved = estimates.at(xp.where(estimates.converged[:, None], theta, old.theta))
    lost = estimates.converged & ~xp.isfinite(moved.outcome.loglik)
    if possibly(lost):
        moved = estimates.at(xp.where(lost[:, None], old.theta, moved.outcome.theta))
    return amended(moved, status=xp.where(lost, failure, old.status), iterations=old.iterations)


def scoring_step(batch: Batch[F], estimates: F, score: AnyArray, information: AnyArray) -> F:
    """The step maximises its quadratic model within the bounds and constraints."""
    xp, free = namespace(score), ~estimates.fixed
    usable = estimates.converged & xp.isfinite(score[:, free]).all(axis=1)
    usable &= xp.isfinite(information[:, np.outer(free, free)]).all(axis=1)
    return moved_to(estimates, batch.stepped(estimates, usable, score, information), Status.NO_STEP)


def stepped_on_host(
    estimates: Estimates, usable: np.ndarray, score: np.ndarray, information: np.ndarray
) -> np.ndarray:
    """`Batch.stepped` in NumPy."""
    theta = np.where(usable[:, None], estimates.outcome.theta, np.nan)

    def work(rows: np.ndarray, problem: Problem) -> None:
        if not (rows := rows[usable[rows]]).size:
            return
        likelihood, fixed, start = problem.likelihood, problem.fixed, theta[rows]
        point = Iterate._make(
            [start, 0.0 * rows, score[rows], information[rows], *problem.constraints(start)]
        )
        task = task_for(likelihood, fixed, start[:, None], ~fixed, estimates.lengths[rows], 0)
        theta[rows] = normalised(
            estimates.specification, likelihood, fixed, drivers.scoring_step(problem, task, point)
        )

    estimates.each_chunk(work)
    return theta
