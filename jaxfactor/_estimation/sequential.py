"""The Gaussian estimates first, then the shape (Fiorentini and Sentana, 2006, section 2.4)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfactor._core.specification import Specification
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._distributions import Normal
from jaxfactor._estimation import inference
from jaxfactor._estimation.estimates import Caveat, Estimates
from jaxfactor._estimation.implied import Implied, implied, sample_kurtosis
from jaxfactor._estimation.solver import Status
from jaxfactor._estimation.steps import by_likelihood, given_first_step
from jaxfactor._estimation.updates import moved_to, scoring_step

BY_MOMENTS = ("sequential-mm", "sequential-orthogonal")


def sequentially(
    method: str,
    specification: Specification,
    likelihood: Likelihood,
    samples: Sequence[Any],
    fixed: np.ndarray,
    start: np.ndarray,
    done: Any,
    **options: Any,
) -> Estimates:
    """`method` is "sequential", one of `BY_MOMENTS`, or "one-step"."""
    m, gaussian = likelihood.n_model, dataclasses.replace(likelihood, dist=Normal())
    first = by_likelihood(
        specification, gaussian, samples, fixed[:m], start[:, :m], done, **options
    )
    if method in BY_MOMENTS:  # any shape will do for the residuals' moments
        start = np.zeros_like(start)
    found = given_first_step(
        specification,
        likelihood,
        first,
        np.arange(m),
        fixed,
        start,
        method in BY_MOMENTS,
        **options,
    )
    found = dataclasses.replace(found, method=method)
    if not found.converged.any():
        return found
    if method == "one-step":
        return scoring_step(found, found.outcome.score, found.outcome.information)
    with np.errstate(all="ignore"):
        if method in BY_MOMENTS:
            eta = (kurtosis_eta if method == "sequential-mm" else _orthogonal_eta)(found)
            found = moved_to(found, np.column_stack([first.outcome.theta, eta]), Status.NO_ROOT)
        return _with_covariance(found)


def kurtosis_eta(estimates: Estimates) -> np.ndarray:
    """The t that has the residuals' kurtosis, or the normal if that is negative."""
    kurtosis = np.maximum(sample_kurtosis(estimates), 0)
    return kurtosis / (4 * kurtosis + 2)


def _orthogonal_eta(estimates: Estimates) -> np.ndarray:
    """The root of the t's second orthogonal polynomial that is nearer `kurtosis_eta`.

    The other tends to 1/6, whatever the truth.
    """
    first = estimates.radial.norms[:, 0] / (estimates.lengths * estimates.likelihood.n_series)
    second = sample_kurtosis(estimates) + 1
    a, b, c = 24 * second - 16 * first + 4, 10 * second - 12 * first + 4, second - 2 * first + 1
    roots = (b + np.outer([-1, 1], np.sqrt(b * b - 4 * a * c))) / (2 * a)
    nearer = np.abs(roots - kurtosis_eta(estimates)).argmin(axis=0)
    return np.maximum(roots[nearer, np.arange(len(a))], 0)


def gaussian_influence(estimates: Estimates, matrices: Implied, free: np.ndarray) -> np.ndarray:
    """The sequential estimates' errors, as (B, p, p + m) weights on the true and Gaussian scores.

    The rows for the model's parameters are those of the Gaussian estimates.
    """
    (count, p), m = estimates.outcome.theta.shape, estimates.likelihood.n_model
    free, information = np.broadcast_to(free, (count, p)), matrices.information
    out = np.zeros((count, p, p + m))
    out[:, :m, p:] = inference.inverse_among(matrices.bread, free[:, :m])
    out[:, m:, m:p] = inference.inverse_among(information[:, m:, m:], free[:, m:])
    out[:, m:, p:] = -out[:, m:, m:p] @ inference.finite(information[:, m:, :m]) @ out[:, :m, p:]
    return out


def moment_covariance(estimates: Estimates, matrices: Implied, orthogonal: bool) -> np.ndarray:
    """Proposition 5, with the Gaussian estimates' covariance with eta. It needs eta < 1/8."""
    n, eta = estimates.likelihood.n_series, estimates.outcome.theta[:, -1]
    one, two, four, six, eight = (1 - k * eta for k in (0, 2, 4, 6, 8))
    variance = (n + 6) * (n + 4) / (n * (n + 2)) * two**3 / (four * six * eight) - (two / four) ** 2
    slope = 4 * two / (n * four)
    with_score = slope * (1 + (n - 2) * eta) / six
    if orthogonal:
        variance -= 2 * two / six * with_score
        slope, with_score = -2 * eta / six * slope, 0 * one
    free = ~estimates.fixed[:-1] & ~estimates.outcome.inert[:, :-1]
    inverse, level = inference.inverse_among(matrices.bread, free), estimates.radial.level
    level = inference.finite(level)[:, :, None]
    cross = level * with_score[:, None, None]
    corner = (estimates.lengths * variance)[:, None, None]
    joint = np.block([[inference.finite(matrices.meat), cross], [cross.mT, corner]])
    unit = (four**2 / (2 * estimates.lengths))[:, None, None]
    effect = -unit * slope[:, None, None] * level.mT @ inverse
    weights = np.block([[inverse, 0 * level], [effect, unit]])
    return weights @ joint @ weights.mT


def sequential_covariance(estimates: Estimates, matrices: Implied) -> np.ndarray:
    """Propositions 2 and 4."""
    weights = gaussian_influence(estimates, matrices, ~estimates.fixed & ~estimates.outcome.inert)
    return weights @ inference.finite(matrices.joint()) @ weights.mT


def _with_covariance(estimates: Estimates) -> Estimates:
    """Where the moments that it needs do not exist, it is NaN."""
    matrices, outcome, free = implied(estimates), estimates.outcome, ~estimates.fixed
    caveat = np.full(len(outcome.theta), Caveat.NONE)
    if estimates.method in BY_MOMENTS:
        cov = moment_covariance(estimates, matrices, estimates.method == "sequential-orthogonal")
        heavy = outcome.theta[:, -1] >= 1 / 8
        cov[heavy, -1], cov[heavy, :, -1], caveat[heavy] = np.nan, np.nan, Caveat.NO_EIGHTH_MOMENT
    else:
        cov = sequential_covariance(estimates, matrices)
    own = free[: estimates.likelihood.n_model]
    infinite = ~np.isfinite(matrices.meat[:, np.outer(own, own)]).all(axis=1)
    cov[infinite], caveat[infinite] = np.nan, Caveat.NO_FOURTH_MOMENT
    caveat[~estimates.converged] = Caveat.NONE
    return dataclasses.replace(estimates, outcome=outcome._replace(covariance=cov, caveat=caveat))
