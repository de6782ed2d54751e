"""Starting points: several a sample, since these likelihoods often have more than one peak."""

import numpy as np

from jaxfactor._core.params import Layout
from jaxfactor._core.specification import Samples, Specification
from jaxfactor._estimation.feasible import restore
from jaxfactor._estimation.problem import Problem
from jaxfactor._estimation.samples import Sample, n_regressors
from jaxfactor._estimation.units import implied_spread, infer_units

_CORNERS, _ALTERNATIVES, _TOWARD_CORNER = 24, 3, 0.85


def as_named(
    layout: Layout, samples: list[Sample], given: np.ndarray, fixed: np.ndarray
) -> Samples:
    ys, xs = [sample.y for sample in samples], [sample.x for sample in samples]
    return Samples(ys, xs, layout.unflatten(given), layout.unflatten(fixed))


def candidates(
    specification: Specification, problem: Problem, samples: list[Sample], given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(B, C, p) starts, and which are worth trying. They keep what is not NaN in `given`."""
    likelihood, count = problem.likelihood, len(samples)
    named = specification._starts(as_named(likelihood.layout, samples, given, problem.fixed))
    if named is None:
        own = _from_declaration(problem, samples)
    else:
        lead = next(iter(named.values())).shape[:2]
        params = likelihood.model.params.items()
        own = np.concatenate([named[k].reshape(*lead, p.start.size) for k, p in params], axis=2)
    shape = likelihood.layout.vector("start")[likelihood.n_model :]
    starts = np.concatenate([own, np.broadcast_to(shape, (*own.shape[:2], len(shape)))], axis=2)
    free = np.broadcast_to(np.isnan(given)[:, None], starts.shape)
    starts = np.where(free, np.clip(starts, problem.lower, problem.upper), given[:, None])

    unit = free * np.where(starts == 0, 1, np.abs(starts))
    flat, unit = (a.reshape(-1, len(problem.fixed)) for a in (starts, unit))
    flat, feasible = restore(problem, flat, unit, overshoot=0.1)
    starts = flat.reshape(starts.shape)
    repeats = np.tril((starts[:, :, None] == starts[:, None]).all(axis=3), -1).any(axis=2)
    return starts, feasible.reshape(count, -1) & ~repeats


def _from_declaration(problem: Problem, samples: list[Sample]) -> np.ndarray:
    """The declared start and some far from it, each moved to the sample's units and level."""
    model, n_series = problem.likelihood.model, problem.likelihood.n_series
    regressors = n_regressors(problem.data)
    declared = model.params.vector("start")
    as_declared = np.broadcast_to(declared, (len(samples), 1, len(declared)))
    if (units := infer_units(model, n_series, regressors)) is None:
        others = _alternatives(problem, declared, np.ones(len(declared), bool))
        return np.concatenate([as_declared, as_declared * 0 + others[None]], axis=1)
    first = np.where(units.level == 0, declared, 0)
    bases = np.vstack([first, _alternatives(problem, first, ~np.any(units, axis=0))])
    implied = np.array([implied_spread(model, base, n_series, regressors) for base in bases])
    levels = np.array([sample.y.mean() * units.level.any() for sample in samples])
    squares = [((s.y - level) ** 2).mean(axis=0) for s, level in zip(samples, levels, strict=True)]
    ratio = (np.exp(np.log(squares).mean(axis=1) / 2)[:, None] / implied)[..., None]
    starts = bases * ratio**units.power + units.drift * np.log(ratio)
    starts = np.where(
        np.isfinite(starts), starts + np.outer(levels, units.level)[:, None], declared
    )
    # Made-up regressors say nothing about the size of the real ones.
    return starts if regressors is None else np.concatenate([starts, as_declared], axis=1)


def _alternatives(problem: Problem, start: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """Points most of the way from the start to distant corners of the feasible set."""
    own = slice(len(start))
    whole = np.concatenate([start, problem.likelihood.layout.vector("start")[len(start) :]])
    confined = np.isfinite(problem.lower) | np.isfinite(problem.upper)
    confined |= (problem.constraints(whole[None])[1][0] != 0).any(axis=0)
    reach = np.zeros(len(whole))
    reach[own] = (movable & confined[own]) * np.maximum(np.abs(start), 1)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_CORNERS, len(whole)))
    corners = np.clip(whole + signs * reach, problem.lower, problem.upper)
    corners, feasible = restore(problem, corners, np.broadcast_to(reach, corners.shape))
    corners, chosen = corners[feasible], [whole]
    while len(corners) and len(chosen) <= _ALTERNATIVES:
        gaps = np.abs(corners[:, None] - np.array(chosen)) / np.maximum(reach, 1)
        apart = gaps.max(axis=2).min(axis=1)
        if apart.max() < 0.05:
            break
        chosen.append(corners[apart.argmax()])
    return (whole + _TOWARD_CORNER * (np.array(chosen) - whole))[1:, own]
