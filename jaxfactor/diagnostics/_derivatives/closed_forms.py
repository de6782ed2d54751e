"""Feeding a declared model to the closed forms of `jaxfactor.analytic`."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxfactor import analytic, models
from jaxfactor._core.compiling import QUICK, jitted
from jaxfactor._core.params import Theta
from jaxfactor._core.sample import Sample
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions import Normal, StudentT
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor.analytic._any_model import hessian_parts

_NUMBERS_AT_ONCE = 2**22  # in the covariances' derivatives over one span of dates

Results = dict[str, np.ndarray]


def has_closed_forms(likelihood: Likelihood) -> bool:
    return likelihood.is_separable and isinstance(likelihood.dist, Normal | StudentT)


def from_moments(likelihood: Likelihood, flat: Array, sample: Sample) -> Results:
    """The formulas for any model. Autodiff supplies the derivatives of the moments, and no more."""
    m = likelihood.n_model
    rows = np.asarray(sample.y)
    eta = float(flat[m]) if len(flat) > m else None
    density = []
    scores = []
    information = []
    conditions = []
    parts = []
    for dates, moments in _moments_by_span(likelihood, flat, sample):
        density.append(analytic.log_density(moments, rows[dates], eta=eta))
        scores.append(analytic.scores(moments, rows[dates], eta=eta))
        information.append(analytic.information(moments, eta=eta))
        conditions.append(_condition(moments.cov))
        parts.append(hessian_parts(moments, rows[dates], eta))

    hessian = np.sum([part.rest for part in parts], axis=0)
    mean_weights = jnp.asarray(np.concatenate([part.mean_weights for part in parts]))
    cov_weights = jnp.asarray(np.concatenate([part.cov_weights for part in parts]))
    for i, direction in enumerate(np.eye(m)):
        row = _curvature(likelihood, flat[:m], sample, mean_weights, cov_weights, direction)
        hessian[i, :m] += np.asarray(row)
    return {
        "log density": np.concatenate(density),
        "scores": np.concatenate(scores),
        "hessian": hessian,
        "information": np.sum(information, axis=0),
        "condition": np.asarray(np.max(conditions)),
    }


def _condition(cov: np.ndarray) -> float:
    """The largest condition number of the dates' correlation matrices."""
    spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    values = np.linalg.eigvalsh(cov / (spread[:, :, None] * spread[:, None, :]))
    return np.max(values[:, -1] / np.abs(values[:, 0]))


def from_recursions(
    specification: AbstractModel, theta: Theta, y: np.ndarray, eta: float | None
) -> Results:
    """What the papers derive by hand for a built-in model, with no autodiff at all."""
    if isinstance(specification, models.GARCH) and specification._is_plain():
        moments = analytic.garch_moments(theta, y, presample=specification.presample)
        return {
            "log density": analytic.log_density(moments, y, eta=eta),
            "scores": analytic.scores(moments, y, eta=eta),
            "hessian": analytic.hessian(moments, y, eta=eta),
            "information": analytic.information(moments, eta=eta),
        }
    factor_models = (models.StaticFactor, models.LatentFactorGARCH)
    if isinstance(specification, factor_models) and specification._is_plain():
        return {
            "scores": analytic.factor_scores(theta, y),
            "information": analytic.factor_information(theta, y),
        }
    return {}


def _moments_by_span(
    likelihood: Likelihood, flat: Array, sample: Sample
) -> Iterator[tuple[slice, analytic.Moments]]:
    """The moments and their first derivatives, for as many dates at a time as memory allows."""
    m = likelihood.n_model
    n_obs = len(sample.y)
    size = min(n_obs, max(1, _NUMBERS_AT_ONCE // (m * likelihood.n_series**2)))
    for start in range(0, n_obs, size):
        repeated = max(0, start + size - n_obs)  # the last span reaches back to keep its shape
        arrays = _span(likelihood, size, flat[:m], sample, start - repeated)
        moments = analytic.Moments(*(np.asarray(array)[repeated:] for array in arrays))
        yield slice(start, start + size), moments


def _structures(likelihood: Likelihood, params: Array, sample: Sample) -> PyTree:
    """Each date's mean and structured covariance, at the model's flat parameters."""
    return likelihood.observe(lambda y_t, mean, cov: (mean, cov), params, sample)


def _dense(structures: PyTree) -> tuple[Array, Array]:
    means, covariances = structures
    return means, jax.vmap(lambda cov: cov.dense())(covariances)


@jitted(2, **QUICK)
def _span(likelihood: Likelihood, size: int, params: Array, sample: Sample, start: int) -> PyTree:
    """The mean, the covariance and the derivatives of both, for `size` dates from `start`."""

    def moments(params: Array) -> tuple[Array, Array]:
        all_dates = _structures(likelihood, params, sample)
        return _dense(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), all_dates))

    push = jax.vmap(lambda direction: jax.jvp(moments, (params,), (direction,)), out_axes=(None, 1))
    values, tangents = push(jnp.eye(len(params)))
    return *values, *tangents


@jitted(1, **QUICK)
def _curvature(
    likelihood: Likelihood,
    params: Array,
    sample: Sample,
    mean_weights: Array,
    cov_weights: Array,
    direction: Array,
) -> Array:
    """One row of the moments' weighted second derivatives, which would take T m^2 N^2 to store."""

    def weighted(params: Array) -> Array:
        mean, cov = _dense(_structures(likelihood, params, sample))
        return (mean_weights * mean).sum() + (cov_weights * cov).sum()

    _, row = jax.jvp(jax.grad(weighted), (params,), (direction,))
    return row
