"""Maxima at a kink of the likelihood, by a proximal bundle method.

A variance that responds to |e_t| has a kink wherever a residual is zero, and the maximum often lies
on one. No score vanishes there, but a mixture of the scores on either side does. So the quadratic
model is cut by the tangents of recent trial points, and the climb ends when it promises no gain.
"""

from typing import NamedTuple

import numpy as np

from jaxfactor._estimation import local
from jaxfactor._estimation.problem import Point, Problem
from jaxfactor._estimation.quadratic import Optimum, Region, dot, maximise_quadratic, times
from jaxfactor._estimation.samples import put, take

_CUTS, _MOST_STEPS = 8, 120
_NOISE = 2e-14  # of a log-likelihood, relative to its size and the sample's
_LOCALITY = 0.1  # a tangent is distrusted by this much for each squared standard error away


class _Bundle(NamedTuple):
    """The last trial points, on the second axis."""

    theta: np.ndarray
    loglik: np.ndarray
    score: np.ndarray


def _best_step(
    point: Point, at: local.Frame, bundle: _Bundle, weight: np.ndarray
) -> tuple[Optimum, np.ndarray]:
    """The step and its promised gain. One more variable is how far the cuts lower the model."""
    (count, p), curvature = at.slope.shape, at.information
    away = np.where(at.held[:, None], 0, (point.theta[:, None] - bundle.theta) * at.scale[:, None])
    slopes = np.where(at.held[:, None], 0, bundle.score / at.scale[:, None])
    bent = away @ curvature
    error = bundle.loglik - point.loglik[:, None] + ((slopes - bent / 2) * away).sum(axis=2)
    slack = np.maximum(error, _LOCALITY * (bent * away).sum(axis=2))
    cuts = np.concatenate([slopes - bent - at.slope[:, None], -np.ones((count, _CUTS, 1))], axis=2)
    lengths = np.linalg.norm(cuts, axis=2)
    usable = np.isfinite(slack + lengths) & away.any(axis=2)

    def widened(array: np.ndarray, value: float) -> np.ndarray:
        return np.concatenate([array, np.full((*array.shape[:-1], 1), value)], axis=-1)

    region = Region(
        widened(at.region.low, -np.inf),
        widened(at.region.high, 0),
        np.hstack([at.region.slack, np.where(usable, slack / lengths, 1)]),
        np.hstack(
            [
                widened(at.region.normals, 0),
                np.where(usable[..., None], cuts / lengths[..., None], 0),
            ]
        ),
    )
    whole = np.tile(np.eye(p + 1), (count, 1, 1))
    whole[:, :p, :p] = curvature * weight[:, None, None]
    slope = widened(at.slope, 1)
    best, m = maximise_quadratic(slope, whole, region), at.region.slack.shape[1]
    gain = dot(slope - times(whole, best.step) / 2, best.step)
    own = Optimum(best.step[:, :p], best.side[:, :p], best.binding[:, :m], best.multipliers[:, :m])
    return own, gain


def over_kinks(
    problem: Problem, rows: np.ndarray, start: Point, most: np.ndarray
) -> tuple[Point, np.ndarray, np.ndarray]:
    """The highest points found in at `most` steps, whether each is a maximum, and the steps."""
    count, p = start.theta.shape
    out, live = take(start, np.arange(count)), np.arange(count)
    peaked, steps, weight = np.zeros(count, bool), np.zeros(count, int), np.ones(count)
    bundle = _Bundle(*(np.full((count, _CUTS, *shape), np.nan) for shape in [(p,), (), (p,)]))
    for step in range(_MOST_STEPS):
        point = take(out, live)
        at = local.frame(problem, point._replace(information=start.information[live]))
        best, promised = _best_step(point, at, take(bundle, live), weight[live])
        noise = _NOISE * (np.abs(point.loglik) + problem.data.lengths[rows[live]])
        mixture = weight[live, None] * times(at.root.mT, best.step)  # of the scores, whitened
        peaked[live] = np.abs(promised) + dot(mixture, mixture) / 2 <= noise
        going = ~peaked[live] & (step < most[live]) & np.isfinite(promised)
        live, point, at, best, promised = take((live, point, at, best, promised), going)
        if not live.size:
            break
        theta, feasible = local.destination(problem, point, at, best)
        new = problem.evaluate(rows[live], theta)
        accepted = feasible & (new.loglik - point.loglik > 0.1 * promised)
        slope = np.where(at.held, 0, new.score / at.scale)
        # A refused point whose tangent still points onward cuts nothing, so the step must shorten.
        onward = ~(dot(slope, best.step) < 0) | ~np.isfinite(new.loglik) | ~feasible
        weight[live] = np.where(
            accepted, np.maximum(weight[live] / 2, 1), weight[live] * np.where(onward, 4, 1)
        )
        for kept, old, tried in zip(bundle, point, new, strict=False):
            kept[live, step % _CUTS] = np.where(
                accepted.reshape(-1, *[1] * (old.ndim - 1)), old, tried
            )
        put(out, live[accepted], take(new, accepted))
        steps[live] += 1
    return out, peaked, steps
