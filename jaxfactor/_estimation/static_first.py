"""The static factor model first, then its dynamics (Sentana and Fiorentini, 1997, section 4.1)."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfactor._core import filter as filtering
from jaxfactor._core.arrays import namespace, possibly, replaced
from jaxfactor._core.model import Model
from jaxfactor._core.specification import Specification
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._distributions import Normal
from jaxfactor._estimation import drivers
from jaxfactor._estimation.algebra import constant, finite, negligible, pinv
from jaxfactor._estimation.estimates import Estimates
from jaxfactor._estimation.host import HostBatch
from jaxfactor._estimation.inference import newey_west_lags
from jaxfactor._estimation.problem import Problem
from jaxfactor._estimation.protocols import Batch, F
from jaxfactor._estimation.search import normalised, task_for
from jaxfactor._estimation.steps import by_likelihood, given_first_step, with_precision
from jaxfactor._estimation.updates import moved_to
from jaxfactor._solver.types import Status


def _places(likelihood: Likelihood, static: Model) -> np.ndarray:
    every = np.arange(likelihood.layout.size)
    return np.concatenate([every[likelihood.layout.slices[name]] for name in static.params])


def _static(specification: Specification, n_series: int) -> tuple[Specification, Likelihood]:
    static = cast(Specification, specification._static_part())
    return static, Likelihood(static._declare(n_series), Normal(), n_series)


def static_first(
    batch: Batch[F],
    specification: Specification,
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: np.ndarray,
) -> F:
    """The static model by Gaussian pseudo ML, then the rest by ML."""
    static, gaussian = _static(specification, likelihood.n_series)
    own = _places(likelihood, gaussian.model)
    first = by_likelihood(batch, static, gaussian, fixed[own], given[:, own])
    found = given_first_step(batch, specification, likelihood, fixed, given, first, own)
    return dataclasses.replace(found, method="two-step")


def iterated(
    batch: HostBatch,
    specification: Specification,
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: np.ndarray,
) -> Estimates:
    """`static_first`, and on from there to the maximum. It cannot be traced."""
    found = static_first(batch, specification, likelihood, fixed, given)
    found = dataclasses.replace(found, method="iterated")
    if not found.converged.any():
        return found
    own = _places(likelihood, _static(specification, likelihood.n_series)[1].model)
    return _zigzag(found, np.isin(np.arange(len(fixed)), own), batch.max_iter)


def with_static_covariance(batch: Batch[F], estimates: F) -> F:
    """For `static_first`, from the two steps' stacked scores."""
    if not possibly(estimates.converged):
        return estimates
    static, gaussian = _static(estimates.specification, estimates.likelihood.n_series)
    own = _places(estimates.likelihood, gaussian.model)
    theta = estimates.outcome.theta[:, own]
    first = batch.placed(static, gaussian, estimates.fixed[own], theta).at(theta)
    slopes = replaced(finite(estimates.outcome.information), np.s_[:, own], 0)
    slopes = replaced(slopes, np.s_[:, own[:, None], own], finite(batch.derivatives(first)[1]))
    outer = estimates.gather(_Scores(gaussian.model), lambda _, dates: _long_run(own, *dates), 4)
    return with_precision(estimates, slopes, outer, ~estimates.fixed & ~estimates.outcome.inert)


@dataclasses.dataclass(frozen=True)
class _Scores:
    """Each date's score for the step that estimates each parameter, and the model's state."""

    static: Model

    def __call__(
        self, likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
    ) -> tuple[None, tuple[Array, Array]]:
        own, p = _places(likelihood, self.static), likelihood.split(flat)[0]
        first = Likelihood(self.static, Normal(), likelihood.n_series).scores(
            flat[own], y, x, length
        )
        start = likelihood.first_state(p, y, x, length)
        states = eqx.filter(
            filtering.states(likelihood.model, p, start, y, x), eqx.is_inexact_array
        )
        columns = jnp.hstack([leaf.reshape(len(y), -1) for leaf in jax.tree.leaves(states)])
        scores = likelihood.scores(flat, y, x, length)
        return None, (scores.at[:, own].set(first.astype(scores.dtype)), columns)


def _long_run(own: np.ndarray, scores: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The variance of the scores' sum.

    The first step's scores are as persistent as the variances, far beyond the reach of Bartlett's
    weights. So the part that the state predicts is replaced by the innovations that caused it,
    each with its long-run effect in a VAR(1) of the state. The weights see to the rest.
    """
    xp, spread = namespace(states), constant(states).std(axis=1, keepdims=True)
    moving = spread > negligible(1e-9, states) * abs(states).max(axis=1, keepdims=True)
    states = (states - states.mean(axis=1, keepdims=True)) / xp.where(moving, spread, np.inf)
    regress = pinv(finite(states[:, :-1]), 1e-7)
    effect, transition = regress @ scores[:, :-1, own], regress @ states[:, 1:]
    lasting = pinv(finite(np.eye(states.shape[2], dtype=states.dtype) - transition), 1e-15) @ effect
    caused = (states[:, 1:] - states[:, :-1] @ transition) @ lasting
    first = scores[:, :, own] - states @ effect + xp.pad(caused, ((0, 0), (0, 1), (0, 0)))
    scores = xp.asarray(replaced(scores, np.s_[:, :, own], first))
    lags, half = int(newey_west_lags(np.array(scores.shape[1]))), scores.mT @ scores / 2
    for lag in range(1, lags + 1):
        half = half + (1 - lag / (lags + 1)) * scores[:, lag:].mT @ scores[:, :-lag]
    return half + half.mT


def _zigzag(estimates: Estimates, static: np.ndarray, most_rounds: int) -> Estimates:
    """Maximise the whole likelihood over each block in turn, until neither moves."""
    outcome, theta = estimates.outcome, estimates.outcome.theta.copy()
    status = np.where(estimates.converged, Status.ITERATION_LIMIT, outcome.status)

    def work(rows: np.ndarray, problem: Problem) -> None:
        likelihood, live = problem.likelihood, estimates.converged[rows]
        for _ in range(most_rounds):
            if not live.any():
                break
            steps = 0 * rows
            for fixed in (problem.fixed | ~static, problem.fixed | static):
                task = task_for(
                    likelihood, fixed, theta[rows, None], ~fixed, problem.data.lengths, most_rounds
                )
                found = drivers.solve_batch(
                    problem, task._replace(usable=live[:, None], overshoot=0 * task.overshoot)
                )
                theta[rows[live]] = found.point.theta[live]
                steps += live * (found.iterations + (found.status != Status.CONVERGED))
            outcome.iterations[rows] += steps
            status[rows[live & (steps == 0)]] = Status.CONVERGED
            live = steps > 0
        theta[rows] = normalised(estimates.specification, likelihood, problem.fixed, theta[rows])

    estimates.each_chunk(work)
    found = moved_to(estimates, theta, Status.STALLED)
    found.outcome.status[found.converged] = status[found.converged]
    return found
