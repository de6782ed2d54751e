"""Starting values for factor models, by the EM algorithm of Rubin and Thayer (1982)."""

import numpy as np

_ITERATIONS = 40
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
    return loadings * spread[:, None, :, None], specific * spread[:, None] ** 2


def _em(cov: np.ndarray, specific: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    root = np.sqrt(np.maximum(specific, _LEAST_SHARE))[..., None]
    values, vectors = np.linalg.eigh(cov / (root * root.mT))
    strength = np.sqrt(np.maximum(values[..., None, : -k - 1 : -1] - 1, 0.05))
    loadings, specific = root * vectors[..., : -k - 1 : -1] * strength, root[..., 0] ** 2
    for _ in range(_ITERATIONS):
        weighted = loadings / specific[..., None]
        mse = np.linalg.inv(np.eye(k) + loadings.mT @ weighted)
        gain = weighted @ mse
        cross = cov @ gain
        loadings = cross @ np.linalg.inv(mse + gain.mT @ cross)
        specific = np.maximum(1 - (loadings * cross).sum(axis=-1), _LEAST_SHARE)
    return loadings, specific
