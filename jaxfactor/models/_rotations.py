"""Rotations of the factors or shocks: for starting values, and for the form that is reported."""

import numpy as np

from jaxfactor._core.params import Theta

_MEMORY = 0.9


def seeded(count: int, k: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(count, k, k)))[0]


def toward_zeros(loadings: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """Rotate (..., N, k) loadings to be as small as can be where the (N, k) mask holds.

    Columns go in order of their number of zeros (Rubio-Ramirez, Waggoner and Zha, 2010). What the
    zeros leave open stays as near as it can to the rotation given.
    """
    if not zeros.any():
        return loadings
    k = zeros.shape[1]
    unit = loadings / np.maximum(np.linalg.norm(loadings, axis=-1, keepdims=True), 1e-300)
    rotation = np.zeros((*loadings.shape[:-2], k, k))
    for j in np.argsort(-zeros.sum(axis=0), kind="stable"):
        rows = unit[..., zeros[:, j], :]
        cost = rows.mT @ rows + 1e3 * rotation @ rotation.mT - 1e-6 * np.diag(np.arange(k) == j)
        rotation[..., j] = np.linalg.eigh(cost)[1][..., 0]
    return loadings @ rotation


def by_volatility(z: np.ndarray) -> np.ndarray:
    """A rotation of (T, k) white series that separates their volatilities, the liveliest first.

    It diagonalises the covariance of their cross-products with the recent squared norm.
    """
    from scipy.signal import lfilter

    norms = np.minimum((z**2).sum(axis=1), 10 * z.shape[1])
    recent = lfilter([0, 1], [1, -_MEMORY], norms - norms.mean())
    return np.linalg.eigh(z.T @ (z * recent[:, None]))[1][:, ::-1]


def by_independence(z: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Turn (T, k) white series on from `rotation`, away from normality (Hyvarinen, 1999)."""
    for _ in range(50):
        damped = np.tanh(z @ rotation)
        left, _, right = np.linalg.svd(z.T @ damped / len(z) - rotation * (1 - damped**2).mean(0))
        rotation = left @ right
    return rotation


def canonical(loadings: np.ndarray, cov: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The rotation of the masked columns that makes C' cov^-1 C diagonal and decreasing."""
    explained = loadings.mT @ np.linalg.solve(cov, loadings)
    rotations = np.tile(np.eye(loadings.shape[2]), (len(loadings), 1, 1))
    for pattern in np.unique(columns[columns.sum(axis=1) > 1], axis=0):
        block = np.ix_((columns == pattern).all(axis=1), pattern, pattern)
        rotations[block] = np.linalg.eigh(explained[block])[1][..., ::-1]
    return rotations


def flips(loadings: np.ndarray, criterion: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """-1 for the columns whose (B, k) criterion is negative, unless a fixed value would move."""
    pinned = (fixed[None] & (loadings != 0)).any(axis=1)
    return np.where((criterion < 0) & ~pinned, -1.0, 1.0)


def reordered(theta: Theta, rank: np.ndarray, axes: dict[str, int]) -> Theta:
    """Put the named parameters in each sample's order along their axes, the batch being axis 0."""
    moved = {}
    for name in axes.keys() & theta.keys():
        values = np.moveaxis(theta[name], axes[name], 1)
        own = rank[:, : values.shape[1]]
        moved[name] = np.moveaxis(values[np.arange(len(rank))[:, None], own], 1, axes[name])
    return theta | moved


def rotations_left(fixed: np.ndarray) -> int:
    """How many rotations of these columns the fixed loadings leave open."""
    # A column with j fixed loadings uses up j of the rotations that involve it.
    held = np.sort(fixed.sum(axis=0))
    return int(np.maximum(np.arange(fixed.shape[1]) - held, 0).sum())
