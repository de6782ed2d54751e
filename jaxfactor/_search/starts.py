"""Starting points: several a sample, since these likelihoods often have more than one maximum."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxfactor._arrays import AnyArray, namespace, typical_squares
from jaxfactor._core import devices
from jaxfactor._core.params import Layout, Theta
from jaxfactor._core.sample import AnyValues
from jaxfactor._core.specification import AbstractModel, Samples, is_built_in
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.observed import without_gaps
from jaxfactor._likelihood.problem import constraints_at
from jaxfactor._search import drivers
from jaxfactor._search.tasks import task_for
from jaxfactor._search.units import READS_A_TRACER, Units, for_probing, implied_spread, infer_units
from jaxfactor._solver.types import Request

_CORNERS = 24
_ALTERNATIVES = 3
_TOWARD_CORNER = 0.85


def broadcast(
    specification: AbstractModel, params: Layout, samples: Samples, starts: Theta
) -> Theta:
    """A model's starts with the axes (sample, candidate), and the declared ones for the rest."""
    xp = samples.xp
    real = samples.y[0].dtype
    starts = params.by_leaf(starts)
    for name in starts.keys() - params.keys() if not is_built_in(specification) else ():
        raise ValueError(f"starts gave {name!r}, but the model's parameters are {list(params)}")
    own = [(k, xp.asarray(starts.get(k, p.start), real), p.shape) for k, p in params.items()]
    try:
        leads = (value.shape[: max(0, value.ndim - len(shape))] for _, value, shape in own)
        _, count = np.broadcast_shapes((len(samples.y), 1), *leads)
        lead = len(samples.y), count
        return {name: xp.broadcast_to(value, lead + shape) for name, value, shape in own}
    except ValueError:
        raise ValueError(
            f"starts gave the shapes { ({name: np.shape(a) for name, a in starts.items()}) }; each "
            f"must broadcast to ({len(samples.y)} samples, candidates, *the parameter's shape)"
        ) from None


def flattened(
    specification: AbstractModel, params: Layout, samples: Samples, starts: Theta
) -> AnyArray:
    """The same as one (B, C, p) array."""
    named = broadcast(specification, params, samples, starts)
    lead = next(iter(named.values())).shape[:2]
    parts = [named[name].reshape(*lead, param.start.size) for name, param in params.items()]
    return samples.xp.concatenate(parts, axis=2)


def candidates(
    specification: AbstractModel, likelihood: Likelihood, data: Samples, given: AnyArray
) -> AnyArray:
    """(B, C, p) starts, which keep what is not NaN in `given`. They may violate constraints."""
    layout = likelihood.layout
    xp = namespace(given)
    if (named := specification.starts(data)) is None:
        own = _from_declaration(
            without_gaps(likelihood), data, None if data.x[0] is None else data.x[0].shape[1]
        )
    else:
        own = flattened(specification, likelihood.model.params, data, named)
    shape = layout.vector("start")[likelihood.n_model :]
    starts = xp.concatenate([own, np.broadcast_to(shape, (*own.shape[:2], len(shape)))], axis=2)
    starts = xp.clip(starts, layout.vector("lower")[None, None], layout.vector("upper")[None, None])
    return xp.where(xp.isnan(given)[:, None], starts, given[:, None]).astype(given.dtype)


class _Declared(NamedTuple):
    """The declared start and some far from it, with the spread of the data that each describes."""

    bases: np.ndarray
    spreads: np.ndarray
    units: Units | None


@functools.lru_cache(maxsize=256)
def _declared_starts(likelihood: Likelihood, regressors: int | None) -> _Declared:
    probe = for_probing(likelihood)
    first = likelihood.model.params.vector("start")
    try:
        with jax.core.eval_context(), devices.numerics():
            if (units := infer_units(probe, regressors)) is not None:
                first = np.where(units.level == 0, first, 0)
            movable = np.ones(len(first), bool) if units is None else ~np.any(units, axis=0)
            bases = np.vstack([first, _alternatives(likelihood, first, movable)])
            spreads = [implied_spread(probe, own, regressors) for own in bases if units]
    except READS_A_TRACER:
        return _Declared(first[None], np.ones(1), None)
    return _Declared(bases, np.array(spreads), units)


def _from_declaration(likelihood: Likelihood, data: Samples, regressors: int | None) -> AnyArray:
    """Each of the declared starts, moved to the sample's units and level."""
    bases, spreads, units = _declared_starts(likelihood, regressors)
    xp = data.xp
    if units is None:
        return xp.broadcast_to(bases, (len(data.y), *bases.shape))

    def level_and_spread(y: AnyArray, _: AnyArray | None) -> tuple[AnyArray, AnyArray]:
        level = y.mean(axis=(1, 2)) * bool(units.level.any())
        squares = typical_squares(y - level[:, None, None])
        return level, xp.exp(xp.log(squares).mean(axis=1) / 2)

    levels, spread = data.by_length(level_and_spread)
    ratio = (spread[:, None] / spreads[None])[..., None]
    power, drift, level, declared = np.array([*units, likelihood.model.params.vector("start")])[
        :, None, None
    ]
    starts = bases[None] * ratio**power + drift * xp.log(ratio)
    starts = xp.where(xp.isfinite(starts), starts + levels[:, None, None] * level, declared)
    if regressors is None:
        return starts
    # Made-up regressors say nothing about the size of the real ones.
    return xp.concatenate([starts, xp.broadcast_to(declared, starts[:, :1].shape)], axis=1)


def _alternatives(likelihood: Likelihood, start: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """Points most of the way from the start to distant corners of the feasible set."""
    own = slice(len(start))
    whole = np.concatenate([start, likelihood.layout.vector("start")[len(start) :]])
    lower, upper = map(likelihood.layout.vector, ("lower", "upper"))
    confined = np.isfinite(lower) | np.isfinite(upper)
    confined |= (constraints_at(likelihood, whole[None], True)[1][0] != 0).any(axis=0)
    reach = np.zeros(len(whole))
    reach[own] = (movable & confined[own]) * np.maximum(np.abs(start), 1)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_CORNERS, len(whole)))
    corners = np.clip(whole + signs * reach, lower, upper)
    task = task_for(likelihood, reach == 0, corners[:, None], reach > 0, np.ones(_CORNERS), 0)
    loose: AnyValues = np.zeros((_CORNERS, likelihood.n_constraints), bool)
    points: AnyValues = corners
    units: AnyValues = np.broadcast_to(reach, corners.shape)
    request = Request(points, units, binding=loose, overshoot=0 * task.overshoot)
    corners, feasible = map(np.asarray, drivers.restored(likelihood, request, task, 1)[:2])
    corners = corners[feasible]
    chosen = [whole]
    while len(corners) and len(chosen) <= _ALTERNATIVES:
        gaps = np.abs(corners[:, None] - np.array(chosen)) / np.maximum(reach, 1)
        apart = gaps.max(axis=2).min(axis=1)
        if apart.max() < 0.05:
            break
        chosen.append(corners[apart.argmax()])
    return (whole + _TOWARD_CORNER * (np.array(chosen) - whole))[1:, own]
