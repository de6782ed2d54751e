"""The solver's drivers for a chunk of samples, on NumPy arrays with a row a sample.

Each takes the same steps, and decides only which samples take the next. `plan.py` chooses one.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxfactor._arrays import AnyArray
from jaxfactor._compiler.gpu import on_the_cpu
from jaxfactor._compiler.stopping import chance_to_stop
from jaxfactor._core import devices
from jaxfactor._core.compiling import jitted
from jaxfactor._core.indexing import put, take
from jaxfactor._core.sample import AnyValues, Sample
from jaxfactor._likelihood import native
from jaxfactor._likelihood.groups import power_of_two_above, run_in_groups
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.plan import Driver, Plan
from jaxfactor._likelihood.problem import Problem, constraints_at
from jaxfactor._search import stages
from jaxfactor._search.one_sample import in_while_loop
from jaxfactor._search.tasks import Solvers
from jaxfactor._solver import multistart
from jaxfactor._solver.types import Iterate, Request, Solution, Task, Tree, Trial


def _in_one_kernel(problem: Problem, task: Task, dtype: str) -> Solution | None:
    """On a CPU or an NVIDIA GPU. It computes in float64, whatever `dtype` is."""
    kernel = stages.solving(problem.plan, task.starts.shape[1], np.dtype(float))
    if kernel is None:
        return None
    windows = problem.chunk.windows
    if devices.on_accelerator() and not (windows.is_on_a_gpu or problem.chunk.is_small):
        return None  # the accelerator is not NVIDIA's

    def by_xla(rows: np.ndarray) -> Solution:
        if len(rows) == len(task.starts):
            return _sharded(problem, task, dtype)
        few = dataclasses.replace(problem, chunk=problem.chunk.some(rows))
        return _on_accelerator(few, take(task, rows), "float64")  # to check the kernel against

    return kernel(task, data=windows, otherwise=by_xla)


def _sharded(problem: Problem, task: Task, dtype: str) -> Solution:
    """The whole chunk in one XLA program, first in `dtype` and then in float64."""
    if dtype != "float64":
        task = _after_float32(task, _on_accelerator(problem, task, dtype))
    return _on_accelerator(problem, task, "float64")


@jitted(2)
def solve_sharded(plan: Plan, mesh: jax.sharding.Mesh, task: Task, samples: Sample) -> Solution:
    """Each device runs its own share of the samples, side by side."""
    rows = jax.sharding.PartitionSpec(*mesh.axis_names)
    solve = jax.vmap(functools.partial(in_while_loop, plan))
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return sharded(task, samples)


def _on_accelerator(problem: Problem, task: Task, dtype: str) -> Solution:
    mesh = jax.sharding.Mesh(np.array(devices.in_use()), ("samples",))
    count = len(task.starts)
    per_device = power_of_two_above(-(-count // mesh.size))  # so that few widths compile
    rows = np.minimum(np.arange(mesh.size * per_device), count - 1)

    def filled(array: np.ndarray) -> np.ndarray:
        return array[rows].astype(dtype) if array.dtype.kind == "f" else array[rows]

    arrays = jax.tree.map(filled, (task, problem.chunk.padded))
    with jax.enable_x64(dtype == "float64"):
        sharding = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("samples"))
        arrays = jax.device_put(arrays, sharding)
        solution = solve_sharded(problem.plan.on_any_device(), mesh, *arrays)
        return jax.tree.map(lambda a: np.array(a)[:count], solution)


def _after_float32(task: Task, rough: Solution) -> Task:
    """Each maximum as its sample's only start. A sample that reached none keeps its starts."""
    theta: AnyValues = rough.point.theta.astype(float)
    reached = np.isfinite(np.asarray(rough.point.value))[:, None]
    for bound in (task.lower, task.upper):  # what was on a rounded bound goes onto the exact one
        theta = np.where(rough.point.theta == bound.astype(np.float32), bound, theta)
    theta = np.where(task.fixed, task.starts[:, 0], theta)
    starts: AnyValues = np.where(reached[..., None], theta[:, None], task.starts)
    movable: AnyValues = np.where(reached, ~task.fixed, task.movable)
    return task._replace(starts=starts, movable=movable, overshoot=0 * task.overshoot)


def _retiring(problem: Problem, task: Task, dtype: str) -> Solution | None:
    """A loop in Python over the steps of all the samples, which drops each one that is done."""
    kernels = stages.solver_kernels(stages.sizes_of(problem.plan, task.starts.shape[1]))
    if kernels is None:
        return None
    state = kernels.init(task)
    rows = np.arange(len(task.starts))
    out = take(multistart.solution(state), rows)
    while True:
        done = np.asarray(multistart.done(state))
        if done.any():
            put(out, rows[done], take(multistart.solution(state), done))
            rows, task, state = take((rows, task, state), ~done)
        if not rows.size:
            return out
        trial = restored(problem.likelihood, state.request, task, problem.width)
        evaluation = problem.evaluate(rows, trial.theta, state.needs_information)
        state = kernels.step(task, state, trial, evaluation)


def _each_usable(
    function: Callable[..., Tree], problem: Problem, argument: PyTree, usable: AnyArray
) -> Tree:
    """`function(plan, argument, sample)` of the usable rows in turn. The others repeat a result."""
    rows = np.flatnonzero(usable) if usable.any() else np.zeros(1, int)
    with on_the_cpu():  # one sample would leave an accelerator idle
        samples = problem.chunk.some(rows).padded
        results = []
        for position, row in enumerate(rows.tolist()):
            chance_to_stop()
            result = function(problem.xla_plan, take(argument, row), take(samples, position))
            results.append(jax.block_until_ready(result))  # or the rest would queue up behind it
    places = np.maximum(np.cumsum(usable) - 1, 0)
    return jax.tree.map(lambda *parts: np.stack(parts)[places], *results)


_solve_one = jitted(1)(in_while_loop)


def _singly(problem: Problem, task: Task, dtype: str) -> Solution:
    return _each_usable(_solve_one, problem, task, task.usable.any(axis=1))


_DRIVERS: dict[Driver, Callable[[Problem, Task, str], Solution | None]] = {
    Driver.KERNEL: _in_one_kernel,
    Driver.SHARDED: _sharded,
    Driver.RETIRING: _retiring,
    Driver.SINGLY: _singly,
}


def solve_batch(problem: Problem, task: Task, dtype: str = "float64") -> Solution:
    """By the first of the plan's drivers that can be built."""
    drivers = problem.plan.drivers(devices.on_accelerator())
    attempts = (_DRIVERS[driver](problem, task, dtype) for driver in drivers)
    return next(solution for solution in attempts if solution is not None)


@jitted(1)
def _solve_one_invertible(plan: Plan, task: Task, sample: Sample) -> Solution:
    return in_while_loop(plan, task, sample, invertible=True)


@jitted(2)
def _measured(function: Callable[..., Array], plan: Plan, theta: Array, sample: Sample) -> Array:
    return function(plan.likelihood, theta, sample)


def solvers_for(problem: Problem, dtype: str) -> Solvers:
    def solve_invertible(task: Task) -> Solution:
        return _each_usable(_solve_one_invertible, problem, task, task.usable.any(axis=1))

    def measure(function: Callable[..., Array], theta: AnyArray, usable: AnyArray) -> AnyArray:
        return _each_usable(functools.partial(_measured, function), problem, theta, usable)

    return Solvers(functools.partial(solve_batch, problem, dtype=dtype), solve_invertible, measure)


@jitted(1)
def _restored_by_xla(
    likelihood: Likelihood, theta: Array, request: Request, lower: Array, upper: Array
) -> Trial:
    restore = jax.vmap(functools.partial(stages.restore, likelihood))
    return restore(request._replace(theta=theta), lower, upper)


def restored(likelihood: Likelihood, request: Request, task: Task, width: int) -> Trial:
    """Each request, moved inside the constraints. XLA, if it must, takes `width` at a time."""
    theta = np.asarray(request.theta)
    if not likelihood.n_constraints:
        everywhere: AnyValues = np.ones(len(theta), bool)
        slack, jacobian = constraints_at(likelihood, theta, singly=True)
        return Trial(request.theta, everywhere, slack, jacobian)
    kernel = stages.restoring(likelihood) if native.is_trusted(likelihood) else None
    if kernel is not None:
        return kernel(request, task.lower, task.upper)
    compiled = functools.partial(_restored_by_xla, likelihood)
    return run_in_groups(compiled, width, theta, (request, task.lower, task.upper))


_scoring_trial = jitted(1)(stages.scoring_trial)


def scoring_step(problem: Problem, task: Task, point: Iterate) -> np.ndarray:
    """Where one step along the information leads, within the constraints."""
    likelihood = problem.likelihood
    plan = problem.plan
    kernel = stages.scoring(stages.sizes_of(plan, 1)) if plan.solver_unrolls else None
    if kernel is not None:
        return np.asarray(restored(likelihood, kernel(task, point), task, problem.width).theta)
    rows = range(len(point.theta))
    return np.array([_scoring_trial(likelihood, *take((task, point), row)).theta for row in rows])
