"""The Gaussian estimates first, then the shape (Fiorentini and Sentana, 2006, section 2.4)."""

import dataclasses

import numpy as np

from jaxfactor._core.algebra import finite
from jaxfactor._core.arrays import AnyArray, namespace, possibly
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions import Normal
from jaxfactor._estimators import inversion
from jaxfactor._estimators.implied import Implied, implied, sample_kurtosis
from jaxfactor._estimators.protocols import Batch, F, Fitted, amended
from jaxfactor._estimators.steps import by_likelihood, given_first_step
from jaxfactor._estimators.updates import moved_to, scoring_step
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._search.solutions import Caveat
from jaxfactor._solver.types import Status

BY_MOMENTS = ("sequential-mm", "sequential-orthogonal")


def sequentially(
    method: str,
    batch: Batch[F],
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: np.ndarray,
) -> F:
    """`method` is "sequential", one of `BY_MOMENTS`, or "one-step"."""
    m = likelihood.n_model
    gaussian = dataclasses.replace(likelihood, dist=Normal())
    first = by_likelihood(batch, specification, gaussian, fixed[:m], given[:, :m])
    xp = namespace(given)
    by_moments = method in BY_MOMENTS
    if by_moments:  # any shape will do for the residuals' moments
        given = xp.zeros_like(given)
    found = given_first_step(
        batch, specification, likelihood, fixed, given, first, np.arange(m), by_moments
    )
    found = dataclasses.replace(found, method=method)
    if method == "sequential" or not possibly(found.converged):
        return found
    if method == "one-step":
        return scoring_step(batch, found, *batch.derivatives(found))
    eta = (kurtosis_eta if method == "sequential-mm" else _orthogonal_eta)(found)
    return moved_to(found, xp.column_stack([first.solution.theta, eta]), Status.NO_ROOT)


def kurtosis_eta(estimates: Fitted) -> np.ndarray:
    """The t that has the residuals' kurtosis, or the normal if that is negative."""
    kurtosis = namespace(estimates.solution).maximum(sample_kurtosis(estimates), 0)
    return kurtosis / (4 * kurtosis + 2)


def _orthogonal_eta(estimates: Fitted) -> np.ndarray:
    """The root of the t's second orthogonal polynomial that is nearer `kurtosis_eta`.

    The other tends to 1/6, whatever the truth.
    """
    first = estimates.radial.norms[:, 0] / (estimates.lengths * estimates.likelihood.n_series)
    second = sample_kurtosis(estimates) + 1
    a = 24 * second - 16 * first + 4
    b = 10 * second - 12 * first + 4
    c = second - 2 * first + 1
    xp = namespace(a)
    aim = kurtosis_eta(estimates)
    one, other = ((b + sign * xp.sqrt(b * b - 4 * a * c)) / (2 * a) for sign in (-1, 1))
    return xp.maximum(xp.where(abs(other - aim) < abs(one - aim), other, one), 0)


def gaussian_influence(matrices: Implied, free: AnyArray) -> np.ndarray:
    """The sequential estimates' errors, as (..., p, p + m) weights on the true and Gaussian scores.

    The rows for the model's parameters are those of the Gaussian estimates.
    """
    xp = namespace(matrices)
    information = matrices.information
    m = matrices.bread.shape[-1]
    model = inversion.inverse_among(matrices.bread, free[..., :m])
    shape = inversion.inverse_among(information[..., m:, m:], free[..., m:])
    later = -shape @ finite(information[..., m:, :m]) @ model
    zeros = xp.zeros_like(information)
    return xp.block([[zeros[..., :m, :], model], [zeros[..., m:, :m], shape, later]])


def moment_covariance(estimates: Fitted, matrices: Implied, orthogonal: bool) -> np.ndarray:
    """Proposition 5, with the Gaussian estimates' covariance with eta. It needs eta < 1/8."""
    n = estimates.likelihood.n_series
    eta = estimates.solution.theta[:, -1]
    one, two, four, six, eight = (1 - k * eta for k in (0, 2, 4, 6, 8))
    variance = (n + 6) * (n + 4) / (n * (n + 2)) * two**3 / (four * six * eight) - (two / four) ** 2
    derivative = 4 * two / (n * four)
    with_score = derivative * (1 + (n - 2) * eta) / six
    if orthogonal:
        variance -= 2 * two / six * with_score
        derivative = -2 * eta / six * derivative
        with_score = 0 * one
    free = ~estimates.fixed[:-1] & ~estimates.solution.unidentified[:, :-1]
    inverse = inversion.inverse_among(matrices.bread, free)
    level = estimates.radial.level
    level = finite(level)[:, :, None]
    cross = level * with_score[:, None, None]
    corner = (estimates.lengths * variance)[:, None, None]
    xp = namespace(cross)
    joint = xp.block([[finite(matrices.meat), cross], [cross.mT, corner]])
    unit = (four**2 / (2 * estimates.lengths))[:, None, None]
    effect = -unit * derivative[:, None, None] * level.mT @ inverse
    weights = xp.block([[inverse, 0 * level], [effect, unit]])
    return weights @ joint @ weights.mT


def sequential_covariance(estimates: Fitted, matrices: Implied) -> np.ndarray:
    """Propositions 2 and 4."""
    weights = gaussian_influence(matrices, ~estimates.fixed & ~estimates.solution.unidentified)
    return weights @ finite(matrices.joint()) @ weights.mT


def with_sequential_covariance(batch: Batch[F], estimates: F) -> F:
    """Where the moments that it needs do not exist, it is NaN."""
    if not possibly(estimates.converged):
        return estimates
    matrices = implied(estimates)
    theta = estimates.solution.theta
    free = ~estimates.fixed
    xp = namespace(theta)
    heavy = (theta[:, -1] >= 1 / 8) & (estimates.method in BY_MOMENTS)
    if estimates.method in BY_MOMENTS:
        cov = moment_covariance(estimates, matrices, estimates.method == "sequential-orthogonal")
    else:
        cov = sequential_covariance(estimates, matrices)
    own = free[: estimates.likelihood.n_model]
    is_eta = np.arange(len(free)) == len(free) - 1
    infinite = ~xp.isfinite(matrices.meat[:, np.outer(own, own)]).all(axis=1)
    lost = infinite[:, None] | (heavy[:, None] & is_eta)
    caveat = xp.where(infinite, Caveat.NO_FOURTH_MOMENT, heavy * Caveat.NO_EIGHTH_MOMENT)
    return amended(
        estimates,
        covariance=xp.where(lost[:, :, None] | lost[:, None], np.nan, cov),
        caveat=xp.where(estimates.converged, caveat, Caveat.NONE),
    )
