"""Scoring from the Gaussian estimates, along a score whose density is a kernel estimate.

The efficient scores are those of Fiorentini and Sentana (2021): equation C30 if the shocks are
taken to be spherical (SSP), and D17 if not (SP).
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxfactor._core.algebra import finite
from jaxfactor._core.arrays import AnyArray, namespace, possibly
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions.base import gaussian_moment_matrix
from jaxfactor._estimators import inversion, smoothing
from jaxfactor._estimators.implied import Implied, scaled, spherical_variance
from jaxfactor._estimators.protocols import Batch, F, Fitted, amended
from jaxfactor._estimators.steps import by_likelihood
from jaxfactor._estimators.updates import scoring_step
from jaxfactor._likelihood import design, per_observation, wide
from jaxfactor._likelihood.design import Radial, RadialDates
from jaxfactor._likelihood.likelihood import Likelihood

BANDWIDTH = 1.5  # times Silverman's rule, which is for a density and too narrow for its derivative
MOST_SP_SERIES = 6
# Under skewness SP can be twice as precise as its start, and the error that one step leaves then
# outweighs its own. SSP takes the single step of Fiorentini and Sentana (2009).
_STEPS = {"ssp": 1, "sp": 2}
_DOUBT = (
    2.5  # chosen so that the intervals of benchmarks/intervals.py cover from t(3) to the normal
)


class Efficient(NamedTuple):
    """The efficient score's sum, its outer product, and its matrices given the past."""

    score: np.ndarray
    outer: np.ndarray
    matrices: Implied


def radial_moments(factors: AnyArray, squared_norms: AnyArray, n: int) -> np.ndarray:
    """Sample versions of M_ll, M_ss and the kurtosis."""
    damped = factors * squared_norms
    return namespace(damped).array(
        [
            (factors * damped).mean(axis=1) / n,
            (damped**2).mean(axis=1) / (n * (n + 2)),
            (squared_norms**2).mean(axis=1) / (n * (n + 2)) - 1,
        ]
    )


def spherical_bound(
    sums: Radial, length: np.ndarray | int, n: int, *moments: AnyArray | float
) -> np.ndarray:
    """Equation C31, summed over dates, for these M_ll, M_ss and kurtosis."""
    location, scale, kurtosis = moments
    lost = (n + 2) / n * scale - 1 - 4 / (n * ((n + 2) * kurtosis + 2))
    level = sums.level[:, :, None] * sums.level[:, None]
    return spherical_variance(sums, location, scale) - scaled(lost / length, level)


def _spherical(n: int, bandwidth: float, sums: Radial, dates: RadialDates) -> Efficient:
    norms = dates.squared_norm
    factors = smoothing.damping_factors(norms, n, bandwidth)
    moments = radial_moments(factors, norms, n)
    kept = 2 / ((n + 2) * moments[2, :, None] + 2) * (norms / n - 1)
    scores = -dates.level - factors[..., None] / 2 * dates.derivative
    scores -= dates.level.mean(axis=1)[:, None] * (factors * norms / n - 1 - kept)[..., None]
    mixed = (factors * norms**2).mean(axis=1) / (n * (n + 2))  # 1 for a true score
    level = sums.level[:, :, None] * sums.level[:, None] / norms.shape[1]
    matrices = Implied(
        spherical_bound(sums, norms.shape[1], n, *moments),
        sums.location + sums.trace,
        spherical_variance(sums, 1, moments[2] + 1),
        spherical_variance(sums, 1, mixed) - scaled((n + 2) / n * (mixed - 1), level),
    )
    return Efficient(scores.sum(axis=1), scores.mT @ scores, matrices)


def _stacked(location: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    scale = location[..., None] * shocks[..., None, :] - np.eye(shocks.shape[2])
    return np.concatenate([location, scale.reshape(*shocks.shape[:2], -1)], axis=2)


def projection(moments: np.ndarray, n: int) -> np.ndarray:
    """K(0) K^+, which regresses any true score on the Gaussian one."""
    rows, columns = np.tril_indices(n)
    distinct = np.append(np.arange(n), n + n * rows + columns)
    out = np.zeros_like(moments)
    inverse = np.linalg.pinv(moments[..., distinct[:, None], distinct], hermitian=True)
    out[..., distinct] = gaussian_moment_matrix(n)[:, distinct] @ inverse
    return out


def _general(n: int, bandwidth: float, _: None, dates: tuple[np.ndarray, np.ndarray]) -> Efficient:
    shocks, rows = dates
    length = shocks.shape[1]
    gaussian = _stacked(shocks, shocks)
    location = -smoothing.log_gradients(shocks / (bandwidth * smoothing.silverman(length, n)))
    # Smoothing flattens a score. The true one has mean zero and unit covariance with the shocks.
    location -= location.mean(axis=1, keepdims=True)
    estimated = _stacked(location @ np.linalg.pinv(shocks.mT @ location / length), shocks)
    moments = gaussian.mT @ gaussian / length
    mean = rows.mean(axis=1)
    kept = mean @ projection(moments, n)
    flat = (*mean.shape[:2], -1)
    moving = np.ascontiguousarray(np.moveaxis(rows, 1, 3)) - mean[..., None]  # with the dates last
    scores = (moving * estimated.mT[:, None]).sum(axis=2).mT + gaussian @ kept.mT

    def summed(
        matrix: np.ndarray, left: np.ndarray, right: np.ndarray, fixed: np.ndarray
    ) -> np.ndarray:
        """The share of the part of Z_t that moves, and that of `left fixed right'` at each date."""
        own = (matrix.mT[:, None] @ moving).reshape(flat) @ moving.reshape(flat).mT
        return own + length * left @ fixed @ right.mT

    normal = gaussian_moment_matrix(n)[None]
    bound = summed(estimated.mT @ estimated / length, kept, kept, moments)
    cross = summed(estimated.mT @ gaussian / length, kept, mean, moments)
    bread, meat = (summed(own, mean, mean, own) for own in (normal, moments))
    matrices = Implied(bound, bread, meat, cross)
    return Efficient(scores.sum(axis=1), scores.mT @ scores, matrices)


def efficient_scores(estimates: Fitted) -> Efficient:
    """At the estimates, with the density estimated from their residuals."""
    n = estimates.likelihood.n_series
    spherical = estimates.method == "ssp"
    work = functools.partial(_spherical if spherical else _general, n, estimates.bandwidth or 0)
    if spherical:
        return estimates.gather(design.radial, work, 4)
    return estimates.gather(design.general_dates, work, 3 * (n + n * n))


def semiparametrically(
    method: str,
    bandwidth: float,
    batch: Batch[F],
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: np.ndarray,
) -> F:
    """The likelihood is the Gaussian one. Only "ssp" can be traced."""
    found = by_likelihood(batch, specification, likelihood, fixed, given)
    found = dataclasses.replace(found, method=method, bandwidth=bandwidth)
    for _ in range(_STEPS[method]):
        if possibly(found.converged):
            found = scoring_step(batch, found, *efficient_scores(found)[:2])
    return found


def _kurtosis_error(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array | None
) -> Array:
    """The relative standard error of the squared norms' sample variance."""
    norms = per_observation.squared_norms(likelihood, flat, y, x, length)
    terms = wide.within(length, (norms - likelihood.n_series) ** 2)
    return (terms**2).sum() ** 0.5 / terms.sum()


def with_efficient_covariance(batch: Batch[F], estimates: F) -> F:
    """The information becomes the outer product of the efficient scores.

    Its inverse is the bound, which the estimates reach only once the sample pins the tails down.
    Until then their covariance lies between it and that of their Gaussian start. The start's share
    grows with the relative error of the sample kurtosis, which vanishes in large samples.
    """
    if not possibly(estimates.converged):
        return estimates
    xp = namespace(estimates.solution)
    _, outer, matrices = efficient_scores(estimates)
    free = ~estimates.fixed & ~estimates.solution.unidentified
    inverse = inversion.inverse_among(matrices.bread, free)
    gaussian = inverse @ finite(matrices.meat) @ inverse
    share = xp.minimum(_DOUBT * estimates.compute(_kurtosis_error), 1)[:, None, None]
    covariance = share * gaussian + (1 - share) * inversion.inverse_among(outer, free)
    return amended(estimates, information=outer, covariance=covariance)
