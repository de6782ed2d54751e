"""The static factor model first, then its dynamics (Sentana and Fiorentini, 1997, section 4.1)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfactor._core import filter as filtering
from jaxfactor._core.model import Model
from jaxfactor._core.specification import Specification
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._distributions import Normal
from jaxfactor._estimation.estimates import Estimates
from jaxfactor._estimation.inference import finite, newey_west_lags
from jaxfactor._estimation.problem import Problem
from jaxfactor._estimation.samples import put, take
from jaxfactor._estimation.search import conventional
from jaxfactor._estimation.solver import Status, maximise
from jaxfactor._estimation.steps import by_likelihood, given_first_step, precision
from jaxfactor._estimation.updates import moved_to


def _places(likelihood: Likelihood, static: Model) -> np.ndarray:
    every = np.arange(likelihood.layout.size)
    return np.concatenate([every[likelihood.layout.slices[name]] for name in static.params])


def static_first(
    method: str,
    specification: Specification,
    likelihood: Likelihood,
    samples: Sequence[Any],
    fixed: np.ndarray,
    start: np.ndarray,
    done: Any,
    **options: Any,
) -> Estimates:
    """`method` is "two-step" or "iterated". The other arguments are those of `by_likelihood`."""
    static: Any = specification._static_part()
    gaussian = Likelihood(static._declare(likelihood.n_series), Normal(), likelihood.n_series)
    own = _places(likelihood, gaussian.model)
    first = by_likelihood(static, gaussian, samples, fixed[own], start[:, own], done, **options)
    found = given_first_step(specification, likelihood, first, own, fixed, start, False, **options)
    found = dataclasses.replace(found, method=method)
    if not found.converged.any():
        return found
    if method == "iterated":
        return _zigzag(found, np.isin(np.arange(len(fixed)), own), options["max_iter"])
    slopes = finite(found.outcome.information)
    slopes[:, own] = 0
    slopes[:, own[:, None], own] = finite(first.outcome.information)
    outer = found.gather(_Scores(gaussian.model), lambda _, dates: _long_run(own, *dates), 4)
    with np.errstate(all="ignore"):
        found.outcome.information[:] = precision(slopes, outer, ~found.fixed & ~found.outcome.inert)
    found.outcome.inert[:] = ~(np.diagonal(found.outcome.information, axis1=1, axis2=2) > 0)
    return found


@dataclasses.dataclass(frozen=True)
class _Scores:
    """Each date's score for the step that estimates each parameter, and the model's state."""

    static: Model

    def __call__(self, likelihood: Likelihood, flat: Any, y: Any, x: Any, length: Any) -> Any:
        own, p = _places(likelihood, self.static), likelihood.split(flat)[0]
        first = Likelihood(self.static, Normal(), likelihood.n_series).scores(
            flat[own], y, x, length
        )
        start = likelihood.first_state(p, y, x, length)
        states = eqx.filter(
            filtering.states(likelihood.model, p, start, y, x), eqx.is_inexact_array
        )
        columns = jnp.hstack([leaf.reshape(len(y), -1) for leaf in jax.tree.leaves(states)])
        return None, (likelihood.scores(flat, y, x, length).at[:, own].set(first), columns)


def _long_run(own: np.ndarray, scores: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The variance of the scores' sum.

    The first step's scores are as persistent as the variances, far beyond the reach of Bartlett's
    weights. So the part that the state predicts is replaced by the innovations that caused it,
    each with its long-run effect in a VAR(1) of the state. The weights see to the rest.
    """
    spread = states.std(axis=1, keepdims=True)
    moving = spread > 1e-9 * np.abs(states).max(axis=1, keepdims=True)
    states = np.where(moving, (states - states.mean(axis=1, keepdims=True)) / spread, 0)
    regress = np.linalg.pinv(finite(states[:, :-1]), 1e-7)
    effect, transition = regress @ scores[:, :-1, own], regress @ states[:, 1:]
    lasting = np.linalg.pinv(finite(np.eye(states.shape[2]) - transition)) @ effect
    scores[:, :, own] -= states @ effect
    scores[:, :-1, own] += (states[:, 1:] - states[:, :-1] @ transition) @ lasting
    lags, half = int(newey_west_lags(np.array(scores.shape[1]))), scores.mT @ scores / 2
    for lag in range(1, lags + 1):
        half += (1 - lag / (lags + 1)) * scores[:, lag:].mT @ scores[:, :-lag]
    return half + half.mT


def _zigzag(estimates: Estimates, static: np.ndarray, most_rounds: int) -> Estimates:
    """Maximise the whole likelihood over each block in turn, until neither moves."""
    outcome, theta = estimates.outcome, estimates.outcome.theta.copy()
    status = np.where(estimates.converged, Status.ITERATION_LIMIT, outcome.status)

    def work(rows: np.ndarray, problem: Problem) -> None:
        live = np.flatnonzero(estimates.converged[rows])
        blocks = [dataclasses.replace(problem, fixed=problem.fixed | b) for b in (~static, static)]
        point = problem.evaluate(np.arange(len(rows)), theta[rows])
        for _ in range(most_rounds):
            if not live.size:
                break
            steps = [0 * live]
            for block in blocks:
                climbed = maximise(block, live, take(point, live), most_rounds)
                put(point, live, climbed.point)
                steps.append(climbed.iterations + (climbed.status != Status.CONVERGED))
            outcome.iterations[rows[live]] += sum(steps)
            status[rows[live[sum(steps) == 0]]] = Status.CONVERGED
            live = live[sum(steps) > 0]
        theta[rows] = conventional(estimates.specification, problem, point.theta)

    estimates.each_chunk(work)
    found = moved_to(estimates, theta, Status.STALLED)
    found.outcome.status[found.converged] = status[found.converged]
    return found
