"""Section 2 of Fiorentini, Sentana and Calzolari (2003), for any mean and covariance.

Throughout, `eta` = None is the normal. A number is the Student t, and adds a last column for eta.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfactor.analytic import _student_terms as student
from jaxfactor.analytic._moments import Moments, as_rows, precision_and_log_det


class _Residuals(NamedTuple):
    precision: np.ndarray  # P, the inverse covariance
    log_det: np.ndarray
    solved: np.ndarray  # P e
    squared_norm: np.ndarray  # e' P e


class HessianParts(NamedTuple):
    """The Hessian is `rest` plus the moments' second derivatives times these weights."""

    rest: np.ndarray  # (p, p)
    mean_weights: np.ndarray  # (T, N)
    cov_weights: np.ndarray  # (T, N, N)


def _residuals(moments: Moments, y: ArrayLike) -> _Residuals:
    rows = as_rows(y, "y")
    if rows.shape != moments.mean.shape:
        raise ValueError(f"y has shape {rows.shape}, but the means have {moments.mean.shape}")
    precision, log_det = precision_and_log_det(moments.cov)
    residual = rows - moments.mean
    solved = np.einsum("tab,tb->ta", precision, residual)
    return _Residuals(
        precision=precision,
        log_det=log_det,
        solved=solved,
        squared_norm=(solved * residual).sum(axis=1),
    )


def _slopes(moments: Moments, residuals: _Residuals) -> tuple[np.ndarray, np.ndarray]:
    """The (T, m) derivatives of ln |Sigma| and of the squared norm."""
    d_log_det = np.einsum("tiab,tab->ti", moments.d_cov, residuals.precision)
    through_cov = np.einsum("tiab,ta,tb->ti", moments.d_cov, residuals.solved, residuals.solved)
    through_mean = np.einsum("tia,ta->ti", moments.d_mean, residuals.solved)
    return d_log_det, -2 * through_mean - through_cov


def _quadratic(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The sum over dates of R_t A_t R_t'."""
    return np.tensordot(rows @ matrices, rows, axes=([0, 2], [0, 2]))


def _trace_products(moments: Moments, precision: np.ndarray) -> np.ndarray:
    """The sum over dates of tr(P dSigma_i P dSigma_j)."""
    relative = precision[:, None] @ moments.d_cov
    return np.tensordot(relative, relative, axes=([0, 2, 3], [0, 3, 2]))


def log_density(moments: Moments, y: ArrayLike, *, eta: float | None = None) -> np.ndarray:
    """Each date's log density, (T,): c + d + g of section 2.2. `eta` = None is the normal.

    Args:
        moments: each date's `Moments`.
        y: a (T,) or (T, N) sample, oldest row first.
        eta: 1 / nu of the t, or None for the normal.

    Returns:
        A (T,) array.

    Examples:
        >>> moments = jf.analytic.garch_moments(theta, returns)
        >>> round(float(jf.analytic.log_density(moments, returns).sum()), 1)
        -2386.2
    """
    residuals = _residuals(moments, y)
    shape = student.checked(eta)
    n = moments.mean.shape[1]
    kernel = student.kernel(residuals.squared_norm, shape, n).value
    return student.constant(shape, n).value - residuals.log_det / 2 + kernel


def scores(moments: Moments, y: ArrayLike, *, eta: float | None = None) -> np.ndarray:
    """Each date's score, (T, p): equations (1) to (3). A given `eta` adds the last column.

    Args:
        moments: each date's `Moments`.
        y: a (T,) or (T, N) sample, oldest row first.
        eta: 1 / nu of the t, or None for the normal.

    Returns:
        A (T, p) array.

    Examples:
        >>> moments = jf.analytic.garch_moments(theta, returns)
        >>> np.allclose(jf.analytic.scores(moments, returns), jf.scores(model, theta, returns))
        True
    """
    residuals = _residuals(moments, y)
    shape = student.checked(eta)
    n = moments.mean.shape[1]
    d_log_det, d_norm = _slopes(moments, residuals)
    damping = student.damping(residuals.squared_norm, shape, n)
    of_model = -(d_log_det + damping[:, None] * d_norm) / 2
    if eta is None:
        return of_model
    of_eta = student.eta_scores(residuals.squared_norm, shape, n)
    return np.column_stack([of_model, of_eta])


def hessian_parts(moments: Moments, y: ArrayLike, eta: float | None) -> HessianParts:
    """All of the Hessian that needs only the moments' first derivatives."""
    residuals = _residuals(moments, y)
    shape = student.checked(eta)
    n = moments.mean.shape[1]
    damping = student.damping(residuals.squared_norm, shape, n)
    _, d_norm = _slopes(moments, residuals)
    spread = 1 - 2 * shape + shape * residuals.squared_norm
    # The squared norm's four terms in first derivatives make one square, in dmu + dSigma P e.
    combined = moments.d_mean + np.einsum("tiab,tb->tia", moments.d_cov, residuals.solved)
    rest = (
        _trace_products(moments, residuals.precision) / 2
        + (d_norm.T * (shape * damping / (2 * spread))) @ d_norm
        - _quadratic(combined, damping[:, None, None] * residuals.precision)
    )
    if eta is not None:
        cross = -((n + 2 - residuals.squared_norm) / (2 * spread**2)) @ d_norm
        kernel = student.kernel(residuals.squared_norm, shape, n)
        corner = student.constant(shape, n).curvature + kernel.curvature
        rest = student.bordered(rest, cross, corner.sum())
    damped = damping[:, None] * residuals.solved
    cov_weights = (damped[:, :, None] * residuals.solved[:, None] - residuals.precision) / 2
    return HessianParts(rest=rest, mean_weights=damped, cov_weights=cov_weights)


def hessian(moments: Moments, y: ArrayLike, *, eta: float | None = None) -> np.ndarray:
    """The Hessian summed over dates, (p, p): section 2.4. A given `eta` comes last.

    Args:
        moments: each date's `Moments`.
        y: a (T,) or (T, N) sample, oldest row first.
        eta: 1 / nu of the t, or None for the normal.

    Returns:
        A (p, p) array.

    Examples:
        >>> moments = jf.analytic.garch_moments(theta, returns)
        >>> np.allclose(jf.analytic.hessian(moments, returns), jf.hessian(model, theta, returns))
        True
    """
    if moments.d2_mean is None or moments.d2_cov is None:
        raise ValueError("the Hessian needs Moments with d2_mean and d2_cov, even if they are zero")
    total, mean_weights, cov_weights = hessian_parts(moments, y, eta)
    m = moments.d_mean.shape[1]
    total[:m, :m] += np.einsum("tija,ta->ij", moments.d2_mean, mean_weights)
    total[:m, :m] += np.einsum("tijab,tab->ij", moments.d2_cov, cov_weights)
    return total


def information(moments: Moments, *, eta: float | None = None) -> np.ndarray:
    """The information summed over dates, (p, p): Proposition 1. A given `eta` comes last.

    Args:
        moments: each date's `Moments`.
        eta: 1 / nu of the t, or None for the normal.

    Returns:
        A (p, p) array.

    Examples:
        >>> moments = jf.analytic.garch_moments(theta, returns)
        >>> jf.analytic.information(moments, eta=0.1).shape
        (5, 5)
    """
    shape = student.checked(eta)
    n_obs, n = moments.mean.shape
    weights = student.information_weights(shape, n)
    precision, _ = precision_and_log_det(moments.cov)
    traces = np.einsum("tiab,tab->ti", moments.d_cov, precision)
    of_model = (
        weights.mean * _quadratic(moments.d_mean, precision)
        + weights.cov * _trace_products(moments, precision) / 2
        + weights.traces * traces.T @ traces
    )
    if eta is None:
        return of_model
    corner = n_obs * student.constant(shape, n).information
    return student.bordered(of_model, weights.cross * traces.sum(axis=0), corner)
