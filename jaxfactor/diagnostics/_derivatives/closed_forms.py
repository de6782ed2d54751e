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
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions import Normal, StudentT
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor.analytic._any_model import hessian_parts

_NUMBERS_AT_ONCE = 2**22  # in one block of the covariances' derivatives

Results = dict[str, np.ndarray]


def has_closed_forms(likelihood: Likelihood) -> bool:
    return likelihood.is_separable and isinstance(likelihood.dist, Normal | StudentT)


def from_moments(likelihood: Likelihood, flat: Array, y: Array, x: Array | None) -> Results:
    """The formulas for any model. Autodiff supplies the derivatives of the moments, and no more."""
    m = likelihood.n_model
    rows = np.asarray(y)
    eta = float(flat[m]) if len(flat) > m else None
    blocks = [
        (
            analytic.log_density(moments, rows[dates], eta=eta),
            analytic.scores(moments, rows[dates], eta=eta),
            analytic.information(moments, eta=eta),
            _condition(moments.cov),
            *hessian_parts(moments, rows[dates], eta),
        )
        for dates, moments in _blocks(likelihood, flat, y, x)
    ]
    density, scores, information, conditions, rest, *weights = zip(*blocks, strict=True)
    hessian = np.sum(rest, axis=0)
    stacked = [jnp.asarray(np.concatenate(parts)) for parts in weights]
    for i, direction in enumerate(np.eye(m)):
        hessian[i, :m] += np.asarray(_curvature(likelihood, flat[:m], y, x, stacked, direction))
    return {
        "log density": np.concatenate(density),
        "scores": np.concatenate(scores),
        "hessian": hessian,
        "information": np.sum(information, axis=0),
        "condition": np.max(conditions),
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
    factor_models = models.StaticFactor, models.LatentFactorGARCH
    if isinstance(specification, factor_models) and specification._is_plain():
        return {
            "scores": analytic.factor_scores(theta, y),
            "information": analytic.factor_information(theta, y),
        }
    return {}


def _blocks(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None
) -> Iterator[tuple[slice, analytic.Moments]]:
    """The moments and their first derivatives, for as many dates at a time as memory allows."""
    m = likelihood.n_model
    n_obs = len(y)
    size = min(n_obs, max(1, _NUMBERS_AT_ONCE // (m * likelihood.n_series**2)))
    for start in range(0, n_obs, size):
        repeated = max(0, start + size - n_obs)  # the last block reaches back to keep its shape
        arrays = _block(likelihood, size, flat[:m], y, x, start - repeated)
        moments = analytic.Moments(*(np.asarray(array)[repeated:] for array in arrays))
        yield slice(start, start + size), moments


def _structures(likelihood: Likelihood, own: Array, y: Array, x: Array | None) -> PyTree:
    return likelihood.observe(lambda y_t, mean, cov: (mean, cov), own, y, x, None)


def _dense(structures: PyTree) -> tuple[Array, Array]:
    return structures[0], jax.vmap(lambda cov: cov.dense())(structures[1])


@jitted(2, **QUICK)
def _block(
    likelihood: Likelihood, size: int, own: Array, y: Array, x: Array | None, start: int
) -> PyTree:
    def moments(own: Array) -> tuple[Array, Array]:
        every = _structures(likelihood, own, y, x)
        return _dense(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), every))

    push = jax.vmap(lambda direction: jax.jvp(moments, (own,), (direction,)), out_axes=(None, 1))
    values, tangents = push(jnp.eye(len(own)))
    return *values, *tangents


@jitted(1, **QUICK)
def _curvature(
    likelihood: Likelihood,
    own: Array,
    y: Array,
    x: Array | None,
    weights: list[Array],
    direction: Array,
) -> Array:
    """One row of the moments' weighted second derivatives, which would take T m^2 N^2 to store."""

    def weighted(own: Array) -> Array:
        mean, cov = _dense(_structures(likelihood, own, y, x))
        return (weights[0] * mean).sum() + (weights[1] * cov).sum()

    return jax.jvp(jax.grad(weighted), (own,), (direction,))[1]
