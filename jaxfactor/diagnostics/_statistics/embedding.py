"""Where a smaller model lies in a larger one, found from the log density of each date."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfactor._arrays import finite
from jaxfactor._core.sample import AnyValues, Sample
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._linalg.precision import negligible
from jaxfactor._linalg.semidefinite import inverse_root, root_among

_MOST_STEPS = 80
_SHORTEST_STEP = 1e-3
_MATCHED = 1e-12  # the mean squared gap between two log densities that count as the same


class _Search(NamedTuple):
    theta: Array
    gaps: Array
    step_size: Array
    steps: Array


def closest(
    likelihood: Likelihood, free: np.ndarray, start: Array, target: Array, *rows: AnyValues
) -> tuple[Array, Array]:
    """The point whose log densities are nearest the `target`'s, and whether they are the same.

    It takes Gauss-Newton steps within the bounds. They go on for as long as they gain, since the
    gaps vanish well before two regimes, say, have become one.
    """
    sample = Sample(*rows)
    y = sample.y
    lower, upper = likelihood.bounds(y.dtype)
    target = target[: len(y)]

    def step(state: _Search) -> _Search:
        scores = jnp.where(free[None], finite(likelihood.scores(state.theta, sample)), 0)
        slope = state.gaps @ scores
        held = ((state.theta <= lower) & (slope < 0)) | ((state.theta >= upper) & (slope > 0))
        root = root_among(scores.T @ scores, ~held)
        theta = jnp.clip(state.theta + state.step_size * (root @ (slope @ root)), lower, upper)
        gaps = target - likelihood.by_date(theta, sample)
        improved = gaps @ gaps < (1 - 1e-6) * (state.gaps @ state.gaps)
        return _Search(
            theta=jnp.where(improved, theta, state.theta),
            gaps=jnp.where(improved, gaps, state.gaps),
            step_size=jnp.where(improved, jnp.minimum(2 * state.step_size, 1), state.step_size / 4),
            steps=state.steps + 1,
        )

    def going(state: _Search) -> Array:
        return (state.steps < _MOST_STEPS) & (state.step_size > _SHORTEST_STEP)

    gaps = target - likelihood.by_date(start, sample)
    first = _Search(theta=start, gaps=gaps, step_size=jnp.ones((), y.dtype), steps=jnp.array(0))
    last = lax.while_loop(going, step, first)
    return last.theta, (last.gaps**2).mean() < negligible(_MATCHED**0.5, y) ** 2


def restrictions(
    likelihood: Likelihood,
    free: np.ndarray,
    df: int,
    theta: Array,
    smaller_scores: Array,
    *rows: AnyValues,
) -> Array:
    """The (df, p) Jacobian of the restrictions, at a point where the two models coincide.

    The smaller model's scores there span all but `df` directions of the larger's.
    """
    sample = Sample(*rows)
    scores = jnp.where(free[None], finite(likelihood.scores(theta, sample)), 0)
    unit_scores = scores @ root_among(scores.T @ scores, True)
    smaller = finite(smaller_scores[: len(sample.y)])
    overlap = unit_scores.T @ smaller @ root_among(smaller.T @ smaller, True)
    # A direction that is not identified has no score, and must not pass for a restriction.
    absent = jnp.diag(2 * (1 - (unit_scores**2).sum(axis=0)))
    _, _, directions = inverse_root(overlap @ overlap.T + absent)
    tested = directions[:, :df]  # those with the least overlap
    return (unit_scores @ tested).T @ scores
