"""What the closed forms take: the moments with their derivatives, parameters and samples."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike


class Moments:
    """Each date's mean and covariance, with their derivatives in the model's m parameters.

    For one series the axes of length N may be left out. Only the Hessian needs the second
    derivatives.

    Args:
        mean: (T, N).
        cov: (T, N, N).
        d_mean: (T, m, N).
        d_cov: (T, m, N, N).
        d2_mean: (T, m, m, N).
        d2_cov: (T, m, m, N, N).

    Examples:
        >>> ones, zeros = np.ones(10), np.zeros(10)
        >>> jf.analytic.information(jf.analytic.Moments(zeros, ones, ones[:, None], zeros[:, None]))
        array([[10.]])
    """

    def __init__(
        self,
        mean: ArrayLike,
        cov: ArrayLike,
        d_mean: ArrayLike,
        d_cov: ArrayLike,
        *,
        d2_mean: ArrayLike | None = None,
        d2_cov: ArrayLike | None = None,
    ) -> None:
        self.mean = as_rows(mean, "mean")
        if np.ndim(d_mean) < 2:
            raise ValueError(f"d_mean must have shape (T, m, N), got {np.shape(d_mean)}")
        n_obs, n = self.mean.shape
        m = np.shape(d_mean)[1]
        self.cov = _shaped("cov", cov, (n_obs,), (n, n))
        self.d_mean = _shaped("d_mean", d_mean, (n_obs, m), (n,))
        self.d_cov = _shaped("d_cov", d_cov, (n_obs, m), (n, n))
        leading = (n_obs, m, m)
        self.d2_mean = None if d2_mean is None else _shaped("d2_mean", d2_mean, leading, (n,))
        self.d2_cov = None if d2_cov is None else _shaped("d2_cov", d2_cov, leading, (n, n))

    def __repr__(self) -> str:
        return "Moments(T={}, m={}, N={})".format(*self.d_mean.shape)


def _shaped(
    name: str, value: ArrayLike, leading: tuple[int, ...], series: tuple[int, ...]
) -> np.ndarray:
    """The value with its `leading` and `series` axes. One series may come without the latter."""
    array = np.asarray(value, dtype=float)
    omits_series = series[0] == 1 and array.shape == leading
    if array.shape != leading + series and not omits_series:
        raise ValueError(f"{name} has shape {array.shape}, expected {leading + series}")
    return array.reshape(leading + series)


def as_rows(values: ArrayLike, name: str) -> np.ndarray:
    rows = np.asarray(values, dtype=float)
    if rows.ndim not in (1, 2) or not rows.size:
        raise ValueError(f"{name} must have shape (T,) or (T, N), got {rows.shape}")
    return rows.reshape(len(rows), -1)


def as_arrays(
    theta: Mapping[str, ArrayLike], required: tuple[str, ...], optional: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """`theta` in floats. A misspelt name must not pass for a parameter that is absent."""
    missing = [name for name in required if name not in theta]
    if missing:
        raise ValueError(f"theta lacks {missing}")
    unknown = [name for name in theta if name not in required + optional]
    if unknown:
        raise ValueError(f"theta has unknown names {unknown}; it may hold {required + optional}")
    return {name: np.asarray(value, dtype=float) for name, value in theta.items()}


def precision_and_log_det(cov: np.ndarray, first_row: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and log determinants of (T, N, N) covariances."""
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        is_definite = np.linalg.eigvalsh(cov)[:, 0] > 0
        row = first_row + int(np.argmin(is_definite))
        raise ValueError(f"the covariance of row {row} is not positive definite") from None
    spread = np.diagonal(root, axis1=1, axis2=2)
    # Scaling the rows first keeps the series' units out of the choice of pivots.
    whiten = np.linalg.inv(root / spread[:, :, None]) / spread[:, None, :]
    return whiten.mT @ whiten, 2 * np.log(spread).sum(axis=1)
