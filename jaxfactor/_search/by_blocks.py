"""The solver's driver for a wide factor model, whose information it takes in blocks.

The solution's information is a single row, its diagonal, with zeros for the parameters that have
no effect. Its Jacobian has no columns, and its slack is zero for the constraints that bind.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfactor._likelihood import panel
from jaxfactor._likelihood.panel import Partition
from jaxfactor._likelihood.sweeps import Sweep
from jaxfactor._solver import feasible, lbfgs, linalg, multistart
from jaxfactor._solver.block_diagonal import Blocks
from jaxfactor._solver.multistart import State
from jaxfactor._solver.run import STEP
from jaxfactor._solver.types import (
    Constraints,
    Evaluation,
    Iterate,
    Matrix,
    Options,
    Solution,
    Task,
)


def solve(sweep: Sweep, task: Task, y: Array, x: Array | None, length: Array) -> Solution:
    likelihood = sweep.likelihood
    parts = cast(Partition, sweep.partition)
    structure = sweep.structure
    count, size = parts.parameters.shape
    p = parts.size
    shared = len(parts.shared)
    options = Options(False, True, count)
    steady = structure.only_factors_move
    gathered = functools.partial(panel.gathered, places=parts.parameters)
    spare = {"starts": 0, "movable": False, "fixed": True, "lower": -np.inf, "upper": np.inf}
    task = task._replace(**{k: gathered(getattr(task, k), spare=v) for k, v in spare.items()})
    flat = functools.partial(panel.restored, places=parts.parameters, count=p)
    constraints = None
    if likelihood.n_constraints:
        constraints = cast(Constraints, functools.partial(panel.constraints, likelihood, parts))

    def gradient(theta: Array) -> tuple[Array, Array]:
        value, derivative = jax.value_and_grad(likelihood.total)(flat(theta), y, x, length)
        return value.astype(theta.dtype), gathered(derivative)

    def subspace(theta: Array) -> lbfgs.Subspace:
        slow = panel.slow_directions(likelihood, parts, flat(theta), y, x, length)
        slow = jnp.where(
            flat(task.fixed)[None] & (np.arange(len(slow)) >= shared)[:, None], 0, slow
        )
        outer = panel.outer_along(likelihood, slow, flat(theta), y, x, length)
        return lbfgs.Subspace(gathered(slow), outer)

    def information(theta: Array, gradient: Array, slow: lbfgs.Subspace) -> Blocks:
        """A score's mean square is at least its squared mean, whatever the blocks leave out."""
        sample = flat(theta), y, x, length
        series = panel.series_blocks(likelihood, parts, sample, steady=steady)
        each = panel.stacked(parts, series, slow.information[:shared, :shared])
        least = jnp.where(task.fixed, 0, gradient**2 / length).reshape(count, 1, size)
        each = jnp.where(np.eye(size, dtype=bool)[None], jnp.maximum(each, least), each)
        return Blocks(each)

    def step(carried: tuple[State, lbfgs.Subspace]) -> tuple[State, lbfgs.Subspace]:
        """The subspace is dear, so a scoring step's evaluation makes do with the last."""
        state, slow = carried
        needed = state.run.phase != STEP if shared else state.needs_refining
        slow = lax.cond(needed, subspace, lambda _: slow, state.request.theta)
        slow = jax.tree.map(jnp.nan_to_num, slow)  # at a start that is not yet feasible
        trial, value, slope = lbfgs.refine(gradient, constraints, task, state, slow)
        found = Evaluation(value, slope, cast(Matrix, information(trial.theta, slope, slow)))
        return multistart.step(options, task, state, trial, found), slow

    rank = shared + structure.n_factors * int((parts.parameters[0] < p).sum())
    none = lbfgs.Subspace(*(jnp.zeros((rank, own), y.dtype) for own in (count * size, rank)))
    first = multistart.init(options, parts.constraints.size, task), none
    best = multistart.solution(lax.while_loop(lambda own: ~multistart.done(own[0]), step, first)[0])
    point = best.point
    diagonal = linalg.diagonal(point.information)
    idle = feasible.without_effect(point, diagonal, task.lower, task.upper)
    binding = feasible.binding(point.theta, point.slack, point.jacobian, task.fixed)
    slack = panel.restored(1 - binding.astype(y.dtype), parts.constraints, likelihood.n_constraints)
    vectors = flat(point.gradient), flat(jnp.where(idle, 0, diagonal))[None]
    jacobian = jnp.zeros((len(slack), 0), y.dtype)
    return best._replace(point=Iterate(flat(point.theta), point.value, *vectors, slack, jacobian))
