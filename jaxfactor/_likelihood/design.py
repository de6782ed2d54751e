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
from jaxfactor._likelihood.reverse_mode import LOG_DET, SQUARED_NORM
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


def _sums_and_values(
    likelihood: Likelihood,
    rooted: Callable[..., Covariance],
    at_date: Callable[[Date], tuple[PyTree[Array], PyTree[Array]]],
    flat: Array,
    sample: Sample,
) -> tuple[PyTree[Array], PyTree[Array]]:
    """`at_date` gives terms to sum, which must not depend on the observation, and dated values.

    The values are zero past the sample's end.
    """
    likelihood.check_separable("this")
    carry = likelihood.first_carry(flat, sample)
    _, first = likelihood.advance(flat, carry, sample.first, rooted)

    def step(carried: PyTree, marked_row: tuple[Array, Row]) -> PyTree[Array]:
        carry, sums = carried
        inside, row = marked_row
        carry, date = likelihood.advance(flat, carry, row, rooted)
        terms, values = at_date(date)
        sums = jax.tree.map(lambda total, term: jnp.where(inside, total + term, total), sums, terms)
        return (carry, sums), values

    def static_values(y_t: Array) -> PyTree[Array]:
        _, values = at_date(first._replace(y=y_t))
        return values

    if likelihood.is_static(sample.n_regressors):
        terms, _ = at_date(first)
        sums = jax.tree.map(lambda term: sample.n_dates * term, terms)
        values = jax.vmap(static_values)(sample.y)
    else:
        shapes, _ = jax.eval_shape(at_date, first)
        zeros = jax.tree.map(jnp.zeros_like, shapes)
        (_, sums), values = lax.scan(step, (carry, zeros), (sample.inside, sample.rows))
    return sums, sample.zero_padding(values)


def radial_by_date(
    likelihood: Likelihood, flat: Array, sample: Sample
) -> tuple[tuple[Array, ...], RadialDates]:
    """The first five fields of `Radial`, and the dated values, in forward mode."""

    def at_date(date: Date) -> tuple[tuple[Array, ...], RadialDates]:
        linear = date.linearised()
        level = linear.log_det_gradient() / 2
        one = jnp.ones_like(linear.log_det)
        squares = jnp.outer(level, level)
        terms = linear.location(), linear.traces() / 2, squares, level, linear.log_det
        return terms, RadialDates(linear.squared_norm, level, linear.gradient(0 * one, one))

    return _sums_and_values(likelihood, lambda cov: cov, at_date, flat, sample)


def _radial_in_reverse_mode(
    likelihood: Likelihood, flat: Array, sample: Sample
) -> tuple[tuple[Array, ...], RadialDates]:
    dates = reverse_mode.per_observation(likelihood, flat, sample)
    location, trace = reverse_mode.location_and_trace(likelihood, flat, dates, sample)
    values, slopes = sample.zero_padding((dates.values, dates.slopes))
    level = slopes[:, LOG_DET] / 2
    sums = location, trace, level.T @ level, level.sum(axis=0), values[:, LOG_DET].sum()
    return sums, RadialDates(values[:, SQUARED_NORM], level, slopes[:, SQUARED_NORM])


def radial(likelihood: Likelihood, flat: Array, sample: Sample) -> tuple[Radial, RadialDates]:
    likelihood.check_separable("this")
    if prefers_reverse_mode(likelihood, sample.n_regressors):
        sums, dates = _radial_in_reverse_mode(likelihood, flat, sample)
    else:
        sums, dates = radial_by_date(likelihood, flat, sample)
    location, trace, squares, level, log_det = sums
    norms = dates.squared_norm
    whole = Radial(
        location=location,
        trace=trace,
        squares=squares,
        level=level,
        log_det=log_det,
        gaussian_score=-(dates.level + dates.derivative / 2).sum(axis=0),
        norms=jnp.stack([norms.sum(), norms @ norms, norms.max()]),
    )
    return whole, dates


def radial_sums(likelihood: Likelihood, flat: Array, sample: Sample) -> tuple[Radial, None]:
    sums, _ = radial(likelihood, flat, sample)
    return sums, None


def _rooted(likelihood: Likelihood) -> Callable[..., Covariance]:
    dist = likelihood.dist
    return dist._rooted if isinstance(dist, NonSpherical) else partial(as_root, choice=None)


def _design(date: Date) -> Array:
    """Z_t."""
    _, _, design = design_rows(date.cov, date.d_mean, date.d_cov)
    return design


def _weighted(
    likelihood: Likelihood, matrix: Array, flat: Array, sample: Sample
) -> tuple[Array, None]:
    """The sum of Z_t matrix Z_t'."""

    def summed(date: Date) -> tuple[Array, None]:
        design = _design(date)
        return design @ matrix @ design.T, None

    return _sums_and_values(likelihood, _rooted(likelihood), summed, flat, sample)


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

    return _sums_and_values(likelihood, _rooted(likelihood), summed, flat, sample)


def summed_design(likelihood: Likelihood, flat: Array, sample: Sample) -> tuple[Array, None]:
    """The sum of the Z_t."""
    rooted = _rooted(likelihood)
    return _sums_and_values(likelihood, rooted, lambda date: (_design(date), None), flat, sample)


def general_dates(
    likelihood: Likelihood, flat: Array, sample: Sample
) -> tuple[None, tuple[Array, Array]]:
    """Each date's shock and Z_t."""

    def per_observation(date: Date) -> tuple[None, tuple[Array, Array]]:
        return None, (date.cov.whiten(date.y - date.mean), _design(date))

    return _sums_and_values(likelihood, _rooted(likelihood), per_observation, flat, sample)
