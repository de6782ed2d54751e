"""The derivative of a constrained maximum, by the implicit function theorem on its active set.

Parameters on a bound stay there, and binding constraints keep binding. Directions that move neither
the objective nor a binding constraint are left out.

A variance that responds to |e_t| gives the likelihood a kink wherever a residual is zero, and the
maximum often lies on one. That residual then stays zero, as one more binding constraint.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfactor._arrays import AnyArray, constant, finite
from jaxfactor._core.tangents import Arguments, nan_where, perturbed, tracing
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._linalg.precision import singular
from jaxfactor._linalg.semidefinite import inverse_among, inverse_root, whitened
from jaxfactor._linalg.stacks import diagonal

_MOST_KINKS = 4
_TANGENTS_AT_ONCE = 32
# By precision: the squared standard errors from a smooth maximum that the solver may leave, and
# the residual, in standard deviations of the data, that counts as zero.
_TOLERANCES = {"float64": (1e-9, 1e-6), "float32": (1e-4, 1e-4)}


class Objective(NamedTuple):
    """Functions of `(theta, *data)`. The likelihood gives the bounds and constraints."""

    likelihood: Likelihood
    value: Callable[..., Array]
    residuals: Callable[..., Array] | None = None  # at whose zeros the value may have a kink


class ActiveSet(NamedTuple):
    """`metric` is the information, or any matrix that is singular where the objective is flat."""

    free: AnyArray  # the parameters that are estimated and have an effect
    binding: AnyArray
    metric: AnyArray


class _Space(NamedTuple):
    """The moves within an active set, in coordinates where the metric is about the identity."""

    basis: AnyArray  # (p, p)
    across: Array  # (p, m): the shortest move that raises each binding constraint by one
    along: Array  # (p, p): the projection on the moves that change no binding constraint


def _space(metric: Array, moving: Array, jacobian: Array) -> _Space:
    """The rows of `jacobian` are zero for the constraints that do not bind."""
    metric = finite(metric)
    rows = constant(jacobian)
    sizes = jnp.where(moving, rows**2 / diagonal(metric), 0).sum(axis=1, keepdims=True)
    rows = finite(rows * sizes**-0.5)
    basis, kept, _ = whitened(metric + rows.T @ rows, moving)
    in_basis = jacobian @ basis
    across = in_basis.T @ inverse_among(in_basis @ in_basis.T, True)
    return _Space(basis, across, jnp.diag(kept) - across @ in_basis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_maximum(
    objective: Objective, theta: Array, active: ActiveSet, fixed_values: Array, *data: Array | None
) -> Array:
    """`theta`, a maximum, with its derivative in the data and in the fixed values.

    `fixed_values` is zero for the other parameters. The derivative is NaN unless the first-order
    conditions hold and the maximum is strict.
    """
    return theta


@functools.partial(as_maximum.defjvp, symbolic_zeros=True)
@tracing()
def _maximum_jvp(
    objective: Objective, primals: Arguments, tangents: Arguments
) -> tuple[Array, Array]:
    theta = as_maximum(objective, *primals)
    _, (free, binding, metric), _, *data = primals
    _, _, fixed_tangent, *data_tangents = tangents
    likelihood = objective.likelihood
    residuals = objective.residuals
    lower = likelihood.layout.vector("lower").astype(theta.dtype)
    upper = likelihood.layout.vector("upper").astype(theta.dtype)
    moving = free & (theta != lower) & (theta != upper)
    tolerance, zero = _TOLERANCES[theta.dtype.name]
    if residuals is not None:
        sizes = jnp.abs(residuals(*constant((theta, *data))))
        _, nearest = lax.top_k(-sizes, min(_MOST_KINKS, len(sizes)))

    def constraints(theta: Array, *data: Array | None) -> Array:
        kinks = [] if residuals is None else [residuals(theta, *data)[nearest]]
        return jnp.concatenate([likelihood.constraints(theta), *kinks]).astype(theta.dtype)

    gradient = jnp.where(moving, jax.grad(objective.value)(theta, *data), 0)
    jacobian = jnp.where(moving, jax.jacfwd(constraints)(theta, *data), 0)

    def within(binding: Array) -> tuple[_Space, Array]:
        """The active set's moves, and the squared distance to the maximum along them."""
        space = _space(metric, moving, jnp.where(binding[:, None], jacobian, 0))
        return space, ((gradient @ space.basis @ space.along) ** 2).sum()

    regular = jnp.array(True)
    if residuals is not None:
        _, distance_without_kinks = within(jnp.pad(binding, (0, len(nearest))))
        smooth = distance_without_kinks <= tolerance
        binding = jnp.append(binding, ~smooth & (sizes[nearest] < zero))
    space, distance = within(binding)
    if residuals is not None:  # tied residuals would part, each its own way
        shares = diagonal(jacobian @ space.basis @ space.across)[-len(nearest) :]
        regular = ((shares < 0.01) | (shares > 0.99)).all()
    multipliers = -gradient @ space.basis @ space.across

    def conditions(theta: Array, *data: Array | None) -> tuple[Array, Array]:
        def lagrangian(theta: Array) -> tuple[Array, Array]:
            slack = jnp.where(binding, constraints(theta, *data), 0)
            return objective.value(theta, *data) + multipliers @ slack, slack

        stationarity, slack = jax.grad(lagrangian, has_aux=True)(theta)
        return jnp.where(moving, stationarity, 0), slack

    def column(direction: Array) -> Array:
        _, product = jax.jvp(lambda theta: conditions(theta, *data)[0], (theta,), (direction,))
        return product

    hessian = lax.map(column, space.basis.T, batch_size=min(len(theta), _TANGENTS_AT_ONCE))
    curvature = -hessian @ space.basis
    along = space.along
    identity = jnp.eye(len(theta), dtype=theta.dtype)
    reduced = along @ (curvature - identity) @ along + identity
    root, values, _ = inverse_root(finite(reduced))
    regular &= jnp.isfinite(reduced).all() & (values[0] > singular(values))
    regular &= distance <= 100 * tolerance

    function, inputs, moves = perturbed(conditions, (theta, *data), (fixed_tangent, *data_tangents))
    _, (pull, slack) = jax.jvp(function, inputs, moves)
    # First restore the binding constraints, then take Newton's step along them.
    back = -space.across @ slack
    step = back + along @ root @ root.T @ along @ (pull @ space.basis - curvature @ back)
    change = nan_where(moving & ~regular, space.basis @ step, moves)
    return theta, change + fixed_tangent if isinstance(fixed_tangent, Array) else change
