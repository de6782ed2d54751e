"""Risk where each date has a distribution of its own, so that no one shock serves all dates."""

import dataclasses
from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from jaxfactor._core.compiling import jitted
from jaxfactor._core.filter import State
from jaxfactor._forecasts.measures import Measure, exposures, measured, of_draws
from jaxfactor._forecasts.shocks import Shocks
from jaxfactor._likelihood.general import MovingShape
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import take


@jitted(2)
def _law(
    likelihood: MovingShape,
    spherical: bool,
    flat: Array,
    state: State,
    x: Array | None,
    weights: Array | None,
) -> tuple[Array, Array]:
    mean, cov, shape = likelihood.law(likelihood.split(flat)[0], state, x)
    return exposures(likelihood, spherical, weights, mean, cov), shape


@jitted(1)
def _returns(
    likelihood: Likelihood,
    flat: Array,
    state: State,
    x: Array | None,
    weights: Array | None,
    noise: Array,
) -> Array:
    y = jax.vmap(lambda own: likelihood.outcome(flat, state, x, own))(noise)
    return y.T if weights is None else (y @ weights)[None]


def measured_by_state(
    measure: Measure,
    at: np.ndarray | float,
    shocks: Shocks,
    row: int,
    states: State,
    x: np.ndarray | None,
    weights: np.ndarray | None,
    count: int,
) -> np.ndarray:
    """(count, M) for one sample. `at` is a level, or for the `cdf` each date's returns."""
    likelihood, flat = shocks.likelihood, shocks.theta[row]
    steady = Likelihood(likelihood.model, likelihood.dist, likelihood.n_series)
    noise = None if shocks.has_marginal else jax.device_put(shocks.pool(row))

    def date(t: int) -> np.ndarray:
        own, point = (
            (flat, *take((states, x), t), weights),
            at[t] if isinstance(at, np.ndarray) else at,
        )
        if noise is not None:
            return of_draws(measure, point, np.asarray(_returns(likelihood, *own, noise)))
        found, shape = map(np.asarray, _law(cast(MovingShape, likelihood), shocks.symmetric, *own))
        if not np.isfinite(shape).all():
            return found[:, 0] * np.nan
        theta = np.append(flat[: likelihood.n_model], shape)[None]
        return measured(
            measure, point, dataclasses.replace(shocks, likelihood=steady, theta=theta), 0, found
        )

    return np.array([date(t) for t in range(count)])
