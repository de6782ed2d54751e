"""Forecasts in closed form for any model that has them, found from its declaration alone.

Where the expected next state, the mean and the covariance are affine in the state, forecasts follow
from iterating on the expected state. That expectation is a sum over 2N + 1 shocks which have the
true mean and covariance. Whether this is exact is tested at the parameters at hand: two paths that
start from other states, and sum over other such shocks, must average to the path from their
average state. Each function here is pure JAX, for one sample.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfactor._compiler.hoisting import scan
from jaxfactor._core import filter as filtering
from jaxfactor._core.algebra import finite
from jaxfactor._core.filter import State
from jaxfactor._likelihood.likelihood import Likelihood

_TOLERANCE = 1e-9
_SHOCKS_AT_ONCE = 32
_SHARE = 0.3  # of the first path in the average
_RADII = (0.37, 40.0, 1.0)  # of each path's shocks, in units of sqrt(N); the last is the average's
_PROBES = (0.3, 1.0, 30.0)  # sizes of the residuals that test the mean for being linear


class Expected(NamedTuple):
    """The expectations of the conditional moments at each step."""

    mean: Float[Array, "H N"]
    cov: Float[Array, "H N N"]
    exact: Bool[Array, "H 3"]  # the mean, the variances, and the whole covariance
    moves: Bool[Array, ""]  # whether the conditional mean responds to shocks


class MeanVariance(NamedTuple):
    cov: Float[Array, "H N N"]
    exact: Bool[Array, " H"]
    separate: Bool[Array, ""]  # whether each series' mean responds to its own residuals alone


def _rules(n: int, symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each path's 2N shocks and their weights. What is left of the weight lies on zero."""
    normal = np.random.default_rng(0).normal(size=n)
    turned = np.eye(n) - 2 * np.outer(normal, normal) / (normal @ normal)
    shocks = []
    weights = []
    for radius, axes in zip(_RADII, (turned, turned, np.eye(n)), strict=True):
        right = radius * n**0.5
        left = right if symmetric or radius == 1 else 1.7 * right
        shocks.append(np.vstack([right * axes, -left * axes]))
        weights.append(np.repeat([1 / right, 1 / left], n) / (left + right))
    return np.array(shocks), np.array(weights)


def _trials(horizon: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """For each date and trial, whether the two paths are still being driven apart, and by what.

    The first trial starts together, so that its average is the forecast. The others reach states
    after one huge shock, after a few large ones, and after a long usual and a long calm spell.
    """
    apart = np.arange(horizon)[:, None] < np.array([0, 1, 4, horizon])[None]
    shocks = np.random.default_rng(1).normal(size=(horizon, 4, 3, n))
    shocks[:, 1] = np.sign(shocks[:, 1, :1])
    sizes = np.array([[0, 0, 0], [35, -25, 0], [3, 3, 0], [0.9, 0.1, 0]])
    return apart, shocks * sizes[None, :, :, None]


def _is_real(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


def _averaged(total: State, centre: State, others: State, weights: Array) -> tuple[State, Array]:
    """Add the weighted moves from the centre. Whole numbers and flags have none, and must agree."""

    def average(so_far: Array, own: Array, rest: Array) -> Array:
        return so_far + jnp.tensordot(weights, rest - own[None], 1) if _is_real(own) else own

    pairs = zip(jax.tree.leaves(centre), jax.tree.leaves(others), strict=True)
    agree = [(rest == own[None]).all() for own, rest in pairs if not _is_real(own)]
    return jax.tree.map(average, total, centre, others), jnp.array([True, *agree]).all()


def _with_average_surprise(reached: Array, expected: Array) -> Array:
    """The third path takes its own expected step, so that any bend in that step stays visible."""
    if not _is_real(reached):
        return reached
    surprises = reached - expected
    return reached.at[2].set(expected[2] + _SHARE * surprises[0] + (1 - _SHARE) * surprises[1])


def _is_average(values: Array, scale: Array) -> Array:
    gap = _SHARE * values[0] + (1 - _SHARE) * values[1] - values[2]
    return (jnp.abs(gap) <= _TOLERANCE * scale) & jnp.isfinite(scale)


@dataclasses.dataclass(frozen=True)
class Expectations:
    """`symmetric` says that the shocks' distribution is known to be symmetric about zero."""

    horizon: int
    symmetric: bool

    def __call__(
        self, likelihood: Likelihood, flat: Array, state: State, x: Array | None
    ) -> Expected:
        model = likelihood.model
        n = likelihood.n_series
        p = likelihood.split(flat)[0]
        if self.horizon == 1:
            mean, cov = filtering.moments(model, p, state, None if x is None else x[0], n)
            finite = jnp.isfinite(mean).all() & jnp.isfinite(matrix := cov.dense()).all()
            return Expected(mean[None], matrix[None], jnp.full((1, 3), finite), jnp.array(False))
        rules: Any = _rules(n, self.symmetric)

        def path(
            state: State, x: Array | None, driven: Array, rule: Array, weights: Array
        ) -> PyTree[Array]:
            mean, cov = filtering.moments(model, p, state, x, n)
            root = likelihood.rooted(cov)

            def following(shock: Array) -> State:
                return filtering.advance(model, p, state, mean + root.colour(shock), x)

            if len(rule) <= _SHOCKS_AT_ONCE:
                every = jax.vmap(following)(jnp.vstack([driven[None], jnp.zeros((1, n)), rule]))
                reached, centre, others = (
                    jax.tree.map(lambda a, s=s: a[s], every) for s in np.s_[0, 1, 2:]
                )
                return mean, cov.dense(), reached, *_averaged(centre, centre, others, weights)

            def add(so_far: tuple[State, Array], group: PyTree) -> tuple[tuple[State, Array], None]:
                total, agree = _averaged(so_far[0], centre, jax.vmap(following)(group[0]), group[1])
                return (total, agree & so_far[1]), None

            centre = following(jnp.zeros(n))
            spare = -len(rule) % _SHOCKS_AT_ONCE
            groups = (
                jnp.pad(rule, ((0, spare), (0, 0))).reshape(-1, _SHOCKS_AT_ONCE, n),
                jnp.pad(weights, (0, spare)).reshape(-1, _SHOCKS_AT_ONCE),
            )
            return (
                mean,
                cov.dense(),
                following(driven),
                *lax.scan(add, (centre, jnp.array(True)), groups)[0],
            )

        def trial(states: State, x: Array | None, apart: Array, shocks: Array) -> PyTree[Array]:
            means, covs, reached, expected, sound = jax.vmap(path, (0, None, 0, 0, 0))(
                states, x, shocks, *rules
            )
            own = jax.tree.map(lambda a, b: jnp.where(apart, a, b), reached, expected)
            states = jax.tree.map(_with_average_surprise, own, expected)
            flags = [(a == a[:1]).all() for a in jax.tree.leaves(states) if not _is_real(a)]
            spread = jnp.sqrt(jnp.abs(jnp.diagonal(covs, axis1=1, axis2=2)).max(axis=0))
            same = _is_average(covs, jnp.outer(spread, spread))
            level = _is_average(means, jnp.abs(means).max(axis=0) + spread)
            exact = jnp.stack([level.all(), jnp.diagonal(same).all(), same.all()])
            moves = apart & (means[0] != means[1]).any()
            return states, (means[2], covs[2], exact, moves), jnp.array([*sound, *flags]).all()

        def step(carried: PyTree, row: PyTree) -> tuple[PyTree, Expected]:
            states, so_far = carried
            states, (means, covs, exact, moves), sound = jax.vmap(trial, (0, None, 0, 0))(
                states, *row
            )
            so_far &= exact.all(axis=0)
            return (states, so_far & sound.all()), Expected(means[0], covs[0], so_far, moves.any())

        states = jax.tree.map(lambda a: jnp.broadcast_to(a, (4, 3, *a.shape)), state)
        found = scan(step, (states, np.ones(3, bool)), (x, *_trials(self.horizon, n)))[1]
        return found._replace(moves=found.moves.any())


def mean_variance(
    likelihood: Likelihood, flat: Array, state: State, x: Array | None, covs: Array
) -> MeanVariance:
    """The variance of the conditional mean, where that is linear in the earlier residuals."""
    model = likelihood.model
    p = likelihood.split(flat)[0]
    horizon, n = covs.shape[:2]

    def step(state: State, row: PyTree) -> tuple[State, Array]:
        mean = filtering.moments(model, p, state, row[1], n)[0]
        return filtering.advance(model, p, state, mean + row[0], row[1]), mean

    def means(residuals: Array | np.ndarray) -> Array:
        return lax.scan(step, state, (residuals, x))[1]

    calm, linear = jax.linearize(means, jnp.zeros((horizon, n)))
    spread = jnp.sqrt(jnp.diagonal(covs, axis1=1, axis2=2))
    draws = np.random.default_rng(2).normal(size=(len(_PROBES), horizon, n))
    draws *= np.array(_PROBES)[:, None, None]
    probes = np.vstack([draws, -draws]) * spread[None]
    found = jax.vmap(means)(probes)
    gaps = jnp.abs(found - calm[None] - jax.vmap(linear)(probes))
    exact = (gaps <= _TOLERANCE * (jnp.abs(found) + spread[None])).all(axis=(0, 2))

    def add(total: Array, row: PyTree) -> tuple[Array, Array]:
        date, cov = row
        units = jnp.where((np.arange(horizon) == date)[None, :, None], np.eye(n)[:, None], 0)
        responses = jax.vmap(linear)(units)
        across = jnp.where(np.eye(n, dtype=bool)[:, None], 0, responses).any()
        return total + jnp.einsum("ahi,ab,bhj->hij", responses, cov, responses), across

    total, across = lax.scan(add, jnp.zeros_like(covs), (np.arange(horizon), finite(covs)))
    return MeanVariance(total, jnp.cumprod(exact) > 0, ~across.any())
