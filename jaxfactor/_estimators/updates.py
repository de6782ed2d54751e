"""One scoring step from consistent estimates, which is enough for efficiency."""

import numpy as np

from jaxfactor._arrays import AnyArray, namespace, possibly
from jaxfactor._estimators.estimates import Estimates
from jaxfactor._solver.types import Status


def moved_to(estimates: Estimates, theta: np.ndarray, failure: Status) -> Estimates:
    """Move the converged estimates to `theta`.

    Any that would have no likelihood there stay where they are, with the status `failure`.
    """
    old = estimates.solution
    xp = namespace(theta)
    moved = estimates.at(xp.where(estimates.converged[:, None], theta, old.theta))
    lost = estimates.converged & ~xp.isfinite(moved.solution.loglik)
    if possibly(lost):
        moved = estimates.at(xp.where(lost[:, None], old.theta, moved.solution.theta))
    return moved.amended(status=xp.where(lost, failure, old.status), iterations=old.iterations)


def scoring_step(estimates: Estimates, score: AnyArray, information: AnyArray) -> Estimates:
    """The step maximises its quadratic model within the bounds and constraints."""
    xp = namespace(score)
    free = ~estimates.fixed
    usable = estimates.converged & xp.isfinite(score[:, free]).all(axis=1)
    usable &= xp.isfinite(information[:, np.outer(free, free)]).all(axis=1)
    theta = estimates.batch.step(estimates, usable, score, information)
    return moved_to(estimates, theta, Status.NO_STEP)
