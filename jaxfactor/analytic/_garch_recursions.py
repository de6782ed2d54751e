"""The derivative recursions of GARCH (Fiorentini, Calzolari and Panattoni, 1996)."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxfactor.analytic._arma_residuals import Expansion, add_symmetric, lag, recur, residuals
from jaxfactor.analytic._moments import Moments, as_arrays, as_rows

_BACKCAST_WEIGHTS = 0.94 ** np.arange(75)


def garch_moments(
    theta: Mapping[str, ArrayLike], y: ArrayLike, *, presample: str | float = "sample"
) -> Moments:
    """The moments of `models.GARCH`, with first and second derivatives.

    The orders and the mean are read from `theta`. The derivatives follow `mu`, `ar`, `ma`, `omega`,
    `alpha`, `beta`, and include those of the presample value. An `eta` in `theta` plays no part.

    Args:
        theta: the parameters, as a dict of arrays. The distribution's shape is among them.
        y: a (T,) sample.
        presample: the variance before the sample, as in `GARCH`.

    Returns:
        The `Moments`.

    Examples:
        >>> jf.analytic.garch_moments(theta, returns).d_cov.shape
        (2000, 4, 1, 1)
    """
    p = as_arrays(theta, ("omega",), ("mu", "ar", "ma", "alpha", "beta", "eta"))
    rows = as_rows(y, "y")
    if rows.shape[1] != 1:
        raise ValueError(f"GARCH describes one series, but y has {rows.shape[1]} columns")
    series = rows[:, 0]
    omega = p["omega"].item()
    alpha, beta = (np.ravel(p.get(name, ())) for name in ("alpha", "beta"))
    n_own = 1 + len(alpha) + len(beta)
    e = _widened(residuals(p, series), n_own)
    at_omega = e.first.shape[1] - n_own
    first_alpha = at_omega + 1
    first_beta = at_omega + 1 + len(alpha)
    squares = _squared(e)

    if presample == "sample":
        start = Expansion(*(part.mean(axis=0) for part in squares))
    elif presample == "backcast":
        start = _backcast(p, series, n_own)
    elif presample == "unconditional":
        start = _unconditional(omega, 1 - alpha.sum() - beta.sum(), at_omega, n_own)
    elif isinstance(presample, str):
        raise ValueError(
            f"presample must be 'sample', 'unconditional', 'backcast' or a number: {presample!r}"
        )
    else:
        start = Expansion(np.array(float(presample)), *(np.zeros(a.shape[1:]) for a in e[1:]))

    forcing, d_forcing, d2_forcing = map(np.zeros_like, e)
    forcing += omega
    d_forcing[:, at_omega] = 1
    for i, coefficient in enumerate(alpha):
        past = Expansion(*(lag(a, i + 1, b) for a, b in zip(squares, start, strict=True)))
        forcing += coefficient * past.value
        d_forcing += coefficient * past.first
        d_forcing[:, first_alpha + i] += past.value
        d2_forcing += coefficient * past.second
        add_symmetric(d2_forcing, first_alpha + i, past.first)

    variance = recur(beta, forcing, start.value)
    for j in range(len(beta)):
        d_forcing[:, first_beta + j] += lag(variance, j + 1, start.value)
    d_variance = recur(beta, d_forcing, start.first)
    for j in range(len(beta)):
        add_symmetric(d2_forcing, first_beta + j, lag(d_variance, j + 1, start.first))
    d2_variance = recur(beta, d2_forcing, start.second)
    return Moments(
        series - e.value, variance, -e.first, d_variance, d2_mean=-e.second, d2_cov=d2_variance
    )


def _widened(e: Expansion, extra: int) -> Expansion:
    """With zero derivatives in `extra` later parameters."""
    dates = (0, 0)
    more = (0, extra)
    return Expansion(e.value, np.pad(e.first, [dates, more]), np.pad(e.second, [dates, more, more]))


def _squared(e: Expansion) -> Expansion:
    second = e.first[:, :, None] * e.first[:, None, :] + e.value[:, None, None] * e.second
    return Expansion(e.value**2, 2 * e.value[:, None] * e.first, 2 * second)


def _backcast(p: dict[str, np.ndarray], y: np.ndarray, n_own: int) -> Expansion:
    """The residuals are taken about the sample mean, so `mu` does not move them."""
    weights = _BACKCAST_WEIGHTS[: len(y)]
    centred = p | {"mu": y.mean()} if "mu" in p else p
    e = _widened(residuals(centred, y[: len(weights)]), n_own)
    if "mu" in p:
        e.first[:, 0] = e.second[:, 0, :] = e.second[:, :, 0] = 0
    return Expansion(*(np.average(part, axis=0, weights=weights) for part in _squared(e)))


def _unconditional(omega: float, slack: float, at_omega: int, n_own: int) -> Expansion:
    if slack <= 0:
        raise ValueError("the unconditional variance needs the alphas and betas to sum below 1")
    position = np.arange(at_omega + n_own)
    d_omega = 1.0 * (position == at_omega)
    d_slack = -1.0 * (position > at_omega)
    first = (d_omega - omega / slack * d_slack) / slack
    half = np.outer(first, d_slack)
    return Expansion(np.array(omega / slack), first, -(half + half.T) / slack)
