"""Maxima at a kink, by a proximal bundle method.

An objective with a term such as |x| has a kink wherever x is zero, and the maximum often lies on
one. No gradient vanishes there, but a mixture of those on either side does. So the quadratic model
is cut by the tangents of recent trial points, and the run ends when it promises no gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfactor._linalg.precision import above_rounding
from jaxfactor._solver.local import Frame
from jaxfactor._solver.quadratic import ActiveSet, Optimum, Region, maximise_quadratic
from jaxfactor._solver.types import Flag, Iterate, Scalar, Task, Vector

MOST_STEPS = 120
_CUTS = 8  # trial points whose tangents are kept
_NOISE = 2e-14  # of the objective, relative to its size and its number of terms
_LOCALITY = 0.1  # a tangent is distrusted by this much for each squared standard error away


class Bundle(NamedTuple):
    """The last trial points, and the multiple of the information that restrains the step."""

    theta: Float[Array, "cuts p"]
    value: Float[Array, " cuts"]
    gradient: Float[Array, "cuts p"]
    weight: Scalar


def empty(theta: Vector) -> Bundle:
    blank = jnp.full((_CUTS, len(theta)), np.nan, theta.dtype)
    return Bundle(theta=blank, value=blank[:, 0], gradient=blank, weight=jnp.ones((), theta.dtype))


def _widened(array: Array, value: float) -> Array:
    """With `value` as one more entry of a vector, or one more column of a matrix."""
    return jnp.concatenate([array, jnp.full((*array.shape[:-1], 1), value, array.dtype)], axis=-1)


def _cut_region(point: Iterate, frame: Frame, bundle: Bundle) -> Region:
    """The frame's region, with one more constraint for each tangent in the bundle.

    It also has one more variable, at most zero: how far the tangents lower the model.
    """
    offsets = jnp.where(
        frame.still[None], 0, (point.theta[None] - bundle.theta) * frame.scale[None]
    )
    gradients = jnp.where(frame.still[None], 0, bundle.gradient * frame.unit[None])
    # Each tangent is carried from its own point to this one, with the information as its curvature.
    bends = offsets @ frame.information
    heights = bundle.value - point.value + ((gradients - bends / 2) * offsets).sum(axis=1)
    slack = jnp.maximum(heights, _LOCALITY * (bends * offsets).sum(axis=1))
    cuts = _widened(gradients - bends - frame.gradient[None], -1)
    lengths = jnp.sqrt((cuts * cuts).sum(axis=1))
    usable = jnp.isfinite(slack + lengths) & (offsets != 0).any(axis=1)
    return Region(
        low=_widened(frame.region.low, -np.inf),
        high=_widened(frame.region.high, 0),
        slack=jnp.concatenate([frame.region.slack, jnp.where(usable, slack / lengths, 1)]),
        jacobian=jnp.concatenate(
            [
                _widened(frame.region.jacobian, 0),
                jnp.where(usable[:, None], cuts / lengths[:, None], 0),
            ]
        ),
    )


def best_step(
    task: Task, point: Iterate, frame: Frame, bundle: Bundle
) -> tuple[Optimum, Scalar, Flag]:
    """The step, its promised gain, and whether the point is a maximum."""
    m, p = frame.region.jacobian.shape
    region = _cut_region(point, frame, bundle)
    last_row = _widened(jnp.zeros((1, p), region.low.dtype), 1)
    curvature = jnp.concatenate([_widened(frame.information * bundle.weight, 0), last_row])
    gradient = _widened(frame.gradient, 1)
    step, active = maximise_quadratic(gradient, curvature, region)

    promised = (gradient - curvature @ step / 2) @ step
    mixture = bundle.weight * step[:p] @ frame.root  # of the gradients, whitened
    noise = above_rounding(_NOISE, step, 1) * (jnp.abs(point.value) + task.n_terms)
    optimum = Optimum(
        step=step[:p],
        active=ActiveSet(
            bounds=active.bounds[:p], binding=active.binding[:m], multipliers=active.multipliers[:m]
        ),
    )
    is_maximum = jnp.abs(promised) + mixture @ mixture / 2 <= noise
    return optimum, promised, is_maximum


def _pushed(newest: Array, older: Array) -> Array:
    """The rows with `newest` in front, and the oldest dropped."""
    return jnp.concatenate([newest[None], older[:-1]])


def remember(bundle: Bundle, left: Iterate, accepted: Flag, onward: Flag) -> Bundle:
    """Keep the point that is `left` behind: the old one if the step was accepted, else the trial.

    A refused point whose tangent still points `onward` cuts nothing, so the step must shorten.
    """
    weight = jnp.where(
        accepted, jnp.maximum(bundle.weight / 2, 1), bundle.weight * jnp.where(onward, 4, 1)
    )
    return Bundle(
        theta=_pushed(left.theta, bundle.theta),
        value=_pushed(left.value, bundle.value),
        gradient=_pushed(left.gradient, bundle.gradient),
        weight=weight,
    )
