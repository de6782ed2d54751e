"""Maxima at a kink, by a proximal bundle method.

An objective with a term such as |x| has a kink wherever x is zero, and the maximum often lies on
one. No gradient vanishes there, but a mixture of those on either side does. So the quadratic model
is cut by the tangents of recent trial points, and the run ends when it promises no gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfactor._solver import linalg
from jaxfactor._solver.local import Frame
from jaxfactor._solver.quadratic import ActiveSet, Optimum, Region, maximise_quadratic
from jaxfactor._solver.types import Flag, Iterate, Scalar, Task, Vector

MOST_STEPS = 120
_CUTS = 8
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
    return Bundle(blank, blank[:, 0], blank, jnp.ones((), theta.dtype))


def _widened(array: Array, value: float) -> Array:
    return jnp.concatenate([array, jnp.full((*array.shape[:-1], 1), value, array.dtype)], axis=-1)


def best_step(
    task: Task, point: Iterate, at: Frame, bundle: Bundle
) -> tuple[Optimum, Scalar, Flag]:
    """The step, its promised gain, and whether the point is a maximum.

    One more variable is how far the cuts lower the model.
    """
    m, p = at.region.jacobian.shape
    away = jnp.where(at.still[None], 0, (point.theta[None] - bundle.theta) * at.scale[None])
    gradients = jnp.where(at.still[None], 0, bundle.gradient * at.unit[None])
    bent = away @ at.information
    error = bundle.value - point.value + ((gradients - bent / 2) * away).sum(axis=1)
    slack = jnp.maximum(error, _LOCALITY * (bent * away).sum(axis=1))
    cuts = _widened(gradients - bent - at.gradient[None], -1)
    lengths = jnp.sqrt((cuts * cuts).sum(axis=1))
    usable = jnp.isfinite(slack + lengths) & (away != 0).any(axis=1)
    region = Region(
        _widened(at.region.low, -np.inf),
        _widened(at.region.high, 0),
        jnp.concatenate([at.region.slack, jnp.where(usable, slack / lengths, 1)]),
        jnp.concatenate(
            [
                _widened(at.region.jacobian, 0),
                jnp.where(usable[:, None], cuts / lengths[:, None], 0),
            ]
        ),
    )
    last = _widened(jnp.zeros((1, p), away.dtype), 1)
    whole = jnp.concatenate([_widened(at.information * bundle.weight, 0), last])
    gradient = _widened(at.gradient, 1)
    step, (bounds, binding, multipliers) = maximise_quadratic(gradient, whole, region)
    promised = (gradient - whole @ step / 2) @ step
    mixture = bundle.weight * step[:p] @ at.root  # of the gradients, whitened
    noise = linalg.above_rounding(_NOISE, step, 1) * (jnp.abs(point.value) + task.n_terms)
    best = Optimum(step[:p], ActiveSet(bounds[:p], binding[:m], multipliers[:m]))
    return best, promised, jnp.abs(promised) + mixture @ mixture / 2 <= noise


def remember(bundle: Bundle, left: Iterate, accepted: Flag, onward: Flag) -> Bundle:
    """Keep the point that is `left` behind: the old one if the step was accepted, else the trial.

    A refused point whose tangent still points `onward` cuts nothing, so the step must shorten.
    """
    weight = jnp.where(
        accepted, jnp.maximum(bundle.weight / 2, 1), bundle.weight * jnp.where(onward, 4, 1)
    )
    kept = (
        jnp.concatenate([own[None], past[:-1]]) for own, past in zip(left, bundle[:3], strict=False)
    )
    return Bundle._make([*kept, weight])
