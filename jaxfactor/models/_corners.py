"""The corners of a mean's coefficients, where as many residuals are zero as there are coefficients.

A likelihood with a power below 1 of the absolute residuals has a cusp along each zero residual, so
its maxima lie on corners and on the edges that join them. Arrays have the batch axis first.
"""

from typing import NamedTuple

import numpy as np

from jaxfactor._arrays import AnyArray, fori_loop, namespace, replaced
from jaxfactor._core.params import Layout, Theta
from jaxfactor._core.specification import Samples
from jaxfactor._linalg.precision import negligible
from jaxfactor._linalg.semidefinite import pseudo_inverse
from jaxfactor._linalg.stacks import cholesky, inverse
from jaxfactor.models._arma import ARMA
from jaxfactor.models._least_squares import lagged

_NEWTON_STEPS = 4  # the residuals are nearly linear over the distance to a corner
_PARALLEL = 1e-10  # the share of a squared slope that is left by the cusps already chosen


class Corner(NamedTuple):
    """A corner's coefficients, and for each zero residual a move that keeps the others at zero."""

    values: Theta
    edges: Theta  # with an axis of edges after the batch's. Each is a standard error long.


def _without_moving_average(series: AnyArray, ma: AnyArray) -> AnyArray:
    """(B, n, T) series over 1 + sum ma_j L^j, from zeros. The padding keeps the ends apart."""
    xp = namespace(series)
    length = series.shape[-1]
    polynomial = xp.concatenate([xp.ones_like(ma[:, :1]), ma], axis=1)[:, None]
    ratio = xp.fft.rfft(series, 2 * length) / xp.fft.rfft(polynomial, 2 * length)
    return xp.fft.irfft(ratio, 2 * length)[..., :length]


def _linearised(mean: ARMA, p: Theta, y: AnyArray, x: AnyArray | None) -> tuple[AnyArray, AnyArray]:
    """The (B, T) residuals, and minus their (B, k, T) derivatives in the parameters' order."""
    xp = namespace(p, y)
    series = y.mT
    columns = [xp.ones_like(series)] if mean.constant else []
    deviations = series - p["mu"][:, None, None] if mean.constant else series
    if mean.x.positions:
        columns.append(mean.x.of(x).mT)
        deviations = deviations - p["slopes"][:, None] @ columns[-1]
    raw = xp.concatenate([deviations, *columns], axis=1)
    rows = raw
    for lag in range(mean.ar):
        rows = rows - p["ar"][:, lag, None, None] * lagged(raw, lag + 1)
    rows = xp.concatenate([rows, *(lagged(deviations, i + 1) for i in range(mean.ar))], axis=1)
    if mean.ma:
        rows = _without_moving_average(rows, p["ma"])
        twice = _without_moving_average(rows[:, :1], p["ma"])
        rows = xp.concatenate([rows, *(lagged(twice, i + 1) for i in range(mean.ma))], axis=1)
    return rows[:, 0], rows[:, 1:]


def _nearest_dates(residuals: AnyArray, slopes: AnyArray) -> AnyArray:
    """(B, k): the nearest cusp, then the nearest along that one, and so on.

    Distances are in standard errors, for (B, T, k) slopes with orthonormal columns.
    """
    xp = namespace(residuals)
    rows = np.arange(len(residuals))
    least = negligible(_PARALLEL, slopes) * (slopes**2).sum(axis=2)
    dates = []
    for _ in range(slopes.shape[2]):
        squares = (slopes**2).sum(axis=2)
        is_new = squares > least
        squares = xp.where(is_new, squares, 1)
        date = xp.where(is_new, residuals**2 / squares, np.inf).argmin(axis=1)
        normal = slopes[rows, date]
        overlaps = (slopes @ normal[..., None])[..., 0] / squares[rows, date][:, None]
        residuals = residuals - overlaps * residuals[rows, date][:, None]
        slopes = slopes - overlaps[..., None] * normal[:, None]
        dates.append(date)
    return xp.stack(dates, axis=1)


def nearest_corner(mean: ARMA, samples: Samples, theta: Theta) -> Corner:
    """The corner nearest to `theta` in the free coefficients, of which there must be some."""
    xp = samples.xp
    layout = Layout(tuple(mean.parameters(()).items()))
    free = np.flatnonzero(~np.concatenate([samples.fixed[name].ravel() for name in layout]))
    first = xp.concatenate([theta[name].reshape(len(samples.y), -1) for name in layout], axis=1)

    def of_one_length(y: AnyArray, x: AnyArray | None, start: AnyArray) -> Corner:
        residuals, slopes = _linearised(mean, layout.unflatten(start), y, x)
        whitening = cholesky(inverse(slopes[:, free] @ slopes[:, free].mT))
        whitened = slopes[:, free].mT @ whitening
        chosen = np.arange(len(y))[:, None], _nearest_dates(residuals, whitened)

        def newton_step(_: int, flat: AnyArray) -> AnyArray:
            residuals, slopes = _linearised(mean, layout.unflatten(flat), y, x)
            normals = slopes[:, free].mT[chosen] @ whitening
            move = pseudo_inverse(normals.mT @ normals) @ normals.mT @ residuals[chosen][..., None]
            return replaced(flat, np.s_[:, free], flat[:, free] + (whitening @ move)[..., 0])

        normals = whitened[chosen]
        edges = normals @ pseudo_inverse(normals.mT @ normals)
        edges = edges / xp.linalg.norm(edges, axis=2, keepdims=True)
        edges = edges @ whitening.mT * residuals.std(axis=1)[:, None, None]
        blank = xp.zeros((len(y), len(free), layout.size), start.dtype)
        values = fori_loop(xp, _NEWTON_STEPS, newton_step, start)
        edges = replaced(blank, np.s_[..., free], edges)
        return Corner(values=layout.unflatten(values), edges=layout.unflatten(edges))

    return samples.by_length(of_one_length, first)
