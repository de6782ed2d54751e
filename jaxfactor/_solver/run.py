"""One run from one start: Fisher scoring, then Newton steps where that is slow.

This is the method of Fiorentini, Sentana and Calzolari (2003, section 4), with an active set and a
trust region. A run uses one evaluation at a time: it `judge`s the last, and `plan`s the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxfactor._solver import block_diagonal, hessians, kinks, linalg, local
from jaxfactor._solver.hessians import Secant
from jaxfactor._solver.local import Frame
from jaxfactor._solver.quadratic import ActiveSet, Optimum, maximise_quadratic
from jaxfactor._solver.types import (
    Count,
    Flag,
    Iterate,
    Mask,
    Matrix,
    Options,
    Request,
    Scalar,
    Solution,
    Status,
    Task,
    Vector,
    choose,
)

# What the last request was for: a start, a step, a column of the Hessian, or L-BFGS.
BEGIN, STEP, PROBE, REFINE = map(np.int32, range(4))
# Smooth steps stop at a kink, where a bundle takes over. Smooth steps then either check its
# maximum, since the kink may have been a sharp bend, or go on without it.
SMOOTH, BUNDLE, CHECK, UNCHECKED = map(np.int32, range(4))

_AT_REST = 1e-10  # squared standard errors, accepted when rounding error stops further progress
_REGULAR, _NEWTON_FROM, _NEWTON_EVERY = 8, 14, 4  # iterations
# At a kink, the gradient changes _JUMP times faster than the information could explain, within
# _CLOSE standard errors.
_JUMP = 5
_CLOSE = 0.1


class Proposal(NamedTuple):
    """What the quadratic model said of the step that is being tried."""

    still: Mask
    unit: Vector
    length: Scalar
    directional_derivative: Scalar  # the directional derivative
    predicted: Scalar
    slack_term: Scalar  # multipliers times slacks


class Progress(NamedTuple):
    radius: Scalar
    closest: Scalar  # the least distance from optimality so far
    idle: Count  # iterations since that last fell
    failures: Count  # steps refused in a row
    kinked: Flag  # whether the last was refused at a jump of the gradient


class Run(NamedTuple):
    """`moves` and `correction` each serve two ends, since p x p matrices bound the memory."""

    phase: Count
    mode: Count
    request: Request
    point: Iterate
    active: ActiveSet
    proposal: Proposal
    progress: Progress
    secant: Secant
    correction: Matrix  # or the probes' results so far; for a bundle, its first information
    moves: Matrix  # the probes, or the basis for L-BFGS
    probed: Count
    iteration: Count
    last: Count  # the iteration at which this mode ends
    newton: Count  # that of the next Hessian
    bundle: kinks.Bundle | None


def begin(options: Options, task: Task, request: Request, mode: Count, iteration: Count) -> Run:
    theta = request.theta
    m = len(request.binding)
    zeros = jnp.zeros_like(theta)
    zero = jnp.zeros((), theta.dtype)
    count = np.int32(0)
    matrix, jacobian = (
        block_diagonal.zeros(rows, len(theta), theta.dtype, options.blocks)
        for rows in (len(theta), m)
    )
    slack = jnp.zeros(m, theta.dtype)
    most = jnp.where(mode == BUNDLE, kinks.MOST_STEPS, _NEWTON_FROM + _NEWTON_EVERY)
    is_short = (mode == BUNDLE) | (mode == CHECK)
    return Run(
        BEGIN,
        mode,
        request,
        Iterate(theta, zero - np.inf, zeros, matrix, slack, jacobian),
        ActiveSet(zeros, jnp.zeros(m, bool), slack),
        Proposal(task.fixed, zeros, zero, zero, zero, zero),
        Progress(zero + np.inf, zero + np.inf, count, count, np.False_),
        Secant(zeros, zeros),
        matrix,
        matrix,
        count,
        iteration,
        jnp.where(is_short, jnp.minimum(iteration + most, task.max_iter), task.max_iter),
        iteration + _NEWTON_FROM,
        kinks.empty(theta) if options.kinks else None,
    )


def exactly(theta: Vector, like: Request) -> Request:
    return Request(
        theta, jnp.zeros_like(theta), jnp.zeros_like(like.binding), jnp.zeros_like(like.overshoot)
    )


def _judge_step(options: Options, task: Task, run: Run, new: Iterate, feasible: Flag) -> Run:
    """Keep the step if the objective rose, and fit the trust region to how well it did."""
    old = run.point
    still, unit, length, directional_derivative, predicted, slack_term = run.proposal
    multipliers = run.active.multipliers
    progress = run.progress
    change = hessians.gradient_change(old, new, multipliers, still)
    before = jnp.where(still, 0, old.gradient + multipliers @ old.jacobian)
    # Where the difference of two sums drowns in their rounding, the gradients still measure it.
    gain = jnp.where(feasible, new.value - old.value, -np.inf)
    noise = linalg.above_rounding(1e-11, unit) * (jnp.abs(old.value) + task.n_terms)
    along = (before + change / 2) @ (new.theta - old.theta) + slack_term
    gain = jnp.where((jnp.abs(gain) < noise) & (predicted < noise), along, gain)
    accepted = gain > 1e-4 * predicted

    jump = jnp.sqrt((change * unit) @ (change * unit))
    kinked = (
        (jump > _JUMP * len(unit) * length) & (length < _CLOSE) & ~accepted & jnp.isfinite(gain)
    )
    shrink = directional_derivative / (2 * (directional_derivative - gain))
    radius = jnp.where(
        gain > 0.5 * predicted, jnp.maximum(progress.radius, 4 * length), progress.radius
    )
    radius = jnp.where(
        gain > 0.1 * predicted,
        radius,
        length * jnp.where(shrink > 0.2, jnp.minimum(shrink, 0.5), 0.2),
    )
    progress = progress._replace(
        radius=radius, failures=jnp.where(accepted, 0, progress.failures + 1), kinked=kinked
    )
    run = run._replace(progress=progress, iteration=run.iteration + 1)
    if options.large:
        moved = run._replace(point=new, phase=REFINE, request=run.request._replace(theta=new.theta))
    else:
        moved = run._replace(
            point=new, secant=hessians.secant(run.correction, old, new, change, still)
        )
    return choose(accepted, moved, run)


def _judge_cut(run: Run, new: Iterate, feasible: Flag) -> Run:
    assert run.bundle is not None
    accepted = feasible & (new.value - run.point.value > 0.1 * run.proposal.predicted)
    directional_derivative = jnp.where(run.proposal.still, 0, new.gradient) @ (
        run.request.theta - run.point.theta
    )
    onward = ~(directional_derivative < 0) | ~jnp.isfinite(new.value) | ~feasible
    point, left = choose(accepted, (new, run.point), (run.point, new))
    bundle = kinks.remember(run.bundle, left, accepted, onward)
    return run._replace(point=point, bundle=bundle, iteration=run.iteration + 1)


def judge(options: Options, task: Task, run: Run, new: Iterate, feasible: Flag) -> Run:
    def begun() -> Run:
        point = new._replace(value=jnp.where(feasible, new.value, -np.inf))
        first = jax.tree.map(lambda a: jnp.where(run.mode == BUNDLE, a, 0), new.information)
        return run._replace(point=point, correction=first)

    def stepped() -> Run:
        if not options.kinks:
            return _judge_step(options, task, run, new, feasible)
        return lax.cond(
            run.mode == BUNDLE,
            lambda: _judge_cut(run, new, feasible),
            lambda: _judge_step(options, task, run, new, feasible),
        )

    def probed() -> Run:
        change = hessians.gradient_change(
            run.point, new, run.active.multipliers, run.proposal.still
        )
        changes = jnp.where(
            (np.arange(len(change)) == run.probed)[:, None], change[None], run.correction
        )
        return _probing(run._replace(correction=changes, probed=run.probed + 1))

    def refined() -> Run:
        return run._replace(point=choose(jnp.isfinite(new.value), new, run.point), phase=STEP)

    return lax.switch(run.phase, [begun, stepped, refined if options.large else probed])


def _probing(run: Run) -> Run:
    move = jnp.where((np.arange(len(run.moves)) == run.probed)[:, None], run.moves, 0).sum(axis=0)
    return run._replace(phase=PROBE, request=exactly(run.point.theta + move, run.request))


def _is_pruned(
    options: Options, point: Iterate, at: Frame, best: Optimum, gain: Scalar, incumbent: Solution
) -> Flag:
    """Whether the next step lands on the incumbent, or promises far less than its lead.

    A maximum that scoring reached quickly is one that the information describes well. Others are
    rarer there, so a run is given up sooner. `benchmarks/local_maxima.py` counts the misses.
    """
    maximum = incumbent.point
    regular = incumbent.iterations <= _REGULAR
    lead = maximum.value - point.value
    if options.blocks:  # L-BFGS has gone as far as it can, but blocks understate what is left
        return ((gain < 1e-3) & (lead >= 0)) | (lead > 10 * gain + 5)
    gap = jnp.where(at.still, 0, point.theta + best.step / at.scale - maximum.theta)
    here = (gap * at.scale) @ at.root
    there = (
        gap @ jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), maximum.information) @ gap
    )
    merging = (
        (jnp.maximum(here @ here, there) < jnp.where(regular, 0.5, 0.01))
        & (lead > gain - 0.01)
        & (lead >= 0)
    )
    return merging | (lead > jnp.where(regular, 1, 3) * gain + 5)


def _first_that_holds(*cases: tuple[ArrayLike, Status]) -> Count:
    status = jnp.zeros((), np.int32)
    for holds, own in reversed(cases):
        status = jnp.where(holds, np.int32(own), status)
    return status


def _proposing(task: Task, run: Run, at: Frame, best: Optimum, predicted: Scalar) -> Run:
    step, active = best
    length = jnp.sqrt(step @ step)
    slack_term = active.multipliers @ at.region.slack
    return run._replace(
        phase=STEP,
        request=local.destination(task, run.point, at, best),
        active=active._replace(multipliers=active.multipliers / at.lengths),
        proposal=Proposal(at.still, at.unit, length, at.gradient @ step, predicted, slack_term),
    )


def _plan_step(
    options: Options, task: Task, run: Run, at: Frame, incumbent: Solution, may_prune: Flag
) -> tuple[Run, Count]:
    curvature = at.information
    if not options.large:
        correction = lax.cond(
            run.phase == PROBE,
            lambda: hessians.newton_correction(at, run.active, run.moves, run.correction),
            lambda: hessians.secant_update(run.correction, at, run.secant),
        )
        run = run._replace(
            correction=correction, secant=Secant(*jnp.zeros((2, len(at.scale)), at.scale.dtype))
        )
        curvature = local.curvature(at, correction, run.active)

    def gain(own: Optimum) -> Scalar:
        return (at.gradient - curvature @ own.step / 2) @ own.step

    best = (
        local.by_the_root(at)
        if options.large
        else maximise_quadratic(at.gradient, curvature, at.region)
    )
    progress = run.progress
    distance = local.distance_from_optimality(at, curvature, best)
    idle = jnp.where(distance < progress.closest / 2, 0, progress.idle + 1)
    progress = progress._replace(idle=idle, closest=jnp.minimum(progress.closest, distance))
    landed = ~((best.active.bounds != 0) & (best.step != 0)).any()
    at_rest = (idle >= 3) & (distance <= linalg.above_rounding(_AT_REST, distance, 2**14))
    status = _first_that_holds(
        ((landed & (distance <= task.tolerance)) | at_rest, Status.CONVERGED),
        ((progress.failures >= 30) | ~jnp.isfinite(distance), Status.STALLED),
        (run.iteration >= run.last, Status.ITERATION_LIMIT),
        (
            may_prune
            & ((run.iteration > 0) | (not options.blocks))
            & (run.mode != CHECK)
            & _is_pruned(options, run.point, at, best, gain(best), incumbent),
            Status.PRUNED,
        ),
        (progress.kinked & (run.mode != UNCHECKED) & options.kinks, Status.KINKED),
    )
    best = local.within(
        jnp.where(status == Status.RUNNING, progress.radius, np.inf), at, curvature, best
    )
    run = _proposing(task, run._replace(progress=progress), at, best, gain(best))
    if options.large:
        moves = lax.cond(
            status == Status.RUNNING, lambda: local.basis(at, best.active), lambda: run.moves
        )
        run = run._replace(moves=moves)
    return run, status


def plan(
    options: Options, task: Task, run: Run, incumbent: Solution, may_prune: Flag
) -> tuple[Run, Count]:
    """The run with its next request, and its status."""
    point = run.point
    in_bundle = (run.mode == BUNDLE) & options.kinks
    if options.kinks:  # near a cusp, the information itself has no limit
        point = point._replace(information=choose(in_bundle, run.correction, point.information))
    at = local.frame(task, point)
    running = np.int32(Status.RUNNING)

    def step() -> tuple[Run, Count]:
        return _plan_step(options, task, run, at, incumbent, may_prune)

    def probe() -> tuple[Run, Count]:
        moves = hessians.probes(task, point, at, run.active)
        proposal = run.proposal._replace(still=at.still)
        first = run._replace(
            moves=moves, proposal=proposal, probed=np.int32(0), newton=run.iteration + _NEWTON_EVERY
        )
        return _probing(first), running

    def cut() -> tuple[Run, Count]:
        assert run.bundle is not None
        best, promised, is_maximum = kinks.best_step(task, point, at, run.bundle)
        spent = (run.iteration >= run.last) | ~jnp.isfinite(promised)
        status = _first_that_holds((is_maximum, Status.CONVERGED), (spent, Status.ITERATION_LIMIT))
        return _proposing(task, run, at, best, promised), status

    slow = (run.iteration >= run.newton) & (run.progress.closest > _AT_REST) & (not options.large)
    branches = [step, *[probe] * (not options.large), *[cut] * options.kinks]
    return lax.switch(jnp.where(in_bundle, len(branches) - 1, slow), branches)


def awaits(run: Run) -> Flag:
    """Whether it has a request already, and nothing to plan."""
    return (run.phase == REFINE) | ((run.phase == PROBE) & (run.probed < len(run.point.theta)))
