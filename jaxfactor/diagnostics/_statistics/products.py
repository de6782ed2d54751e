"""Tests that a product of a current and a past value has mean zero, as in every factor test.

A *signal* is a linear combination of the residuals. A *feature* is a signal, or the product of two
less its mean. A *moment* pairs a current feature with a past one. For independent dates the
moments' covariance is the elementwise product of the two features' covariances (Fiorentini and
Sentana, 2009, equations 18 and 29). Dates are on the last axis here.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxfactor._core.algebra import finite
from jaxfactor._core.arrays import AnyArray, namespace, replaced
from jaxfactor.diagnostics._statistics.self_normalised import Block, products, statistic
from jaxfactor.diagnostics._statistics.weights import invert, quadratic_form, sample_kurtosis

Number = AnyArray | float


def block(matrix: AnyArray, rows: np.ndarray, columns: np.ndarray) -> AnyArray:
    return matrix[rows[:, None], columns]


def _rows(array: AnyArray, rows: np.ndarray) -> AnyArray:
    return array[: len(rows)] if np.array_equal(rows, np.arange(len(rows))) else array[rows]


class Lags(NamedTuple):
    """`order` lags, each alone or `pooled` into their sum; or all lags, weighted by `decay`.

    That is one number, or one for each past feature.
    """

    order: int
    pooled: bool
    decay: float | tuple[float, ...] | None = None

    @property
    def n_terms(self) -> int:
        return 1 if self.pooled or self.decay is not None else self.order

    def terms(self, past: AnyArray, length: int) -> list[AnyArray]:
        """The past side of each term, on the last `length` dates.

        `past` may begin before those do. Before that it counts as zero.
        """
        xp = namespace(past)
        if (lacking := length + self.order - past.shape[1]) > 0:
            past = xp.pad(past, ((0, 0), (lacking, 0)))
        terms = [past[:, -length - lag : -lag] for lag in range(1, self.order + 1)]
        if self.decay is not None:
            decays = np.broadcast_to(np.array(self.decay, past.dtype), len(past))
            terms = [_smoothed(past[:, :-1], decays)[:, -length:]]
        elif self.pooled:
            terms = [sum(terms[1:], terms[0]) / self.order**0.5]
        return terms

    def scaled_sums(self, current: AnyArray, past: AnyArray) -> Iterator[AnyArray]:
        """For each term, every product's sum over dates, over the root of their number."""
        length = current.shape[1]
        return (current @ term.T / length**0.5 for term in self.terms(past, length))

    def cov(self, past_cov: AnyArray) -> AnyArray:
        """Of the past side of a term, from that of the features at one date."""
        if self.decay is None:
            return past_cov
        return past_cov / (1 - np.outer(self.decay, self.decay)).astype(past_cov.dtype)


def _smoothed(values: AnyArray, decays: np.ndarray) -> AnyArray:
    if isinstance(values, np.ndarray):
        from scipy.signal import lfilter

        out = np.empty_like(values)
        for decay in np.unique(decays):
            out[decays == decay] = lfilter([1], [1, -decay], values[decays == decay])
        return out
    return lax.scan(lambda total, new: (decays * total + new,) * 2, 0 * values[:, 0], values.T)[1].T


class Features(NamedTuple):
    """The signals at `levels`, then the products of those at `first` and `second`."""

    levels: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @property
    def size(self) -> int:
        return len(self.levels) + len(self.first)

    def values(self, signals: AnyArray, cov: AnyArray, damping: AnyArray | None = None) -> AnyArray:
        """(feature, date), for signals with this covariance."""
        damped = signals if damping is None else damping * signals
        products = _rows(damped, self.first) * _rows(signals, self.second)
        products = products - cov[self.first, self.second][:, None]
        return namespace(signals).concatenate([_rows(damped, self.levels), products])

    def after(self, earlier: AnyArray, cov: AnyArray, values: AnyArray) -> AnyArray:
        """`values` after those of the `earlier` signals, where NaN stands for an absent row."""
        if not earlier.size:
            return values
        return namespace(values).hstack([finite(self.values(earlier, cov)), values])

    def spherical_cov(self, cov: AnyArray, location: Number = 1.0, scale: Number = 1.0) -> AnyArray:
        """Damped features have M_ll and M_ss here, and plain ones have 1 and kappa + 1."""
        xp = namespace(cov, location, scale)
        levels, i, j = self
        normal = block(cov, i, i) * block(cov, j, j) + block(cov, i, j) * block(cov, j, i)
        squares = scale * normal + (scale - 1) * xp.outer(cov[i, j], cov[i, j])
        zeros = np.zeros((len(levels), len(i)), cov.dtype)
        return xp.block([[location * block(cov, levels, levels), zeros], [zeros.T, squares]])

    def robust_cov(
        self, robust: str, cov: AnyArray, values: AnyArray, norms: AnyArray, n: int
    ) -> AnyArray:
        """The covariance of plain features. That of the levels never needs to be made robust."""
        if robust == "none" or not len(self.first):
            return self.spherical_cov(cov)
        if robust == "kurtosis":
            return self.spherical_cov(cov, scale=sample_kurtosis(norms, n) + 1)
        values = values - values.mean(axis=1, keepdims=True)
        count = len(self.levels)
        out = values @ values.T / values.shape[1]
        return replaced(out, np.s_[:count, :count], block(cov, self.levels, self.levels))


class Moments(NamedTuple):
    """Pairs of a `current` and a `past` feature. With `every` pair, these are not listed."""

    features: Features
    current: np.ndarray
    past: np.ndarray
    every: bool = False

    @property
    def size(self) -> int:
        return self.features.size**2 if self.every else len(self.current)

    def some(self, chosen: np.ndarray) -> "Moments":
        return Moments(self.features, self.current[chosen], self.past[chosen])

    def weighted_squares(
        self,
        sums: list[AnyArray] | Iterator[AnyArray],
        current_cov: AnyArray,
        past_cov: AnyArray,
        combine: AnyArray | None = None,
    ) -> tuple[AnyArray, AnyArray]:
        """The total of the quadratic forms in each of `sums`, and whether the weight is singular.

        Each of `sums` is (current, past). `combine` takes the moments to fewer.
        """
        if self.every:  # a Kronecker product, which is never formed
            left, singular = invert(current_cov)
            right, also = invert(past_cov)
            each = [((left @ own) * (own @ right)).sum() for own in sums]
            return sum(each[1:], each[0]), singular | also
        cov = block(current_cov, self.current, self.current) * block(past_cov, self.past, self.past)
        vectors = namespace(cov).stack([own[self.current, self.past] for own in sums])
        if combine is not None:
            cov = combine @ cov @ combine.T
            vectors = vectors @ combine.T
        return quadratic_form(vectors, cov)

    def self_normalised(
        self, current: AnyArray, terms: list[AnyArray], combine: AnyArray | None = None
    ) -> tuple[AnyArray, AnyArray]:
        """The same from the features themselves, for dates that need not be independent."""

        def block(term: AnyArray) -> Block:
            if self.every:
                return Block(products(current.T, term.T))
            values = (current[self.current] * term[self.past]).T
            return Block(values if combine is None else values @ combine.T)

        return statistic(map(block, terms))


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
    pairs = []
    offset = 0
    for count in [n_common] * levels + [len(first) - n_specific] * squares:
        diagonal = np.tile(count + np.arange(n_specific), (2, 1))
        pairs.append(offset + np.hstack([np.indices((count, count)).reshape(2, -1), diagonal]))
        offset += count + n_specific
    return Moments(features, *np.hstack(pairs))


def rival_moments(form: str, n_signals: int, squares: bool) -> Moments:
    """Every pair of features for the form `"full"`, else each with its own past."""
    signals = np.arange(n_signals)
    none = np.arange(0)
    products = (signals, signals) if form == "vecd" else np.triu_indices(n_signals * squares)
    features = Features(none if squares else signals, *products)
    return Moments(features, np.arange(features.size), np.arange(features.size), form == "full")
