"""The model's side of s_t = Z_t e_t, from which any estimator's score and variance can be made.

Each function takes one sample, and returns its sums over dates and its dated values.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxfactor._core.covariance import Covariance
from jaxfactor._core.roots import as_root, design_rows
from jaxfactor._distributions import NonSpherical
from jaxfactor._likelihood.densities import Date, inner, location_and_scale
from jaxfactor._likelihood.likelihood import Likelihood


class Radial(NamedTuple):
    """What a spherical distribution needs of a sample. w_t is half the gradient of log |Sigma|."""

    location: Float[np.ndarray, "m m"]  # d mean' Sigma^-1 d mean
    trace: Float[np.ndarray, "m m"]  # tr(Sigma^-1 dSigma Sigma^-1 dSigma) / 2
    squares: Float[np.ndarray, "m m"]  # w_t w_t'
    level: Float[np.ndarray, " m"]  # w_t
    log_det: Float[np.ndarray, ""]
    gaussian_score: Float[np.ndarray, " m"]
    norms: Float[
        np.ndarray, "3"
    ]  # the squared norm's sum, the sum of its square, and its largest value


class RadialDates(NamedTuple):
    squared_norm: Float[np.ndarray, " T"]
    level: Float[np.ndarray, "T m"]  # w_t
    derivative: Float[np.ndarray, "T m"]  # of the squared norm


def _over_dates(
    likelihood: Likelihood,
    rooted: Callable[..., Covariance],
    summed: Callable[[Date], PyTree[Array]],
    per_observation: Callable[[Date], PyTree[Array]],
    flat: Array,
    *sample: PyTree[Array],
) -> tuple[PyTree[Array], PyTree[Array]]:
    """`summed` must not depend on the date's observation. Dated values are zero past the end."""
    likelihood.check_separable("this")
    y, x, length = sample
    carry, inside = likelihood.first_carry(flat, *sample), jnp.arange(len(y)) < length
    first = likelihood.advance(flat, carry, y[0], None if x is None else x[0], rooted)[1]

    def step(carried: PyTree, row: PyTree) -> PyTree[Array]:
        carry, date = likelihood.advance(flat, carried[0], row[1], row[2], rooted)
        sums = jax.tree.map(lambda a, b: jnp.where(row[0], a + b, a), carried[1], summed(date))
        return (carry, sums), per_observation(date)

    if likelihood.is_static(x):
        sums = jax.tree.map(lambda a: length * a, summed(first))
        values = jax.vmap(lambda y_t: per_observation(first._replace(y=y_t)))(y)
    else:
        zeros = jax.tree.map(jnp.zeros_like, summed(first))
        (_, sums), values = lax.scan(step, (carry, zeros), (inside, y, x))
    blank = jax.vmap(lambda keep, value: jnp.where(keep, value, 0))
    return sums, jax.tree.map(partial(blank, inside), values)


def _radial_date(date: Date) -> tuple[RadialDates, Array]:
    (log_det, squared_norm), pull_back = jax.vjp(
        lambda mean, cov: cov._log_det_and_squared_norm(date.y - mean), date.mean, date.cov
    )
    one, zero = jnp.ones_like(log_det), jnp.zeros_like(log_det)
    level = inner(date.d_cov, pull_back((one / 2, zero))[1])
    derivative = inner((date.d_mean, date.d_cov), pull_back((zero, one)))
    return RadialDates._make([squared_norm, level, derivative]), log_det


def radial(
    likelihood: Likelihood, flat: Array, *sample: PyTree[Array]
) -> tuple[Radial, RadialDates]:
    def summed(date: Date) -> tuple[Array, ...]:
        (_, level, _), log_det = cast(PyTree[Array], _radial_date(date))
        location = date.cov._solve(date.d_mean) @ date.d_mean.T
        trace = date.cov._trace_products(date.d_cov) / 2
        return location, trace, jnp.outer(level, level), level, log_det

    sums, dates = _over_dates(
        likelihood, lambda cov: cov, summed, lambda date: _radial_date(date)[0], flat, *sample
    )
    score, s = -(dates.level + dates.derivative / 2).sum(axis=0), dates.squared_norm
    return Radial._make([*sums, score, jnp.stack([s.sum(), s @ s, s.max()])]), dates


def radial_sums(likelihood: Likelihood, flat: Array, *sample: PyTree[Array]) -> tuple[Radial, None]:
    return radial(likelihood, flat, *sample)[0], None


def _rooted(likelihood: Likelihood) -> Callable[..., Covariance]:
    dist = likelihood.dist
    return dist._rooted if isinstance(dist, NonSpherical) else partial(as_root, choice=None)


def _design(date: Date) -> Array:
    return design_rows(date.cov, date.d_mean, date.d_cov)[2]


def _weighted(
    likelihood: Likelihood, matrix: Array, flat: Array, *sample: PyTree[Array]
) -> tuple[Array, None]:
    """The sum of Z_t matrix Z_t'."""

    def summed(date: Date) -> Array:
        design = _design(date)
        return design @ matrix @ design.T

    return _over_dates(likelihood, _rooted(likelihood), summed, lambda _: None, flat, *sample)


def under_fitted(likelihood: Likelihood, flat: Array, *sample: PyTree[Array]) -> tuple[Array, None]:
    """The Gaussian score's variance under the likelihood's own distribution."""
    moments = likelihood.dist._moment_matrix(likelihood.shape(flat), likelihood.n_series)
    return _weighted(likelihood, moments, flat, *sample)


def under_empirical(
    likelihood: Likelihood, flat: Array, *sample: PyTree[Array]
) -> tuple[Array, None]:
    """The same under the standardised residuals' empirical distribution."""
    rooted, (y, _, length) = _rooted(likelihood), sample

    def gaussian(y_t: Array, mean: Array, cov: Covariance) -> Array:
        shock = rooted(cov)._whiten(y_t - mean)
        return location_and_scale(shock, shock)

    rows = likelihood.observe(gaussian, flat, *sample)
    rows = jnp.where((jnp.arange(len(y)) < length)[:, None], rows, 0)
    return _weighted(likelihood, rows.T @ rows / length, flat, *sample)


def summed_design(
    likelihood: Likelihood, flat: Array, *sample: PyTree[Array]
) -> tuple[Array, None]:
    """The sum of the Z_t."""
    rooted = _rooted(likelihood)
    return _over_dates(likelihood, rooted, _design, lambda _: None, flat, *sample)


def general_dates(
    likelihood: Likelihood, flat: Array, *sample: PyTree[Array]
) -> tuple[None, tuple[Array, Array]]:
    """Each date's shock and Z_t."""

    def per_observation(date: Date) -> tuple[Array, ...]:
        return date.cov._whiten(date.y - date.mean), _design(date)

    return _over_dates(
        likelihood, _rooted(likelihood), lambda _: None, per_observation, flat, *sample
    )
