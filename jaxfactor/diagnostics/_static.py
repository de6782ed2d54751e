"""The constant mean and covariance that the factor tests and their rivals take as their null."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core import filter as filtering
from jaxfactor._core.devices import numerics
from jaxfactor._core.lowrank import LowRank
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._results.fits import Results


class Factors(NamedTuple):
    """A row a sample. The loadings are those of uncorrelated factors of unit variance."""

    mean: np.ndarray
    specific: np.ndarray
    loadings: np.ndarray


def is_static(estimates: Estimates) -> bool:
    x = next((sample.x for sample in estimates.samples if sample is not None), None)
    return estimates.likelihood.is_static(x)


def _first_date(likelihood: Likelihood, flat: Any, y: Any, x: Any, length: Any) -> Any:
    p = likelihood.split(flat)[0]
    state = likelihood.first_state(p, y, x, length)
    return filtering.moments(likelihood.model, p, state, None, likelihood.n_series)


@functools.lru_cache(maxsize=256)
def _shapes(likelihood: Likelihood) -> Any:
    with numerics():
        flat, y = (
            np.zeros(shape) for shape in (likelihood.layout.size, (4096, likelihood.n_series))
        )
        return jax.eval_shape(functools.partial(_first_date, likelihood), flat, y, None, None)[1]


def is_static_factor(estimates: Estimates) -> bool:
    """By the declaration, so that a user's own factor model counts."""
    return is_static(estimates) and isinstance(_shapes(estimates.likelihood), LowRank)


def factor_structure(fit: Results, test: str) -> tuple[int, bool]:
    """The number of factors, and whether they may be correlated. Raises for any other model."""
    if not is_static_factor(fit._estimates):
        raise ValueError(
            f"{test} needs a static factor model, with a constant mean and a constant LowRank "
            f"covariance, such as StaticFactor(); this fit is of: {fit.model._title()}"
        )
    cov = _shapes(fit._estimates.likelihood)
    return cov.loadings.shape[1], cov.factor_cov.ndim == 2


def _packed(likelihood: Likelihood, *arguments: Any) -> Any:
    mean, cov = _first_date(likelihood, *arguments)
    if cov.factor_cov.ndim == 1:
        loadings = cov.loadings * jnp.sqrt(cov.factor_cov)[None]
    else:
        loadings = cov.loadings @ jnp.linalg.cholesky(cov.factor_cov)
    return jnp.column_stack([mean, cov.specific, loadings])


def fitted_factors(estimates: Estimates) -> Factors:
    n, k = _shapes(estimates.likelihood).loadings.shape
    packed = estimates.compute(_packed, n, 2 + k)
    return Factors(packed[..., 0], packed[..., 1], packed[..., 2:])
