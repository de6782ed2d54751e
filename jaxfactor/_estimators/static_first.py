"""The static factor model first, then its dynamics (Sentana and Fiorentini, 1997, section 4.1)."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfactor._core import filter as filtering
from jaxfactor._core.algebra import constant, finite, negligible, pinv
from jaxfactor._core.arrays import namespace, possibly, replaced
from jaxfactor._core.mixins import EstimatedInSteps
from jaxfactor._core.model import Declaration
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions import Normal
from jaxfactor._estimators.inference import newey_west_lags
from jaxfactor._estimators.protocols import Alternating, Batch, F
from jaxfactor._estimators.step_errors import with_precision
from jaxfactor._estimators.steps import by_likelihood, given_first_step
from jaxfactor._likelihood.likelihood import Likelihood


def _places(likelihood: Likelihood, static: Declaration) -> np.ndarray:
    every = np.arange(likelihood.layout.size)
    return np.concatenate([every[likelihood.layout.slices[name]] for name in static.params])


def _static(specification: AbstractModel, n_series: int) -> tuple[AbstractModel, Likelihood]:
    static = cast(AbstractModel, EstimatedInSteps.of(specification).static_part())
    return static, Likelihood(static.declare(n_series), Normal(), n_series)


def static_first(
    batch: Batch[F],
    specification: AbstractModel,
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
    batch: Alternating[F],
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: np.ndarray,
) -> F:
    """`static_first`, and on from there to the maximum. It cannot be traced."""
    found = static_first(batch, specification, likelihood, fixed, given)
    found = dataclasses.replace(found, method="iterated")
    if not found.converged.any():
        return found
    own = _places(likelihood, _static(specification, likelihood.n_series)[1].model)
    return batch.alternated(found, np.isin(np.arange(len(fixed)), own))


def with_static_covariance(batch: Batch[F], estimates: F) -> F:
    """For `static_first`, from the two steps' stacked scores."""
    if not possibly(estimates.converged):
        return estimates
    static, gaussian = _static(estimates.specification, estimates.likelihood.n_series)
    own = _places(estimates.likelihood, gaussian.model)
    theta = estimates.solution.theta[:, own]
    first = batch.placed(static, gaussian, estimates.fixed[own], theta).at(theta)
    jacobian = replaced(finite(estimates.information), np.s_[:, own], 0)
    jacobian = replaced(jacobian, np.s_[:, own[:, None], own], finite(batch.derivatives(first)[1]))
    outer = estimates.gather(_Scores(gaussian.model), lambda _, dates: _long_run(own, *dates), 4)
    return with_precision(
        estimates, jacobian, outer, ~estimates.fixed & ~estimates.solution.unidentified
    )


@dataclasses.dataclass(frozen=True)
class _Scores:
    """Each date's score for the step that estimates each parameter, and the model's state."""

    static: Declaration

    def __call__(
        self, likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
    ) -> tuple[None, tuple[Array, Array]]:
        own = _places(likelihood, self.static)
        p = likelihood.split(flat)[0]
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
    xp = namespace(states)
    spread = constant(states).std(axis=1, keepdims=True)
    moving = spread > negligible(1e-9, states) * abs(states).max(axis=1, keepdims=True)
    states = (states - states.mean(axis=1, keepdims=True)) / xp.where(moving, spread, np.inf)
    regress = pinv(finite(states[:, :-1]), 1e-7)
    effect = regress @ scores[:, :-1, own]
    transition = regress @ states[:, 1:]
    lasting = pinv(finite(np.eye(states.shape[2], dtype=states.dtype) - transition), 1e-15) @ effect
    caused = (states[:, 1:] - states[:, :-1] @ transition) @ lasting
    first = scores[:, :, own] - states @ effect + xp.pad(caused, ((0, 0), (0, 1), (0, 0)))
    scores = xp.asarray(replaced(scores, np.s_[:, :, own], first))
    lags = int(newey_west_lags(np.array(scores.shape[1])))
    half = scores.mT @ scores / 2
    for lag in range(1, lags + 1):
        half = half + (1 - lag / (lags + 1)) * scores[:, lag:].mT @ scores[:, :-lag]
    return half + half.mT
