"""Starting values for factor models, by the EM algorithm of Rubin and Thayer (1982)."""

import numpy as np

from jaxfactor._arrays import AnyArray, fori_loop, namespace, while_loop
from jaxfactor._linalg.eigen import eigh, signed
from jaxfactor._linalg.lapack import factorised
from jaxfactor._linalg.stacks import cholesky, diagonal, identity, inverse

_ITERATIONS = 40
_WIDE_ITERATIONS = 300
_SAME = 1e-4  # starts whose specific shares end this close are made one
_WIDE = 64  # series, from which subspace iteration finds the leading eigenvectors
_ROUNDS = 12  # of that iteration
_TOO_WIDE_TO_INVERT = 256
_LEAST_SHARE = 0.01  # EM cannot leave a specific variance of zero, so starts stay clear of it

_Pair = tuple[AnyArray, AnyArray]
_Progress = tuple[int, bool, _Pair]  # iterations, whether they have settled, estimates


def factor_starts(cov: AnyArray, factors: int, count: int) -> _Pair:
    """(B, count, N, k) loadings and (B, count, N) specific variances, for (B, N, N) covariances.

    EM runs on the correlations, so the starts follow each series' units. The first begins from
    Joreskog's (1967) specific shares unless there are too many series, the second from principal
    components, and the others from seeded shares.
    """
    xp = namespace(cov)
    n = cov.shape[-1]
    spread = diagonal(cov)[:, None] ** 0.5
    correlation = cov / (spread.mT * spread)
    ridge = max(1e-6, 10 * n * float(np.finfo(cov.dtype).eps))
    first = 0.9 + 0 * spread[:, 0]
    if n < _TOO_WIDE_TO_INVERT:
        first = (1 - factors / (2 * n)) / diagonal(inverse(correlation + ridge * identity(cov)))
    seeded = np.random.default_rng(0).uniform(0.1, 0.95, (max(count - 2, 0), n)) ** 2
    others = np.vstack([np.full((2, n), 0.5), seeded]).astype(cov.dtype)[None, :count]
    shares = xp.where(np.arange(count)[None, :, None] == 0, first[:, None], others)
    loadings, specific = _em(correlation[:, None], shares, factors)
    same = (xp.abs(specific - specific[:, :1]) < _SAME).all(axis=2, keepdims=True)
    loadings = loadings * spread[..., None]
    specific = specific * spread**2
    return (
        xp.where(same[..., None], loadings[:, :1], loadings),
        xp.where(same, specific[:, :1], specific),
    )


def _times(cov: AnyArray, columns: AnyArray) -> AnyArray:
    """cov @ columns, with the columns of all the starts in one product."""
    count, starts, n, k = columns.shape
    side_by_side = cov[:, 0] @ columns.swapaxes(1, 2).reshape(count, n, starts * k)
    return side_by_side.reshape(count, n, starts, k).swapaxes(1, 2)


def _leading(cov: AnyArray, root: AnyArray, k: int) -> _Pair:
    """At least k of the largest eigenvalues of the scaled matrix, and their vectors, rising."""
    n = cov.shape[-1]
    if n < max(_WIDE, 4 * k):
        return eigh(cov / (root * root.mT))

    def multiplied(round_: int, pair: _Pair) -> _Pair:
        _, image = pair
        basis, _ = factorised("qr", image)
        return basis, _times(cov, basis / root) / root

    first = np.random.default_rng(0).normal(size=(1, 1, n, 2 * k + 2)).astype(cov.dtype) + 0 * root
    basis, image = fori_loop(namespace(cov), _ROUNDS, multiplied, (first, first))
    values, vectors = eigh(basis.mT @ image)
    return values, signed(basis @ vectors)


def _em(cov: AnyArray, shares: AnyArray, k: int) -> _Pair:
    xp = namespace(cov)
    tolerance = 45 * np.finfo(cov.dtype).eps
    root = xp.sqrt(xp.maximum(shares, _LEAST_SHARE))[..., None]
    values, vectors = _leading(cov, root, k)
    largest = slice(None, -k - 1, -1)  # the last k, in falling order
    strength = xp.sqrt(xp.maximum(values[..., None, largest] - 1, 0.05))
    first = root * vectors[..., largest] * strength, root[..., 0] ** 2
    eye = identity(strength)

    def improved(_: int, estimates: _Pair) -> _Pair:
        loadings, specific = estimates
        weighted = loadings / specific[..., None]
        mse = inverse(eye + loadings.mT @ weighted)
        gain = weighted @ mse
        cross = _times(cov, gain)
        second = mse + gain.mT @ cross
        loadings = cross @ inverse(second)
        specific = xp.maximum(1 - (loadings * cross).sum(axis=-1), _LEAST_SHARE)
        return loadings @ cholesky(second), specific  # as in Liu, Rubin and Wu (1998)

    def going(progress: _Progress) -> object:
        count, settled, _ = progress
        return (count < _WIDE_ITERATIONS) & xp.logical_not(settled)

    def advanced(progress: _Progress) -> _Progress:
        count, _, (loadings, before) = progress
        loadings, specific = improved(count, (loadings, before))
        settled = xp.abs(specific - before).max() < tolerance
        return count + 1, settled, (loadings, specific)

    if cov.shape[-1] < _WIDE:  # beyond that, an iteration costs far less than a step of the solver
        return fori_loop(xp, _ITERATIONS, improved, first)
    _, _, estimates = while_loop(xp, going, advanced, (0, False, first))
    return estimates
