"""The static factor model first, then its dynamics (Sentana and Fiorentini, 1997, section 4.1)."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfactor._arrays import constant, finite, namespace, possibly, replaced
from jaxfactor._core import filter as filtering
from jaxfactor._core.mixins import EstimatedInSteps, Identification
from jaxfactor._core.sample import AnyValues, Sample
from jaxfactor._core.specification import AbstractModel, Declaration
from jaxfactor._distributions import Normal
from jaxfactor._estimators.estimates import Batch, Estimates, Estimator, Precision
from jaxfactor._estimators.host_batch import each_problem
from jaxfactor._estimators.long_run import newey_west_lags
from jaxfactor._estimators.maximum import MaximumLikelihood, after_first_step
from jaxfactor._estimators.step_errors import sandwich_precision
from jaxfactor._estimators.steps import TwoSteps
from jaxfactor._estimators.updates import moved_to
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.problem import Problem
from jaxfactor._linalg.precision import negligible
from jaxfactor._linalg.semidefinite import pinv
from jaxfactor._search import drivers
from jaxfactor._search.normalising import normalised
from jaxfactor._search.options import Options
from jaxfactor._search.tasks import task_for
from jaxfactor._solver.types import Status


def _places(likelihood: Likelihood, static: Declaration) -> np.ndarray:
    """Where the static model's parameters lie among the whole model's."""
    every = np.arange(likelihood.layout.size)
    return np.concatenate([every[likelihood.layout.slices[name]] for name in static.params])


def _first_step(options: Options) -> tuple[Options, np.ndarray]:
    """The options of the static model, and the places of its parameters among the whole's."""
    n = options.likelihood.n_series
    static = cast(AbstractModel, EstimatedInSteps.of(options.specification).static_part())
    gaussian = Likelihood(static.declare(n), Normal(), n)
    places = _places(options.likelihood, gaussian.model)
    return options.of_model(static, gaussian, options.fixed[places]), places


def _static_part(name: str, options: Options) -> Identification:
    """Raises unless the model has a static part that can be estimated."""
    options.likelihood.check_separable(f"method={name!r}")
    static = EstimatedInSteps.of(options.specification).static_part()
    if static is None:
        raise ValueError(f"method={name!r} does not apply to: {options.specification.title()}")
    identification = Identification.of(static)
    identification.check_estimable(options.likelihood.n_series, options.fixed_by_name)
    return identification


class StaticFirst(Estimator):
    """The static model by Gaussian pseudo ML, then the rest by ML."""

    name = TwoSteps.name
    title = TwoSteps.title
    errors_title = TwoSteps.errors_title

    def check(self, options: Options) -> None:
        n_redundant = _static_part(self.name, options).n_redundant(options.fixed_by_name)
        if n_redundant:
            raise ValueError(
                "the first of the two steps is a static model, which leaves the factors' rotation "
                f"open; fix {n_redundant} more of the loadings, or use method='iterated' or 'ml'"
            )

    def run(self, options: Options, batch: Batch, given: AnyValues) -> Estimates:
        static, places = _first_step(options)
        first = MaximumLikelihood().run(static, batch, given[:, places])
        return after_first_step(options, batch, given, first, places).by(self)

    def precision(self, estimates: Estimates) -> Precision:
        """From the two steps' stacked scores."""
        if not possibly(estimates.converged):
            return super().precision(estimates)
        static, places = _first_step(estimates.options)
        theta = estimates.solution.theta[:, places]
        first = Estimates.placed(static, self, estimates.batch, theta).at(theta)
        jacobian = replaced(finite(estimates.information), np.s_[:, places], 0)
        jacobian = replaced(jacobian, np.s_[:, places[:, None], places], finite(first.information))
        scores = _Scores(static.likelihood.model)
        outer = estimates.gather(scores, lambda _, dates: _long_run(places, *dates), numbers=4)
        free = ~estimates.fixed & ~estimates.solution.unidentified
        return sandwich_precision(jacobian, outer, free)


class Iterated(Estimator):
    """`StaticFirst`, and on from there by turns to the maximum."""

    name = "iterated"
    title = "two steps, iterated to the maximum likelihood"
    is_maximum = True
    is_efficient = True
    is_traceable = False

    def check(self, options: Options) -> None:
        _static_part(self.name, options)

    def run(self, options: Options, batch: Batch, given: AnyValues) -> Estimates:
        estimates = StaticFirst().run(options, batch, given).by(self)
        if not estimates.converged.any():
            return estimates
        _, places = _first_step(options)
        return _by_turns(estimates, np.isin(np.arange(len(options.fixed)), places))


def _by_turns(estimates: Estimates, is_static: np.ndarray) -> Estimates:
    """Maximise over the static parameters and over the rest in turn, until neither moves."""
    likelihood = estimates.likelihood
    max_iter = estimates.options.max_iter
    solution = estimates.solution
    theta = solution.theta.copy()
    status = np.where(estimates.converged, Status.ITERATION_LIMIT, solution.status)

    def work(rows: np.ndarray, problem: Problem) -> None:
        moving: AnyValues = estimates.converged[rows]
        for _ in range(max_iter):
            if not moving.any():
                break
            steps = 0 * rows
            for fixed in (problem.fixed | ~is_static, problem.fixed | is_static):
                starts = theta[rows, None]
                task = task_for(likelihood, fixed, starts, ~fixed, problem.chunk.lengths, max_iter)
                task = task._replace(usable=moving[:, None], overshoot=0 * task.overshoot)
                turn = drivers.solve_batch(problem, task)
                theta[rows[moving]] = turn.point.theta[moving]
                steps += moving * (turn.iterations + (turn.status != Status.CONVERGED))
            solution.iterations[rows] += steps
            status[rows[moving & (steps == 0)]] = Status.CONVERGED
            moving = steps > 0
        theta[rows] = normalised(estimates.specification, likelihood, problem.fixed, theta[rows])

    each_problem(estimates, work)
    moved = moved_to(estimates, theta, Status.STALLED)
    return moved.amended(status=np.where(moved.converged, status, moved.solution.status))


@dataclasses.dataclass(frozen=True)
class _Scores:
    """Each date's score for the step that estimates each parameter, and the model's state."""

    static: Declaration

    def __call__(
        self, likelihood: Likelihood, flat: Array, sample: Sample
    ) -> tuple[None, tuple[Array, Array]]:
        places = _places(likelihood, self.static)
        p, _ = likelihood.split(flat)
        static = Likelihood(self.static, Normal(), likelihood.n_series)
        first = static.scores(flat[places], sample)
        start = likelihood.first_state(p, sample)
        states = filtering.states(likelihood.model, p, start, sample._replace(length=None))
        leaves = jax.tree.leaves(eqx.filter(states, eqx.is_inexact_array))
        columns = jnp.hstack([leaf.reshape(len(sample.y), -1) for leaf in leaves])
        scores = likelihood.scores(flat, sample)
        return None, (scores.at[:, places].set(first.astype(scores.dtype)), columns)


def _long_run(places: np.ndarray, scores: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The variance of the scores' sum. The first step's are in the columns `places`.

    The first step's scores are as persistent as the variances, far beyond the reach of Bartlett's
    weights. So the part that the state predicts is replaced by the innovations that caused it,
    each with its long-run effect in a VAR(1) of the state. The weights see to the rest.
    """
    xp = namespace(states)
    spread = constant(states).std(axis=1, keepdims=True)
    moving = spread > negligible(1e-9, states) * abs(states).max(axis=1, keepdims=True)
    states = (states - states.mean(axis=1, keepdims=True)) / xp.where(moving, spread, np.inf)
    regress = pinv(finite(states[:, :-1]), 1e-7)
    effect = regress @ scores[:, :-1, places]
    transition = regress @ states[:, 1:]
    lasting = pinv(finite(np.eye(states.shape[2], dtype=states.dtype) - transition), 1e-15) @ effect
    caused = (states[:, 1:] - states[:, :-1] @ transition) @ lasting
    first = scores[:, :, places] - states @ effect + xp.pad(caused, ((0, 0), (0, 1), (0, 0)))
    scores = xp.asarray(replaced(scores, np.s_[:, :, places], first))
    lags = int(newey_west_lags(np.array(scores.shape[1])))
    half = scores.mT @ scores / 2
    for lag in range(1, lags + 1):
        half = half + (1 - lag / (lags + 1)) * scores[:, lag:].mT @ scores[:, :-lag]
    return half + half.mT
