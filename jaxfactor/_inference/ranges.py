"""The values that each parameter can take: its bounds, and what the linear constraints imply."""

import functools

import jax
import numpy as np
from jax import Array

from jaxfactor._core.compiling import jitted
from jaxfactor._core.devices import numerics
from jaxfactor._likelihood.likelihood import Likelihood

_MOST_ENTRIES = 2**23  # of the constraints' Jacobian
_MOST_LINKED = 50  # parameters
_MOST_INEQUALITIES = 200  # Leaving out the rest can only widen a range.
_DIGITS = 12


@jitted(1)
def _linearised(likelihood: Likelihood, theta: Array) -> tuple[Array, Array]:
    return likelihood.constraints(theta), jax.jacrev(likelihood.constraints)(theta)


def _linear_constraints(likelihood: Likelihood) -> np.ndarray:
    """Rows (a, c) such that a @ theta + c >= 0.

    A constraint counts as linear if it has the same tangent at three points that lie far apart.
    """
    start, lower, upper = map(likelihood.layout.vector, ("start", "lower", "upper"))
    shares = np.random.default_rng(0).uniform(0.1, 0.9, len(start))
    far = [np.clip(start + sign, lower, upper) for sign in (-1, 1)]
    tangents = []
    for point in [start, *(start + shares * (end - start) for end in far)]:
        values, jacobian = map(np.asarray, _linearised(likelihood, point))
        with np.errstate(invalid="ignore"):
            tangents.append(np.column_stack([jacobian, values - jacobian @ point]))
    linear = np.isclose(tangents[0], tangents[1:], rtol=1e-9, atol=1e-12).all(axis=(0, 2))
    return tangents[0][linear & np.isfinite(tangents[0]).all(axis=1)]


def _extent(rows: np.ndarray, kept: int) -> tuple[float, float]:
    """One variable's least and greatest value, by Fourier-Motzkin elimination of the others."""
    for other in np.delete(np.arange(rows.shape[1] - 1), kept):
        slopes = rows[:, other]
        floors = rows[slopes > 0] / slopes[slopes > 0, None]
        ceilings = rows[slopes < 0] / -slopes[slopes < 0, None]
        sums = (floors[:, None] + ceilings[None]).reshape(-1, rows.shape[1])
        rows = np.vstack([rows[slopes == 0], sums.round(_DIGITS)])[:_MOST_INEQUALITIES]
    rows = rows[rows[:, kept] != 0]
    ends = (-rows[:, -1] / rows[:, kept]).round(_DIGITS) + 0.0  # with no negative zero
    is_floor = rows[:, kept] > 0
    return ends[is_floor].max(initial=-np.inf), ends[~is_floor].min(initial=np.inf)


@functools.lru_cache(maxsize=64)
def ranges(likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
    """The (p,) least and greatest values. Under alpha + beta <= 1, each is at most 1."""
    lower, upper = map(likelihood.layout.vector, ("lower", "upper"))
    with numerics():
        if not 0 < likelihood.n_constraints * len(lower) <= _MOST_ENTRIES:
            return lower, upper
        constraints = _linear_constraints(likelihood)
    involved = constraints[:, :-1] != 0
    groups = np.arange(len(lower))  # parameters that constraints link get the same number
    for row in involved[involved.any(axis=1)]:
        groups[np.isin(groups, groups[row])] = groups[row][0]
    for group in np.unique(groups[involved.any(axis=0)]):
        linked = np.flatnonzero(groups == group)
        if len(linked) > _MOST_LINKED:
            continue
        unit = np.eye(len(linked))
        rows = np.vstack(
            [
                constraints[involved[:, linked].any(axis=1)][:, [*linked, -1]],
                np.column_stack([unit, -lower[linked]]),
                np.column_stack([-unit, upper[linked]]),
            ]
        )
        rows = rows[np.isfinite(rows[:, -1])]
        least, greatest = np.transpose([_extent(rows, i) for i in range(len(linked))])
        lower[linked] = np.maximum(lower[linked], least)
        upper[linked] = np.minimum(upper[linked], greatest)
    return lower, upper
