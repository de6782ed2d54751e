"""The Kalman filter of y_t = level + C x_t + u_t, where x_t and each u_it are autoregressive.

Each u_it has a small filter of its own, whose prediction is a weighted sum of that series' earlier
u = y - level - C x. So y_t loads on a few lags of x_t and is otherwise uncorrelated, and a date
costs O(N). That is exact if the lags reach back across every gap. Where they would be too many, the
u_it join the latent state instead, at a cost of O(N^3).

A factor with a moving average is that average of an autoregression, whose lags are the state. A
specific one has no finite autoregression in its own past, so it always joins the state.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxfactor._core.covariance import Covariance, Dense
from jaxfactor._core.lowrank import LowRank
from jaxfactor._core.mixins import StateSpace
from jaxfactor._core.params import Theta
from jaxfactor._linalg.definite import SMALL
from jaxfactor.models import _latent_variances as variances

_MOST_LOADED = 12  # entries of the state on which the observations load


class Specific(NamedTuple):
    """The prediction of each series' last q values of u, from its own past."""

    deviations: Float[Array, "N lags"]  # of y from the level, newest first
    weights: Float[Array, "N q lags"]
    mse: Float[Array, "N q q"]  # over that series' `specific`


class State(NamedTuple):
    """The latent state's prediction, and this date's variances over their usual values.

    The latent state holds the common trends if any, then the factors' lags, then any u_it.
    """

    mean: Array
    mse: Array
    common: Array | None
    specific: Array | None
    filters: Specific | None  # None if the u_it are in the latent state, or have no lags


def _order(p: Theta, name: str) -> int:
    return p[name].shape[1] if name in p else 0


def _widened(rows: Array, width: int) -> Array:
    """With zeros on the right, up to at least this width."""
    return jnp.pad(rows, ((0, 0), (0, width - rows.shape[1]))) if width > rows.shape[1] else rows


def _averaged(p: Theta, name: str, design: Array) -> Array:
    """Turn a design on lags of the moving averages `name` into one on lags of what they average."""
    if name not in p:
        return design
    count, order = p[name].shape
    total = _widened(design, design.shape[1] + count * order)
    for lag, weights in enumerate(p[name].T, 1):
        weighted = design * jnp.tile(weights, design.shape[1] // count)[None]
        total += jnp.pad(weighted, ((0, 0), (count * lag, count * (order - lag))))
    return total


def _companion(first_rows: Array) -> Array:
    k, size = first_rows.shape
    return jnp.concatenate([first_rows, np.eye(size - k, size, dtype=first_rows.dtype)])


def _stationary(first_rows: Array) -> Array:
    """The covariance of a VAR's lags under unit innovations, or NaN if it is not stationary."""
    companion = _companion(first_rows)
    k, size = first_rows.shape
    if size == 1:
        return jnp.where(abs(first_rows) < 1, 1 / (1 - first_rows**2), jnp.nan)
    noise = np.diag(np.arange(size) < k).astype(companion.dtype)
    system = np.eye(size**2, dtype=companion.dtype) - jnp.kron(companion, companion)
    cov = jnp.linalg.solve(system, noise.ravel()).reshape(size, size)
    # The Cholesky factor is NaN unless the solution is positive definite.
    return cov + 0 * jnp.linalg.cholesky(jax.lax.stop_gradient(cov)).sum()


def _specific_covariances(ar: Float[Array, "N q"]) -> Float[Array, "N q q"]:
    """The covariances of q lags of each autoregression, under unit innovations.

    Levinson's recursion goes down to the partial autocorrelations, and up again.
    """
    orders = [list(ar.T)]  # the coefficients of the best prediction from q lags, q - 1, ..., none
    variance = jnp.ones_like(ar[:, 0])
    while orders[-1]:
        *earlier, partial = orders[-1]
        unexplained = jnp.where(abs(partial) < 1, 1 - partial**2, jnp.nan)
        pairs = zip(earlier, reversed(earlier), strict=True)
        orders.append([(a + partial * b) / unexplained for a, b in pairs])
        variance = variance / unexplained
    lagged = [variance]
    for coefficients in reversed(orders[1:-1]):
        terms = (a * b for a, b in zip(coefficients, reversed(lagged), strict=False))
        lagged.append(sum(terms, 0 * variance))
    places = np.arange(ar.shape[1])
    return jnp.stack(lagged, axis=1)[:, abs(places[:, None] - places)]


@dataclass(frozen=True)
class Kalman:
    """The filter of one `DynamicFactor`.

    `order` counts the lags that each u_it needs. `lags` is how far y_t reaches back through them,
    or None if they are in the latent state.
    """

    var: bool
    trends: bool
    order: int
    lags: int | None

    @classmethod
    def across(
        cls, longest: int, n: int, k: int, *, var: bool, trends: bool, order: int
    ) -> "Kalman":
        """For samples with this `longest_gap`."""
        if not order or longest <= 1:
            return cls(var=var, trends=trends, order=order, lags=order)
        few = order == 1 and k * (longest + 1) <= min(_MOST_LOADED, n + k)
        return cls(var=var, trends=trends, order=order, lags=longest if few else None)

    def _rows(self, p: Theta) -> Array:
        """The factors' coefficients on their lags, side by side."""
        k = p["loadings"].shape[1]
        rows = p["loadings"].T[:, :0]
        if "factor_ar" in p:
            lags = p["factor_ar"] if self.var else map(variances.on_diagonal, p["factor_ar"].T)
            rows = jnp.concatenate(list(lags), axis=1)
        return _widened(rows, k * (1 + _order(p, "factor_ma")))

    def _specific_ar(self, p: Theta) -> Array:
        return _widened(p.get("specific_ar", p["loadings"][:, :0]), self.order)

    def _transition(self, p: Theta) -> tuple[Array, np.ndarray, np.ndarray]:
        """The transition matrix, and how the common and specific innovations enter the state."""
        n, k = p["loadings"].shape
        rows = self._rows(p)
        dtype = p["specific"].dtype
        depth = (self.lags or 0) + _order(p, "factor_ma") + (0 if self.trends else 1)
        rows = _widened(rows, k * depth)
        transition = _companion(rows)
        common = np.eye(rows.shape[1], k, dtype=dtype)
        if self.trends:
            top = jnp.concatenate([np.eye(k, dtype=dtype), rows], axis=1)
            transition = jnp.concatenate([top, jnp.pad(transition, ((0, 0), (k, 0)))])
            common = np.vstack([common[:k], common])
        size = len(transition)
        extra = n * self.order if self.lags is None else 0
        if extra:
            lags = jnp.concatenate(list(map(variances.on_diagonal, self._specific_ar(p).T)), axis=1)
            transition = block_diag(transition, _companion(lags))
        specific = np.eye(size + extra, n if extra else 0, -size, dtype=dtype)
        return transition, np.pad(common, ((0, extra), (0, 0))), specific

    def _design(self, p: Theta, state: State) -> Array:
        """The loadings of y on the first entries of the state. Those on the rest are zero."""
        n = len(p["specific"])
        if self.lags is None:
            specific = _averaged(p, "specific_ma", jnp.eye(n, dtype=p["specific"].dtype))
            common = _averaged(p, "factor_ma", p["loadings"])
            width = n * self.order
            common = _widened(common, len(state.mean) - width)
            return jnp.hstack([common, _widened(specific, width)])
        if state.filters is None:
            return _averaged(p, "factor_ma", p["loadings"])
        weights = state.filters.weights[:, 0]
        on_lags = jnp.concatenate([jnp.ones_like(weights[:, :1]), -weights], axis=1)
        if self.trends:  # an earlier trend is this one, less the changes since
            since = np.tri(self.lags + 1, dtype=weights.dtype)
            signs = np.where(np.arange(self.lags + 1), -1, 1).astype(since.dtype)
            on_lags = on_lags @ (since * signs)
        on_factors = (on_lags[:, :, None] * p["loadings"][:, None]).reshape(n, -1)
        return _averaged(p, "factor_ma", on_factors)

    def _offset(self, state: State) -> Array | float:
        """The part of the mean that each series' earlier observations add directly."""
        if state.filters is None:
            return 0.0
        return (state.filters.weights[:, 0] * state.filters.deviations).sum(axis=1)

    def mean(self, p: Theta, state: State) -> Array:
        """The conditional mean of y, less the level."""
        design = self._design(p, state)
        return self._offset(state) + design @ state.mean[: design.shape[1]]

    def cov(self, p: Theta, state: State) -> Covariance:
        design = self._design(p, state)
        mse = state.mse[: design.shape[1], : design.shape[1]]
        if self.lags is None:
            return Dense(design @ mse @ design.T)
        share = state.specific if state.filters is None else state.filters.mse[:, 0, 0]
        specific = p["specific"] if share is None else p["specific"] * share
        if self.order and len(specific) <= SMALL:  # which takes fewer operations
            return Dense(design @ mse @ design.T + variances.on_diagonal(specific))
        return LowRank(design, mse, specific)

    def state_space(self, p: Theta, state: State) -> StateSpace:
        design = self._design(p, state)
        design = jnp.pad(design, ((0, 0), (0, len(state.mean) - design.shape[1])))
        transition, _, _ = self._transition(p)
        mean = state.mean
        mse = state.mse
        if "factor_ma" in p:  # so that the factors themselves come first
            k = len(p["factor_ma"])
            same = np.eye(len(mean), dtype=mean.dtype)
            top = _widened(_averaged(p, "factor_ma", jnp.asarray(same[:k, :k])), len(mean))
            change = jnp.vstack([top, same[k:]])
            design = design @ (2 * same - change)
            transition = change @ transition @ (2 * same - change)
            mean = change @ mean
            mse = change @ mse @ change.T
        return StateSpace(
            design=design, transition=transition, mean=mean, mse=mse, offset=self._offset(state)
        )

    def init(self, p: Theta) -> State:
        """Lags from before the sample that no coefficient reaches are left at zero."""
        n, k = p["loadings"].shape
        mse = _stationary(self._rows(p))
        filters = None
        transition, _, _ = self._transition(p)
        size = len(transition)
        dtype = mse.dtype
        if self.trends:  # the first level is the first change
            mse = jnp.block([[mse[:k, :k], mse[:k]], [mse[:, :k], mse]])
        if self.lags is None:
            each = _specific_covariances(self._specific_ar(p)) * p["specific"][:, None, None]
            each = jnp.einsum("iab,ij->aibj", each, np.eye(n, dtype=dtype))
            mse = block_diag(mse, each.reshape(n * self.order, -1))
        elif self.order:
            zeros = jnp.zeros((n, self.order, self.lags), dtype)
            covariances = _specific_covariances(p["specific_ar"])
            filters = Specific(deviations=zeros[:, 0], weights=zeros, mse=covariances)
        return State(
            mean=jnp.zeros(size, dtype),
            mse=jnp.pad(mse, (0, size - len(mse))),
            common=jnp.ones(k, dtype) if "alpha" in p else None,
            specific=jnp.ones(n, dtype) if "specific_alpha" in p else None,
            filters=filters,
        )

    def update(self, p: Theta, state: State, deviation: Array, seen: Array | None) -> State:
        """`deviation` is y less the level."""
        transition, common_in, specific_in = self._transition(p)
        sigma = self.cov(p, state)
        surprise = deviation - self.mean(p, state)
        design = self._design(p, state)
        loadings = p["loadings"]
        inside = jnp.ones_like(surprise)
        if seen is not None:
            sigma = sigma.among(seen)
            inside = seen.astype(surprise.dtype)
            surprise = surprise * inside
            design = design * inside[:, None]
            loadings = loadings * inside[:, None]
        weights = sigma.solve(design.T)
        cross = state.mse[:, : design.shape[1]]
        common = state.common
        specific = state.specific
        if common is not None:
            gain = sigma.solve(loadings.T)
            news = (gain @ surprise) ** 2 - (gain * loadings.T).sum(axis=1)
            common = variances.following(p, "", 1, common + common**2 * news, common)
        if specific is not None:
            news = inside * (sigma.solve(surprise[None])[0] ** 2 - sigma.precisions())
            square = specific + specific**2 * p["specific"] * news
            specific = variances.following(p, "specific_", 1, square, specific)
        mse = transition @ (state.mse - cross @ (weights @ design) @ cross.T) @ transition.T
        mse += (common_in if common is None else common_in * common[None]) @ common_in.T
        if self.lags is None:
            now = p["specific"] if specific is None else p["specific"] * specific
            mse += (specific_in * now[None]) @ specific_in.T
        mean = transition @ (state.mean + cross @ (weights @ surprise))
        filters = state.filters
        if filters is not None:
            filters = _following(p["specific_ar"], filters, deviation, seen, specific)
        mse = (mse + mse.T) / 2
        return State(mean=mean, mse=mse, common=common, specific=specific, filters=filters)


def _following(
    ar: Array, filters: Specific, deviation: Array, seen: Array | None, variance: Array | None
) -> Specific:
    """Each series' own filter, one date on. `variance` is that of the next innovations."""
    deviations, weights, mse = filters
    gain = jnp.concatenate([jnp.ones_like(ar[:, :1]), mse[:, 1:, 0] / mse[:, :1, 0]], axis=1)
    gain = (gain if seen is None else jnp.where(seen[:, None], gain, 0))[:, :, None]
    weights = jnp.concatenate([gain, weights - gain * weights[:, :1]], axis=2)[:, :, :-1]

    def onward(rows: Array) -> Array:
        newest = (ar[:, :, None] * rows).sum(axis=1, keepdims=True)
        return jnp.concatenate([newest, rows[:, :-1]], axis=1)

    noise = np.diag(np.arange(ar.shape[1]) == 0).astype(ar.dtype)[None]
    mse = onward(onward(mse - gain * mse[:, :1]).mT)
    mse += noise if variance is None else noise * variance[:, None, None]
    deviations = jnp.concatenate([deviation[:, None], deviations[:, :-1]], axis=1)
    return Specific(deviations, onward(weights), mse)
