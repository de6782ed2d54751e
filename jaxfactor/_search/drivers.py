"""Drivers of the solver. Each takes the same steps, and decides only which samples take the next.

Where a sweep unrolls, one kernel does everything, on a CPU or an NVIDIA GPU. Otherwise a batch goes
through a loop that retires finished samples. One sample inside a JAX program goes through
`lax.while_loop`, and so does each sample of a large model, and a whole batch on an accelerator.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree

from jaxfactor._compiler import ffi
from jaxfactor._compiler.gpu import on_the_cpu
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._compiler.stopping import chance_to_stop
from jaxfactor._core import devices
from jaxfactor._core.arrays import AnyArray
from jaxfactor._core.compiling import jitted
from jaxfactor._likelihood import native
from jaxfactor._likelihood.blocks import (
    Problem,
    choose_sweep,
    constraints_at,
    for_any_device,
    has_cheap_gradient,
)
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import in_blocks, put, take
from jaxfactor._likelihood.stability import exponent
from jaxfactor._likelihood.sweeps import Sweep, Totals
from jaxfactor._search import by_blocks, stages
from jaxfactor._search.tasks import Solvers
from jaxfactor._solver import feasible, lbfgs, multistart
from jaxfactor._solver.multistart import State
from jaxfactor._solver.types import (
    Constraints,
    Evaluation,
    Iterate,
    Request,
    Solution,
    Task,
    Tree,
    Trial,
)

_FLOAT32_TOLERANCE = 1e-5  # squared standard errors, the least that single precision can resolve


def _swept(sweep: Sweep, theta: Array, y: Array, x: Array | None, length: Array) -> Totals:
    return take(sweep(*jax.tree.map(lambda a: a[None], (theta, y, x, length))), 0)


def _evaluated(sweep: Sweep, theta: Array, y: Array, x: Array | None, length: Array) -> Evaluation:
    def run(kernel: Kernel, *carry: PyTree) -> PyTree:
        return kernel.traced(theta, *carry, data=(y, x), length=length)

    found = None
    if theta.dtype != np.float64:
        sweep = choose_sweep(sweep.likelihood, sweep.n_regressors, False)
        sweep = dataclasses.replace(sweep, dtype=theta.dtype.name)
    elif sweep.native and ffi.is_usable():
        found = native.staged(
            sweep,
            run,
            lambda: sweep.begin(theta, y, x, length),
            lambda first, sums: sweep.complete(theta, first, sums, length),
        )
    if found is None:
        found = _swept(sweep, theta, y, x, length)
    return Evaluation(*(a.astype(theta.dtype) for a in found[:3]))


def _invertible(likelihood: Likelihood, y: Array, x: Array | None, length: Array) -> Constraints:
    """The likelihood's own constraints, and last the one that keeps its filter invertible."""

    def values(theta: Array) -> tuple[Array, Array]:
        margin = -exponent(likelihood, theta, y, x, length)
        return (jnp.append(likelihood.constraints(theta), margin),) * 2

    return lambda theta: jax.jacfwd(values, has_aux=True)(theta)[::-1]


def _in_while_loop(
    sweep: Sweep, task: Task, y: Array, x: Array | None, length: Array, invertible: bool = False
) -> Solution:
    """For a CPU if the sweep is `native`, and otherwise with nothing that is tied to one."""
    if y.dtype != np.float64:
        task = task._replace(tolerance=jnp.maximum(task.tolerance, _FLOAT32_TOLERANCE))
    if sweep.partition is not None:
        return by_blocks.solve(sweep, task, y, x, length)
    likelihood = sweep.likelihood
    sizes = stages.sizes_of(sweep, len(task.starts))
    constraints = stages.constraints_of(likelihood)
    if invertible:
        constraints = _invertible(likelihood, y, x, length)
        sizes = dataclasses.replace(sizes, m=sizes.m + 1)
    in_kernels = sweep.native and sizes.unrolls and y.dtype == np.float64 and ffi.is_usable()
    kernels = stages.initialising_and_stepping(sizes) if in_kernels else None

    def gradient(theta: Array) -> tuple[Array, Array]:
        value, derivative = jax.value_and_grad(likelihood.total)(theta, y, x, length)
        return value.astype(theta.dtype), derivative

    def refined(state: State) -> Array:
        return lbfgs.refine(gradient, constraints, task, state)[0].theta

    def step(state: State) -> State:
        request = state.request
        if sizes.options.large:
            request = request._replace(
                theta=lax.cond(state.needs_refining, refined, lambda _: request.theta, state)
            )
        trial = feasible.restore(constraints, request, task.lower, task.upper)

        def whole() -> Evaluation:  # under vmap a finished sample is given one date
            return _evaluated(sweep, trial.theta, y, x, jnp.where(state.done, 1, length))

        if sweep.native and has_cheap_gradient(sweep) and not (sizes.options.large or kernels):
            blank = jnp.zeros_like(state.run.moves)
            found = lax.cond(
                state.needs_information, whole, lambda: Evaluation(*gradient(trial.theta), blank)
            )
        else:
            found = whole()
        return (sizes.step if kernels is None else kernels[1].traced)(task, state, trial, found)

    first = sizes.init(task) if kernels is None else kernels[0].traced(task)
    return multistart.solution(lax.while_loop(lambda state: ~multistart.done(state), step, first))


def _on_cpu(sweep: Sweep, task: Task, y: Array, x: Array | None, length: Array) -> Solution:
    solve = functools.partial(_in_while_loop, sweep)
    unrolls = stages.sizes_of(sweep, len(task.starts)).unrolls
    # A batched call of LAPACK can hang XLA on a CPU.
    return (solve if unrolls else sequential_vmap(solve))(task, y, x, length)


def _sweep_for(likelihood: Likelihood, x: Array | None) -> Sweep:
    return choose_sweep(likelihood, None if x is None else x.shape[1])


def _on_any_device(
    on_cpu: Callable[..., Tree],
    elsewhere: Callable[..., Tree],
    likelihood: Likelihood,
    first: PyTree,
    y: Array,
    x: Array | None,
) -> Tree:
    """The choice is made when the program is compiled."""
    sweep = _sweep_for(likelihood, x)
    return lax.platform_dependent(
        first, y, x, np.int32(len(y)),
        cpu=functools.partial(on_cpu, sweep),
        default=functools.partial(elsewhere, for_any_device(sweep)),
    )  # fmt: skip


def solve_traced(likelihood: Likelihood, task: Task, y: Array, x: Array | None) -> Solution:
    sweep = _sweep_for(likelihood, x)
    kernel = stages.solving(sweep, stages.sizes_of(sweep, len(task.starts)), np.dtype(y.dtype))
    if kernel is None:
        return _on_any_device(_on_cpu, _in_while_loop, likelihood, task, y, x)

    def plainly(task: Task, data: tuple[Array, Array | None]) -> Solution:
        return _in_while_loop(for_any_device(sweep), task, *data, jnp.int32(len(data[0])))

    return kernel.traced(task, data=(y, x), otherwise=plainly)


def evaluate_traced(
    likelihood: Likelihood, theta: AnyArray, y: Array, x: Array | None
) -> Evaluation:
    sweep = _sweep_for(likelihood, x)
    kernel = native.whole(sweep) if theta.dtype == np.float64 else None
    if kernel is None:
        return _on_any_device(_evaluated, _evaluated, likelihood, theta, y, x)

    def plainly(theta: Array, data: tuple[Array, Array | None]) -> Totals:
        return _swept(for_any_device(sweep), theta, *data, jnp.int32(len(data[0])))

    return Evaluation(*kernel.traced(theta, data=(y, x), otherwise=plainly)[:3])


_solve_invertible = functools.partial(_in_while_loop, invertible=True)
solve_invertible_traced = functools.partial(_on_any_device, _solve_invertible, _solve_invertible)
_solve_one = jitted(1)(_in_while_loop)


@jitted(2)
def solve_sharded(sweep: Sweep, mesh: jax.sharding.Mesh, *arrays: PyTree) -> Solution:
    """Each device runs its own share of the samples, side by side."""
    rows = jax.sharding.PartitionSpec(*mesh.axis_names)
    solve = functools.partial(_in_while_loop, sweep)
    return jax.shard_map(
        jax.vmap(solve), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
    )(*arrays)


def _on_accelerator(problem: Problem, task: Task, dtype: str) -> Solution:
    mesh = jax.sharding.Mesh(np.array(devices.in_use()), ("samples",))
    count = len(task.starts)
    width = mesh.size << (-(-count // mesh.size) - 1).bit_length()  # so that few widths compile
    rows = np.minimum(np.arange(width), count - 1)
    arrays = jax.tree.map(
        lambda a: a[rows].astype(dtype) if a.dtype.kind == "f" else a[rows], (task, *problem.data)
    )
    with jax.enable_x64(dtype == "float64"):
        arrays = jax.device_put(
            arrays, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("samples"))
        )
        return jax.tree.map(
            lambda a: np.array(a)[:count],
            solve_sharded(for_any_device(problem.sweep), mesh, *arrays),
        )


def _after_float32(task: Task, found: Solution) -> Task:
    """Each maximum as its sample's only start. A sample that reached none keeps its starts."""
    theta = found.point.theta.astype(float)
    reached = np.isfinite(np.asarray(found.point.value))[:, None]
    for bound in (task.lower, task.upper):
        theta = np.where(found.point.theta == bound.astype(np.float32), bound, theta)  # type: ignore[assignment]
    theta = np.where(task.fixed, task.starts[:, 0], theta)  # type: ignore[assignment]
    starts = np.where(reached[..., None], theta[:, None], task.starts)
    return task._replace(
        starts=starts,  # type: ignore[arg-type]
        movable=np.where(reached, ~task.fixed, task.movable),  # type: ignore[arg-type]
        overshoot=0 * task.overshoot,
    )


@jitted(1)
def _restored_by_xla(
    likelihood: Likelihood, theta: Array, request: Request, *bounds: Array
) -> Trial:
    return jax.vmap(functools.partial(stages.restore, likelihood))(
        request._replace(theta=theta), *bounds
    )


def restored(likelihood: Likelihood, request: Request, task: Task, width: int) -> Trial:
    """For NumPy rows. `width` is that of the blocks, if XLA must do it."""
    if not likelihood.n_constraints:
        count = len(request.theta)
        return Trial._make(
            [
                request.theta,
                np.ones(count, bool),
                *constraints_at(likelihood, np.asarray(request.theta), True),
            ]
        )
    bounds = task.lower, task.upper
    if native.is_trusted(likelihood) and (kernel := stages.restoring(likelihood)) is not None:
        return kernel(request, *bounds)
    function = functools.partial(_restored_by_xla, likelihood)
    return in_blocks(function, width, np.asarray(request.theta), (request, *bounds))


def _retiring(problem: Problem, task: Task, init: Kernel, step: Kernel) -> Solution:
    state = init(task)
    rows = np.arange(len(task.starts))
    out = take(multistart.solution(state), rows)
    while True:
        if (done := np.asarray(multistart.done(state))).any():
            put(out, rows[done], take(multistart.solution(state), done))
            rows, task, state = take((rows, task, state), ~done)
        if not rows.size:
            return out
        trial = restored(problem.likelihood, state.request, task, problem.width)
        state = step(
            task,
            state,
            trial,
            problem.evaluate(rows, trial.theta, state.needs_information),  # type: ignore[arg-type]
        )


def _by_xla(problem: Problem, task: Task, dtype: str, rows: np.ndarray) -> Solution:
    """Of these rows. A whole chunk is first searched in `dtype`, and a few for a check are not."""
    chunk = problem.chunk
    if len(rows) < len(chunk.samples):
        problem = dataclasses.replace(problem, chunk=chunk.some(rows))
        task = take(task, rows)
    elif dtype != "float64":
        task = _after_float32(task, _on_accelerator(problem, task, dtype))
    return _on_accelerator(problem, task, "float64")


def solve_batch(problem: Problem, task: Task, dtype: str = "float64") -> Solution:
    """On NumPy arrays with a row a sample. A kernel computes in float64, whatever `dtype` is."""
    sweep = problem.sweep
    sizes = stages.sizes_of(sweep, task.starts.shape[1])
    by_xla = functools.partial(_by_xla, problem, task, dtype)
    kernel = stages.solving(sweep, sizes, np.dtype(float))
    if kernel is not None:
        windows = problem.chunk.windows
        if windows.is_on_a_gpu or problem.chunk.is_small or not devices.on_accelerator():
            return kernel(task, data=windows, otherwise=by_xla)
    if devices.on_accelerator():
        return by_xla(np.arange(len(task.starts)))
    if sizes.unrolls and (kernels := stages.initialising_and_stepping(sizes)) is not None:
        return _retiring(problem, task, *kernels)
    return _singly(_solve_one, problem, task, task.usable.any(axis=1))


def _singly(
    function: Callable[..., Tree], problem: Problem, first: PyTree, usable: AnyArray
) -> Tree:
    """`function(sweep, first, y, x, length)` of the usable rows. The others repeat a result."""
    rows = np.flatnonzero(usable) if usable.any() else np.zeros(1, int)
    with on_the_cpu():  # one sample would leave an accelerator idle
        data = problem.chunk.some(rows).padded
        found = []
        for position, row in enumerate(rows.tolist()):
            chance_to_stop()
            result = function(problem.xla_sweep, take(first, row), *take(tuple(data), position))
            found.append(jax.block_until_ready(result))  # or the rest would queue up behind it
    places = np.maximum(np.cumsum(usable) - 1, 0)
    return jax.tree.map(lambda *parts: np.stack(parts)[places], *found)


_solve_one_invertible = jitted(1)(lambda *arguments: _solve_invertible(*arguments))
_measured = jitted(2)(lambda function, sweep, *arguments: function(sweep.likelihood, *arguments))


def solvers_for(problem: Problem, dtype: str) -> Solvers:
    return Solvers(
        functools.partial(solve_batch, problem, dtype=dtype),
        lambda task: _singly(_solve_one_invertible, problem, task, task.usable.any(axis=1)),
        lambda function, *rows: _singly(functools.partial(_measured, function), problem, *rows),
    )


_scoring_trial = jitted(1)(stages.scoring_trial)


def scoring_step(problem: Problem, task: Task, point: Iterate) -> np.ndarray:
    """For NumPy rows, where one step along the information leads, within the constraints."""
    likelihood = problem.likelihood
    if (kernel := stages.scoring(stages.sizes_of(problem.sweep, 1))) is not None:
        return np.asarray(restored(likelihood, kernel(task, point), task, problem.width).theta)
    rows = range(len(point.theta))
    return np.array([_scoring_trial(likelihood, *take((task, point), row)).theta for row in rows])
