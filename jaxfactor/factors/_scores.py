"""Estimates of the common and specific factors at each date, and their mean square errors."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxfactor._core import filter as filtering
from jaxfactor._core.argument_checks import one_of
from jaxfactor._core.devices import numerics
from jaxfactor._core.filter import State
from jaxfactor._core.lowrank import LowRank
from jaxfactor._core.mixins import LatentFactors, StateSpace
from jaxfactor._core.params import Theta
from jaxfactor._core.sample import Row, Sample
from jaxfactor._core.specification import AbstractModel
from jaxfactor._data.user_tables import Labelled
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.observed import among_seen
from jaxfactor._linalg.definite import inverse_and_log_det
from jaxfactor._results.dated import PerObservation
from jaxfactor.factors._fitted_samples import filter_of


class Scores(NamedTuple):
    """(T, k), (T, k, k), (T, N) and (T, N), laid out as a fit's or a batch's dated fields are."""

    common: Labelled
    common_mse: np.ndarray
    specific: Labelled
    specific_mse: Labelled


@dataclasses.dataclass(frozen=True)
class _Estimator:
    """Computes one sample's four `Scores`, flattened side by side in a row a date."""

    specification: AbstractModel
    method: str

    def _date(self, likelihood: Likelihood, p: Theta, state: State, row: Row) -> PyTree:
        """One date's state space, loadings, and the deviation of y that is split into factors.

        With them come the news about the factors in that date's residual, and its precision.
        """
        mean, cov = filtering.moments(likelihood.model, p, state, row.x, likelihood.n_series)
        space = LatentFactors.of(self.specification).state_space(p, state)
        if space is not None and self.method == "gls":
            raise ValueError("GLS scores are for factors without dynamics; use 'smoothed'")
        if space is not None:
            loadings = p["loadings"]
        elif isinstance(cov, LowRank):
            loadings = cov.loadings
            mse = cov.as_matrix(cov.factor_cov)
            space = StateSpace(loadings, 0 * mse, 0 * mse[0], mse)
        else:
            raise ValueError(
                f"factor scores need a latent factor model, not: {self.specification.title()}"
            )
        design = space.design
        deviation = row.y - mean + space.design @ space.mean + space.offset
        seen = row.mask
        if seen is not None:
            design = design * seen[:, None]
            deviation = jnp.where(seen, deviation, jnp.nan)
        y, mean, cov = among_seen(row, mean, cov)
        weights = cov.solve(design.T)
        return space, loadings, deviation, weights @ (y - mean), weights @ design

    def __call__(self, likelihood: Likelihood, flat: Array, sample: Sample) -> Array:
        p, _ = likelihood.split(flat)
        first = likelihood.first_state(p, sample)
        states = filtering.states(likelihood.model, p, first, sample)
        per_observation = jax.vmap(functools.partial(self._date, likelihood, p))(
            states, sample.rows
        )
        space, loadings, deviation, news, precision = per_observation

        def earlier(later: PyTree, row: PyTree) -> PyTree:
            """The backward recursion of de Jong (1989)."""
            later_news, later_precision = later
            space, news, precision, in_sample = row
            link = space.transition - space.transition @ space.mse @ precision
            news = news + later_news @ link
            precision = precision + link.T @ later_precision @ link
            smoothed = jnp.where(in_sample, news, 0), jnp.where(in_sample, precision, 0)
            return smoothed, smoothed

        if self.method == "smoothed":
            rows = space, news, precision, sample.inside
            after_last = 0 * news[0], 0 * precision[0]
            _, (news, precision) = lax.scan(earlier, after_last, rows, reverse=True)
        gain = space.mse
        k = loadings.shape[2]
        mse = space.mse - space.mse @ precision @ space.mse
        if self.method == "gls":
            gain, _ = jax.vmap(inverse_and_log_det)(precision)
            mse = gain - space.mse
        common = (space.mean + jnp.einsum("tab,tb->ta", gain, news))[:, :k]
        mse = mse[:, :k, :k]
        specific = deviation - jnp.einsum("tik,tk->ti", loadings, common)
        specific_mse = ((loadings @ mse) * loadings).sum(2) + 0 * specific  # NaN at a gap
        return jnp.hstack([common, mse.reshape(len(sample.y), -1), specific, specific_mse])


def scores(fit: PerObservation, method: str = "filtered") -> Scores:
    """The factors' estimates, for a built-in factor model or any with a `LowRank` covariance.

    The mean square errors take the parameters as known. A missing cell has no specific score.

    Args:
        fit: a fit or a batch, or the result of `filter` or `rolling`.
        method: `"filtered"` uses the data up to each date. `"smoothed"` uses all of them, or under
            `rolling` those up to the next refit, and differs only for `DynamicFactor`. `"gls"`
            regresses each date's residuals on the loadings, which is unbiased given the factors but
            noisier.

    Returns:
        `common`, (T, k), and `specific`, (T, N), with their mean square errors `common_mse`, (T, k,
        k), and `specific_mse`, (T, N).

    Examples:
        >>> jf.factors.scores(factor_fit).common.shape
        (819, 1)
    """
    filter = filter_of(fit, "factor scores")
    estimates = fit._estimates
    method = one_of("method", method, ("filtered", "smoothed", "gls"))
    estimator = _Estimator(estimates.specification, method)
    sample = next((sample for sample in estimates.samples if sample is not None), None)
    if sample is None:
        raise ValueError("no sample of the batch could be fitted")
    with numerics():
        of_sample = functools.partial(estimator, estimates.likelihood)
        _, size = jax.eval_shape(of_sample, estimates.solution.theta[0], sample).shape
    n = estimates.likelihood.n_series
    k = round((np.sqrt(1 + 4 * (size - 2 * n)) - 1) / 2)  # since size = k + k^2 + 2 n
    values = filter.compute(estimator, size, per_observation=True)
    common, mse, specific, specific_mse = np.split(values, np.cumsum([k, k * k, n]), axis=2)
    return Scores(
        common=fit._by_date(common, list(range(1, k + 1))),
        common_mse=fit._by_date(mse.reshape(*mse.shape[:2], k, k)),
        specific=fit._by_date(specific),
        specific_mse=fit._by_date(specific_mse),
    )
