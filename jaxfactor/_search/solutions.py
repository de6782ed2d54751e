"""The search from starts to normalised maxima, and what it returns. It runs in NumPy or in JAX."""

import enum
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._core.mixins import SeveralMaxima
from jaxfactor._core.sample import AnyValues, Sample
from jaxfactor._likelihood.stack import lengths_of
from jaxfactor._linalg.stacks import diagonal
from jaxfactor._search.normalising import normalised_maximum
from jaxfactor._search.options import Options
from jaxfactor._search.recovery import recovered
from jaxfactor._search.schedule import schedule_for
from jaxfactor._search.tasks import TOLERANCES, InBlocks, Solvers, blank_solution, task_for
from jaxfactor._solver.feasible import binding, rounding, without_effect
from jaxfactor._solver.multistart import as_iterate
from jaxfactor._solver.types import Evaluation, Solution, Status, Trial


class Caveat(enum.IntEnum):
    """What else there is to know of estimates that converged. Saved fits hold these numbers."""

    NONE = 0
    NO_FOURTH_MOMENT = 1
    NO_EIGHTH_MOMENT = 2
    ON_THE_EDGE = 3  # of the region where the filter is invertible


class Solutions(NamedTuple):
    """Where the search of each sample ended, with a row a sample."""

    theta: AnyValues
    loglik: AnyValues
    score: AnyValues
    # The likelihood's: (B, p, p) matrices, `InBlocks`, or None if nothing has been evaluated.
    information: AnyValues
    binding: AnyValues  # constraints
    unidentified: AnyValues  # parameters with no effect on the likelihood at the estimate
    status: AnyValues
    iterations: AnyValues
    caveat: AnyValues

    @property
    def has_whole_information(self) -> bool:
        return not isinstance(self.information, InBlocks | None)


def unsolved(
    options: Options, count: int, xp: ModuleType = np, real: DTypeLike = float
) -> Solutions:
    """The solutions of samples that were all refused."""
    p = len(options.fixed)
    whole = int if xp is np else np.int32
    return Solutions(
        theta=xp.full((count, p), np.nan, real),
        loglik=xp.full(count, np.nan, real),
        score=xp.full((count, p), np.nan, real),
        information=None,
        binding=xp.zeros((count, options.likelihood.n_constraints), bool),
        unidentified=xp.zeros((count, p), bool),
        status=xp.full(count, Status.BAD_INPUT, whole),
        iterations=xp.zeros(count, whole),
        caveat=xp.zeros(count, whole),
    )


def maximum(
    options: Options, samples: Sequence[Sample], starts: AnyArray, given: AnyArray, solvers: Solvers
) -> Solutions:
    """From the (B, C, p) starts: search, normalisation and second attempts.

    `given` holds the user's starts and fixed values, a row a sample, and is NaN elsewhere.
    """
    xp = namespace(given)
    likelihood = options.likelihood
    task = task_for(
        likelihood,
        options.fixed,
        starts,
        movable=xp.isnan(given),
        lengths=lengths_of(samples),
        max_iter=options.max_iter,
        tolerance=TOLERANCES[options.dtype],
    )
    if SeveralMaxima.of(options.specification).is_unbounded():
        task = task._replace(converged_first=xp.ones_like(task.converged_first))
    schedule = schedule_for(options, samples, starts, given)
    blank = blank_solution(task, likelihood.n_constraints, options.plan.curvature)
    best = normalised_maximum(options, task, solvers.solve, schedule, blank)
    best, on_edge = recovered(options, samples, given, task, schedule, best, solvers)
    solutions = _solutions_of(options, best)
    caveat = xp.where(on_edge, np.int32(Caveat.ON_THE_EDGE), solutions.caveat)
    return solutions._replace(caveat=caveat)


def _solutions_of(options: Options, best: Solution) -> Solutions:
    point = best.point
    xp = namespace(best)
    if isinstance(point.information, InBlocks):
        binds = point.slack == 0
        unidentified = point.information.diagonal == 0
    else:
        fixed: AnyValues = options.fixed
        bounds: AnyValues = options.likelihood.bounds(point.theta.dtype)
        lower, upper = bounds
        binds = binding(point.theta, point.slack, point.jacobian, fixed)
        unidentified = without_effect(point, diagonal(point.information), lower[None], upper[None])
    return Solutions(
        theta=point.theta,
        loglik=xp.where(xp.isfinite(point.value), point.value, np.nan),
        score=point.gradient,
        information=point.information,
        binding=binds,
        unidentified=unidentified,
        status=best.status,
        iterations=best.iterations,
        caveat=xp.zeros_like(best.status),
    )


def solutions_at(
    options: Options,
    theta: AnyValues,
    evaluation: Evaluation,
    constraints: tuple[AnyValues, AnyValues],
) -> Solutions:
    """Of rows that were only evaluated. The log-likelihood is NaN if one is infeasible."""
    xp = namespace(theta)
    slack, jacobian = constraints
    lower, upper = options.likelihood.bounds(theta.dtype)
    is_feasible = (slack >= -16 * rounding(theta, jacobian)).all(axis=1)
    is_feasible &= ((theta >= lower[None]) & (theta <= upper[None])).all(axis=1)
    evaluation = evaluation._replace(value=xp.where(is_feasible, evaluation.value, np.nan))
    fixed: AnyValues = options.fixed
    point = as_iterate(fixed, Trial(theta, is_feasible, slack, jacobian), evaluation)
    zeros = xp.zeros(len(theta), np.int32)
    status = zeros + np.int32(Status.CONVERGED)
    return _solutions_of(options, Solution(point, status, iterations=zeros))
