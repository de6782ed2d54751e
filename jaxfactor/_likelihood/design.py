"""The model's side of s_t = Z_t e_t, from which any estimator's score and variance can be made.

Each function takes one sample, and returns its sums over dates and its dated values.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxfactor._core.covariance import Covariance
from jaxfactor._core.roots import as_root, design_rows
from jaxfactor._distributions import NonSpherical
from jaxfactor._likelihood import wide
from jaxfactor._likelihood.densities import Date, location_and_scale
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
    what: Callable[[Date], tuple[PyTree[Array], PyTree[Array]]],
    flat: Array,
    *sample: PyTree[Array],
) -> tuple[PyTree[Array], PyTree[Array]]:
    """`what` gives terms to sum, which must not depend on the observation, and dated values.

    Those are zero past the end.
    """
    likelihood.check_separable("this")
    y, x, length = sample
    carry = likelihood.first_carry(flat, *sample)
    first = likelihood.advance(flat, carry, y[0], None if x is None else x[0], rooted)[1]

    def step(carried: PyTree, row: PyTree) -> PyTree[Array]:
        inside, y_t, x_t = row
        carry, date = likelihood.advance(flat, carried[0], y_t, x_t, rooted)
        terms, values = what(date)
        sums = jax.tree.map(lambda a, b: jnp.where(inside, a + b, a), carried[1], terms)
        return (carry, sums), values

    count = y.shape[0] if length is None else length
    if likelihood.is_static(x):
        sums = jax.tree.map(lambda a: count * a, what(first)[0])
        values = jax.vmap(lambda y_t: what(first._replace(y=y_t))[1])(y)
    else:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(what, first)[0])
        inside = jnp.full(y.shape[0], True) if length is None else jnp.arange(len(y)) < length
        (_, sums), values = lax.scan(step, (carry, zeros), (inside, y, x))
    return sums, wide.within(length, values)


def radial_by_date(
    likelihood: Likelihood, flat: Array, *sample: PyTree[Array]
) -> tuple[tuple[Array, ...], RadialDates]:
    def date(date: Date) -> tuple[tuple[Array, ...], RadialDates]:
        own = date.linearised()
        level = own.log_det_gradient() / 2
        one = jnp.ones_like(own.log_det)
        summed = own.location(), own.traces() / 2, jnp.outer(level, level), level, own.log_det
        return summed, RadialDates._make([own.squared_norm, level, own.gradient(0 * one, one)])

    return _over_dates(likelihood, lambda cov: cov, date, flat, *sample)


def _radial_if_wide(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
) -> tuple[tuple[Array, ...], RadialDates]:
    found = wide.per_observation(likelihood, flat, y, x, length)
    location, trace = wide.location_and_trace(likelihood, flat, found, x, length)
    values, slopes = wide.within(length, (found.values, found.slopes))
    level = slopes[:, 0] / 2
    sums = location, trace, level.T @ level, level.sum(axis=0), values[:, 0].sum()
    return sums, RadialDates._make([values[:, 1], level, slopes[:, 1]])


def radial(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
) -> tuple[Radial, RadialDates]:
    likelihood.check_separable("this")
    is_wide = wide.pays(likelihood, None if x is None else x.shape[1])
    sums, dates = (_radial_if_wide if is_wide else radial_by_date)(likelihood, flat, y, x, length)
    score = -(dates.level + dates.derivative / 2).sum(axis=0)
    s = dates.squared_norm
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

    def summed(date: Date) -> tuple[Array, None]:
        design = _design(date)
        return design @ matrix @ design.T, None

    return _over_dates(likelihood, _rooted(likelihood), summed, flat, *sample)


def under_fitted(likelihood: Likelihood, flat: Array, *sample: PyTree[Array]) -> tuple[Array, None]:
    """The Gaussian score's variance under the likelihood's own distribution."""
    moments = likelihood.dist._moment_matrix(likelihood.shape(flat), likelihood.n_series)
    return _weighted(likelihood, moments, flat, *sample)


def under_empirical(
    likelihood: Likelihood, flat: Array, *sample: PyTree[Array]
) -> tuple[Array, None]:
    """The same under the standardised residuals' empirical distribution."""
    rooted = _rooted(likelihood)
    y, _, length = sample

    def gaussian(y_t: Array, mean: Array, cov: Covariance) -> Array:
        shock = rooted(cov).whiten(y_t - mean)
        return location_and_scale(shock, shock)

    rows = wide.within(length, likelihood.observe(gaussian, flat, *sample))
    count = y.shape[0] if length is None else length
    return _weighted(likelihood, rows.T @ rows / count, flat, *sample)


def design_moments(
    likelihood: Likelihood, flat: Array, *sample: PyTree[Array]
) -> tuple[tuple[Array, Array, Array], None]:
    """The sums of Z_t, of Z_t Z_t', and of the squares of each entry of Z_t."""

    def summed(date: Date) -> tuple[tuple[Array, Array, Array], None]:
        rows = _design(date)
        return (rows, rows @ rows.T, rows * rows), None

    return _over_dates(likelihood, _rooted(likelihood), summed, flat, *sample)


def summed_design(
    likelihood: Likelihood, flat: Array, *sample: PyTree[Array]
) -> tuple[Array, None]:
    """The sum of the Z_t."""
    rooted = _rooted(likelihood)
    return _over_dates(likelihood, rooted, lambda date: (_design(date), None), flat, *sample)


def general_dates(
    likelihood: Likelihood, flat: Array, *sample: PyTree[Array]
) -> tuple[None, tuple[Array, Array]]:
    """Each date's shock and Z_t."""

    def per_observation(date: Date) -> tuple[None, tuple[Array, Array]]:
        return None, (date.cov.whiten(date.y - date.mean), _design(date))

    return _over_dates(likelihood, _rooted(likelihood), per_observation, flat, *sample)
