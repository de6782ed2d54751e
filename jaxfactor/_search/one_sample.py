"""The solver for one sample inside a JAX program: a kernel, or else `lax.while_loop`."""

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
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._core.indexing import take
from jaxfactor._core.sample import Sample
from jaxfactor._likelihood import sweep_kernels
from jaxfactor._likelihood.directions import value_and_jacobian
from jaxfactor._likelihood.likelihood import Likelihood, Totals
from jaxfactor._likelihood.plan import Curvature, Plan
from jaxfactor._likelihood.problem import as_evaluation
from jaxfactor._likelihood.stability import exponent
from jaxfactor._search import by_blocks, stages
from jaxfactor._solver import feasible, lbfgs, multistart
from jaxfactor._solver.multistart import State
from jaxfactor._solver.types import Constraints, Evaluation, Solution, Task, Tree

_FLOAT32_TOLERANCE = 1e-5  # squared standard errors, the least that single precision can resolve


def _swept(plan: Plan, theta: Array, sample: Sample) -> Totals:
    thetas, samples = jax.tree.map(lambda a: a[None], (theta, sample))
    return take(plan.totals(thetas, samples), 0)


def _evaluated(plan: Plan, theta: Array, sample: Sample) -> Evaluation:
    def run(kernel: Kernel, *carried: PyTree) -> PyTree:
        return kernel.traced(theta, *carried, data=sample.rows, length=sample.length)

    totals = None
    if theta.dtype != np.float64:
        plan = plan.on_any_device().with_sweep(dtype=theta.dtype.name)
    elif plan.has_kernels and ffi.is_usable():
        totals = sweep_kernels.staged(
            plan,
            run,
            begin=lambda: plan.sweep.begin(theta, sample),
            complete=lambda first, sums: plan.sweep.complete(theta, first, sums, sample.n_dates),
        )
    if totals is None:
        totals = _swept(plan, theta, sample)
    return jax.tree.map(lambda a: a.astype(theta.dtype), as_evaluation(totals))


def _with_invertibility(likelihood: Likelihood, sample: Sample) -> Constraints:
    """The likelihood's own constraints, and last the one that keeps its filter invertible."""

    def values(theta: Array) -> Array:
        margin = -exponent(likelihood, theta, sample)
        return jnp.append(likelihood.constraints(theta), margin)

    return functools.partial(value_and_jacobian, values)


def in_while_loop(plan: Plan, task: Task, sample: Sample, invertible: bool = False) -> Solution:
    """The solver's steps in `lax.while_loop`, for a sample that has a `length`."""
    is_double = sample.y.dtype == np.float64
    if not is_double:
        task = task._replace(tolerance=jnp.maximum(task.tolerance, _FLOAT32_TOLERANCE))
    if plan.curvature is Curvature.BLOCKS:
        return by_blocks.solve(plan, task, sample)
    likelihood = plan.likelihood
    sizes = stages.sizes_of(plan, len(task.starts))
    constraints = stages.constraints_of(likelihood)
    if invertible:
        constraints = _with_invertibility(likelihood, sample)
        sizes = dataclasses.replace(sizes, m=sizes.m + 1)
    kernels = None
    if plan.has_kernels and plan.solver_unrolls and is_double and ffi.is_usable():
        kernels = stages.solver_kernels(sizes)
    init = sizes.init if kernels is None else kernels.init.traced
    solver_step = sizes.step if kernels is None else kernels.step.traced
    by_lbfgs = plan.curvature is Curvature.LBFGS
    skips_information = plan.has_kernels and plan.has_cheap_gradient and not (by_lbfgs or kernels)

    def value_and_gradient(theta: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(likelihood.total)(theta, sample)
        return value.astype(theta.dtype), gradient

    def refined(state: State) -> Array:
        trial, _, _ = lbfgs.refine(value_and_gradient, constraints, task, state)
        return trial.theta

    def step(state: State) -> State:
        request = state.request
        if by_lbfgs:
            theta = lax.cond(state.needs_refining, refined, lambda _: request.theta, state)
            request = request._replace(theta=theta)
        trial = feasible.restore(constraints, request, task.lower, task.upper)

        def whole() -> Evaluation:  # under vmap a finished sample is given one date
            length = jnp.where(state.done, 1, sample.n_dates)
            return _evaluated(plan, trial.theta, sample._replace(length=length))

        def without_information() -> Evaluation:
            return Evaluation(*value_and_gradient(trial.theta), jnp.zeros_like(state.run.moves))

        if skips_information:
            evaluation = lax.cond(state.needs_information, whole, without_information)
        else:
            evaluation = whole()
        return solver_step(task, state, trial, evaluation)

    last = lax.while_loop(lambda state: ~multistart.done(state), step, init(task))
    return multistart.solution(last)


def _on_cpu(plan: Plan, task: Task, sample: Sample) -> Solution:
    solve = functools.partial(in_while_loop, plan)
    # A batched call of LAPACK can hang XLA on a CPU.
    return solve(task, sample) if plan.solver_unrolls else sequential_vmap(solve)(task, sample)


def _by_platform(
    on_cpu: Callable[..., Tree],
    elsewhere: Callable[..., Tree],
    plan: Plan,
    argument: PyTree,
    sample: Sample,
) -> Tree:
    """One of the two functions of (plan, argument, sample), chosen as the program is compiled."""
    return lax.platform_dependent(
        argument,
        sample.with_length(),
        cpu=functools.partial(on_cpu, plan),
        default=functools.partial(elsewhere, plan.on_any_device()),
    )


def solve(plan: Plan, task: Task, sample: Sample) -> Solution:
    """The maximum for an unpadded sample, on whichever device the program is compiled for."""
    kernel = stages.solving(plan, len(task.starts), np.dtype(sample.y.dtype))
    if kernel is None:
        return _by_platform(_on_cpu, in_while_loop, plan, task, sample)

    def plainly(task: Task, sample: Sample) -> Solution:
        return in_while_loop(plan.on_any_device(), task, sample.with_length())

    return kernel.traced(task, data=sample, otherwise=plainly)


def solve_invertible(plan: Plan, task: Task, sample: Sample) -> Solution:
    within = functools.partial(in_while_loop, invertible=True)
    return _by_platform(within, within, plan, task, sample)


def evaluate(plan: Plan, theta: Array, sample: Sample) -> Evaluation:
    kernel = sweep_kernels.whole(plan) if theta.dtype == np.float64 else None
    if kernel is None:
        return _by_platform(_evaluated, _evaluated, plan, theta, sample)

    def plainly(theta: Array, sample: Sample) -> Totals:
        return _swept(plan.on_any_device(), theta, sample.with_length())

    return as_evaluation(kernel.traced(theta, data=sample, otherwise=plainly))
