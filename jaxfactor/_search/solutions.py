"""The search from starts to normalised maxima, and what it returns. It runs in NumPy or in JAX."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfactor._core.algebra import diagonal
from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.mixins import SeveralMaxima
from jaxfactor._core.specification import AbstractModel
from jaxfactor._likelihood.blocks import choose_sweep
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample, n_regressors
from jaxfactor._likelihood.stack import lengths_of
from jaxfactor._search.plans import plan_for
from jaxfactor._search.recovery import recovered
from jaxfactor._search.search import search
from jaxfactor._search.tasks import TOLERANCES, Effort, Solvers, blank_solution, task_for
from jaxfactor._solver.feasible import binding, rounding, without_effect
from jaxfactor._solver.multistart import as_iterate
from jaxfactor._solver.types import Evaluation, Solution, Status, Trial


class Caveat(enum.IntEnum):
    """What else there is to know of estimates that converged."""

    NONE = 0
    NO_FOURTH_MOMENT = 1
    NO_EIGHTH_MOMENT = 2
    ON_THE_EDGE = 3  # of the region where the filter is invertible


class Solutions(NamedTuple):
    """A row a sample. A wide model's information may be compact: one row, with its diagonal."""

    theta: np.ndarray
    loglik: np.ndarray
    score: np.ndarray
    information: np.ndarray
    binding: np.ndarray  # constraints
    unidentified: np.ndarray  # parameters with no effect on the likelihood at the estimate
    status: np.ndarray
    iterations: np.ndarray
    covariance: np.ndarray | None = None  # of the sequential estimators
    caveat: np.ndarray | None = None


def maximum(
    specification: AbstractModel,
    likelihood: Likelihood,
    samples: Sequence[Sample],
    starts: AnyArray,
    given: AnyArray,
    fixed: np.ndarray,
    solvers: Solvers,
    effort: Effort,
    dtype: str = "float64",
) -> Solutions:
    """From the (B, C, p) starts: search, normalisation and second attempts."""
    xp = namespace(given)
    lengths = lengths_of(samples)
    task = task_for(
        likelihood, fixed, starts, xp.isnan(given), lengths, effort.max_iter, TOLERANCES[dtype]
    )
    if SeveralMaxima.of(specification).is_unbounded():
        task = task._replace(converged_first=xp.ones_like(task.converged_first))
    plan = plan_for(specification, likelihood, samples, starts, given, fixed, effort.restarts)
    compact = choose_sweep(likelihood, n_regressors(samples[0])).partition is not None
    blank = blank_solution(task, likelihood.n_constraints, compact)
    best = search(specification, likelihood, fixed, task, solvers.solve, plan, blank)
    best, on_edge = recovered(
        specification, likelihood, samples, given, fixed, task, plan, best, solvers
    )
    caveat = xp.where(
        False if on_edge is None else on_edge, np.int32(Caveat.ON_THE_EDGE), 0 * best.status
    )
    return solution_of(likelihood, fixed, best)._replace(caveat=caveat)


def solution_of(likelihood: Likelihood, fixed: np.ndarray, best: Solution) -> Solutions:
    """In NumPy or in JAX, with a row a sample."""
    point = best.point
    xp = namespace(best)
    bounds = (
        likelihood.layout.vector(k).astype(point.theta.dtype)[None] for k in ("lower", "upper")
    )
    if point.jacobian.shape[2]:
        binds = binding(point.theta, point.slack, point.jacobian, fixed)  # type: ignore[arg-type]
        unidentified = without_effect(point, diagonal(point.information), *bounds)  # type: ignore[arg-type]
    else:  # as from `by_blocks`
        binds = point.slack == 0
        unidentified = point.information[:, 0] == 0
    loglik = xp.where(xp.isfinite(point.value), point.value, np.nan)
    return Solutions._make(
        [point.theta, loglik, *point[2:4], binds, unidentified, *best[1:], None, None]
    )


def solution_at(
    likelihood: Likelihood,
    fixed: np.ndarray,
    theta: AnyArray,
    found: Evaluation,
    constraints: tuple[AnyArray, AnyArray],
) -> Solutions:
    """Of rows that were only evaluated. The log-likelihood is NaN if one is infeasible."""
    xp = namespace(theta)
    trial = Trial._make([theta, None, *constraints])
    lower, upper = (
        likelihood.layout.vector(k).astype(theta.dtype)[None] for k in ("lower", "upper")
    )
    inside = (trial.slack >= -16 * rounding(trial.theta, trial.jacobian)).all(axis=1)
    inside &= ((theta >= lower) & (theta <= upper)).all(axis=1)
    point = as_iterate(fixed, trial, found._replace(value=xp.where(inside, found.value, np.nan)))  # type: ignore[arg-type]
    zeros = xp.zeros(len(theta), np.int32)
    return solution_of(
        likelihood, fixed, Solution(point, zeros + np.int32(Status.CONVERGED), zeros)
    )
