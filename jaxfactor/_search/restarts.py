"""Seeded starts about a model's own, which do not depend on the units of the data.

A parameter with a bound moves by a factor of its distance from it. In every other restart, one with
two bounds goes anywhere between them. One without moves by a share of what a single observation
says of it, which is known once the model's own starts have been run.
"""

import numpy as np

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._core.params import Layout

_LOG_FACTOR = 1.2  # the standard deviation of the logarithm of the factor, or of the odds
_SHARE = 0.4  # of the standard error from one observation
_LEAST = 0.05  # of the largest among the model's starts, so that a start on a bound can leave it


def seeded(layout: Layout, starts: AnyArray, count: int) -> tuple[AnyArray, np.ndarray]:
    """(B, count, p) starts from the (B, C, p) ones in turn, and (count, p) shifts still to add.

    The shifts are in standard errors from one observation. The first rows are the same for any
    count, so more restarts never do worse.
    """
    xp = namespace(starts)
    draws = np.random.default_rng(0).normal(size=(count, layout.size))
    anywhere = np.random.default_rng(1).uniform(size=(1, count, layout.size))
    factors = np.exp(_LOG_FACTOR * draws)[None]
    lower = layout.vector("lower")[None, None]
    upper = layout.vector("upper")[None, None]
    has_lower = np.isfinite(lower)
    has_both = has_lower & np.isfinite(upper)
    has_any = has_lower | np.isfinite(upper)

    bound = np.where(has_lower, lower, np.where(has_any, upper, 0))
    width = np.where(has_both, upper - bound, 1)
    gaps = xp.abs(starts - bound) / width
    turns = np.arange(count) % starts.shape[1]
    gaps = xp.maximum(gaps, _LEAST * gaps.max(axis=1, keepdims=True))[:, turns]
    shares = xp.clip(gaps, _LEAST, 1 - _LEAST)
    shares = shares * factors / (1 - shares + shares * factors)
    shares = xp.where((np.arange(count) % 2 == 1)[None, :, None], anywhere, shares)
    gaps = xp.where(has_both, shares, gaps * factors)
    moved = bound + np.where(has_lower, 1, -1) * width * gaps
    points = xp.where(has_any, moved, starts[:, turns])
    return points.astype(starts.dtype), np.where(has_any[0], 0, _SHARE * draws)
