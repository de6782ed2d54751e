"""Intervals that hold the values of a parameter which a likelihood ratio test does not reject."""

from typing import NamedTuple

import numpy as np

from jaxfactor._estimators.estimates import Estimates
from jaxfactor._estimators.host_batch import HostBatch
from jaxfactor._estimators.maximum import MaximumLikelihood
from jaxfactor._estimators.on_host import fitted
from jaxfactor._likelihood.stack import some_of

_MOST_ROUNDS = 12
_CLOSE = 0.1  # of the critical value. From there a straight line is good to about 1%.


class Side(NamedTuple):
    """One end of one parameter's intervals. The arrays have an entry for each of `rows`."""

    place: int
    end: float  # of the parameter's range
    rows: np.ndarray
    guess: np.ndarray  # how far from the estimate to try first
    drop: np.ndarray  # the fall in the log-likelihood at which the test rejects


def _restricted(
    estimates: Estimates, rows: np.ndarray, place: int, values: np.ndarray
) -> np.ndarray:
    """The highest log-likelihoods with one more parameter fixed. They are NaN if infeasible."""
    fixed = estimates.fixed | (np.arange(len(estimates.fixed)) == place)
    given = np.where(fixed, estimates.solution.theta[rows], np.nan)
    given[:, place] = values
    batch = HostBatch(some_of(estimates.samples, rows), estimates.unbatched)
    options = estimates.options.for_refit().fixing(fixed)
    return fitted(options, MaximumLikelihood(), batch, given).solution.loglik


def limit(estimates: Estimates, side: Side) -> np.ndarray:
    """The value on this side of each estimate at which the test begins to reject.

    It is found by regula falsi on the square root of the likelihood ratio, which is nearly linear,
    scaled so that the test rejects above 1. `inner` is the furthest distance from the estimate that
    has been accepted, and `outer` the nearest that has been rejected.
    """
    centre = estimates.solution.theta[side.rows, side.place]
    highest = estimates.solution.loglik[side.rows]
    sign = np.sign(side.end - centre)
    room = np.abs(side.end - centre)
    inner, inner_root = np.zeros((2, len(centre)))
    outer, outer_root = np.full((2, len(centre)), np.inf)
    distance = np.minimum(side.guess, room)
    active = room > 0
    for attempt in range(_MOST_ROUNDS):
        if not active.any():
            break
        values = np.where(distance == room, side.end, centre + sign * distance)
        fall = np.full(len(centre), np.nan)
        restricted = _restricted(estimates, side.rows[active], side.place, values[active])
        fall[active] = highest[active] - restricted
        root = np.where(np.isnan(fall), np.inf, np.sqrt(np.maximum(fall, 0) / side.drop))
        accepted = active & (root <= 1)
        rejected = active & ~accepted
        inner[accepted] = distance[accepted]
        inner_root[accepted] = root[accepted]
        outer[rejected] = distance[rejected]
        outer_root[rejected] = root[rejected]
        settled = np.isfinite(outer) & (np.abs(root - 1) < _CLOSE)
        active &= ~settled & (inner < room)
        distance = np.minimum(_next(inner, inner_root, outer, outer_root, 2**attempt), room)
    with np.errstate(invalid="ignore"):
        between = inner + (outer - inner) * (1 - inner_root) / (outer_root - inner_root)
    distance = np.where(np.isfinite(outer_root), between, outer)
    return np.where(distance >= room, side.end, centre + sign * np.minimum(distance, room))


def _next(
    inner: np.ndarray,
    inner_root: np.ndarray,
    outer: np.ndarray,
    outer_root: np.ndarray,
    growth: int,
) -> np.ndarray:
    """The distance to try next: within a bracket, or else a little beyond a straight line.

    A profile can be flat for long, so without a bracket the distance has at least this `growth`.
    """
    share = np.where(np.isfinite(outer_root), (1 - inner_root) / (outer_root - inner_root), 0.5)
    within = inner + (outer - inner) * np.clip(share, 0.15, 0.85)
    beyond = inner * np.maximum((1 + _CLOSE / 2) / np.maximum(inner_root, 0.2), growth)
    return np.where(np.isfinite(outer), within, beyond)
