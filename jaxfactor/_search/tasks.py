"""The solver's tasks and solutions for a batch, with a row a sample, in NumPy or in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxfactor._core.algebra import diagonal
from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._solver.types import Iterate, Solution, Status, Task, Tree
from jaxfactor.models._shared import order

TOLERANCES = {"float64": 1e-16, "float32": 1e-4}  # squared standard errors from the maximum
_OVERSHOOT = 0.1
_MOST_RESTARTS = 1000  # every sample's are in memory at once


class Effort(NamedTuple):
    """How hard to search."""

    max_iter: int  # steps from any one start
    restarts: int = 0  # seeded starts beyond the model's own


class Solvers(NamedTuple):
    """For the same samples. The results for rows that are not usable mean nothing.

    `measure(function, theta, usable)` gives each `function(likelihood, theta, y, x, length)`.
    """

    solve: Callable[[Task], Solution]
    solve_invertible: Callable[[Task], Solution]
    measure: Callable[[Callable[..., jax.Array], AnyArray, AnyArray], AnyArray]


def checked_effort(max_iter: int, restarts: int) -> Effort:
    effort = Effort(order("max_iter", max_iter), order("restarts", restarts))
    if effort.restarts > _MOST_RESTARTS:
        raise ValueError(f"restarts must be at most {_MOST_RESTARTS:,}, got {restarts:,}")
    return effort


def task_for(
    likelihood: Likelihood,
    fixed: np.ndarray,
    starts: AnyArray,
    movable: AnyArray,
    lengths: AnyArray,
    max_iter: int,
    tolerance: float = TOLERANCES["float64"],
) -> Task:
    """The solver's task for (B, C, p) starts, with a row a sample."""
    xp = namespace(starts)
    count, each, p = starts.shape
    real = starts.dtype
    lower, upper = (likelihood.layout.vector(side).astype(real) for side in ("lower", "upper"))
    vectors = (xp.broadcast_to(a, (count, p)) for a in (movable, fixed, lower, upper))
    limits = xp.asarray(lengths, np.int32), xp.full(count, min(max_iter, 2**30), np.int32)
    numbers = (xp.full(count, value, real) for value in (tolerance, _OVERSHOOT))
    return Task._make(
        [starts, xp.ones((count, each), bool), *vectors, *limits, *numbers, xp.zeros(count, bool)]
    )


def from_one_start(task: Task, theta: AnyArray, usable: AnyArray) -> Task:
    """With the shapes that the task had, so that the same compiled solver serves."""
    xp = namespace(task)
    is_first = np.arange(task.starts.shape[1]) == 0
    starts = xp.broadcast_to(theta[:, None], task.starts.shape)
    return task._replace(starts=starts, usable=usable[:, None] & is_first[None])


def has_failed(solution: Solution) -> AnyArray:
    return (solution.status == Status.ITERATION_LIMIT) | (solution.status == Status.STALLED)


def curvatures(information: AnyArray) -> AnyArray:
    """Its diagonal, whether it is whole or only that row."""
    return information[..., 0, :] if information.shape[-2] == 1 else diagonal(information)


def by_row(chosen: AnyArray, these: Tree, others: Tree) -> Tree:
    xp = namespace(chosen, these)
    return jax.tree.map(lambda a, b: xp.where(chosen, a.T, b.T).T, these, others)


def blank_solution(task: Task, m: int, compact: bool) -> Solution:
    xp = namespace(task)
    theta = task.starts[:, 0]
    count, p = theta.shape
    real = theta.dtype
    shapes = [(p,), (), (p,), (1 if compact else p, p), (m,), (m, 0 if compact else p)]
    point = Iterate._make(xp.full((count, *shape), np.nan, real) for shape in shapes)
    return Solution(point, xp.full(count, Status.BAD_INPUT, np.int32), xp.zeros(count, np.int32))
