"""Maximum likelihood estimates of a batch, as arrays, and what can be computed at them."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.model import Model
from jaxfactor._core.specification import Specification
from jaxfactor._derivatives import design
from jaxfactor._derivatives.likelihood import Likelihood, declared
from jaxfactor._derivatives.sweeps import Sweep
from jaxfactor._distributions import Distribution
from jaxfactor._estimation import chunks, drivers
from jaxfactor._estimation.algebra import diagonal
from jaxfactor._estimation.filters import Filter, batched
from jaxfactor._estimation.problem import Problem, choose_sweep
from jaxfactor._estimation.recovery import Solvers, recovered
from jaxfactor._estimation.samples import (
    Sample,
    block_width,
    in_blocks,
    pad,
    put,
    take,
    usual_regressors,
)
from jaxfactor._estimation.search import TOLERANCES, search, task_for
from jaxfactor._estimation.starts import as_named, candidates
from jaxfactor._solver.feasible import rounding, without_effect
from jaxfactor._solver.search import as_iterate
from jaxfactor._solver.types import Evaluation, Solution, Status, Trial


class Caveat(enum.IntEnum):
    """What else there is to know of estimates that converged."""

    NONE = 0
    NO_FOURTH_MOMENT = 1
    NO_EIGHTH_MOMENT = 2
    ON_THE_EDGE = 3  # of the region where the filter is invertible


class Outcome(NamedTuple):
    """A row a sample."""

    theta: np.ndarray
    loglik: np.ndarray
    score: np.ndarray
    information: np.ndarray
    binding: np.ndarray  # constraints
    inert: np.ndarray  # parameters with no effect on the likelihood at the estimate
    status: np.ndarray
    iterations: np.ndarray
    covariance: np.ndarray | None = None  # of the sequential estimators
    caveat: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """A sample that was refused as bad input is None. `alone` marks a fit outside any batch.

    For the two-step and semiparametric methods, the outcome's information is the inverse of the
    estimates' covariance.
    """

    specification: Specification
    sweep: Sweep
    fixed: np.ndarray
    samples: Sequence[Any]
    outcome: Outcome
    alone: bool
    method: str = "ml"
    bandwidth: float | None = None

    def __reduce__(self) -> Any:
        """The sweep is made again on arrival, so that it meets what is compiled there."""
        likelihood = self.likelihood
        blank = self.as_fitted, likelihood.dist, likelihood.n_series, self.samples, self.fixed
        return restored, (*blank, self.outcome, self.alone, self.method, self.bandwidth)

    @property
    def as_fitted(self) -> Specification:
        """A user's model with the constants that it read then, whatever they are now."""
        declared = isinstance(self.specification, Model)
        return self.likelihood.model if declared else self.specification

    @property
    def in_steps(self) -> bool:
        """Whether these are anything but the likelihood's maximum."""
        return self.method not in ("ml", "iterated")

    @property
    def likelihood(self) -> Likelihood:
        return self.sweep.likelihood

    @property
    def converged(self) -> np.ndarray:
        return self.outcome.status == Status.CONVERGED

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        return np.array([0 if sample is None else len(sample.y) for sample in self.samples])

    @property
    def fixed_by_name(self) -> dict[str, np.ndarray]:
        return self.likelihood.layout.unflatten(self.fixed)

    def some(self, rows: np.ndarray) -> "Estimates":
        samples = [self.samples[i] for i in rows]
        return dataclasses.replace(self, samples=samples, outcome=take(self.outcome, rows))

    def one(self, row: int) -> "Estimates":
        return dataclasses.replace(self.some(np.array([row])), alone=True)

    def at(self, theta: np.ndarray) -> "Estimates":
        """As if these were the estimates. The log-likelihood is NaN where they are infeasible."""
        out = take(self.outcome._replace(covariance=None, caveat=None), np.arange(len(theta)))

        def work(rows: np.ndarray, problem: Problem) -> None:
            found = Evaluation(*problem.totals(np.arange(len(rows)), theta[rows])[:3])
            own = outcome_at(
                self.likelihood, self.fixed, theta[rows], found, problem.constraints(theta[rows])
            )
            put(out, rows, own._replace(status=out.status[rows]))

        self.each_chunk(work)
        return dataclasses.replace(self, outcome=out)

    @property
    def filter(self) -> Filter:
        theta = np.where(np.isfinite(self.outcome.loglik)[:, None], self.outcome.theta, np.nan)
        return Filter(self.likelihood, theta, self.samples, self.alone)

    def each_chunk(self, work: Callable[[np.ndarray, Problem], Any]) -> None:
        """Call `work(rows, problem)` over the samples that have estimates, on every core."""
        self.filter.each_chunk(
            lambda rows, data: work(rows, Problem(self.sweep, data, self.fixed, self.alone))
        )

    def compute(self, function: Callable[..., Any], *shape: int, dated: bool = False) -> np.ndarray:
        return self.filter.compute(function, *shape, dated=dated)

    def gather(
        self, function: Any, work: Callable[..., Any] | None = None, numbers: int = 2
    ) -> Any:
        """`work(sums, dates)` of what `function` gives, for a few samples of one length at a time.

        `function` is as in `Filter.compute`, but returns two pytrees. `work` holds about `numbers`
        a date and parameter, and returns a pytree with a row a sample; by default, the sums. Rows
        are NaN for failed samples, of which there must be fewer than all.
        """
        pieces = []

        def chunk(rows: np.ndarray, problem: Problem) -> None:
            size = 8 * problem.data.y.shape[1] * len(self.fixed) * numbers
            width, most = 1 if self.alone else block_width(16, size), block_width(256, size)
            kernel = functools.partial(batched, function, self.likelihood)
            for first in range(0, len(rows), most):
                own = np.arange(len(rows))[first : first + most]
                values = in_blocks(kernel, width, self.outcome.theta[rows[own]], problem.data, own)
                for length in np.unique(lengths := self.lengths[rows[own]]):
                    sums, dates = take(values, lengths == length)
                    found = work(sums, take(dates, np.s_[:, :length])) if work else sums
                    pieces.append((rows[own][lengths == length], found))

        self.each_chunk(chunk)
        out = jax.tree.map(
            lambda a: np.full((len(self.samples), *a.shape[1:]), np.nan), pieces[0][1]
        )
        for rows, found in pieces:
            put(out, rows, found)
        return out

    @functools.cached_property
    def radial(self) -> design.Radial:
        return self.gather(design.radial_sums)

    @functools.cached_property
    def hessian(self) -> np.ndarray:
        return self.compute(Likelihood.hessian, *self.outcome.information.shape[1:])

    @functools.cached_property
    def outer(self) -> np.ndarray:
        """The summed outer products of the scores."""
        out = np.full_like(self.outcome.information, np.nan)
        sweep = dataclasses.replace(self.sweep, outer=True)

        def work(rows: np.ndarray, problem: Problem) -> None:
            problem = dataclasses.replace(problem, sweep=sweep)
            out[rows] = problem.totals(np.arange(len(rows)), self.outcome.theta[rows]).outer

        self.each_chunk(work)
        return out


def unfitted(
    specification: Specification,
    likelihood: Likelihood,
    samples: Sequence[Sample | None],
    is_fixed: np.ndarray,
    alone: bool,
) -> Estimates:
    """Estimates with a blank outcome to fill in."""
    count, p = len(samples), len(is_fixed)
    with chunks.numerics():
        m = likelihood.n_constraints
    out = Outcome(
        theta=np.full((count, p), np.nan),
        loglik=np.full(count, np.nan),
        score=np.full((count, p), np.nan),
        information=np.full((count, p, p), np.nan),
        binding=np.zeros((count, m), bool),
        inert=np.zeros((count, p), bool),
        status=np.full(count, Status.BAD_INPUT),
        iterations=np.zeros(count, int),
    )
    sweep = choose_sweep(likelihood, usual_regressors(samples))
    return Estimates(specification, sweep, is_fixed, samples, out, alone)


def restored(
    specification: Specification,
    dist: Distribution,
    n_series: int,
    samples: Sequence[Sample | None],
    is_fixed: np.ndarray,
    outcome: Outcome | None,
    alone: bool,
    method: str,
    bandwidth: float | None,
) -> Estimates:
    """Estimates whose outcome was found elsewhere, or is still blank."""
    with chunks.numerics():
        likelihood = declared(specification, dist, n_series, usual_regressors(samples))
    blank = unfitted(specification, likelihood, samples, is_fixed, alone)
    outcome = blank.outcome if outcome is None else outcome
    return dataclasses.replace(blank, outcome=outcome, method=method, bandwidth=bandwidth)


def estimate(
    specification: Specification,
    likelihood: Likelihood,
    samples: Sequence[Sample | None],
    is_fixed: np.ndarray,
    given: np.ndarray,
    *,
    alone: bool,
    max_iter: int,
    dtype: str = "float64",
    done: Callable[[int], Any] | None = None,
) -> Estimates:
    """Fit every sample. `given` is (B, p), and NaN where there is no start or fixed value."""
    present = np.flatnonzero([sample is not None for sample in samples])
    usable = [sample for sample in samples if sample is not None]
    blank = unfitted(specification, likelihood, samples, is_fixed, alone)
    if not usable:
        return blank
    with chunks.numerics():
        sweep, out = blank.sweep, blank.outcome._replace(caveat=np.zeros(len(samples), int))
        parts = chunks.split(likelihood, usable)

    def work(rows: np.ndarray, length: int) -> None:
        own, known = [usable[i] for i in rows], given[present[rows]]
        problem = Problem(sweep, pad(own, length), is_fixed, alone)
        solvers = drivers.solvers_for(problem, dtype)
        found = maximum(specification, likelihood, own, known, is_fixed, solvers, max_iter, dtype)
        put(out, present[rows], found)

    chunks.in_parallel(work, parts, done, threads=sweep.native)
    return dataclasses.replace(blank, outcome=out) if np.any(out.caveat) else blank


def maximum(
    specification: Specification,
    likelihood: Likelihood,
    samples: list[Sample],
    given: AnyArray,
    fixed: np.ndarray,
    solvers: Solvers,
    max_iter: int,
    dtype: str = "float64",
) -> Outcome:
    """Starts, search, normalisation and second attempts, in NumPy or in JAX."""
    xp, data = namespace(given), as_named(likelihood.layout, samples, given, fixed)
    starts, lengths = candidates(specification, likelihood, data, given), [len(y) for y in data.y]
    task = task_for(
        likelihood, fixed, starts, xp.isnan(given), np.array(lengths), max_iter, TOLERANCES[dtype]
    )
    best = search(specification, likelihood, fixed, task, solvers.solve)
    best, on_edge = recovered(specification, likelihood, data, task, best, solvers)
    caveat = xp.where(
        False if on_edge is None else on_edge, np.int32(Caveat.ON_THE_EDGE), 0 * best.status
    )
    return outcome_of(likelihood, fixed, best)._replace(caveat=caveat)


def outcome_of(likelihood: Likelihood, fixed: np.ndarray, best: Solution) -> Outcome:
    """In NumPy or in JAX, with a row a sample."""
    point, xp = best.point, namespace(best)
    bounds = (
        likelihood.layout.vector(k).astype(point.theta.dtype)[None] for k in ("lower", "upper")
    )
    involved = ((point.jacobian != 0) & ~fixed[None, None]).any(axis=2)
    binding = involved & (point.slack <= 16 * rounding(point.theta, point.jacobian))
    inert = without_effect(point, diagonal(point.information), *bounds)  # type: ignore[arg-type]
    loglik = xp.where(xp.isfinite(point.value), point.value, np.nan)
    return Outcome._make([point.theta, loglik, *point[2:4], binding, inert, *best[1:], None, None])


def outcome_at(
    likelihood: Likelihood,
    fixed: np.ndarray,
    theta: AnyArray,
    found: Evaluation,
    constraints: tuple[AnyArray, AnyArray],
) -> Outcome:
    """Of rows that were only evaluated. The log-likelihood is NaN if one is infeasible."""
    xp, trial = namespace(theta), Trial._make([theta, None, *constraints])
    lower, upper = (
        likelihood.layout.vector(k).astype(theta.dtype)[None] for k in ("lower", "upper")
    )
    inside = (trial.slack >= -16 * rounding(trial.theta, trial.jacobian)).all(axis=1)
    inside &= ((theta >= lower) & (theta <= upper)).all(axis=1)
    point = as_iterate(fixed, trial, found._replace(value=xp.where(inside, found.value, np.nan)))  # type: ignore[arg-type]
    zeros = xp.zeros(len(theta), np.int32)
    return outcome_of(likelihood, fixed, Solution(point, zeros + np.int32(Status.CONVERGED), zeros))
