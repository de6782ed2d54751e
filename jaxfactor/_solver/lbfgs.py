"""L-BFGS between the scoring steps of a large problem, whose gradient is far cheaper than its
information.

It moves along the active set that the scoring step chose, in coordinates whitened by the
information, and stops where a new bound or constraint is in its way. The solver's own test then
judges the point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfactor._solver import local
from jaxfactor._solver.block_diagonal import Blocks
from jaxfactor._solver.feasible import restore
from jaxfactor._solver.linalg import above_rounding, diagonal
from jaxfactor._solver.multistart import State
from jaxfactor._solver.types import (
    Constraints,
    Count,
    Flag,
    Matrix,
    Scalar,
    Status,
    Task,
    Trial,
    Vector,
    choose,
)

_STEPS = 60
_MEMORY = 20
_HALVINGS = 8
_CUTS = 3
_NEAR = 1e-4
_TRIAL = 3
_FLATTEST = 1e-6


class _State(NamedTuple):
    trial: Trial
    value: Scalar
    slope: Vector
    position: Vector  # this and the next two are whitened
    gradient: Vector
    step: Vector
    memory: PyTree
    steps: Count
    halvings: Count
    cuts: Count  # steps in a row that were moved back into the feasible set
    going: Flag


class Subspace(NamedTuple):
    """Directions in which the solver's information may be far too large, and the true one there."""

    directions: Float[Array, "r p"]
    information: Float[Array, "r r"]


def _stretching(metric: Matrix, basis: Matrix, slow: Subspace) -> Callable[[Vector], Vector]:
    """A symmetric map of the whitened moves, after which the subspace is white as well."""
    metric = jax.tree.map(jnp.nan_to_num, metric)
    pulled = jax.vmap(lambda direction: metric @ direction)(slow.directions)
    whitened = jax.vmap(lambda own: basis @ own)(pulled)
    whole = pulled @ slow.directions.T
    kept = whitened @ whitened.T
    unit = jnp.where(diagonal(whole) > 0, diagonal(whole) ** -0.5, 0)
    sizes, turn = jnp.linalg.eigh(kept * jnp.outer(unit, unit))
    used = sizes > above_rounding(1e-8, sizes)
    turn = unit[:, None] * turn * jnp.where(used, sizes**-0.5, 0)[None]
    # What a direction loses to the active set can only add to its curvature.
    values, vectors = jnp.linalg.eigh(
        turn.T @ jnp.nan_to_num(slow.information + whole - kept) @ turn
    )
    rows = (turn @ vectors).T @ whitened
    extra = jnp.clip(values, _FLATTEST, 1) ** -0.5 - 1
    return lambda vector: vector + (extra * (rows @ vector)) @ rows


def refine(
    value_and_gradient: Callable[[Vector], tuple[Scalar, Vector]],
    constraints: Constraints | None,
    task: Task,
    search: State,
    slow: Subspace | None = None,
) -> tuple[Trial, Scalar, Vector]:
    """The request, made feasible and if need be refined, with its value and gradient."""
    import optax  # slow to import, and only large problems need it

    method = optax.lbfgs(1.0, _MEMORY, scale_init_precond=False, linesearch=None)
    request = search.request
    basis = search.run.moves
    most = _STEPS * search.needs_refining
    blocks = len(basis.each) if isinstance(basis, Blocks) else 0
    stretch: Callable[[Vector], Vector] = jnp.asarray  # the identity
    if slow is not None:  # which was measured at this point, and not where the step was planned
        basis = local.basis(local.frame(task, search.run.point), search.run.active)
        stretch = _stretching(search.run.point.information, basis, slow)
    # A further start may soon be given up, so it first goes only most of the way.
    is_trial = (search.best.status == Status.CONVERGED) & (search.run.iteration <= _TRIAL)
    is_trial &= slow is not None
    tolerance = jnp.where(is_trial, _NEAR, task.tolerance / 10)

    def is_inside(theta: Vector) -> Flag:
        inside = ((theta >= task.lower) & (theta <= task.upper)).all()
        if constraints is None:
            return inside
        return inside & ((constraints(theta)[0] >= 0) | request.binding).all()

    def attempt(state: _State) -> _State:
        theta = state.trial.theta + stretch(state.step) @ basis
        cuts = jnp.where(is_inside(theta) | (state.steps == 0), 0, state.cuts + 1)
        theta = jnp.where(request.unit > 0, jnp.clip(theta, task.lower, task.upper), theta)
        trial = restore(constraints, request._replace(theta=theta), task.lower, task.upper, blocks)
        is_first = state.steps == 0
        value, slope = value_and_gradient(trial.theta)
        gradient = stretch(basis @ jnp.where(request.unit > 0, slope, 0))
        gain = value - state.value
        noise = above_rounding(1e-11, theta) * (jnp.abs(value) + task.n_terms)
        gain = jnp.where(jnp.abs(gain) > noise, gain, (state.gradient + gradient) @ state.step / 2)
        accepted = (
            trial.feasible
            & jnp.isfinite(value)
            & (gain > 1e-4 * jnp.abs(state.gradient @ state.step))
        )
        position = state.position + state.step
        step, memory = method.update(-gradient, state.memory, position)
        going = (gradient @ gradient > tolerance) & (state.steps < most) & (cuts < _CUTS)
        moved = _State(
            trial,
            value,
            slope,
            position,
            gradient,
            step,
            memory,
            state.steps + 1,
            0 * state.steps,
            cuts,
            going,
        )
        halvings = state.halvings + 1
        stayed = state._replace(step=state.step / 2, halvings=halvings, going=halvings < _HALVINGS)
        return choose(is_first | accepted, moved, stayed)

    zeros = jnp.zeros_like(request.theta)
    zero = np.int32(0)
    blank = restore(None, request, task.lower, task.upper, blocks)
    first = _State(
        blank,
        zeros[0],
        zeros,
        zeros,
        zeros,
        zeros,
        method.init(zeros),
        zero,
        zero,
        zero,
        np.True_,
    )
    return lax.while_loop(lambda state: state.going, attempt, first)[:3]
