"""The highest maximum from several starts, as `init`, `step` and `done`.

The starts are run in order, and each is given up once it shows no prospect of beating the best
maximum so far. If some entries have no effect there, it lies on a ridge. Each start's values for
them are then tried too, since they decide whether a way leads off the ridge.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfactor._solver import linalg
from jaxfactor._solver import run as runs
from jaxfactor._solver.block_diagonal import by_block
from jaxfactor._solver.feasible import without_effect
from jaxfactor._solver.run import Run
from jaxfactor._solver.types import (
    Count,
    Evaluation,
    Flag,
    Iterate,
    Options,
    Request,
    Solution,
    Status,
    Task,
    Trial,
    choose,
)

TIE = 1e-7  # values this close are the same maximum


class Queue(NamedTuple):
    starts: Float[Array, "C p"]
    waiting: Bool[Array, " C"]
    on_ridge: Flag


class State(NamedTuple):
    run: Run
    best: Solution
    queue: Queue
    done: Flag

    @property
    def request(self) -> Request:
        return self.run.request

    @property
    def needs_information(self) -> Flag:
        """If not, a driver may pass any finite matrix."""
        return self.run.phase != runs.PROBE

    @property
    def needs_refining(self) -> Flag:
        """Whether a driver is to move the request by `lbfgs.refine`, along `run.moves`."""
        return self.run.phase == runs.REFINE


def _queued(starts: Float[Array, "C p"], usable: Bool[Array, " C"], on_ridge: Flag) -> Queue:
    earlier = np.tri(len(starts), k=-1, dtype=bool) & usable[None]
    repeats = ((starts[:, None] == starts[None]).all(axis=2) & earlier).any(axis=1)
    return Queue(starts, usable & ~repeats, on_ridge)


def _next_start(task: Task, queue: Queue, m: int) -> tuple[Request, Queue]:
    first = np.arange(len(queue.starts)) == queue.waiting.argmax()
    theta = jnp.where(first[:, None], queue.starts, 0).sum(axis=0)
    unit = jnp.where(task.movable & ~queue.on_ridge, jnp.where(theta == 0, 1, jnp.abs(theta)), 0)
    request = Request(theta, unit, jnp.zeros(m, bool), task.overshoot)
    return request, queue._replace(waiting=queue.waiting & ~first)


@functools.partial(jax.jit, static_argnums=(0, 1))
def init(options: Options, n_constraints: int, task: Task) -> State:
    """A task with no usable start is done at once, as `Status.BAD_INPUT`."""
    request, queue = _next_start(task, _queued(task.starts, task.usable, np.False_), n_constraints)
    run = runs.begin(options, task, request, runs.SMOOTH, np.int32(0))
    return State(
        run,
        Solution(run.point, np.int32(Status.BAD_INPUT), run.iteration),
        queue,
        ~task.usable.any(),
    )


def done(state: State) -> Flag:
    return state.done


def solution(state: State) -> Solution:
    return state.best


@by_block
def _is_finite(fixed: Array, gradient: Array, information: Array, jacobian: Array) -> Array:
    xp = gradient.__array_namespace__()
    rows = (xp.isfinite(information) | fixed[..., None, :]).all(axis=-1) & xp.isfinite(gradient)
    return (rows & xp.isfinite(jacobian).all(axis=-2)) | fixed


def as_iterate(fixed: Bool[Array, " p"], trial: Trial, found: Evaluation) -> Iterate:
    """It also takes NumPy arrays, with any leading axes but for `fixed`."""
    xp = found.gradient.__array_namespace__()
    value, gradient, information = found
    fixed = xp.broadcast_to(fixed, gradient.shape)
    finite = _is_finite(fixed, gradient, information, trial.jacobian).all(axis=-1)
    finite &= xp.isfinite(value) & ~xp.isnan(trial.slack).any(axis=-1)
    return Iterate(trial.theta, xp.where(finite, value, -np.inf), gradient, information, *trial[2:])


def _better(task: Task, best: Solution, run: Run, status: Count) -> Solution:
    lead = run.point.value - best.point.value
    converged = status == Status.CONVERGED
    is_check = run.mode == runs.CHECK
    had = best.status == Status.CONVERGED
    surer = converged & (~had | is_check) & (lead > -TIE)
    wins = jnp.where(task.converged_first & (converged != had), converged, surer | (lead > TIE))
    counts = (status != Status.PRUNED) & (status != Status.KINKED)
    counts &= converged | ~(is_check | (run.mode == runs.BUNDLE))
    is_first = best.status == Status.BAD_INPUT
    is_first |= (best.status == Status.INFEASIBLE) & (status == Status.BAD_START)
    return choose(counts & (is_first | wins), Solution(run.point, status, run.iteration), best)


def _ended(options: Options, task: Task, state: State, status: Count) -> State:
    """Keep the better solution, and begin what comes next."""
    run = state.run
    queue = state.queue
    best = _better(task, state.best, run, status)
    point = best.point
    flat = (
        without_effect(point, linalg.diagonal(point.information), task.lower, task.upper)
        & ~task.fixed
    )
    to_ridge = (
        ~queue.waiting.any() & ~queue.on_ridge & flat.any() & (best.status == Status.CONVERGED)
    )
    ridge = _queued(jnp.where(flat[None], task.starts, point.theta[None]), task.usable, np.True_)
    following = choose(to_ridge, ridge, queue)
    request, rest = _next_start(task, following, len(point.slack))

    after_bundle = jnp.where(status == Status.CONVERGED, runs.CHECK, runs.UNCHECKED)
    to_bundle = (status == Status.KINKED) & (run.mode == runs.SMOOTH)
    mode = jnp.where(
        run.mode == runs.BUNDLE, after_bundle, jnp.where(to_bundle, runs.BUNDLE, runs.SMOOTH)
    )
    goes_on = mode != runs.SMOOTH
    request, queue = choose(
        goes_on, (runs.exactly(run.point.theta, request), queue), (request, rest)
    )
    run = runs.begin(options, task, request, mode, jnp.where(goes_on, run.iteration, 0))
    return State(run, best, queue, ~goes_on & ~following.waiting.any())


@functools.partial(jax.jit, static_argnums=0)
def step(options: Options, task: Task, state: State, trial: Trial, found: Evaluation) -> State:
    """Take in the evaluation of the last request, and make the next."""
    with jax.default_matmul_precision("highest"):
        run = runs.judge(
            options, task, state.run, as_iterate(task.fixed, trial, found), trial.feasible
        )
        lost = ~jnp.isfinite(run.point.value)
        failure = jnp.where(trial.feasible, np.int32(Status.BAD_START), np.int32(Status.INFEASIBLE))
        may_prune = (state.best.status == Status.CONVERGED) & ~state.queue.on_ridge
        run, status = lax.cond(
            lost | runs.awaits(run),
            lambda: (run, jnp.where(lost, failure, np.int32(Status.RUNNING))),
            lambda: runs.plan(options, task, run, state.best, may_prune),
        )
        state = state._replace(run=run)
        return lax.cond(
            status == Status.RUNNING, lambda: state, lambda: _ended(options, task, state, status)
        )
