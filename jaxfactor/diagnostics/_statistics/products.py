"""Tests that a product of a current and a past value has mean zero, as in every factor test.

A *signal* is a linear combination of the residuals. A *feature* is a signal, or the product of two
less its mean. A *moment* pairs a current feature with a past one. For independent dates the
moments' covariance is the elementwise product of the two features' covariances (Fiorentini and
Sentana, 2009, equations 18 and 29). Dates are on the last axis here.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxfactor._arrays import AnyArray, finite, namespace, replaced
from jaxfactor.diagnostics._statistics.self_normalised import Block, products, statistic
from jaxfactor.diagnostics._statistics.weights import invert, quadratic_form, sample_kurtosis

Number = AnyArray | float


def submatrix(matrix: AnyArray, rows: np.ndarray, columns: np.ndarray) -> AnyArray:
    return matrix[rows[:, None], columns]


def _rows(array: AnyArray, rows: np.ndarray) -> AnyArray:
    """`array[rows]`, as a slice where that saves a copy."""
    return array[: len(rows)] if np.array_equal(rows, np.arange(len(rows))) else array[rows]


class Lags(NamedTuple):
    """Which past values a test uses.

    They are `order` lags, each alone or `pooled` into their sum. With a `decay` they are all lags,
    weighted geometrically. The decay is one number, or one for each past feature.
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
        lacking = length + self.order - past.shape[1]
        if lacking > 0:
            past = xp.pad(past, ((0, 0), (lacking, 0)))
        terms = [past[:, -length - lag : -lag] for lag in range(1, self.order + 1)]
        if self.decay is not None:
            decays = np.broadcast_to(np.array(self.decay, past.dtype), len(past))
            terms = [_smoothed(past[:, :-1], decays)[:, -length:]]
        elif self.pooled:
            terms = [sum(terms[1:], terms[0]) / self.order**0.5]
        return terms

    def scaled_sums(self, current: AnyArray, past: AnyArray) -> Iterator[AnyArray]:
        """For each term, every product's sum over the T dates, divided by sqrt(T)."""
        length = current.shape[1]
        return (current @ term.T / length**0.5 for term in self.terms(past, length))

    def cov(self, past_cov: AnyArray) -> AnyArray:
        """The covariance of a term's past side, given that of the features at one date."""
        if self.decay is None:
            return past_cov
        return past_cov / (1 - np.outer(self.decay, self.decay)).astype(past_cov.dtype)


def _smoothed(values: AnyArray, decays: np.ndarray) -> AnyArray:
    """Each row's running sum, in which earlier dates fade by that row's decay."""
    if isinstance(values, np.ndarray):
        from scipy.signal import lfilter

        out = np.empty_like(values)
        for decay in np.unique(decays):
            out[decays == decay] = lfilter([1], [1, -decay], values[decays == decay])
        return out

    def step(total: Array, new: Array) -> tuple[Array, Array]:
        total = decays * total + new
        return total, total

    _, totals = lax.scan(step, 0 * values[:, 0], values.T)
    return totals.T


class Features(NamedTuple):
    """The signals at `levels`, then the products of those at `first` and `second`."""

    levels: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @property
    def size(self) -> int:
        return len(self.levels) + len(self.first)

    def values(self, signals: AnyArray, cov: AnyArray, damping: AnyArray | None = None) -> AnyArray:
        """The (feature, date) values, for signals with the covariance `cov`."""
        damped = signals if damping is None else damping * signals
        products = _rows(damped, self.first) * _rows(signals, self.second)
        products = products - cov[self.first, self.second][:, None]
        return namespace(signals).concatenate([_rows(damped, self.levels), products])

    def with_presample(self, earlier: AnyArray, cov: AnyArray, values: AnyArray) -> AnyArray:
        """Put the `earlier` signals' features before `values`. A row of NaN counts as zero."""
        if not earlier.size:
            return values
        return namespace(values).hstack([finite(self.values(earlier, cov)), values])

    def spherical_cov(self, cov: AnyArray, location: Number = 1.0, scale: Number = 1.0) -> AnyArray:
        """The features' covariance under a spherical density.

        `location` and `scale` are M_ll and M_ss for damped features, else 1 and kappa + 1.
        """
        xp = namespace(cov, location, scale)
        levels = self.levels
        i = self.first
        j = self.second
        straight = submatrix(cov, i, i) * submatrix(cov, j, j)
        crossed = submatrix(cov, i, j) * submatrix(cov, j, i)
        normal = straight + crossed
        squares = scale * normal + (scale - 1) * xp.outer(cov[i, j], cov[i, j])
        zeros = np.zeros((len(levels), len(i)), cov.dtype)
        return xp.block([[location * submatrix(cov, levels, levels), zeros], [zeros.T, squares]])

    def robust_cov(
        self, robust: str, cov: AnyArray, values: AnyArray, norms: AnyArray, n: int
    ) -> AnyArray:
        """The covariance of undamped features. The levels' part never needs to be made robust."""
        if robust == "none" or not len(self.first):
            return self.spherical_cov(cov)
        if robust == "kurtosis":
            return self.spherical_cov(cov, scale=sample_kurtosis(norms, n) + 1)
        values = values - values.mean(axis=1, keepdims=True)
        n_levels = len(self.levels)
        sampled = values @ values.T / values.shape[1]
        return replaced(
            sampled, np.s_[:n_levels, :n_levels], submatrix(cov, self.levels, self.levels)
        )


class Moments(NamedTuple):
    """Pairs of a `current` and a `past` feature. With `all_pairs`, the two lists are not used."""

    features: Features
    current: np.ndarray
    past: np.ndarray
    all_pairs: bool = False

    @property
    def size(self) -> int:
        return self.features.size**2 if self.all_pairs else len(self.current)

    def subset(self, chosen: np.ndarray) -> "Moments":
        return Moments(self.features, self.current[chosen], self.past[chosen])

    def weighted_squares(
        self,
        sums: list[AnyArray] | Iterator[AnyArray],
        current_cov: AnyArray,
        past_cov: AnyArray,
        combine: AnyArray | None = None,
    ) -> tuple[AnyArray, AnyArray]:
        """The total of the quadratic forms in each of `sums`, and whether the weight is singular.

        Each of `sums` is (current, past). The matrix `combine` maps the moments to fewer.
        """
        if self.all_pairs:  # a Kronecker product, which is never formed
            left, current_singular = invert(current_cov)
            right, past_singular = invert(past_cov)
            forms = [((left @ term) * (term @ right)).sum() for term in sums]
            return sum(forms[1:], forms[0]), current_singular | past_singular
        of_current = submatrix(current_cov, self.current, self.current)
        cov = of_current * submatrix(past_cov, self.past, self.past)
        vectors = namespace(cov).stack([term[self.current, self.past] for term in sums])
        if combine is not None:
            cov = combine @ cov @ combine.T
            vectors = vectors @ combine.T
        return quadratic_form(vectors, cov)

    def self_normalised(
        self, current: AnyArray, terms: list[AnyArray], combine: AnyArray | None = None
    ) -> tuple[AnyArray, AnyArray]:
        """`weighted_squares` for dates that need not be independent, from the features' values."""

        def block(term: AnyArray) -> Block:
            if self.all_pairs:
                return Block(products(current.T, term.T))
            values = (current[self.current] * term[self.past]).T
            return Block(values if combine is None else values @ combine.T)

        return statistic(map(block, terms))


def factor_moments(n_common: int, n_specific: int, levels: bool, squares: bool) -> Moments:
    """The moments of a factor test. Its signals are the common factors, then the specific ones.

    Every feature of the common factors is paired with every other, so that rotations do not matter
    (propositions 4 and 7). A specific factor is paired with its own past.
    """
    specific = n_common + np.arange(n_specific)
    rows, columns = np.triu_indices(n_common)
    none = np.arange(0)
    features = Features(
        levels=np.arange(n_common + n_specific) if levels else none,
        first=np.concatenate([rows, specific]) if squares else none,
        second=np.concatenate([columns, specific]) if squares else none,
    )

    # The levels come first, then the squares. Within each, the common features come first.
    common_counts = []
    if levels:
        common_counts.append(n_common)
    if squares:
        common_counts.append(len(rows))
    pairs = []
    offset = 0
    for count in common_counts:
        common_pairs = np.indices((count, count)).reshape(2, -1)
        specific_pairs = np.tile(count + np.arange(n_specific), (2, 1))
        pairs.append(offset + np.hstack([common_pairs, specific_pairs]))
        offset += count + n_specific
    current, past = np.hstack(pairs)
    return Moments(features, current, past)


def rival_moments(form: str, n_signals: int, squares: bool) -> Moments:
    """Every pair of features for the form `"full"`, else each with its own past."""
    signals = np.arange(n_signals)
    none = np.arange(0)
    if not squares:
        features = Features(levels=signals, first=none, second=none)
    elif form == "vecd":
        features = Features(levels=none, first=signals, second=signals)
    else:
        first, second = np.triu_indices(n_signals)
        features = Features(levels=none, first=first, second=second)
    indices = np.arange(features.size)
    return Moments(features, current=indices, past=indices, all_pairs=form == "full")
