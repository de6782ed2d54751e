"""The model's side of s_t = Z_t e_t, from which any estimator's score and variance can be made.

Each function takes one sample, and returns its sums over dates and its dated values.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxfactor._core.covariance import Covariance
from jaxfactor._core.roots import as_root, design_rows
from jaxfactor._core.sample import AnyValues, Row, Sample
from jaxfactor._distributions import NonSpherical
from jaxfactor._likelihood import reverse_mode
from jaxfactor._likelihood.densities import Date, location_and_scale
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.structure import prefers_reverse_mode


class Radial(NamedTuple):
    """What a spherical distribution needs of a sample. w_t is half the gradient of log |Sigma|."""

    location: AnyValues  # (m, m): d mean' Sigma^-1 d mean
    trace: AnyValues  # (m, m): tr(Sigma^-1 dSigma Sigma^-1 dSigma) / 2
    squares: AnyValues  # (m, m): w_t w_t'
    level: AnyValues  # (m,): w_t
    log_det: AnyValues
    gaussian_score: AnyValues  # (m,)
    norms: AnyValues  # (3,): the squared norm's sum, the sum of its square, and its largest value


class RadialDates(NamedTuple):
    squared_norm: AnyValues  # (T,)
    level: AnyValues  # (T, m): w_t
    derivative: AnyValues  # (T, m), of the squared norm


def _over_dates(
    likelihood: Likelihood,
    rooted: Callable[..., Covariance],
    what: Callable[[Date], tuple[PyTree[Array], PyTree[Array]]],
    flat: Array,
    sample: Sample,
) -> tuple[PyTree[Array], PyTree[Array]]:
    """`what` gives terms to sum, which must not depend on the observation, and dated values.

    Those are zero past the end.
    """
    likelihood.check_separable("this")
    carry = likelihood.first_carry(flat, sample)
    _, first = likelihood.advance(flat, carry, sample.first, rooted)

    def step(carried: PyTree, marked_row: tuple[Array, Row]) -> PyTree[Array]:
        carry, sums = carried
        inside, row = marked_row
        carry, date = likelihood.advance(flat, carry, row, rooted)
        terms, values = what(date)
        sums = jax.tree.map(lambda a, b: jnp.where(inside, a + b, a), sums, terms)
        return (carry, sums), values

    if likelihood.is_static(sample.n_regressors):
        sums = jax.tree.map(lambda a: sample.n_dates * a, what(first)[0])
        values = jax.vmap(lambda y_t: what(first._replace(y=y_t))[1])(sample.y)
    else:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(what, first)[0])
        (_, sums), values = lax.scan(step, (carry, zeros), (sample.inside, sample.rows))
    return sums, sample.zero_padding(values)


def radial_by_date(
    likelihood: Likelihood, flat: Array, sample: Sample
) -> tuple[tuple[Array, ...], RadialDates]:
    def date(date: Date) -> tuple[tuple[Array, ...], RadialDates]:
        own = date.linearised()
        level = own.log_det_gradient() / 2
        one = jnp.ones_like(own.log_det)
        summed = own.location(), own.traces() / 2, jnp.outer(level, level), level, own.log_det
        return summed, RadialDates(own.squared_norm, level, own.gradient(0 * one, one))

    return _over_dates(likelihood, lambda cov: cov, date, flat, sample)


def _radial_if_wide(
    likelihood: Likelihood, flat: Array, sample: Sample
) -> tuple[tuple[Array, ...], RadialDates]:
    found = reverse_mode.per_observation(likelihood, flat, sample)
    location, trace = reverse_mode.location_and_trace(likelihood, flat, found, sample)
    values, slopes = sample.zero_padding((found.values, found.slopes))
    level = slopes[:, 0] / 2
    sums = location, trace, level.T @ level, level.sum(axis=0), values[:, 0].sum()
    return sums, RadialDates(values[:, 1], level, slopes[:, 1])


def radial(likelihood: Likelihood, flat: Array, sample: Sample) -> tuple[Radial, RadialDates]:
    likelihood.check_separable("this")
    is_wide = prefers_reverse_mode(likelihood, sample.n_regressors)
    sums, dates = (_radial_if_wide if is_wide else radial_by_date)(likelihood, flat, sample)
    score = -(dates.level + dates.derivative / 2).sum(axis=0)
    s = dates.squared_norm
    norms = jnp.stack([s.sum(), s @ s, s.max()])
    return Radial._make([*sums, score, norms]), dates


def radial_sums(likelihood: Likelihood, flat: Array, sample: Sample) -> tuple[Radial, None]:
    sums, _ = radial(likelihood, flat, sample)
    return sums, None


def _rooted(likelihood: Likelihood) -> Callable[..., Covariance]:
    dist = likelihood.dist
    return dist._rooted if isinstance(dist, NonSpherical) else partial(as_root, choice=None)


def _design(date: Date) -> Array:
    return design_rows(date.cov, date.d_mean, date.d_cov)[2]


def _weighted(
    likelihood: Likelihood, matrix: Array, flat: Array, sample: Sample
) -> tuple[Array, None]:
    """The sum of Z_t matrix Z_t'."""

    def summed(date: Date) -> tuple[Array, None]:
        design = _design(date)
        return design @ matrix @ design.T, None

    return _over_dates(likelihood, _rooted(likelihood), summed, flat, sample)


def under_fitted(likelihood: Likelihood, flat: Array, sample: Sample) -> tuple[Array, None]:
    """The Gaussian score's variance under the likelihood's own distribution."""
    moments = likelihood.dist._moment_matrix(likelihood.shape(flat), likelihood.n_series)
    return _weighted(likelihood, moments, flat, sample)


def under_empirical(likelihood: Likelihood, flat: Array, sample: Sample) -> tuple[Array, None]:
    """The same under the standardised residuals' empirical distribution."""
    rooted = _rooted(likelihood)

    def gaussian(y_t: Array, mean: Array, cov: Covariance) -> Array:
        shock = rooted(cov).whiten(y_t - mean)
        return location_and_scale(shock, shock)

    rows = sample.zero_padding(likelihood.observe(gaussian, flat, sample))
    return _weighted(likelihood, rows.T @ rows / sample.n_dates, flat, sample)


def design_moments(
    likelihood: Likelihood, flat: Array, sample: Sample
) -> tuple[tuple[Array, Array, Array], None]:
    """The sums of Z_t, of Z_t Z_t', and of the squares of each entry of Z_t."""

    def summed(date: Date) -> tuple[tuple[Array, Array, Array], None]:
        rows = _design(date)
        return (rows, rows @ rows.T, rows * rows), None

    return _over_dates(likelihood, _rooted(likelihood), summed, flat, sample)


def summed_design(likelihood: Likelihood, flat: Array, sample: Sample) -> tuple[Array, None]:
    """The sum of the Z_t."""
    rooted = _rooted(likelihood)
    return _over_dates(likelihood, rooted, lambda date: (_design(date), None), flat, sample)


def general_dates(
    likelihood: Likelihood, flat: Array, sample: Sample
) -> tuple[None, tuple[Array, Array]]:
    """Each date's shock and Z_t."""

    def per_observation(date: Date) -> tuple[None, tuple[Array, Array]]:
        return None, (date.cov.whiten(date.y - date.mean), _design(date))

    return _over_dates(likelihood, _rooted(likelihood), per_observation, flat, sample)
