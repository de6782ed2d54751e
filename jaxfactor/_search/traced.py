"""The search for one unpadded sample, open to `jit` and `vmap`.

These functions have no derivative, and their `Solutions` have no batch axis.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfactor._core.indexing import take
from jaxfactor._core.sample import Sample
from jaxfactor._search import one_sample, stages
from jaxfactor._search.normalising import normalised
from jaxfactor._search.options import Options
from jaxfactor._search.solutions import Solutions, maximum, solutions_at
from jaxfactor._search.starting import traced_starts
from jaxfactor._search.tasks import Solvers, task_for
from jaxfactor._solver.types import Iterate, Solution, Task


def _as_batch(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a[None], tree)


def _constraints(options: Options, theta: Array) -> tuple[Array, Array]:
    slack, jacobian = options.likelihood.constraints_and_jacobian(theta)
    return slack.astype(theta.dtype), jacobian.astype(theta.dtype)


def maximised(options: Options, sample: Sample, given: Array) -> Solutions:
    """Starts, search and normalisation. `given` is NaN where there is no start or fixed value."""
    plan = options.plan
    is_finite = jnp.isfinite(sample.y).all() & (sample.x is None or jnp.isfinite(sample.x).all())

    def solver(driver: Callable[..., Solution]) -> Callable[[Task], Solution]:
        compiled = jax.jit(functools.partial(driver, plan))  # so that it is traced once

        def solve(task: Task) -> Solution:
            only_task = take(task._replace(usable=task.usable & is_finite), 0)
            return _as_batch(compiled(only_task, sample))

        return solve

    def measure(function: Callable[..., Array], theta: PyTree, usable: PyTree) -> Array:
        return function(options.likelihood, theta[0], sample.with_length())[None]

    solvers = Solvers(solver(one_sample.solve), solver(one_sample.solve_invertible), measure)
    starts = traced_starts(options, given, sample)
    solution = take(maximum(options, [sample], starts[None], given[None], solvers), 0)
    if solution.has_whole_information:
        return solution
    # The implicit derivative and the standard errors both need it.
    whole = one_sample.evaluate(plan, solution.theta, sample)
    return solution._replace(information=whole.information)


def evaluated(options: Options, sample: Sample, theta: Array) -> Solutions:
    """As if these were the estimates. The log-likelihood is NaN where they are infeasible."""
    evaluation = one_sample.evaluate(options.plan, theta, sample)
    as_batch = _as_batch((theta, evaluation, _constraints(options, theta)))
    return take(solutions_at(options, *as_batch), 0)


def stepped(options: Options, theta: Array, score: Array, information: Array) -> Array:
    """Where the constrained scoring step leads, normalised."""
    likelihood = options.likelihood
    fixed = options.fixed
    tasks = task_for(likelihood, fixed, theta[None, None], ~fixed, lengths=np.ones(1), max_iter=0)
    slack, jacobian = _constraints(options, theta)
    point = Iterate(
        theta=theta,
        value=jnp.zeros_like(theta[0]),
        gradient=score,
        information=information,
        slack=slack,
        jacobian=jacobian,
    )
    trial = stages.scoring_trial(likelihood, take(tasks, 0), point)
    return jnp.asarray(normalised(options.specification, likelihood, fixed, trial.theta[None])[0])
