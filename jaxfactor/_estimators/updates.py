"""One scoring step from consistent estimates, which is enough for efficiency."""

import numpy as np

from jaxfactor._core.arrays import AnyArray, namespace, possibly
from jaxfactor._estimators.protocols import Batch, F, amended
from jaxfactor._solver.types import Status


def moved_to(estimates: F, theta: np.ndarray, failure: Status) -> F:
    """Converged estimates, moved. Those that then have no likelihood stay put, with `failure`."""
    old = estimates.solution
    xp = namespace(theta)
    moved = estimates.at(xp.where(estimates.converged[:, None], theta, old.theta))
    lost = estimates.converged & ~xp.isfinite(moved.solution.loglik)
    if possibly(lost):
        moved = estimates.at(xp.where(lost[:, None], old.theta, moved.solution.theta))
    return amended(moved, status=xp.where(lost, failure, old.status), iterations=old.iterations)


def scoring_step(batch: Batch[F], estimates: F, score: AnyArray, information: AnyArray) -> F:
    """The step maximises its quadratic model within the bounds and constraints."""
    xp = namespace(score)
    free = ~estimates.fixed
    usable = estimates.converged & xp.isfinite(score[:, free]).all(axis=1)
    usable &= xp.isfinite(information[:, np.outer(free, free)]).all(axis=1)
    return moved_to(estimates, batch.stepped(estimates, usable, score, information), Status.NO_STEP)
