"""The highest maximum from several starts, in the model's conventional form."""

import numpy as np

from jaxfactor._core.specification import Specification
from jaxfactor._distributions import NonSpherical, SphericalFamily
from jaxfactor._estimation.local import without_effect
from jaxfactor._estimation.problem import Problem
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
    for own in _groups(problem, others):
        rivals = take(best, rows[own])
        rivals.point.loglik[rivals.status != Status.CONVERGED] = -np.inf
        found = maximise(problem, rows[own], take(points, own), max_iter, rivals)
        _keep_higher(best, found, rows[own], columns[own])
    _leave_ridges(problem, best, starts, usable, max_iter)
    return best


def _groups(problem: Problem, runs: np.ndarray) -> list[np.ndarray]:
    """The climbs that go together. A large model's go singly, which bounds memory."""
    return list(runs[:, None]) if problem.is_large else [runs][: len(runs)]


def _leave_ridges(
    problem: Problem, best: Solution, starts: np.ndarray, usable: np.ndarray, max_iter: int
) -> None:
    """Climb again with each start's values for the parameters that have no effect at the maximum.

    A beta whose alpha is zero leaves the height as it is, but decides whether alpha can rise.
    """
    idle = without_effect(best.point, problem.lower, problem.upper) & ~problem.fixed
    on_ridge = idle.any(axis=1) & (best.status == Status.CONVERGED)
    rows, columns = np.nonzero(usable & on_ridge[:, None])
    theta = np.where(idle[rows], starts[rows, columns], best.point.theta[rows])
    _, distinct = np.unique(np.column_stack([rows, theta]), axis=0, return_index=True)
    for own in _groups(problem, distinct):
        points = problem.evaluate(rows[own], theta[own])
        inside = np.isfinite(points.loglik) & (points.slack >= 0).all(axis=1)
        if (own := own[inside]).size:
            found = maximise(problem, rows[own], take(points, inside), max_iter)
            _keep_higher(best, found, rows[own], columns[own])


def _keep_higher(best: Solution, found: Solution, rows: np.ndarray, columns: np.ndarray) -> None:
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
