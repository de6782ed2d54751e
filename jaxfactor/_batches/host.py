"""The estimators' `Batch` in NumPy, for any number of samples of any lengths."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import jax
import numpy as np

from jaxfactor._batches.estimates import Estimates, estimate, unfitted
from jaxfactor._core.arrays import AnyArray
from jaxfactor._core.compiling import jitted
from jaxfactor._core.specification import AbstractModel
from jaxfactor._estimators.updates import moved_to
from jaxfactor._likelihood.blocks import Problem, constraints_at
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample
from jaxfactor._likelihood.stack import only
from jaxfactor._search import drivers
from jaxfactor._search.search import normalised
from jaxfactor._search.tasks import Effort, task_for
from jaxfactor._solver.feasible import binding
from jaxfactor._solver.types import Iterate, Status

_MOST_JACOBIAN_COLUMNS = 200


@jitted(1)
def _binding_if_large(likelihood: Likelihood, theta: jax.Array, fixed: np.ndarray) -> jax.Array:
    """Moves in a few seeded directions stand for the Jacobian."""
    moves = np.random.default_rng(0).normal(size=(4, len(theta)))
    slack, push = jax.linearize(likelihood.constraints, theta)
    sizes = abs(jax.vmap(push)(moves * theta[None])).max(axis=0)
    return (push(moves[0] * ~fixed) != 0) & (slack <= 1024 * np.finfo(float).eps * sizes)


@dataclasses.dataclass(frozen=True, eq=False)
class HostBatch:
    """`done` is told how many samples have finished their first step."""

    samples: Sequence[Sample | None]
    done: Callable[[int], object] | None
    unbatched: bool
    max_iter: int
    dtype: str = "float64"
    restarts: int = 0

    def of(self, samples: Sequence[Sample]) -> Self:
        own = [sample if np.isfinite(sample.y).all() else None for sample in samples]
        return dataclasses.replace(
            self, samples=own, done=None, unbatched=self.unbatched and len(own) == 1
        )

    def where(self, usable: np.ndarray) -> Self:
        return dataclasses.replace(self, samples=only(self.samples, usable), done=None)

    def maximised(
        self,
        specification: AbstractModel,
        likelihood: Likelihood,
        fixed: np.ndarray,
        given: np.ndarray,
    ) -> Estimates:
        effort = Effort(self.max_iter, self.restarts)
        return estimate(
            specification, likelihood, self.samples, fixed, given,
            unbatched=self.unbatched, effort=effort, dtype=self.dtype, done=self.done,
        )  # fmt: skip

    def placed(
        self,
        specification: AbstractModel,
        likelihood: Likelihood,
        fixed: np.ndarray,
        theta: np.ndarray,
    ) -> Estimates:
        blank = unfitted(specification, likelihood, self.samples, fixed, self.unbatched, True)
        out = blank.solution
        out.theta[:] = theta
        out.loglik[:] = 0
        out.status[:] = Status.CONVERGED
        return blank

    def binding(self, estimates: Estimates) -> np.ndarray:
        theta = estimates.solution.theta
        if theta.shape[1] > _MOST_JACOBIAN_COLUMNS:
            return np.array(
                [_binding_if_large(estimates.likelihood, own, estimates.fixed) for own in theta]
            )
        slack, jacobian = constraints_at(estimates.likelihood, theta, self.unbatched)
        return binding(theta, slack, jacobian, estimates.fixed)  # type: ignore[arg-type, return-value]

    def derivatives(self, estimates: Estimates) -> tuple[np.ndarray, np.ndarray]:
        return estimates.solution.score, estimates.information

    def stepped(
        self, estimates: Estimates, usable: np.ndarray, score: AnyArray, information: AnyArray
    ) -> np.ndarray:
        return _stepped(estimates, usable, np.asarray(score), np.asarray(information))

    def alternated(self, estimates: Estimates, block: np.ndarray) -> Estimates:
        return _zigzag(estimates, block, self.max_iter)


def _stepped(
    estimates: Estimates, usable: np.ndarray, score: np.ndarray, information: np.ndarray
) -> np.ndarray:
    theta = np.where(usable[:, None], estimates.solution.theta, np.nan)

    def work(rows: np.ndarray, problem: Problem) -> None:
        wanted = usable[rows]
        rows = rows[wanted]
        if not rows.size:
            return
        likelihood = problem.likelihood
        fixed = problem.fixed
        start = theta[rows]
        point = Iterate._make(
            [start, 0.0 * rows, score[rows], information[rows], *problem.constraints(start)]
        )
        task = task_for(likelihood, fixed, start[:, None], ~fixed, estimates.lengths[rows], 0)
        theta[rows] = normalised(
            estimates.specification, likelihood, fixed, drivers.scoring_step(problem, task, point)
        )

    estimates.each_chunk(work)
    return theta


def _zigzag(estimates: Estimates, static: np.ndarray, most_rounds: int) -> Estimates:
    solution = estimates.solution
    theta = estimates.solution.theta.copy()
    status = np.where(estimates.converged, Status.ITERATION_LIMIT, solution.status)

    def work(rows: np.ndarray, problem: Problem) -> None:
        likelihood = problem.likelihood
        live = estimates.converged[rows]
        for _ in range(most_rounds):
            if not live.any():
                break
            steps = 0 * rows
            for fixed in (problem.fixed | ~static, problem.fixed | static):
                task = task_for(
                    likelihood, fixed, theta[rows, None], ~fixed, problem.chunk.lengths, most_rounds
                )
                found = drivers.solve_batch(
                    problem, task._replace(usable=live[:, None], overshoot=0 * task.overshoot)
                )
                theta[rows[live]] = found.point.theta[live]
                steps += live * (found.iterations + (found.status != Status.CONVERGED))
            solution.iterations[rows] += steps
            status[rows[live & (steps == 0)]] = Status.CONVERGED
            live = steps > 0
        theta[rows] = normalised(estimates.specification, likelihood, problem.fixed, theta[rows])

    estimates.each_chunk(work)
    found = moved_to(estimates, theta, Status.STALLED)
    found.solution.status[found.converged] = status[found.converged]
    return found
