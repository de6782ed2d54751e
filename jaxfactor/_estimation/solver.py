"""Maximum likelihood for a batch: Fisher scoring, then Newton steps where that is slow.

This is the method of Fiorentini, Sentana and Calzolari (2003, section 4) on the natural parameters,
with an active set and a trust region. Each sample follows its own path, and leaves when done.
"""

import enum
from typing import NamedTuple

import numpy as np

from jaxfactor._estimation import local
from jaxfactor._estimation.hessians import lagrangian_score, newton_correction, secant_update
from jaxfactor._estimation.kinks import over_kinks
from jaxfactor._estimation.lbfgs import climb
from jaxfactor._estimation.problem import Point, Problem
from jaxfactor._estimation.quadratic import Optimum, dot, finite, maximise_quadratic, times
from jaxfactor._estimation.samples import put, take

_TOLERANCES = {"float64": 1e-16, "float32": 1e-4}  # squared standard errors from the maximum
ROUNDING_TOLERANCE = 1e-10  # accepted when rounding error stops further progress
_REGULAR, _NEWTON_FROM, _NEWTON_EVERY = 8, 14, 4  # iterations
# At a kink, the score changes _JUMP times faster than the information could explain, within _CLOSE
# standard errors.
_JUMP, _CLOSE = 5, 0.1


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    ITERATION_LIMIT = 2
    STALLED = 3
    BAD_START = 4
    INFEASIBLE = 5
    BAD_INPUT = 6
    OVERFLOW = 7
    OVERTAKEN = 8  # a further start that leads nowhere better; never reported
    KINKED = 9  # the score jumps here; never reported
    NO_STEP = 10  # a one-step estimator's step leads where there is no likelihood
    NO_ROOT = 11  # a moment equation has none


class Solution(NamedTuple):
    point: Point
    status: np.ndarray
    iterations: np.ndarray


class _Memory(NamedTuple):
    """What one iteration hands the next."""

    correction: np.ndarray
    side: np.ndarray
    binding: np.ndarray
    multipliers: np.ndarray
    radius: np.ndarray
    closest: np.ndarray  # the least distance from optimality so far
    idle: np.ndarray  # iterations since that last fell
    failures: np.ndarray  # steps refused in a row
    kinked: np.ndarray  # whether the last was refused at a jump of the score


def maximise(
    problem: Problem, rows: np.ndarray, start: Point, max_iter: int, rival: Solution | None = None
) -> Solution:
    """Climb from feasible starts. `rows` gives the sample of each.

    A climb with a `rival`, a maximum already found, stops once it shows no prospect of beating it.
    """
    out = _smoothly(
        problem,
        rows,
        start,
        np.full(len(rows), max_iter),
        rival,
        not problem.sweep.structure.smooth,
    )
    if (kinked := np.flatnonzero(out.status == Status.KINKED)).size:
        left = max_iter - out.iterations[kinked]
        point, peaked, steps = over_kinks(problem, rows[kinked], take(out.point, kinked), left)
        status = np.where(peaked, Status.CONVERGED, Status.ITERATION_LIMIT)
        put(out, kinked, Solution(point, status, out.iterations[kinked] + steps))
        # The jump may have been a sharp bend, where smooth steps will do better after all.
        for again, checking in ((kinked[peaked], True), (kinked[~peaked], False)):
            left = max_iter - out.iterations[again]
            rivals = None if rival is None or checking else take(rival, again)
            most = np.minimum(left, _NEWTON_FROM + _NEWTON_EVERY) if checking else left
            rest = _smoothly(problem, rows[again], take(out.point, again), most, rivals, checking)
            rest.iterations[:] += out.iterations[again]
            better = (rest.status == Status.CONVERGED) | (not checking)
            put(out, again[better], take(rest, better))
    return out


def _smoothly(
    problem: Problem,
    rows: np.ndarray,
    start: Point,
    most: np.ndarray,
    rival: Solution | None,
    stop_at_kinks: bool,
) -> Solution:
    count, p = start.theta.shape
    out = Solution(take(start, np.arange(count)), np.zeros(count, int), np.zeros(count, int))
    out.status[~np.isfinite(start.loglik)] = Status.BAD_START
    live = np.flatnonzero(out.status == Status.RUNNING)
    point, n = take(start, live), len(live)
    memory = _Memory(
        np.zeros((n, p, p)),
        np.zeros((n, p), int),
        np.zeros_like(point.slack, bool),
        np.zeros_like(point.slack),
        radius=np.full(n, np.inf),
        closest=np.full(n, np.inf),
        idle=np.zeros(n, int),
        failures=np.zeros(n, int),
        kinked=np.zeros(n, bool),
    )
    for iteration in range(most.max(initial=0) + 1):
        if not live.size:
            break
        at = local.frame(problem, point)
        since = iteration - _NEWTON_FROM
        if since >= 0 and since % _NEWTON_EVERY == 0 and not problem.is_large:
            slow = np.flatnonzero(memory.closest > ROUNDING_TOLERANCE)
            face = take((memory.side, memory.binding, memory.multipliers), slow)
            if slow.size:
                memory.correction[slow] = newton_correction(
                    problem, rows[live[slow]], *take((point, at), slow), face
                )
        curvature = local.curvature(at, memory.correction, memory.side, memory.binding)
        free = times(at.whiten.mT, times(at.whiten, at.slope)) if problem.is_large else None
        best = maximise_quadratic(at.slope, curvature, at.region, free)
        distance = local.distance_from_optimality(at, curvature, best)
        status = _verdict(distance, _TOLERANCES[problem.dtype], best, memory)
        status[(status == Status.RUNNING) & (iteration == most[live])] = Status.ITERATION_LIMIT
        if rival is not None:
            overtaken = _overtaken(point, at, curvature, best, take(rival, live))
            status[overtaken & (status == Status.RUNNING)] = Status.OVERTAKEN
        status[memory.kinked & (status == Status.RUNNING) & stop_at_kinks] = Status.KINKED
        if (done := status != Status.RUNNING).any():
            ended = Solution(take(point, done), status[done], np.full(done.sum(), iteration))
            put(out, live[done], ended)
            live, point, at, curvature, best, memory = take(
                (live, point, at, curvature, best, memory), ~done
            )
        if live.size:
            best = local.within(memory.radius, at, curvature, best)
            point, memory = _step(problem, rows[live], point, at, curvature, best, memory)
    return out


def _verdict(distance: np.ndarray, tolerance: float, best: Optimum, memory: _Memory) -> np.ndarray:
    """Each climb's status. Updates the record of progress in `memory`."""
    memory.idle[:] = np.where(distance < memory.closest / 2, 0, memory.idle + 1)
    np.fmin(memory.closest, distance, out=memory.closest)
    landed = ~((best.side != 0) & (best.step != 0)).any(axis=1)
    at_rest = (memory.idle >= 3) & (distance <= ROUNDING_TOLERANCE)
    status = np.where(memory.failures >= 30, Status.STALLED, Status.RUNNING)
    status[~np.isfinite(distance)] = Status.STALLED
    status[(landed & (distance <= tolerance)) | at_rest] = Status.CONVERGED
    return status


def _overtaken(
    point: Point, at: local.Frame, curvature: np.ndarray, best: Optimum, rival: Solution
) -> np.ndarray:
    """Whether the next step lands on the rival, or promises far less than the rival's lead.

    A peak that scoring reached quickly is one that the information describes well. Other peaks are
    rarer there, so the race is called sooner. `benchmarks/local_maxima.py` counts the misses.
    """
    peak, regular = rival.point, rival.iterations <= _REGULAR
    lead = peak.loglik - point.loglik
    gain = dot(at.slope - times(curvature, best.step) / 2, best.step)
    gap = np.where(at.held, 0, point.theta + best.step / at.scale - peak.theta)
    here = times(at.root.mT, gap * at.scale)
    apart = np.maximum(dot(here, here), dot(gap, times(finite(peak.information), gap)))
    merging = (apart < np.where(regular, 0.5, 0.01)) & (lead > gain - 0.01) & (lead >= 0)
    return merging | (lead > np.where(regular, 1, 3) * gain + 5)


def _step(
    problem: Problem,
    rows: np.ndarray,
    point: Point,
    at: local.Frame,
    curvature: np.ndarray,
    best: Optimum,
    memory: _Memory,
) -> tuple[Point, _Memory]:
    """Try each step, and keep it if the likelihood rises."""
    theta, feasible = local.destination(problem, point, at, best)
    new = problem.evaluate(rows, theta)

    multipliers = best.multipliers / at.lengths
    before, after = (lagrangian_score(q, multipliers, at.held) for q in (point, new))
    move, rise = theta - point.theta, dot(at.slope, best.step)
    predicted = rise - dot(best.step, times(curvature, best.step)) / 2
    # Where the difference of two sums drowns in their rounding, the scores still measure the gain.
    gain = np.where(feasible, new.loglik - point.loglik, -np.inf)
    noise = 1e-11 * (np.abs(point.loglik) + problem.data.lengths[rows])
    along = dot((before + after) / 2, move) + dot(best.multipliers, at.region.slack)
    gain = np.where((np.abs(gain) < noise) & (predicted < noise), along, gain)
    accepted = gain > 1e-4 * predicted

    length = np.linalg.norm(best.step, axis=1)
    jump = np.linalg.norm((after - before) / at.scale, axis=1)
    kinked = (jump > _JUMP * length * len(problem.fixed)) & (length < _CLOSE)
    kinked &= ~accepted & np.isfinite(gain)
    shrink = np.fmin(np.fmax(rise / (2 * (rise - gain)), 0.2), 0.5)
    radius = np.where(gain > 0.5 * predicted, np.maximum(memory.radius, 4 * length), memory.radius)
    radius = np.where(gain > 0.1 * predicted, radius, shrink * length)
    correction = memory.correction
    if not problem.is_large:
        updated = secant_update(correction, at, point, new, after - before)
        correction = np.where(accepted[:, None, None], updated, correction)
    if not accepted.all():
        put(new, ~accepted, take(point, ~accepted))
    if problem.is_large and (moved := np.flatnonzero(accepted)).size:
        put(
            new,
            moved,
            climb(problem, rows[moved], *take((new, at, best), moved), _TOLERANCES[problem.dtype]),
        )
    failures = np.where(accepted, 0, memory.failures + 1)
    return new, _Memory(
        correction, best.side, best.binding, multipliers, radius, *memory[5:7], failures, kinked
    )
