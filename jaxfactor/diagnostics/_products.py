"""Tests that a product of a current and a past value has mean zero, as in every factor test.

A *signal* is a linear combination of the residuals. A *feature* is a signal, or the product of two
less its mean. A *moment* pairs a current feature with a past one. For independent dates the
moments' covariance is the elementwise product of the two features' covariances (Fiorentini and
Sentana, 2009, equations 18 and 29).
"""

from typing import Any, NamedTuple

import numpy as np

from jaxfactor.diagnostics._groups import centred, second_moments
from jaxfactor.diagnostics._lags import Lags
from jaxfactor.diagnostics._weights import invert, quadratic_form

ROBUST = {"full": "fully robust", "kurtosis": "kurtosis-robust", "none": "Gaussian"}


class Features(NamedTuple):
    """The signals at `levels`, then the products of those at `first` and `second`."""

    levels: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @property
    def size(self) -> int:
        return len(self.levels) + len(self.first)

    def values(self, signals: np.ndarray, cov: np.ndarray, damping: Any = None) -> np.ndarray:
        """(sample, date, feature), for signals with this covariance."""
        damped = signals if damping is None else damping[:, :, None] * signals
        products = damped.take(self.first, axis=2) * signals.take(self.second, axis=2)
        products -= cov[:, None, self.first, self.second]
        return np.concatenate([damped.take(self.levels, axis=2), products], axis=2)

    def spherical_cov(self, cov: np.ndarray, location: Any = 1.0, scale: Any = 1.0) -> np.ndarray:
        """Damped features have M_ll and M_ss here, and plain ones have 1 and kappa + 1."""
        location, scale = (np.reshape(a, (-1, 1, 1)) for a in (location, scale))
        i, j, n = self.first, self.second, len(self.levels)
        means = cov[:, i, j]
        normal = block(cov, i, i) * block(cov, j, j) + block(cov, i, j) * block(cov, j, i)
        out = np.zeros((len(cov), self.size, self.size))
        out[:, :n, :n] = location * block(cov, self.levels, self.levels)
        out[:, n:, n:] = scale * normal + (scale - 1) * means[:, :, None] * means[:, None]
        return out

    def robust_cov(
        self, robust: str, cov: np.ndarray, values: np.ndarray, squared_norms: np.ndarray, n: int
    ) -> np.ndarray:
        """The covariance of plain features. That of the levels never needs to be made robust."""
        if robust == "none" or not len(self.first):
            return self.spherical_cov(cov)
        if robust == "kurtosis":
            return self.spherical_cov(cov, scale=sample_kurtosis(squared_norms, n) + 1)
        out, count = second_moments(centred(values)), len(self.levels)
        out[:, :count, :count] = block(cov, self.levels, self.levels)
        return out


class Moments(NamedTuple):
    """Pairs of a `current` and a `past` feature; every pair if both are None."""

    features: Features
    current: np.ndarray | None = None
    past: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.features.size**2 if self.current is None else len(self.current)

    def pick(self, matrices: np.ndarray) -> np.ndarray:
        """The moments, out of (sample, current, past) matrices."""
        return matrices if self.current is None else matrices[:, self.current, self.past]


def block(matrices: np.ndarray, rows: Any, columns: Any) -> np.ndarray:
    return matrices[:, rows[:, None], columns]


def sample_kurtosis(squared_norms: np.ndarray, n: int) -> np.ndarray:
    """Mardia's excess kurtosis."""
    return (squared_norms**2).mean(axis=1) / (n * (n + 2)) - 1


def weighted_squares(
    moments: Moments,
    means: Any,
    current_cov: np.ndarray,
    past_cov: np.ndarray,
    combine: np.ndarray | None = None,
) -> tuple[Any, np.ndarray]:
    """The sum of quadratic forms in each of `means`, and where the weight matrix is singular.

    Each of `means` is (sample, current, past). `combine` takes the moments to fewer.
    """
    if moments.current is None:  # a Kronecker product, which is never formed
        (left, singular), (right, also) = invert(current_cov), invert(past_cov)
        return sum(((left @ m) * (m @ right)).sum(axis=(1, 2)) for m in means), singular | also
    cov = block(current_cov, moments.current, moments.current)
    cov = cov * block(past_cov, moments.past, moments.past)
    vectors = map(moments.pick, means)
    if combine is not None:
        cov = combine @ cov @ combine.mT
        vectors = ((combine @ v[..., None])[..., 0] for v in vectors)  # type: ignore[assignment]
    precision, singular = invert(cov)
    return sum((quadratic_form(v, precision) for v in vectors), np.zeros(len(cov))), singular


def scaled_means(current: np.ndarray, past: np.ndarray, lags: Lags) -> Any:
    """For each term of the lags, the products' sums over dates, scaled to their covariance."""
    length = current.shape[1]
    return (
        current.mT @ term / np.sqrt(length * lags.variance) for term in lags.terms(past, length)
    )


def with_earlier(
    features: Features, values: np.ndarray, signals: np.ndarray, cov: np.ndarray
) -> np.ndarray:
    """Put the features of the `signals` before the sample in front. Absent rows count as zero."""
    if not signals.shape[1]:
        return values
    return np.concatenate([np.nan_to_num(features.values(signals, cov)), values], axis=1)


def factor_moments(n_common: int, n_specific: int, levels: bool, squares: bool) -> Moments:
    """Signals are the common factors, then the specific ones.

    Every feature of the common factors is paired with every other, so that rotations do not matter
    (propositions 4 and 7). A specific factor is paired with its own past.
    """
    own = n_common + np.arange(n_specific)
    first, second = (np.concatenate([i, own]) for i in np.triu_indices(n_common))
    signals = np.arange(n_common + n_specific)
    features = Features(
        signals[: levels * len(signals)], *(i[: squares * len(i)] for i in (first, second))
    )
    pairs, offset = [], 0
    for count in [n_common] * levels + [len(first) - n_specific] * squares:
        diagonal = np.tile(count + np.arange(n_specific), (2, 1))
        pairs.append(offset + np.hstack([np.indices((count, count)).reshape(2, -1), diagonal]))
        offset += count + n_specific
    return Moments(features, *np.hstack(pairs))


def rival_moments(form: str, n_signals: int, squares: bool) -> Moments:
    """Every pair of features for the form `"full"`, else each with its own past."""
    signals, none = np.arange(n_signals), np.arange(0)
    products = (signals, signals) if form == "vecd" else np.triu_indices(n_signals * squares)
    features = Features(none if squares else signals, *products)
    own = np.arange(features.size)
    return Moments(features) if form == "full" else Moments(features, own, own)
