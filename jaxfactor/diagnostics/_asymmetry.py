"""The normal or the t against asymmetric alternatives (Fiorentini and Sentana, 2009, section 5)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfactor._core.algebra import times
from jaxfactor._distributions import Normal, StudentT
from jaxfactor._estimators import inference
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor.diagnostics._groups import per_sample, refuse_if_large
from jaxfactor.diagnostics._result import SINGULAR, TestResult, conclude, maximum_likelihood
from jaxfactor.diagnostics._weights import invert, quadratic_form


def _sums(likelihood: Likelihood, flat: Any, y: Any, x: Any, length: Any) -> Any:
    """Side by side, the moment, its variance and its covariance with the score, over all dates.

    The moment is delta_t e_t (squared_norm - N - 2). Only the mean's score is correlated with it.
    """
    n, inside = likelihood.n_series, (jnp.arange(len(y)) < length)[:, None]
    eta = flat[-1] if isinstance(likelihood.dist, StudentT) else 0.0

    def date(y_t: Any, mean: Any, cov: Any) -> Any:
        norm = cov._log_det_and_squared_norm(y_t - mean)[1]
        return (n * eta + 1) / (1 - 2 * eta + eta * norm) * (norm - n - 2) * (y_t - mean), cov

    def summed_mean(flat: Any) -> Any:
        return likelihood.observe(lambda y_t, mean, cov: mean, flat, y, x, length).sum(
            0, where=inside
        )

    def add(total: Any, row: Any) -> Any:
        return total + jnp.where(row[1][0], row[0]._dense(), 0), None

    moments, covs = likelihood.observe(date, flat, y, x, length)
    if likelihood.is_static(x):
        cov = length * jax.tree.map(lambda a: a[0], covs)._dense()
    else:
        cov = jax.lax.scan(add, jnp.zeros((n, n)), (covs, inside))[0]
    location = (1 + n * eta) / ((1 - 2 * eta) * (1 + (n + 2) * eta))
    slope = -2 * eta * (n + 2) * location
    variance = (2 * (n + 2) * (n * eta + 1) + slope**2 / location) * cov
    pull_back = jax.vjp(summed_mean, flat)[1]
    cross = slope * jax.lax.map(pull_back, jnp.eye(n))[0]  # one series at a time, to save memory
    return jnp.column_stack([moments.sum(0, where=inside), variance, cross])


def asymmetry(fit: Fit | FitBatch) -> TestResult:
    """The score test for skewness of Mencia and Sentana, from a normal or a t fit.

    Under the normal, fat tails make it reject too often. Under the t it allows for them.
    """
    estimates = maximum_likelihood(fit, "asymmetry")
    if not isinstance(fit.dist, Normal | StudentT):
        raise ValueError(f"asymmetry needs a normal or t fit, not one under the {fit.dist._title}")
    name, n, p = "Asymmetry test", estimates.likelihood.n_series, len(estimates.fixed)
    refuse_if_large(name, estimates, n, "fit fewer series")

    def work(rows: np.ndarray) -> Any:
        part = estimates.some(rows)
        moment, variance, cross = np.split(part.compute(_sums, n, 1 + n + p), [1, 1 + n], axis=2)
        basis = inference.identified_basis(part, ~part.fixed).vectors
        cross, score = (np.where(part.fixed, 0, a) for a in (cross, part.solution.score))
        explained = cross @ basis
        net = moment[..., 0] - times(explained, times(basis.mT, score))
        precision, singular = invert(variance - explained @ explained.mT)
        return quadratic_form(net, precision), singular

    statistic, singular = per_sample(estimates, work, 2, n)
    null = f"the innovations are {fit.dist._title}, with no skewness"
    name += f" (under the {fit.dist._title})"
    return conclude(fit, name, null, statistic, n, faults={SINGULAR: singular > 0})
