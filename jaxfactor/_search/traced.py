"""The solver for one unpadded sample, open to `jit` and `vmap`.

These functions have no derivative. `fixed` is a (p,) mask, and an `Solutions` has no batch axis.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxfactor._core.specification import AbstractModel
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample, take
from jaxfactor._search import drivers, stages
from jaxfactor._search.search import normalised
from jaxfactor._search.solutions import Solutions, maximum, solution_at
from jaxfactor._search.starting import traced_starts
from jaxfactor._search.tasks import Effort, Solvers, task_for
from jaxfactor._solver.types import Iterate, Solution, Task


def _as_batch(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a[None], tree)


def maximised(
    specification: AbstractModel,
    likelihood: Likelihood,
    y: Array,
    x: Array | None,
    fixed: np.ndarray,
    given: Array,
    effort: Effort,
) -> Solutions:
    """Starts, search and normalisation. `given` is NaN where there is no start or fixed value."""

    sound = jnp.isfinite(y).all() & (x is None or jnp.isfinite(x).all())

    def solver(driver: Callable[..., Solution]) -> Callable[[Task], Solution]:
        compiled = jax.jit(functools.partial(driver, likelihood))  # so that it is traced once
        return lambda task: _as_batch(
            compiled(take(task._replace(usable=task.usable & sound), 0), y, x)
        )

    solvers = Solvers(
        solver(drivers.solve_traced),
        solver(drivers.solve_invertible_traced),
        lambda function, theta, _: function(likelihood, theta[0], y, x, np.int32(len(y)))[None],
    )
    starts = traced_starts(specification, likelihood, fixed, given, y, x)
    samples = [Sample._make([y, x])]
    found = maximum(
        specification, likelihood, samples, starts[None], given[None], fixed, solvers, effort
    )
    found = take(found, 0)
    if found.information.shape[0] == len(given):
        return found
    whole = drivers.evaluate_traced(likelihood, found.theta, y, x)
    return found._replace(information=whole.information)  # type: ignore[arg-type]


def evaluated(
    likelihood: Likelihood, y: Array, x: Array | None, fixed: np.ndarray, theta: Array
) -> Solutions:
    """As if these were the estimates. The log-likelihood is NaN where they are infeasible."""
    found = drivers.evaluate_traced(likelihood, theta, y, x)
    constraints = tuple(a.astype(theta.dtype) for a in likelihood.constraints_and_jacobian(theta))
    return take(solution_at(likelihood, fixed, *_as_batch((theta, found, constraints))), 0)


def stepped(
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    theta: Array,
    score: Array,
    information: Array,
) -> Array:
    """Where the constrained scoring step leads, normalised."""
    task = take(task_for(likelihood, fixed, theta[None, None], ~fixed, np.ones(1), 0), 0)
    constraints = (a.astype(theta.dtype) for a in likelihood.constraints_and_jacobian(theta))
    trial = stages.scoring_trial(
        likelihood, task, Iterate(theta, theta[0], score, information, *constraints)
    )
    return jnp.asarray(normalised(specification, likelihood, fixed, trial.theta[None])[0])
