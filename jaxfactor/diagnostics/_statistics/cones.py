"""One-sided tests, whose null lies on the boundary (Gourieroux, Holly and Monfort, 1982)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfactor._compiler.kernels import Kernel
from jaxfactor._core.algebra import diagonal, finite, negligible, pinv
from jaxfactor._core.arrays import AnyArray, namespace, when, while_loop
from jaxfactor._solver.quadratic import Region, maximise_quadratic
from jaxfactor.diagnostics._statistics.tails import chi_squared_tail
from jaxfactor.diagnostics._statistics.weights import invert, quadratic_form

TOUCHING = 1e-6  # standard errors from a constraint
_IMPLIED = 1e-7  # the share of a constraint's gradient that the restrictions leave free
_DRAWS, _DRAWS_AT_ONCE = 10_000, 250  # for the weights of four or more inequalities


class Null(NamedTuple):
    """A point that meets q restrictions."""

    theta: AnyArray
    jacobian: AnyArray  # of the restrictions, (q, p)
    slack: AnyArray  # of the model's constraints
    gradients: AnyArray  # of those constraints
    unit: AnyArray  # each parameter's standard error, were the others known


class Cone(NamedTuple):
    """The first `n_edges` rows of `edges`, times the restrictions, are at least zero."""

    n_edges: AnyArray
    edges: AnyArray  # the other rows are zero


def cone(null: Null, moving: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Cone:
    """The bounds and constraints that the restrictions alone hold the `moving` parameters on.

    One that depends on those before it is left out, which is conservative.
    """
    xp = namespace(null)
    identity = np.eye(len(moving), dtype=null.theta.dtype)
    below = np.isfinite(lower) & moving
    above = np.isfinite(upper) & moving
    slack = xp.concatenate([null.slack, (null.theta - lower)[below], (upper - null.theta)[above]])
    gradients = xp.concatenate([null.gradients, identity[below], -identity[above]])
    gradients, jacobian = ((a * null.unit)[:, moving] for a in (gradients, null.jacobian))
    size, lengths = (xp.linalg.norm(a, axis=1) for a in (gradients, jacobian))
    gradients = finite(gradients / size[:, None])
    jacobian = finite(jacobian / lengths[:, None])
    weights = gradients @ pinv(jacobian, 1e-15)
    implied = xp.linalg.norm(gradients - weights @ jacobian, axis=1) < negligible(_IMPLIED, weights)
    active = implied & (xp.abs(slack) < negligible(TOUCHING, weights) * size)
    places = np.arange(min(weights.shape))

    def independent(left: AnyArray) -> AnyArray:
        return xp.linalg.norm(left, axis=1) > negligible(1e-6, left)

    def add(state: tuple[Cone, AnyArray]) -> tuple[Cone, AnyArray]:
        (count, edges), left = state
        first = independent(left).argmax()
        direction = left[first] / xp.linalg.norm(left[first])
        edges = xp.where(places[:, None] == count, weights[first] / lengths, edges)
        return Cone(count + 1, edges), left - xp.outer(left @ direction, direction)

    none = Cone(xp.zeros((), np.int32), xp.zeros_like(weights[places]))
    if not places.size:
        return none
    first = none, xp.where(active[:, None], weights, 0)
    return while_loop(xp, lambda s: independent(s[1]).any() & (s[0][0] < len(places)), add, first)[
        0
    ]


def _dual(values: Array, correlation: Array) -> Array:
    zeros = jnp.zeros_like(values)
    region = Region(zeros, zeros + np.inf, zeros[:0], correlation[:0])
    return maximise_quadratic(-values, correlation, region).step


@functools.cache
def _dual_kernel(size: int) -> Kernel:
    shapes = [jax.ShapeDtypeStruct((size,) * rank, float) for rank in (1, 2)]
    return Kernel.of(_dual, tuple(shapes), most_nodes=10**7)


def _multipliers(values: AnyArray, correlation: AnyArray) -> AnyArray:
    """Of the projection of each row on the positive orthant. They are positive where it binds."""
    if namespace(values, correlation) is np:
        each = np.broadcast_to(correlation, (len(values), *correlation.shape))
        return _dual_kernel(len(correlation))(values, each)
    return lax.map(lambda row: _dual(row, correlation), values, batch_size=_DRAWS_AT_ONCE)  # type: ignore[arg-type]


def _standardised(cone: Cone, cov: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The edges at unit variance, their correlation, and which are used. NumPy drops the rest."""
    xp = namespace(cone, cov)
    edges = cone.edges[: int(cone.n_edges)] if xp is np else cone.edges
    used = np.arange(len(edges)) < cone.n_edges
    edges = finite(edges * ((edges @ cov) * edges).sum(axis=1, keepdims=True) ** -0.5)
    return edges, edges @ cov @ edges.T + xp.diag(~used), used


def cone_statistic(estimate: AnyArray, cov: AnyArray, cone: Cone) -> AnyArray:
    """The squared length of a normal estimate, once confined to the feasible side of the null."""
    xp = namespace(estimate, cov)
    edges, correlation, used = _standardised(cone, xp.asarray(cov))
    multipliers = _multipliers(finite(edges @ estimate + ~used)[None], correlation)[0]
    statistic = quadratic_form(estimate + cov @ (multipliers @ edges), cov)[0]
    return xp.where((multipliers > 0).sum() == len(estimate), 0, statistic)


def _orthant(cov: AnyArray) -> AnyArray:
    """The chance that up to three normals are all positive."""
    xp = namespace(cov)
    unit = diagonal(cov) ** -0.5
    correlations = (cov * unit[:, None] * unit)[np.triu_indices(len(cov), 1)]
    return (1 + 2 / np.pi * xp.arcsin(xp.clip(correlations, -1, 1)).sum()) / 2 ** len(cov)


def _mixture_weights(correlation: AnyArray, used: AnyArray) -> AnyArray:
    """The chance that exactly 0, 1, ... of the inequalities bind."""
    xp = namespace(correlation)
    size = len(correlation)
    count = used.sum()
    weights = xp.zeros(size + 1, correlation.dtype)
    for n in range(1, min(size, 3) + 1):
        none = _orthant(correlation[:n, :n])
        every = _orthant(invert(correlation[:n, :n])[0])
        between = [[], [1 - none - every], [0.5 - every, 0.5 - none]][n - 1]
        exact = xp.pad(xp.stack([none, *between, every]), (0, size - n))
        weights = xp.where(count == n, exact, weights)

    def simulated() -> AnyArray:
        draws = np.random.default_rng(0).normal(size=(size, _DRAWS)).astype(correlation.dtype)
        values = xp.where(used, draws.T @ xp.linalg.cholesky(correlation).T, 1)
        binding = (_multipliers(values, correlation) > 0).sum(axis=1)
        return (binding[:, None] == np.arange(size + 1)).mean(axis=0)

    return when(count > 3, simulated, weights) if size > 3 else weights


def chi_bar_tail(statistic: AnyArray, cov: AnyArray, cone: Cone) -> AnyArray:
    """The p-value, for restrictions whose estimates have this covariance."""
    weights = _mixture_weights(*_standardised(cone, cov)[1:])
    tail = weights @ chi_squared_tail(statistic, len(cov) - np.arange(len(weights)))
    return namespace(tail).where(statistic > 0, tail, 1)


def confined(
    statistic: AnyArray,
    cov: AnyArray,
    estimate: AnyArray | None,
    null: Null,
    usable: AnyArray,
    *,
    moving: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The statistic, its p-value, and whether the null lies on the boundary.

    A statistic that has not been confined to the feasible side is rebuilt from `estimate`.
    """
    found = cone(null, moving, lower, upper)
    on_boundary = usable & (found.n_edges > 0)

    def one_sided() -> tuple[AnyArray, AnyArray]:
        own = statistic if estimate is None else cone_statistic(estimate, cov, found)
        return own + 0 * statistic, chi_bar_tail(own, cov, found)

    both = statistic, chi_squared_tail(statistic, len(cov))
    return *(when(on_boundary, one_sided, both) if len(found.edges) else both), on_boundary
