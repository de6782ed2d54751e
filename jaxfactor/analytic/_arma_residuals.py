"""The residuals of an ARMA mean, and the recursions for their derivatives."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Expansion(NamedTuple):
    """Values with their first and second derivatives on trailing axes."""

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray


def lag(values: np.ndarray, by: int, before: ArrayLike = 0.0) -> np.ndarray:
    """The series `by` dates earlier, which is `before` ahead of the sample."""
    start = np.broadcast_to(before, (by, *values.shape[1:]))
    return np.concatenate([start, values])[: len(values)]


def recur(coefficients: np.ndarray, forcing: np.ndarray, before: ArrayLike = 0.0) -> np.ndarray:
    """z_t = forcing_t + sum c_j z_t-j, where z is `before` ahead of the sample."""
    z = forcing.copy()
    if not len(coefficients):
        return z
    for t in range(len(z)):
        for j, c in enumerate(coefficients, 1):
            z[t] += c * (z[t - j] if t >= j else before)
    return z


def add_symmetric(second: np.ndarray, index: int, first: np.ndarray) -> None:
    """The product rule's cross terms, for a series multiplied by parameter `index`."""
    second[:, index, :] += first
    second[:, :, index] += first


def residuals(theta: Mapping[str, np.ndarray], y: np.ndarray) -> Expansion:
    """e_t = z_t - sum ar_i z_t-i - sum ma_j e_t-j, with z = y - mu and both zero before the sample.

    `y` is one series. The derivatives are in those of `mu`, `ar` and `ma` that `theta` holds.
    """
    mu, ar, ma = (np.ravel(theta.get(name, ())) for name in ("mu", "ar", "ma"))
    if len(mu) > 1:
        raise ValueError(f"theta['mu'] must hold one mean a series, got {len(mu)}")
    first_ar = len(mu)
    first_ma = len(mu) + len(ar)
    size = len(mu) + len(ar) + len(ma)
    z = y - mu.sum()
    dz = np.zeros((len(y), size))
    dz[:, :first_ar] = -1

    forcing = z.copy()
    d_forcing = dz.copy()
    d2_forcing = np.zeros((len(y), size, size))
    for i, coefficient in enumerate(ar):
        forcing -= coefficient * lag(z, i + 1)
        d_forcing -= coefficient * lag(dz, i + 1)
        d_forcing[:, first_ar + i] -= lag(z, i + 1)
        add_symmetric(d2_forcing, first_ar + i, -lag(dz, i + 1))

    e = recur(-ma, forcing)
    for j in range(len(ma)):
        d_forcing[:, first_ma + j] -= lag(e, j + 1)
    de = recur(-ma, d_forcing)
    for j in range(len(ma)):
        add_symmetric(d2_forcing, first_ma + j, -lag(de, j + 1))
    return Expansion(value=e, first=de, second=recur(-ma, d2_forcing))
