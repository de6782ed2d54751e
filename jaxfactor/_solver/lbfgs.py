"""L-BFGS between the scoring steps of a large problem, whose gradient is far cheaper than its
information.

It moves along the active set that the scoring step chose, in coordinates whitened by the
information, and stops at any new bound or constraint. The solver's own test then judges the point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxfactor._solver.feasible import restore
from jaxfactor._solver.linalg import above_rounding
from jaxfactor._solver.types import (
    Constraints,
    Count,
    Flag,
    Matrix,
    Request,
    Scalar,
    Task,
    Vector,
    choose,
)

_STEPS, _MEMORY, _HALVINGS = 60, 20, 8


class _State(NamedTuple):
    theta: Vector
    value: Scalar
    position: Vector  # this and the next two are whitened
    gradient: Vector
    step: Vector
    memory: PyTree
    steps: Count
    halvings: Count
    going: Flag


def refine(
    value_and_gradient: Callable[[Vector], tuple[Scalar, Vector]],
    constraints: Constraints | None,
    task: Task,
    request: Request,
    basis: Matrix,
) -> Vector:
    """A higher point than the request's, which is feasible. The rows of `basis` are the moves."""
    import optax  # slow to import, and only large problems need it

    method = optax.lbfgs(1.0, _MEMORY, scale_init_precond=False, linesearch=None)

    def attempt(state: _State) -> _State:
        theta = state.theta + state.step @ basis
        inside = ((theta >= task.lower) & (theta <= task.upper)).all()
        if constraints is not None:
            inside &= ((constraints(theta)[0] >= 0) | request.binding).all()
        trial, is_first = (
            restore(constraints, request._replace(theta=theta), task.lower, task.upper),
            state.steps == 0,
        )
        value, gradient = value_and_gradient(trial.theta)
        gradient, gain = basis @ jnp.where(request.unit > 0, gradient, 0), value - state.value
        noise = above_rounding(1e-11, theta) * (jnp.abs(value) + task.n_terms)
        gain = jnp.where(jnp.abs(gain) > noise, gain, (state.gradient + gradient) @ state.step / 2)
        accepted = (
            trial.feasible
            & jnp.isfinite(value)
            & (gain > 1e-4 * jnp.abs(state.gradient @ state.step))
        )
        position = state.position + state.step
        step, memory = method.update(-gradient, state.memory, position)
        going = (gradient @ gradient > task.tolerance / 10) & (state.steps < _STEPS)
        moved = _State(
            trial.theta,
            value,
            position,
            gradient,
            step,
            memory,
            state.steps + 1,
            0 * state.steps,
            going,
        )
        halvings = state.halvings + 1
        stayed = state._replace(
            step=state.step / 2, halvings=halvings, going=inside & (halvings < _HALVINGS)
        )
        return choose(is_first | (inside & accepted), moved, stayed)

    zeros, zero = jnp.zeros_like(request.theta), np.int32(0)
    first = _State(
        request.theta, zeros[0], zeros, zeros, zeros, method.init(zeros), zero, zero, np.True_
    )
    return lax.while_loop(lambda state: state.going, attempt, first).theta
