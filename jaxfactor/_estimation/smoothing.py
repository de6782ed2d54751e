"""Gaussian kernel estimates of a density's score, at the observations themselves."""

import functools

import numpy as np

_ORDER, _REACH = 14, 9  # nodes a cell, and cells a side; each leaves an error near 1e-14
_PAIRS_AT_ONCE = 2**20
_NODES = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)


@functools.cache
def _transfers() -> np.ndarray:
    """For each gap in cells, the kernel and its slope between Chebyshev terms in either cell."""
    inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _ORDER - 1))
    gaps = np.arange(-_REACH, _REACH + 1)[:, None, None] + (_NODES[None] - _NODES[:, None]) / 2
    kernel = np.exp(-(gaps**2) / 2)
    return np.concatenate([inverse @ k @ inverse.T for k in (kernel, -gaps * kernel)], axis=2)


def log_slopes(points: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """f' / f at each of (B, T) points, for f the weighted sum of unit kernels on its row's points.

    The kernel is interpolated within cells one unit wide, so the cost is that of a sort.
    """
    floor = np.floor(points)
    cells = (floor - floor.min(axis=1, keepdims=True)).astype(np.int64)
    cells += (cells.max() + 2 * _REACH) * np.arange(len(points))[:, None]
    occupied, place = np.unique(cells.ravel(), return_inverse=True)
    terms = np.polynomial.chebyshev.chebvander(2 * (points - floor).ravel() - 1, _ORDER - 1).T
    masses = np.broadcast_to(weights, points.shape).ravel()
    sources = np.column_stack([np.bincount(place, masses * term) for term in terms])
    local = np.zeros((len(occupied), 2 * _ORDER))
    for gap, transfer in zip(range(-_REACH, _REACH + 1), _transfers(), strict=True):
        other = np.minimum(np.searchsorted(occupied, occupied - gap), len(occupied) - 1)
        local += (occupied[other] == occupied - gap)[:, None] * sources[other] @ transfer
    height, slope = (
        sum(term * column[place] for term, column in zip(terms, half, strict=True))
        for half in local.T.reshape(2, _ORDER, -1)
    )
    return np.reshape(slope / height, points.shape)


def log_gradients(points: np.ndarray) -> np.ndarray:
    """The same for (B, T, N) points. Beyond one dimension, the cost grows as T^2."""
    if points.shape[2] == 1:
        return log_slopes(points[..., 0])[..., None]
    out, step = np.empty_like(points), max(1, _PAIRS_AT_ONCE // points.shape[1])
    for sample, target in zip(points, out, strict=True):
        halves = (sample**2).sum(axis=1) / 2
        for first in range(0, len(sample), step):
            rows = slice(first, first + step)
            kernel = np.exp(sample[rows] @ sample.T - halves[rows, None] - halves[None])
            target[rows] = kernel @ sample / kernel.sum(axis=1, keepdims=True) - sample[rows]
    return out


def silverman(length: int, dimensions: int = 1) -> float:
    """The rule of Silverman (1986, equation 4.14), for a unit variance."""
    return float((4 / ((dimensions + 2) * length)) ** (1 / (dimensions + 4)))


def damping_factors(squared_norms: np.ndarray, n: int, bandwidth: float) -> np.ndarray:
    """delta = -2 d log f / d squared_norm, for a spherical density f.

    From three series up, the kernel acts on the cube root (Fiorentini and Sentana, 2021, C.5).
    With fewer, that gives the mean's score an infinite variance, through the observations nearest
    the origin. The kernel then acts on the norm, reflected so that its density is smooth there.
    """
    rule = bandwidth * silverman(squared_norms.shape[1])
    if n > 2:
        roots = np.cbrt(np.maximum(squared_norms, 1e-12))
        units = roots / (rule * roots.std(axis=1, keepdims=True))
        return (n - 2 / 3 - 2 / 3 * units * log_slopes(units)) / roots**3
    norms = np.sqrt(np.maximum(squared_norms, 1e-8))
    units = norms / (rule * np.sqrt(squared_norms.mean(axis=1, keepdims=True) / n))
    signs = np.repeat([1.0, (-1) ** (n - 1)], units.shape[1])
    slopes = log_slopes(np.hstack([units, -units]), signs)[:, : units.shape[1]]
    factors = (n - 1 - units * slopes) / norms**2
    return factors * n / (factors * squared_norms).mean(axis=1, keepdims=True)
