"""The highest maximum from several starts, in the model's conventional form."""

import numpy as np

from jaxfactor._core.specification import Specification
from jaxfactor._distributions import NonSpherical, SphericalFamily
from jaxfactor._estimation.problem import Point, Problem
from jaxfactor._estimation.samples import put, take
from jaxfactor._estimation.solver import Solution, Status, maximise

_TIE = 1e-7  # log-likelihoods this close are the same peak
_ROUNDING = 1e-9  # a move of less than this share of a value, and of its error, is no move


def search(problem: Problem, starts: np.ndarray, usable: np.ndarray, max_iter: int) -> Solution:
    """Climb from each sample's best start. The others then race against that maximum."""
    everyone, hopeless = np.arange(len(starts)), usable.sum(axis=1) == 0
    tried = usable | (hopeless[:, None] & (np.arange(usable.shape[1]) == 0))
    columns, rows = np.nonzero(tried.T)  # so that a block's samples lie together in memory
    points = problem.evaluate(rows, starts[rows, columns])
    points.loglik[hopeless[rows]] = -np.inf
    by_height = np.lexsort((-points.loglik, rows))
    leaders = by_height[np.searchsorted(rows[by_height], everyone)]
    best = maximise(problem, everyone, take(points, leaders), max_iter)
    best.status[hopeless] = Status.INFEASIBLE

    others = np.setdiff1d(np.flatnonzero(np.isfinite(points.loglik)), leaders)
    for own in others[:, None] if problem.is_large else [others][: len(others)]:  # bounds memory
        _race(problem, best, rows[own], columns[own], take(points, own), max_iter)
    return best


def _race(
    problem: Problem,
    best: Solution,
    rows: np.ndarray,
    columns: np.ndarray,
    starts: Point,
    max_iter: int,
) -> None:
    rivals = take(best, rows)
    rivals.point.loglik[best.status[rows] != Status.CONVERGED] = -np.inf
    found = maximise(problem, rows, starts, max_iter, rivals)
    for column in np.unique(columns[found.status != Status.OVERTAKEN]):
        runs = np.flatnonzero((columns == column) & (found.status != Status.OVERTAKEN))
        lead = found.point.loglik[runs] - best.point.loglik[rows[runs]]
        surer = (found.status[runs] == Status.CONVERGED) & (
            best.status[rows[runs]] != Status.CONVERGED
        )
        runs = runs[(lead > _TIE) | (surer & (lead > -_TIE))]
        put(best, rows[runs], take(found, runs))


def conventional(specification: Specification, problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The model's conventional form of each row. Shapes follow the shocks that they belong to."""
    likelihood, out = problem.likelihood, theta.copy()
    params, dist, m = likelihood.model.params, likelihood.dist, likelihood.n_model
    named = specification._normalise(params.unflatten(out.copy()), params.unflatten(problem.fixed))
    for name, place in params.slices.items():
        out[:, place] = named[name].reshape(out[:, place].shape)
    impact = specification._impact()
    if impact and isinstance(dist, NonSpherical) and dist.root in (None, "model"):
        turn = np.rint(np.linalg.solve(params.unflatten(theta)[impact], named[impact]))
        out[:, m:] = dist._relabelled(theta[:, m:], turn)
        pinned = (out != theta)[:, problem.fixed].any(axis=1)
        out[pinned] = theta[pinned]
    return out


def normalise(
    specification: Specification, problem: Problem, best: Solution, max_iter: int
) -> None:
    """Settle signs, order and rotation in place. The new point is verified like any other."""
    spherical = isinstance(problem.likelihood.dist, SphericalFamily)
    rows = np.flatnonzero(best.status == Status.CONVERGED)
    for _ in range(3):
        if not rows.size:
            break
        theta = conventional(specification, problem, best.point.theta[rows])
        gap = np.abs(theta - best.point.theta[rows])
        scale = np.sqrt(np.diagonal(best.point.information, axis1=1, axis2=2)[rows])
        moved = ((gap > _ROUNDING * np.abs(theta)) | (gap * scale > _ROUNDING)).any(axis=1)
        if not (rows := rows[moved]).size:
            break
        again = maximise(problem, rows, problem.evaluate(rows, theta[moved]), max_iter)
        again.iterations[:] += best.iterations[rows]
        stepped = again.iterations > best.iterations[rows]
        # Under skewed shocks, the conventional point need not be an equivalent one.
        kept = (again.point.loglik > best.point.loglik[rows] - _TIE) | spherical
        put(best, rows[kept], take(again, kept))
        rows = rows[kept & stepped & (again.status == Status.CONVERGED)]
