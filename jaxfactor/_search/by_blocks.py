"""The solver's driver for a wide factor model, whose information it takes in blocks."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfactor._core.sample import Sample
from jaxfactor._likelihood import panel
from jaxfactor._likelihood.panel import Partition
from jaxfactor._likelihood.plan import Plan
from jaxfactor._linalg import masked
from jaxfactor._linalg.block_diagonal import Blocks
from jaxfactor._search.tasks import InBlocks
from jaxfactor._solver import feasible, lbfgs, multistart
from jaxfactor._solver.multistart import State
from jaxfactor._solver.run import STEP
from jaxfactor._solver.types import (
    Constraints,
    Evaluation,
    Flag,
    Iterate,
    Matrix,
    Solution,
    Task,
    Variant,
)


def solve(plan: Plan, task: Task, sample: Sample) -> Solution:
    """The solution has no Jacobian. Its slack is 0 for the constraints that bind, and else 1."""
    likelihood = plan.likelihood
    parts = cast(Partition, plan.partition)
    n_blocks, block_size = parts.parameters.shape
    n_shared = len(parts.shared)
    variant = Variant(kinks=False, large=True, blocks=n_blocks)
    gathered = functools.partial(panel.gathered, places=parts.parameters)
    flat = functools.partial(panel.restored, places=parts.parameters, count=parts.size)
    # The blocks are filled up to one size with entries that are fixed.
    task = task._replace(
        starts=gathered(task.starts, spare=0),
        movable=gathered(task.movable, spare=False),
        fixed=gathered(task.fixed, spare=True),
        lower=gathered(task.lower, spare=-np.inf),
        upper=gathered(task.upper, spare=np.inf),
    )
    constraints = None
    if likelihood.n_constraints:
        constraints = cast(Constraints, functools.partial(panel.constraints, likelihood, parts))

    def value_and_gradient(theta: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(likelihood.total)(flat(theta), sample)
        return value.astype(theta.dtype), gathered(gradient)

    def subspace(theta: Array) -> lbfgs.Subspace:
        slow = panel.slow_directions(likelihood, parts, flat(theta), sample)
        of_factors = np.arange(len(slow)) >= n_shared
        slow = jnp.where(flat(task.fixed)[None] & of_factors[:, None], 0, slow)
        outer = panel.outer_along(likelihood, slow, flat(theta), sample)
        return lbfgs.Subspace(gathered(slow), outer)

    def information(theta: Array, gradient: Array, slow: lbfgs.Subspace) -> Blocks:
        """A score's mean square is at least its squared mean, whatever the blocks leave out."""
        steady = plan.structure.only_factors_move
        series = panel.series_blocks(likelihood, parts, flat(theta), sample, steady=steady)
        blocks = panel.stacked(parts, series, slow.information[:n_shared, :n_shared])
        least = jnp.where(task.fixed, 0, gradient**2 / sample.n_dates)
        least = least.reshape(n_blocks, 1, block_size)
        on_diagonal = np.eye(block_size, dtype=bool)[None]
        return Blocks(jnp.where(on_diagonal, jnp.maximum(blocks, least), blocks))

    def step(carried: tuple[State, lbfgs.Subspace]) -> tuple[State, lbfgs.Subspace]:
        """The subspace costs much, so a scoring step's evaluation makes do with the last one."""
        state, slow = carried
        needed = state.run.phase != STEP if n_shared else state.needs_refining
        slow = lax.cond(needed, subspace, lambda _: slow, state.request.theta)
        slow = jax.tree.map(jnp.nan_to_num, slow)  # at a start that is not yet feasible
        trial, value, gradient = lbfgs.refine(value_and_gradient, constraints, task, state, slow)
        blocks = cast(Matrix, information(trial.theta, gradient, slow))
        evaluation = Evaluation(value, gradient, blocks)
        return multistart.step(variant, task, state, trial, evaluation), slow

    def is_going(carried: tuple[State, lbfgs.Subspace]) -> Flag:
        state, _ = carried
        return ~multistart.done(state)

    real = sample.y.dtype
    of_one_series = int((parts.parameters[0] < parts.size).sum())
    rank = n_shared + plan.structure.n_factors * of_one_series
    no_directions = jnp.zeros((rank, n_blocks * block_size), real)
    no_subspace = lbfgs.Subspace(no_directions, jnp.zeros((rank, rank), real))
    first = multistart.init(variant, parts.constraints.size, task), no_subspace
    last, _ = lax.while_loop(is_going, step, first)
    best = multistart.solution(last)

    point = best.point
    diagonal = masked.diagonal(point.information)
    idle = feasible.without_effect(point, diagonal, task.lower, task.upper)
    binding = feasible.binding(point.theta, point.slack, point.jacobian, task.fixed)
    in_order = Iterate(
        theta=flat(point.theta),
        value=point.value,
        gradient=flat(point.gradient),
        information=cast(Matrix, InBlocks(flat(jnp.where(idle, 0, diagonal)))),
        slack=panel.restored(1 - binding.astype(real), parts.constraints, likelihood.n_constraints),
        jacobian=cast(Matrix, None),
    )
    return best._replace(point=in_order)
