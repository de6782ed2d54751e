"""Finding the bounds and constraints that a null lies on, which make its alternative one-sided."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core.algebra import times
from jaxfactor._core.devices import numerics
from jaxfactor._estimators import inference
from jaxfactor._likelihood.blocks import constraints_at
from jaxfactor.diagnostics._chibar import chi_bar_pvalue, cone_statistic

TOUCHING = 1e-6  # standard errors from a constraint
_IMPLIED = 1e-7  # the share of a constraint's gradient that the restrictions leave free


class Cone(NamedTuple):
    """For these `rows`, `axes` times the restrictions is at least zero where `side` is -1."""

    rows: np.ndarray
    axes: np.ndarray
    side: np.ndarray


def _constraints(estimates: Estimates, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds and constraints alike, as values that must be at least zero, and their gradients."""
    slack, jacobian = constraints_at(estimates.likelihood, theta, estimates.unbatched)
    values, gradients = [slack], [jacobian]
    for sign, name in ((1, "lower"), (-1, "upper")):
        bound = estimates.likelihood.layout.vector(name)
        finite = np.isfinite(bound)
        values.append(sign * (theta - bound)[:, finite])
        gradients.append(np.tile(sign * np.eye(len(bound))[finite], (len(theta), 1, 1)))
    return np.hstack(values), np.hstack(gradients)


def cones(
    estimates: Estimates,
    null: np.ndarray,
    jacobian: np.ndarray,
    moving: np.ndarray,
    usable: np.ndarray,
) -> list[Cone]:
    """The constraints that the restrictions alone hold the parameters on, at the point `null`.

    `jacobian` is the restrictions' (B, q, p). `moving` masks the parameters that the alternative
    frees, and `usable` the samples to look at.
    """
    usable = usable & np.isfinite(null).all(axis=1) & np.isfinite(jacobian[..., moving]).all((1, 2))
    if not (rows := np.flatnonzero(usable)).size:
        return []
    with numerics():
        unit = inference.units(estimates)[rows][:, None, moving]
        values, gradients = _constraints(estimates, null[rows])
        gradients, jacobian = gradients[..., moving] * unit, jacobian[rows][..., moving] * unit
        size, lengths = (np.linalg.norm(a, axis=2, keepdims=True) for a in (gradients, jacobian))
        gradients, jacobian = np.nan_to_num(gradients / size), np.nan_to_num(jacobian / lengths)
        weights = gradients @ np.linalg.pinv(jacobian)
        implied = np.linalg.norm(gradients - weights @ jacobian, axis=2) < _IMPLIED
        active = implied & (np.abs(values) < TOUCHING * size[..., 0])
    found = []
    for pattern in np.unique(active[active.any(axis=1)], axis=0) if active.any() else ():
        own = np.flatnonzero((active == pattern).all(axis=1))
        kept: list[int] = []
        for each in np.flatnonzero(pattern).tolist():  # to leave one out is conservative
            if np.linalg.matrix_rank(weights[own[0], [*kept, each]], 1e-6) > len(kept):
                kept.append(each)
        edges = weights[own][:, kept]
        axes = np.hstack([edges, np.linalg.svd(edges)[2][:, len(kept) :]]) / lengths[own].mT
        found.append(Cone(rows[own], axes, -1 * (np.arange(axes.shape[1]) < len(kept))))
    return found


def on_cones(
    found: list[Cone], statistic: np.ndarray, cov: np.ndarray, estimate: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The statistics and their chi-bar-squared p-values, for restrictions with this covariance.

    A statistic that has not been confined to the feasible side is rebuilt from `estimate`.
    """
    statistic, pvalue = statistic.copy(), chdtrc(cov.shape[1], statistic)
    for rows, axes, side in found:
        own = axes @ cov[rows] @ axes.mT
        if estimate is not None:
            confined = cone_statistic(times(axes, estimate[rows]), own, side)
            statistic[rows] = confined + 0 * statistic[rows]
        pvalue[rows] = chi_bar_pvalue(statistic[rows], own, side)
    return statistic, pvalue
