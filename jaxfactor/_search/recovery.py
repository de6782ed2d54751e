"""Second attempts at the two ways in which a search for a volatility model commonly fails.

They run in NumPy or in JAX, and only for the samples that failed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxfactor._core.algebra import negligible
from jaxfactor._core.arrays import AnyArray, namespace, possibly, replaced
from jaxfactor._core.specification import AbstractModel
from jaxfactor._core.traits import VarianceRecursion
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample, as_named, n_regressors
from jaxfactor._likelihood.stability import may_be_chaotic
from jaxfactor._likelihood.stack import some_of
from jaxfactor._search.search import by_row, curvatures
from jaxfactor._solver.types import Iterate, Solution, Status, Task

_BESIDE = 1e-6  # standard errors from a cusp
_NEARLY = 0.002  # the likelihood is already rough where the exponent is just below zero
_EDGE = 1e-7  # an exponent this close to zero is on the edge of the invertible region


class Solvers(NamedTuple):
    """For the same samples. The results for rows that are not usable mean nothing."""

    solve: Callable[[Task], Solution]
    solve_invertible: Callable[[Task], Solution]
    exponents: Callable[[AnyArray, AnyArray], AnyArray]  # of (theta, usable)


def _failed(best: Solution) -> AnyArray:
    return (best.status == Status.ITERATION_LIMIT) | (best.status == Status.STALLED)


def _onto_cusps(task: Task, best: Solution, values: AnyArray, solvers: Solvers) -> Solution:
    """Hold the parameters on the cusp, maximise over the rest, and look to either side."""
    xp = namespace(task)
    theta = best.point.theta
    on_cusp = xp.isfinite(values) & ~task.fixed
    usable, column = _failed(best) & on_cusp.any(axis=1), np.arange(task.starts.shape[1])[None]
    starts = xp.broadcast_to(xp.where(on_cusp, values, theta)[:, None], task.starts.shape)
    task = task._replace(
        starts=starts.astype(theta.dtype),
        fixed=task.fixed | on_cusp,
        movable=task.movable & ~on_cusp,
    )
    found = solvers.solve(task._replace(usable=usable[:, None] & (column == 0)))
    usable &= found.status == Status.CONVERGED

    away = xp.where(
        on_cusp, negligible(_BESIDE, theta) / xp.sqrt(curvatures(found.point.information)), 0
    )
    sides = found.point.theta[:, None] + away[:, None] * (1 - 2 * (column % 2))[..., None].astype(
        theta.dtype
    )
    beside = solvers.solve(
        task._replace(
            starts=sides, usable=usable[:, None] & (column < 2), max_iter=0 * task.max_iter
        )
    )
    usable &= beside.point.value < found.point.value
    return by_row(usable, found._replace(iterations=found.iterations + best.iterations), best)


def _into_the_invertible_region(
    task: Task, best: Solution, solvers: Solvers
) -> tuple[Solution, AnyArray]:
    """Any invertible maximum that a start leads to, or else the best point on the region's edge."""
    xp = namespace(task)
    lost = _failed(best) & (solvers.exponents(best.point.theta, _failed(best)) > -_NEARLY)
    if not possibly(lost):
        return best, lost
    task = task._replace(converged_first=xp.ones_like(task.converged_first))
    found = solvers.solve(task._replace(usable=task.usable & lost[:, None]))
    sound = lost & (found.status == Status.CONVERGED)
    sound &= solvers.exponents(found.point.theta, sound) < 0
    best, lost = by_row(sound, found, best), lost & ~sound
    if not possibly(lost):
        return best, lost
    found = solvers.solve_invertible(task._replace(usable=task.usable & lost[:, None]))
    *own, slack, jacobian = found.point
    found = found._replace(point=Iterate._make([*own, slack[:, :-1], jacobian[:, :-1]]))
    lost &= xp.isfinite(found.point.value)
    return by_row(lost, found, best), lost & (slack[:, -1] < negligible(_EDGE, slack))


def _cusps(
    specification: AbstractModel,
    likelihood: Likelihood,
    samples: Sequence[Sample],
    given: AnyArray,
    fixed: np.ndarray,
    best: Solution,
) -> AnyArray | None:
    """The values at each failed sample's nearest cusp, and NaN elsewhere, if the model has any."""
    xp = namespace(best)
    layout = likelihood.layout
    theta = best.point.theta
    rows = np.flatnonzero(_failed(best)) if xp is np else np.arange(len(samples))
    data = as_named(likelihood, some_of(samples, rows), given[rows], fixed)
    cusps = VarianceRecursion.of(specification).cusps(data, layout.unflatten(theta[rows]))
    if not cusps:
        return None
    blank = xp.full_like(theta, np.nan)
    named = layout.unflatten(blank[rows]) | cusps
    values = xp.concatenate([named[name].reshape(len(rows), -1) for name in layout], axis=1)
    return replaced(blank, rows, values.astype(theta.dtype))


def recovered(
    specification: AbstractModel,
    likelihood: Likelihood,
    samples: Sequence[Sample],
    given: AnyArray,
    fixed: np.ndarray,
    task: Task,
    best: Solution,
    solvers: Solvers,
) -> tuple[Solution, AnyArray | None]:
    """The solutions, and which lie on the edge of the invertible region, if any can."""
    if not possibly(_failed(best)):
        return best, None
    cusps = _cusps(specification, likelihood, samples, given, fixed, best)
    if cusps is not None:
        best = _onto_cusps(task, best, cusps, solvers)
    if possibly(_failed(best)) and may_be_chaotic(likelihood, n_regressors(samples[0])):
        return _into_the_invertible_region(task, best, solvers)
    return best, None
