"""Starting values for factor models, by the EM algorithm of Rubin and Thayer (1982)."""

from typing import Any

import numpy as np

_ITERATIONS, _WIDE_ITERATIONS = 40, 300
_SAME = 1e-4  # starts whose specific shares end this close are made one
_WIDE, _ROUNDS = 64, 12  # series, from which subspace iteration finds the leading eigenvectors
_LEAST_SHARE = 0.01  # EM cannot leave a specific variance of zero, so starts stay clear of it


def factor_starts(cov: np.ndarray, factors: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(B, count, N, k) loadings and (B, count, N) specific variances, for (B, N, N) covariances.

    EM runs on the correlations, so the starts follow each series' units. The first begins from
    Joreskog's (1967) specific shares, the second from principal components, and the others from
    seeded shares.
    """
    n = cov.shape[-1]
    spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    correlation = cov / (spread[:, :, None] * spread[:, None, :])
    precision = np.linalg.inv(correlation + 1e-6 * np.eye(n))
    shares = np.empty((len(cov), max(count, 2), n))
    shares[:, 0] = (1 - factors / (2 * n)) / np.diagonal(precision, axis1=1, axis2=2)
    shares[:, 1] = 0.5
    shares[:, 2:] = np.random.default_rng(0).uniform(0.1, 0.95, (shares.shape[1] - 2, n)) ** 2
    loadings, specific = _em(correlation[:, None], shares[:, :count], factors)
    same = (np.abs(specific - specific[:, :1]) < _SAME).all(axis=2, keepdims=True)
    loadings, specific = (
        np.where(same[..., None], loadings[:, :1], loadings),
        np.where(same, specific[:, :1], specific),
    )
    return loadings * spread[:, None, :, None], specific * spread[:, None] ** 2


def _times(cov: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Every start's columns in one product."""
    count, starts, n, k = columns.shape
    side_by_side = cov[:, 0] @ columns.swapaxes(1, 2).reshape(count, n, starts * k)
    return side_by_side.reshape(count, n, starts, k).swapaxes(1, 2)


def _leading(cov: np.ndarray, root: np.ndarray, k: int) -> Any:
    """At least k of the largest eigenvalues of the scaled matrix, and their vectors, rising."""
    if (n := cov.shape[-1]) < max(_WIDE, 4 * k):
        return np.linalg.eigh(cov / (root * root.mT))
    image = np.random.default_rng(0).normal(size=(n, 2 * k + 2)) + 0 * root
    for _ in range(_ROUNDS):
        basis = np.linalg.qr(image)[0]
        image = _times(cov, basis / root) / root
    values, vectors = np.linalg.eigh(basis.mT @ image)
    return values, basis @ vectors


def _em(cov: np.ndarray, specific: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    root = np.sqrt(np.maximum(specific, _LEAST_SHARE))[..., None]
    values, vectors = _leading(cov, root, k)
    strength = np.sqrt(np.maximum(values[..., None, : -k - 1 : -1] - 1, 0.05))
    loadings, specific = root * vectors[..., : -k - 1 : -1] * strength, root[..., 0] ** 2
    wide = cov.shape[-1] >= _WIDE  # an iteration then costs far less than a step of the solver
    for _ in range(_WIDE_ITERATIONS if wide else _ITERATIONS):
        before = specific
        weighted = loadings / specific[..., None]
        mse = np.linalg.inv(np.eye(k) + loadings.mT @ weighted)
        gain = weighted @ mse
        cross = _times(cov, gain)
        second = mse + gain.mT @ cross
        loadings = cross @ np.linalg.inv(second)
        specific = np.maximum(1 - (loadings * cross).sum(axis=-1), _LEAST_SHARE)
        loadings = loadings @ np.linalg.cholesky(second)  # as in Liu, Rubin and Wu (1998)
        if wide and np.abs(specific - before).max() < 1e-14:
            break
    return loadings, specific
