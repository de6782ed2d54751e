"""Scoring from the Gaussian estimates, along a score whose density is a kernel estimate.

The efficient scores are those of Fiorentini and Sentana (2021): equation C30 if the shocks are
taken to be spherical (SSP), and D17 if not (SP).
"""

import abc
import functools
import math
import numbers
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxfactor._arrays import AnyArray, finite, namespace, possibly
from jaxfactor._core.sample import AnyValues, Sample
from jaxfactor._distributions import Normal
from jaxfactor._distributions.base import gaussian_moment_matrix
from jaxfactor._estimators import smoothing
from jaxfactor._estimators.estimates import Batch, Estimates, Estimator, Precision
from jaxfactor._estimators.implied import Implied, scaled, spherical_variance
from jaxfactor._estimators.maximum import MaximumLikelihood
from jaxfactor._estimators.sequential import check_gaussian_first_step
from jaxfactor._estimators.updates import scoring_step
from jaxfactor._likelihood import design, per_observation
from jaxfactor._likelihood.design import Radial, RadialDates
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._linalg import semidefinite
from jaxfactor._search.options import Options

BANDWIDTH = 1.5  # times Silverman's rule, which is for a density and too narrow for its derivative
MOST_SP_SERIES = 6
# The Gaussian covariance's share, for each unit of relative variance in the sample kurtosis. It was
# chosen so that the intervals of benchmarks/intervals.py cover from t(3) to the normal.
_GAUSSIAN_WEIGHT = 7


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
    location, scale, kurtosis = radial_moments(factors, norms, n)
    kept = 2 / ((n + 2) * kurtosis[:, None] + 2) * (norms / n - 1)
    scores = -dates.level - factors[..., None] / 2 * dates.derivative
    scores -= dates.level.mean(axis=1)[:, None] * (factors * norms / n - 1 - kept)[..., None]
    mixed = (factors * norms**2).mean(axis=1) / (n * (n + 2))  # 1 for a true score
    level = sums.level[:, :, None] * sums.level[:, None] / norms.shape[1]
    matrices = Implied(
        information=spherical_bound(sums, norms.shape[1], n, location, scale, kurtosis),
        bread=sums.location + sums.trace,
        meat=spherical_variance(sums, 1, kurtosis + 1),
        cross=spherical_variance(sums, 1, mixed) - scaled((n + 2) / n * (mixed - 1), level),
    )
    return Efficient(scores.sum(axis=1), scores.mT @ scores, matrices)


def _stacked(location: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """Each date's score of location, followed by the score of scale that it implies."""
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
        of_moving = (matrix.mT[:, None] @ moving).reshape(flat) @ moving.reshape(flat).mT
        return of_moving + length * left @ fixed @ right.mT

    normal = gaussian_moment_matrix(n)[None]
    bound = summed(estimated.mT @ estimated / length, kept, kept, moments)
    cross = summed(estimated.mT @ gaussian / length, kept, mean, moments)
    bread = summed(normal, mean, mean, normal)
    meat = summed(moments, mean, mean, moments)
    matrices = Implied(information=bound, bread=bread, meat=meat, cross=cross)
    return Efficient(scores.sum(axis=1), scores.mT @ scores, matrices)


def _kurtosis_variance(likelihood: Likelihood, flat: Array, sample: Sample) -> Array:
    """The relative variance of the squared norms' sample variance."""
    norms = per_observation.squared_norms(likelihood, flat, sample)
    terms = sample.zero_padding((norms - likelihood.n_series) ** 2)
    return (terms**2).sum() / terms.sum() ** 2


class Semiparametric(Estimator):
    """What SSP and SP share. The likelihood that they report is the Gaussian one."""

    bandwidth: float

    errors_title = "from the efficient and the Gaussian scores"
    is_semiparametric = True
    n_steps: ClassVar[int]
    density_title: ClassVar[str]
    null: ClassVar[str]  # what it takes the shocks to be

    def __init__(self, bandwidth: float) -> None:
        if not isinstance(bandwidth, numbers.Real) or not 1e-3 <= float(bandwidth) < math.inf:
            raise ValueError(
                "bandwidth is a multiple of Silverman's rule, and must be a number of at least "
                f"0.001, such as the default {BANDWIDTH}; got {bandwidth!r}"
            )
        super().__init__(float(bandwidth))

    @abc.abstractmethod
    def efficient_scores(self, estimates: Estimates) -> Efficient:
        """At the estimates, with the density estimated from their residuals."""

    def check(self, options: Options) -> None:
        check_gaussian_first_step(self.name, options)
        if not isinstance(options.likelihood.dist, Normal):
            raise ValueError(
                f"method={self.name!r} estimates the density itself, so leave dist out"
            )

    def run(self, options: Options, batch: Batch, given: AnyValues) -> Estimates:
        estimates = MaximumLikelihood().run(options, batch, given).by(self)
        for _ in range(self.n_steps):
            if possibly(estimates.converged):
                score, outer, _ = self.efficient_scores(estimates)
                estimates = scoring_step(estimates, score, outer)
        return estimates

    def precision(self, estimates: Estimates) -> Precision:
        """Its matrix is the outer product of the efficient scores.

        The inverse is the bound, which the estimates reach only once the sample pins the tails
        down. Until then their covariance lies between it and that of their Gaussian start. The
        start's share grows with the relative variance of the sample kurtosis, which vanishes in
        large samples.
        """
        if not possibly(estimates.converged):
            return super().precision(estimates)
        xp = namespace(estimates.solution)
        _, outer, matrices = self.efficient_scores(estimates)
        free = ~estimates.fixed & ~estimates.solution.unidentified
        inverse = semidefinite.inverse_among(matrices.bread, free)
        gaussian = inverse @ finite(matrices.meat) @ inverse
        share = xp.minimum(_GAUSSIAN_WEIGHT * estimates.compute(_kurtosis_variance), 1)[
            :, None, None
        ]
        covariance = share * gaussian + (1 - share) * semidefinite.inverse_among(outer, free)
        return Precision(outer, estimates.solution.unidentified, covariance)


class SSP(Semiparametric):
    name = "ssp"
    title = "spherically symmetric semiparametric"
    n_steps = 1  # as in Fiorentini and Sentana (2009)
    density_title = "nonparametric spherical"
    null = "the innovations are i.i.d. and spherical"

    def efficient_scores(self, estimates: Estimates) -> Efficient:
        work = functools.partial(_spherical, estimates.likelihood.n_series, self.bandwidth)
        return estimates.gather(design.radial, work, numbers=4)


class SP(Semiparametric):
    name = "sp"
    title = "semiparametric"
    is_traceable = False
    # Under skewness it can be twice as precise as its start, and the error that one step leaves
    # then outweighs its own.
    n_steps = 2
    density_title = "nonparametric"
    null = "the innovations are i.i.d."

    def check(self, options: Options) -> None:
        super().check(options)
        n = options.likelihood.n_series
        if n > MOST_SP_SERIES:
            raise ValueError(
                f"method='sp' would estimate a density in {n} dimensions, which no sample can "
                f"support; the limit is {MOST_SP_SERIES} series, and method='ssp' has none"
            )

    def efficient_scores(self, estimates: Estimates) -> Efficient:
        n = estimates.likelihood.n_series
        work = functools.partial(_general, n, self.bandwidth)
        return estimates.gather(design.general_dates, work, numbers=3 * (n + n * n))
