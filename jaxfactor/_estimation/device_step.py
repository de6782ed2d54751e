"""One step of one climb on the device: `propose` a point, and `judge` it once it is evaluated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._estimation.problem import Point

_TOLERANCES = {"float32": 1e-6, "float64": 1e-17}  # squared standard errors from the maximum
_MOST_IDLE, _RESTORATIONS = 12, 2


class Climb(NamedTuple):
    point: Point
    correction: Any  # what the Hessian adds to the information
    side: Any  # -1 on a lower bound, 1 on an upper one, else 0
    binding: Any
    damping: Any
    idle: Any  # steps since the likelihood last rose by more than its rounding
    done: Any


class Trial(NamedTuple):
    theta: Any
    feasible: Any
    side: Any
    binding: Any
    scale: Any
    rise: Any  # the slope along the step
    predicted: Any
    stiffness: Any  # the curvature along it
    arrived: Any


def begin(point: Point) -> Climb:
    zeros = map(jnp.zeros_like, (point.information, point.theta))
    binding, idle = jnp.zeros(point.slack.shape, bool), jnp.zeros((), jnp.int32)
    damping = jnp.zeros_like(point.loglik)
    return Climb(point, *zeros, binding, damping, idle, ~jnp.isfinite(point.loglik))  # type: ignore[call-arg]


def _solve(matrix: Any, vector: Any) -> tuple[Any, Any]:
    """The solution and the pivots, by elimination in order. Batched LAPACK can hang on a CPU."""

    def eliminate(work: Any, j: Any) -> Any:
        row = work[j] / work[j, j]
        others = work - work[:, j][:, None] * row[None]
        return jnp.where((rows == j)[:, None], row[None], others), work[j, j]

    if not len(vector):
        return vector, vector
    rows = jnp.arange(len(vector))
    work, pivots = lax.scan(eliminate, jnp.column_stack([matrix, vector]), rows)
    return work[:, -1], pivots


def _among(mask: Any, matrix: Any) -> Any:
    """The block of `mask`, and the identity elsewhere."""
    return jnp.where(mask[:, None] & mask[None], matrix, jnp.eye(len(mask), dtype=matrix.dtype))


def _best_step(slope: Any, curvature: Any, low: Any, high: Any, slack: Any, normals: Any) -> Any:
    """The primal active-set method of `quadratic.maximise_quadratic`, for one programme."""
    (m, p), tiny = normals.shape, 16 * jnp.finfo(slope.dtype).eps

    def improve(state: Any) -> Any:
        turn, step, side, binding, _ = state
        free = side == 0
        pinned = jnp.where(free, 0, jnp.where(side < 0, low, high))
        rows = normals * (binding[:, None] & free[None])
        corner = jnp.diag(jnp.where(binding, tiny**2, 1).astype(slope.dtype))
        system = jnp.block([[_among(free, curvature), -rows.T], [rows, corner]])
        right = jnp.where(free, slope - curvature @ pinned, pinned)
        solution = _solve(system, jnp.append(right, binding * (-slack - normals @ pinned)))[0]
        target, multipliers = solution[:p], solution[p:]

        move = target - step
        closing = jnp.concatenate([-move * free, -(normals @ move) * ~binding, move * free])
        room = jnp.concatenate([step - low, slack + normals @ step, high - step])
        moving = closing > tiny * (jnp.abs(move) + jnp.abs(step)).max()
        fractions = jnp.where(moving, jnp.maximum(room, 0) / closing, jnp.inf)
        wall, blocked = fractions.argmin(), fractions.min() < 1

        push = slope - curvature @ target + multipliers @ normals
        force = jnp.append(side * push, multipliers)
        changed = blocked | (force.min() < -tiny * jnp.abs(slope).max())
        which = changed & (jnp.arange(p + m) == jnp.where(blocked, wall % (p + m), force.argmin()))
        side = jnp.where(which[:p], blocked * jnp.where(wall < p, -1, 1), side).astype(side.dtype)
        step = jnp.where(blocked, step + fractions.min() * move, target)
        return turn + 1, step, side, jnp.where(which[p:], blocked, binding), changed

    side = ((high == 0) & (slope > 0)).astype(slope.dtype) - ((low == 0) & (slope < 0))
    first = 0, jnp.zeros_like(slope), side, jnp.zeros(m, bool), True
    return lax.while_loop(lambda s: s[4] & (s[0] < 10 + 3 * (p + m)), improve, first)[1:4]


def propose(likelihood: Likelihood, fixed: Any, climb: Climb) -> Trial:
    """Each parameter is measured by the root of its own information."""
    theta, _, score, information, slack, normals = climb.point
    lower, upper = (likelihood.layout.vector(k).astype(theta.dtype) for k in ("lower", "upper"))
    eps, identity = jnp.finfo(theta.dtype).eps, jnp.eye(len(theta), dtype=theta.dtype)
    diagonal = (information * identity).sum(axis=1)
    free = ~fixed & (diagonal > 0)
    scale = jnp.sqrt(jnp.where(free, diagonal, 1))
    unit = jnp.where(free, 1 / scale, 0)
    slope, squares = score * unit, unit[:, None] * unit[None]
    plain = _among(free, information * squares) + max(1e-10, 16 * eps) * identity
    inside = climb.side == 0
    corrected = plain + climb.correction * squares * (inside[:, None] & inside[None])
    definite = (_solve(corrected, slope)[1] > 0.02 * _solve(plain, slope)[1]).all()
    curvature = jnp.where(definite, corrected, plain) + climb.damping * identity

    rows = normals * unit[None]
    lengths = jnp.linalg.norm(rows, axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    region = (lower - theta) * scale, (upper - theta) * scale, jnp.maximum(slack, 0) / lengths
    step, side, binding = _best_step(slope, curvature, *region, rows / lengths[:, None])
    side = side * free

    new = jnp.where(side == 0, theta + step * unit, jnp.where(side < 0, lower, upper))
    for _ in range(_RESTORATIONS * bool(len(slack))):  # a curved wall bends away from the step
        values, slopes = likelihood.walls(new)
        wrong, moves = (values < 0) | binding, slopes * (unit * (side == 0))[None]
        wrong &= (moves != 0).any(axis=1)
        weights = _solve(_among(wrong, moves @ moves.T), jnp.where(wrong, -values, 0))[0]
        new = jnp.clip(new + unit * (weights @ moves), lower, upper)
    new = jnp.clip(new, lower, upper)
    values, slopes = likelihood.walls(new)
    feasible = (values >= -64 * eps * (jnp.abs(slopes) @ jnp.abs(new))).all()

    residual, rise = curvature @ step, slope @ step
    distance = jnp.maximum(residual @ _solve(plain, residual)[0], rise)
    landed = ~((side != 0) & (step != 0)).any()
    arrived = ~jnp.isfinite(distance) | (landed & (distance <= _TOLERANCES[theta.dtype.name]))
    predicted, stiffness = rise - step @ residual / 2, rise / (step @ step)
    return Trial(new, feasible, side, binding, scale, rise, predicted, stiffness, arrived)


def judge(climb: Climb, trial: Trial, new: Point, length: Any) -> Climb:
    old = climb.point
    move, change = new.theta - old.theta, new.score - old.score
    # Where the difference of two sums drowns in their rounding, the scores still measure the gain.
    gain = jnp.where(trial.feasible, new.loglik - old.loglik, -jnp.inf)
    noise = 64 * jnp.finfo(move.dtype).eps * (jnp.abs(old.loglik) + length)
    drowned = (jnp.abs(gain) < noise) & (trial.predicted < noise)
    gain = jnp.where(drowned, (old.score + change / 2) @ move, gain)
    accepted = gain > 1e-4 * trial.predicted

    midway = (old.information + new.information) / 2
    miss = -change - (midway + climb.correction) @ move
    overlap, size = miss @ move, move @ midway @ move
    sound = overlap**2 > 1e-3 * ((miss / trial.scale) ** 2).sum() * size
    correction = climb.correction + jnp.where(sound, miss[:, None] / overlap * miss[None], 0)
    correction = jnp.where(size < 1, correction, 0)

    damping = jnp.where(gain > 0.5 * trial.predicted, climb.damping / 8, climb.damping)
    damping = jnp.where(gain > 0.1 * trial.predicted, damping, damping + 2 * trial.stiffness)
    idle = jnp.where(accepted & ~drowned, 0, climb.idle + 1)
    moved = Climb(new, correction, trial.side, trial.binding, damping, idle, climb.done)
    refused = climb._replace(correction=climb.correction / 2, damping=damping, idle=idle)
    stopped = climb.done | trial.arrived
    following = jax.tree.map(lambda a, b: jnp.where(accepted & ~stopped, a, b), moved, refused)
    return following._replace(done=stopped | (idle >= _MOST_IDLE))
