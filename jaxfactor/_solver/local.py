"""The quadratic model of the objective at a point, in units that do not depend on the problem's.

Each entry is measured by the root of its own information. The curvature is the information plus a
*correction* that estimates what the Hessian adds to it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfactor._solver import linalg
from jaxfactor._solver.block_diagonal import by_block
from jaxfactor._solver.feasible import rounding, without_effect
from jaxfactor._solver.quadratic import ActiveSet, Optimum, Region, maximise_quadratic
from jaxfactor._solver.types import (
    FIRST_TURN,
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
_FLATTEST = 1e-3


class Frame(NamedTuple):
    """All but the first two are scaled."""

    still: Mask  # fixed, or with no effect on the objective here
    scale: Vector
    gradient: Vector
    information: Matrix
    root: Matrix  # its Cholesky factor
    region: Region
    lengths: Float[Array, " m"]  # by which the Jacobian's rows were divided

    @property
    def unit(self) -> Vector:
        return jnp.where(self.still, 0, 1 / self.scale)


def frame(task: Task, point: Iterate) -> Frame:
    return _frame(point, task.fixed, task.lower, task.upper)


@by_block
def _frame(point: Iterate, fixed: Mask, lower: Vector, upper: Vector) -> Frame:
    diagonal = linalg.diagonal(point.information)
    still = fixed | without_effect(point, diagonal, lower, upper)
    scale = jnp.sqrt(jnp.where(still, 1, diagonal))
    unit = 1 / scale
    scaled = linalg.among(~still, point.information * unit[:, None] * unit[None])

    def mend(state: tuple[Scalar, Matrix]) -> tuple[Scalar, Matrix]:
        """Rounding can make a singular information indefinite."""
        return 100 * state[0], linalg.cholesky(linalg.plus_diagonal(scaled, 100 * state[0]))

    first = (
        jnp.asarray(linalg.above_rounding(_RIDGE, scale) / 100, scale.dtype),
        jnp.zeros_like(scaled),
    )
    ridge, root = lax.while_loop(lambda s: ~(s[1][-1, -1] > 0) & (s[0] < 1), mend, first)
    jacobian = jnp.where(still[None], 0, point.jacobian * unit[None])
    lengths = jnp.sqrt((jacobian * jacobian).sum(axis=1))
    lengths = jnp.where(lengths == 0, 1, lengths)
    slack = jnp.where(point.slack > rounding(point.theta, point.jacobian), point.slack, 0)
    room = (lower - point.theta) * scale, (upper - point.theta) * scale
    region = Region(*room, slack / lengths, jacobian / lengths[:, None])
    gradient = jnp.where(still, 0, point.gradient * unit)
    return Frame(still, scale, gradient, linalg.plus_diagonal(scaled, ridge), root, region, lengths)


def directions(at: Frame, active: ActiveSet) -> Matrix:
    """Columns that span the moves which keep the active set, whitened by the information."""
    rows = jnp.where(active.binding[:, None], at.region.jacobian, 0)
    free = (active.bounds == 0) & ~at.still
    return linalg.on_active_set(at.information, rows, free, at.root, jnp.zeros_like(rows))[0]


def is_empty(active: ActiveSet) -> Flag:
    return ~((active.bounds != 0).any() | active.binding.any())


@by_block
def by_the_root(at: Frame) -> Optimum:
    """The information's own maximum. If that is feasible, the frame's factor gives it."""
    step = linalg.substitute(at.root, linalg.substitute(at.root, at.gradient), True)
    low, high, slack, jacobian = at.region
    inside = ((step > low) & (step < high)).all() & (slack + jacobian @ step > 0).all()
    none = ActiveSet(jnp.zeros_like(step), jnp.zeros(slack.shape, bool), jnp.zeros_like(slack))
    return lax.cond(
        inside,
        lambda: Optimum(step, none),
        lambda: maximise_quadratic(at.gradient, at.information, at.region),
    )


@by_block
def basis(at: Frame, active: ActiveSet) -> Matrix:
    """The `directions` as rows in the problem's own units."""
    identity = linalg.identity(len(at.root)).astype(at.root.dtype)
    rows = lax.cond(
        is_empty(active),
        lambda: linalg.substitute(at.root, identity),
        lambda: directions(at, active).T,
    )
    return rows * at.unit[None]


def curvature(at: Frame, correction: Matrix, active: ActiveSet) -> Matrix:
    """The scaled curvature, with as much of the correction as leaves it positive definite.

    The correction acts within the last step's active set only, since across it the Hessian may be
    indefinite at the maximum itself.
    """

    def projected() -> Matrix:
        projection = directions(at, active) @ at.root.T
        return projection.T @ scaled @ projection

    def corrected() -> Matrix:
        extra = lax.cond(is_empty(active), lambda: scaled, projected)

        def indefinite(shift: Scalar) -> Array:
            root = linalg.cholesky((1 + shift - _FLATTEST) * at.information + extra)
            return ~(root[-1, -1] > 0) & (shift < 1e4)

        shift = lax.while_loop(
            indefinite, lambda own: 3 * own + _FLATTEST, jnp.zeros((), extra.dtype)
        )
        return at.information + jnp.where(shift < 1e4, extra * (1 / (1 + 1.5 * shift)), 0)

    scaled = correction * at.unit[:, None] * at.unit[None]
    return lax.cond((linalg.diagonal(scaled) != 0).any(), corrected, lambda: at.information)


def distance_from_optimality(at: Frame, curvature: Matrix, best: Optimum) -> Scalar:
    """The Kuhn-Tucker conditions' residual as a score statistic, so free of units.

    It is the Lagrangian's gradient in the metric of the information, plus multipliers times slacks.
    Its root is about the distance to the maximum in standard errors.
    """
    step, (bounds, binding, multipliers) = best
    residual = curvature @ step
    whitened = linalg.substitute(at.root, residual)
    push = jnp.abs((at.gradient - residual + multipliers @ at.region.jacobian) * step)
    slack = jnp.where(binding, jnp.abs(multipliers) * at.region.slack, 0)
    return whitened @ whitened + jnp.where(bounds != 0, push, 0).sum() + slack.sum()


def within(radius: Scalar, at: Frame, curvature: Matrix, best: Optimum) -> Optimum:
    """Damp a step that is longer than the radius, as Levenberg and Marquardt do."""

    def too_long(state: tuple[Count, Scalar, Optimum]) -> Array:
        return (state[2].step @ state[2].step > (1.2 * radius) ** 2) & (state[0] < 20)

    def damp(state: tuple[Count, Scalar, Optimum]) -> tuple[Count, Scalar, Optimum]:
        turn, damping, (step, _) = state
        square = step @ step
        damping += (jnp.sqrt(square) / radius - 1) * jnp.abs(at.gradient @ step) / square
        return (
            turn + 1,
            damping,
            maximise_quadratic(at.gradient, linalg.plus_diagonal(curvature, damping), at.region),
        )

    return lax.while_loop(too_long, damp, (FIRST_TURN[0], jnp.zeros_like(radius), best))[2]


def destination(task: Task, point: Iterate, at: Frame, best: Optimum) -> Request:
    """Where a step leads, exactly on the bounds that it meets."""
    bounds, binding, _ = best.active
    theta = jnp.clip(point.theta + best.step / at.scale, task.lower, task.upper)
    theta = jnp.where(bounds == 0, theta, jnp.where(bounds < 0, task.lower, task.upper))
    theta = jnp.where(task.fixed, point.theta, theta)  # or the step's rounding would move them
    return Request(theta, jnp.where(bounds == 0, at.unit, 0), binding, jnp.zeros((), theta.dtype))


def scoring_step(task: Task, point: Iterate) -> Request:
    """The maximum of the information's own quadratic model, within the constraints."""
    at = frame(task, point)
    return destination(task, point, at, maximise_quadratic(at.gradient, at.information, at.region))
