"""Maximum likelihood estimates of a batch, as arrays, and what can be computed at them."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxfactor._batches import chunks
from jaxfactor._batches.filters import Filter
from jaxfactor._core import devices
from jaxfactor._core.model import Declaration
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions import Distribution
from jaxfactor._estimators.implied import implied
from jaxfactor._estimators.protocols import amended
from jaxfactor._estimators.step_errors import with_steps_covariance
from jaxfactor._likelihood import design, per_observation
from jaxfactor._likelihood.blocks import Problem, choose_sweep
from jaxfactor._likelihood.declaring import declared, source_of
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import (
    Sample,
    block_width,
    put,
    take,
    usual_regressors,
    with_mask,
)
from jaxfactor._likelihood.stack import Chunk, lengths_of, some_of
from jaxfactor._likelihood.sweeps import Sweep
from jaxfactor._search import drivers
from jaxfactor._search.solutions import Solutions, maximum, solution_at
from jaxfactor._search.starting import starts_of_batch
from jaxfactor._search.tasks import Effort
from jaxfactor._solver.types import Evaluation, Status


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """A sample that was refused as bad input is None. `unbatched` marks a fit outside any batch.

    For the two-step and semiparametric methods, the solution's information is the inverse of the
    estimates' covariance.
    """

    specification: AbstractModel
    sweep: Sweep
    fixed: np.ndarray
    samples: Sequence[Any]
    solution: Solutions
    unbatched: bool
    method: str = "ml"
    bandwidth: float | None = None

    def __reduce__(self) -> tuple[Callable[..., "Estimates"], tuple[object, ...]]:
        """The sweep is made again on arrival, so that it meets what is compiled there."""
        likelihood = self.likelihood
        blank = self.as_fitted, likelihood.dist, likelihood.n_series, self.samples, self.fixed
        how = self.solution, self.unbatched, self.method, self.bandwidth
        return restored, (*blank, *how, source_of(self.specification, likelihood), likelihood.gaps)

    @property
    def as_fitted(self) -> AbstractModel:
        """A user's model with the constants that it read then, whatever they are now."""
        declared = isinstance(self.specification, Declaration)
        return self.likelihood.model._masking(0) if declared else self.specification

    @property
    def in_steps(self) -> bool:
        """Whether these are anything but the likelihood's maximum."""
        return self.method not in ("ml", "iterated")

    @property
    def is_compact(self) -> bool:
        """Whether the solution leaves its p x p matrices to `dense`, which is seldom asked."""
        return self.solution.information.shape[1] < len(self.fixed)

    @property
    def dense(self) -> "Estimates":
        """Not cached if it is this very object, since that cycle would keep the data in memory."""
        return self.expanded if self.is_compact else self

    @functools.cached_property
    def expanded(self) -> "Estimates":
        if self.in_steps:
            return with_steps_covariance(None, self)
        if self.sweep.structure.is_wide and self.likelihood.model.update:
            return amended(self, information=implied(self).information)  # the tests share its pass
        return amended(self, information=self.at(self.solution.theta).solution.information)

    @property
    def information(self) -> np.ndarray:
        return self.dense.solution.information

    @property
    def likelihood(self) -> Likelihood:
        return self.sweep.likelihood

    @property
    def converged(self) -> np.ndarray:
        return self.solution.status == Status.CONVERGED

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        return lengths_of(self.samples)

    @property
    def fixed_by_name(self) -> dict[str, np.ndarray]:
        return self.likelihood.layout.unflatten(self.fixed)

    def some(self, rows: np.ndarray) -> "Estimates":
        samples = some_of(self.samples, rows)
        return dataclasses.replace(self, samples=samples, solution=take(self.solution, rows))

    def one(self, row: int) -> "Estimates":
        return dataclasses.replace(
            self.some(np.array([row])), samples=[self.samples[row]], unbatched=True
        )

    def with_gaps(self, longest: int) -> "Estimates":
        """The same estimates, with a likelihood that can go on over such gaps."""
        likelihood = self.likelihood
        samples = self.samples
        samples = samples if likelihood.gaps else list(map(with_mask, samples))
        blank = self.specification, likelihood.dist, likelihood.n_series, samples, self.fixed
        how = self.solution, self.unbatched, self.method, self.bandwidth
        return restored(*blank, *how, source_of(self.specification, likelihood), longest)

    def at(self, theta: np.ndarray) -> "Estimates":
        """As if these were the estimates. The log-likelihood is NaN where they are infeasible."""
        out = take(self.solution._replace(covariance=None, caveat=None), np.arange(len(theta)))
        if self.is_compact:
            out = out._replace(information=np.full((*theta.shape, theta.shape[1]), np.nan))

        def work(rows: np.ndarray, problem: Problem) -> None:
            found = Evaluation(*problem.totals(np.arange(len(rows)), theta[rows])[:3])
            own = solution_at(
                self.likelihood, self.fixed, theta[rows], found, problem.constraints(theta[rows])
            )
            put(out, rows, own._replace(status=out.status[rows]))

        self.each_chunk(work)
        return dataclasses.replace(self, solution=out)

    @property
    def filter(self) -> Filter:
        theta = np.where(np.isfinite(self.solution.loglik)[:, None], self.solution.theta, np.nan)
        return Filter(self.likelihood, theta, self.samples, self.unbatched)

    def each_chunk(self, work: Callable[[np.ndarray, Problem], object]) -> None:
        """Call `work(rows, problem)` over the samples that have estimates, on every core."""
        self.filter.each_chunk(
            lambda rows, chunk: work(rows, Problem(self.sweep, chunk, self.fixed, self.unbatched))
        )

    def compute(
        self, function: Callable[..., Array], *shape: int, per_observation: bool = False
    ) -> np.ndarray:
        return self.filter.compute(function, *shape, per_observation=per_observation)

    def gather(
        self,
        function: Callable[..., PyTree],
        work: Callable[..., PyTree] | None = None,
        numbers: int = 2,
    ) -> PyTree[np.ndarray]:
        """`work(sums, dates)` of what `function` gives, for a few samples of one length at a time.

        `function` is as in `Filter.compute`, but returns two pytrees. `work` holds about `numbers`
        a date and parameter, and returns a pytree with a row a sample; by default, the sums. Rows
        are NaN for failed samples, of which there must be fewer than all.
        """
        pieces = []
        filter = self.filter
        numbers *= len(self.fixed)
        run = filter.runner(function, numbers)

        def in_parts(rows: np.ndarray, chunk: Chunk) -> None:
            most = block_width(256, 8 * chunk.padded_length * numbers) if work else len(rows)
            for first in range(0, len(rows), most):
                part = Chunk(chunk.samples[first : first + most], chunk.padded_length)
                chosen = rows[first : first + most]
                results = run(chosen, part)
                if work is None:
                    pieces.append((chosen, results[0]))
                    continue
                for length in np.unique(part.lengths):
                    alike = part.lengths == length
                    sums, dates = take(results, alike)
                    pieces.append((chosen[alike], work(sums, take(dates, np.s_[:, :length]))))

        filter.each_chunk(in_parts)
        out = jax.tree.map(
            lambda a: np.full((len(self.samples), *a.shape[1:]), np.nan), pieces[0][1]
        )
        for rows, found in pieces:
            put(out, rows, found)
        return out

    @functools.cached_property
    def shared(self) -> dict[Hashable, PyTree[np.ndarray]]:
        """What one test has worked out and others may use."""
        return {}

    @functools.cached_property
    def radial(self) -> design.Radial:
        return self.gather(design.radial_sums)

    @functools.cached_property
    def hessian(self) -> np.ndarray:
        return self.compute(Likelihood.hessian, *self.fixed.shape * 2)

    @functools.cached_property
    def outer(self) -> np.ndarray:
        """The summed outer products of the scores."""
        if self.filter.kernel(per_observation.outer_product) is not None:
            return self.compute(per_observation.outer_product, *self.fixed.shape * 2)
        out = np.full((len(self.samples), *self.fixed.shape * 2), np.nan)
        sweep = dataclasses.replace(self.sweep, outer=True)

        def work(rows: np.ndarray, problem: Problem) -> None:
            problem = dataclasses.replace(problem, sweep=sweep)
            out[rows] = problem.totals(np.arange(len(rows)), self.solution.theta[rows]).outer

        self.each_chunk(work)
        return out


def unfitted(
    specification: AbstractModel,
    likelihood: Likelihood,
    samples: Sequence[Sample | None],
    is_fixed: np.ndarray,
    unbatched: bool,
    compact: bool | None = None,
) -> Estimates:
    """Estimates with a blank solution to fill in. By default it is as the solver would give it."""
    count = len(samples)
    p = len(is_fixed)
    with devices.numerics():
        m = likelihood.n_constraints
        sweep = choose_sweep(likelihood, usual_regressors(samples))
        compact = any(samples) and sweep.partition is not None if compact is None else compact
    out = Solutions(
        theta=np.full((count, p), np.nan),
        loglik=np.full(count, np.nan),
        score=np.full((count, p), np.nan),
        information=np.full((count, 1 if compact else p, p), np.nan),
        binding=np.zeros((count, m), bool),
        unidentified=np.zeros((count, p), bool),
        status=np.full(count, Status.BAD_INPUT),
        iterations=np.zeros(count, int),
    )
    return Estimates(specification, sweep, is_fixed, samples, out, unbatched)


def restored(
    specification: AbstractModel,
    dist: Distribution,
    n_series: int,
    samples: Sequence[Sample | None],
    is_fixed: np.ndarray,
    solution: Solutions | None,
    unbatched: bool,
    method: str,
    bandwidth: float | None,
    source: AbstractModel | None = None,
    gaps: int = 0,
) -> Estimates:
    """Estimates whose solution was found elsewhere, or is still blank."""
    with devices.numerics():
        sizes = n_series, usual_regressors(samples)
        likelihood = declared(source or specification, dist, *sizes, gaps=gaps)
    compact = None if solution is None else True  # so that no p x p matrix is made in vain
    blank = unfitted(specification, likelihood, samples, is_fixed, unbatched, compact)
    solution = blank.solution if solution is None else solution
    return dataclasses.replace(blank, solution=solution, method=method, bandwidth=bandwidth)


def estimate(
    specification: AbstractModel,
    likelihood: Likelihood,
    samples: Sequence[Sample | None],
    is_fixed: np.ndarray,
    given: np.ndarray,
    *,
    unbatched: bool,
    effort: Effort,
    dtype: str = "float64",
    done: Callable[[int], object] | None = None,
) -> Estimates:
    """Fit every sample. `given` is (B, p), and NaN where there is no start or fixed value."""
    present = np.flatnonzero(lengths_of(samples))
    blank = unfitted(specification, likelihood, samples, is_fixed, unbatched)
    if not present.size:
        return blank
    with devices.numerics():
        sweep = blank.sweep
        out = blank.solution._replace(caveat=np.zeros(len(samples), int))
        parts = chunks.split(likelihood, samples, present)

    def work(rows: np.ndarray, chunk: Chunk) -> None:
        known = given[rows]
        problem = Problem(sweep, chunk, is_fixed, unbatched)
        solvers = drivers.solvers_for(problem, dtype)
        starts = starts_of_batch(specification, problem, known)
        found = maximum(
            specification,
            likelihood,
            chunk.samples,
            starts,
            known,
            is_fixed,
            solvers,
            effort,
            dtype,
        )
        put(out, rows, found)

    chunks.in_parallel(work, parts, done, threads=sweep.native)
    return dataclasses.replace(blank, solution=out) if np.any(out.caveat) else blank
