"""The quadratic model of the objective at a point, in units that do not depend on the problem's.

Each entry is measured by the root of its own information. The curvature is the information plus a
*correction* that estimates what the Hessian adds to it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfactor._linalg import masked, triangular
from jaxfactor._linalg.block_diagonal import by_block
from jaxfactor._linalg.precision import above_rounding
from jaxfactor._solver.feasible import rounding, without_effect
from jaxfactor._solver.quadratic import ActiveSet, Optimum, Region, maximise_quadratic
from jaxfactor._solver.types import (
    Count,
    Flag,
    Iterate,
    Mask,
    Matrix,
    Request,
    Scalar,
    Task,
    Vector,
)

# These keep a step finite where the objective is flat. They shape the path, never the maximum.
_RIDGE = 1e-10
_FLATTEST = 1e-3  # the least curvature, as a share of the information

_MOST_SHIFT = 1e4  # a correction that needs more information than this beside it is dropped
_MOST_DAMPINGS = 20


class Frame(NamedTuple):
    """The problem at a point, with each entry multiplied by its `scale`."""

    still: Mask  # fixed, or with no effect on the objective here
    scale: Vector  # the root of the information's diagonal
    gradient: Vector
    information: Matrix
    root: Matrix  # its Cholesky factor
    region: Region
    lengths: Float[Array, " m"]  # by which the Jacobian's rows were divided

    @property
    def unit(self) -> Vector:
        """A scaled move of 1 in the problem's own units, and zero where an entry is still."""
        return jnp.where(self.still, 0, 1 / self.scale)


def frame_at(task: Task, point: Iterate) -> Frame:
    return _frame(point, task.fixed, task.lower, task.upper)


@by_block
def _frame(point: Iterate, fixed: Mask, lower: Vector, upper: Vector) -> Frame:
    diagonal = masked.diagonal(point.information)
    still = fixed | without_effect(point, diagonal, lower, upper)
    scale = jnp.sqrt(jnp.where(still, 1, diagonal))
    unit = 1 / scale
    scaled = masked.among(~still, point.information * unit[:, None] * unit[None])
    ridge, root = _ridge_and_root(scaled)

    jacobian = jnp.where(still[None], 0, point.jacobian * unit[None])
    lengths = jnp.sqrt((jacobian * jacobian).sum(axis=1))
    lengths = jnp.where(lengths == 0, 1, lengths)
    slack = jnp.where(point.slack > rounding(point.theta, point.jacobian), point.slack, 0)
    region = Region(
        low=(lower - point.theta) * scale,
        high=(upper - point.theta) * scale,
        slack=slack / lengths,
        jacobian=jacobian / lengths[:, None],
    )
    return Frame(
        still=still,
        scale=scale,
        gradient=jnp.where(still, 0, point.gradient * unit),
        information=masked.plus_diagonal(scaled, ridge),
        root=root,
        region=region,
        lengths=lengths,
    )


def _ridge_and_root(information: Matrix) -> tuple[Scalar, Matrix]:
    """A ridge that gives the scaled information a Cholesky factor, and that factor.

    Rounding can make a singular information is_indefinite, so the ridge grows until there is one.
    """

    def has_failed(state: tuple[Scalar, Matrix]) -> Array:
        ridge, root = state
        return ~triangular.is_factor(root) & (ridge < 1)

    def with_larger_ridge(state: tuple[Scalar, Matrix]) -> tuple[Scalar, Matrix]:
        ridge, _ = state
        ridge = 100 * ridge
        return ridge, triangular.cholesky(masked.plus_diagonal(information, ridge))

    # Zeros count as a failure, so the first turn tries `_RIDGE` itself.
    ridge = jnp.asarray(above_rounding(_RIDGE, information) / 100, information.dtype)
    return lax.while_loop(has_failed, with_larger_ridge, (ridge, jnp.zeros_like(information)))


def directions(frame: Frame, active: ActiveSet) -> Matrix:
    """Columns that span the moves which keep the active set, whitened by the information."""
    rows = jnp.where(active.binding[:, None], frame.region.jacobian, 0)
    free = (active.bounds == 0) & ~frame.still
    columns, _ = triangular.on_active_set(
        frame.information, rows, free, frame.root, jnp.zeros_like(rows)
    )
    return columns


def is_empty(active: ActiveSet) -> Flag:
    return ~((active.bounds != 0).any() | active.binding.any())


@by_block
def scoring_optimum(frame: Frame) -> Optimum:
    """The maximum with the information as the curvature.

    If no bound or constraint is in the way, the frame's factor gives it with no further one.
    """
    step = triangular.solve_cholesky(frame.root, frame.gradient)
    low, high, slack, jacobian = frame.region
    inside = ((step > low) & (step < high)).all() & (slack + jacobian @ step > 0).all()
    inactive = ActiveSet(
        bounds=jnp.zeros_like(step),
        binding=jnp.zeros(slack.shape, bool),
        multipliers=jnp.zeros_like(slack),
    )
    return lax.cond(
        inside,
        lambda: Optimum(step, inactive),
        lambda: maximise_quadratic(frame.gradient, frame.information, frame.region),
    )


@by_block
def basis(frame: Frame, active: ActiveSet) -> Matrix:
    """The `directions` as rows in the problem's own units."""
    identity = masked.identity(len(frame.root)).astype(frame.root.dtype)
    rows = lax.cond(
        is_empty(active),
        lambda: triangular.substitute(frame.root, identity),
        lambda: directions(frame, active).T,
    )
    return rows * frame.unit[None]


def curvature(frame: Frame, correction: Matrix, active: ActiveSet) -> Matrix:
    """The scaled curvature, with as much of the correction as leaves it positive definite.

    The correction acts within the last step's active set only, since across it the Hessian may be
    is_indefinite at the maximum itself.
    """

    scaled = correction * frame.unit[:, None] * frame.unit[None]

    def projected() -> Matrix:
        projection = directions(frame, active) @ frame.root.T
        return projection.T @ scaled @ projection

    def corrected() -> Matrix:
        extra = lax.cond(is_empty(active), lambda: scaled, projected)

        def is_indefinite(shift: Scalar) -> Array:
            root = triangular.cholesky((1 + shift - _FLATTEST) * frame.information + extra)
            return ~triangular.is_factor(root) & (shift < _MOST_SHIFT)

        shift = lax.while_loop(
            is_indefinite, lambda shift: 3 * shift + _FLATTEST, jnp.zeros((), extra.dtype)
        )
        kept = jnp.where(shift < _MOST_SHIFT, extra * (1 / (1 + 1.5 * shift)), 0)
        return frame.information + kept

    return lax.cond((masked.diagonal(scaled) != 0).any(), corrected, lambda: frame.information)


def distance_from_optimality(frame: Frame, curvature: Matrix, optimum: Optimum) -> Scalar:
    """The Kuhn-Tucker conditions' residual as a score statistic, so free of units.

    It is the Lagrangian's gradient in the metric of the information, plus multipliers times slacks.
    Its root is about the distance to the maximum in standard errors.
    """
    step, (bounds, binding, multipliers) = optimum
    residual = curvature @ step
    whitened = triangular.substitute(frame.root, residual)
    pressure = jnp.abs((frame.gradient - residual + multipliers @ frame.region.jacobian) * step)
    slack = jnp.where(binding, jnp.abs(multipliers) * frame.region.slack, 0)
    return whitened @ whitened + jnp.where(bounds != 0, pressure, 0).sum() + slack.sum()


class _Damping(NamedTuple):
    turn: Count
    damping: Scalar
    optimum: Optimum


def within_radius(radius: Scalar, frame: Frame, curvature: Matrix, optimum: Optimum) -> Optimum:
    """Damp a step that is longer than the radius, as Levenberg and Marquardt do."""

    def is_too_long(state: _Damping) -> Array:
        step = state.optimum.step
        return (step @ step > (1.2 * radius) ** 2) & (state.turn < _MOST_DAMPINGS)

    def damp(state: _Damping) -> _Damping:
        step = state.optimum.step
        squared_length = step @ step
        excess = jnp.sqrt(squared_length) / radius - 1
        damping = state.damping + excess * jnp.abs(frame.gradient @ step) / squared_length
        return _Damping(
            turn=state.turn + 1,
            damping=damping,
            optimum=maximise_quadratic(
                frame.gradient, masked.plus_diagonal(curvature, damping), frame.region
            ),
        )

    first = _Damping(turn=np.int32(0), damping=jnp.zeros_like(radius), optimum=optimum)
    return lax.while_loop(is_too_long, damp, first).optimum


def destination(task: Task, point: Iterate, frame: Frame, optimum: Optimum) -> Request:
    """Where a step leads, exactly on the bounds that it meets."""
    bounds, binding, _ = optimum.active
    theta = jnp.clip(point.theta + optimum.step / frame.scale, task.lower, task.upper)
    theta = jnp.where(bounds == 0, theta, jnp.where(bounds < 0, task.lower, task.upper))
    theta = jnp.where(task.fixed, point.theta, theta)  # or the step's rounding would move them
    return Request(
        theta=theta,
        unit=jnp.where(bounds == 0, frame.unit, 0),
        binding=binding,
        overshoot=jnp.zeros((), theta.dtype),
    )


def scoring_step(task: Task, point: Iterate) -> Request:
    """The maximum of the information's own quadratic model, within the constraints."""
    frame = frame_at(task, point)
    optimum = maximise_quadratic(frame.gradient, frame.information, frame.region)
    return destination(task, point, frame, optimum)
