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
    params = as_arrays(theta, ("omega",), ("mu", "ar", "ma", "alpha", "beta", "eta"))
    rows = as_rows(y, "y")
    if rows.shape[1] != 1:
        raise ValueError(f"GARCH describes one series, but y has {rows.shape[1]} columns")
    series = rows[:, 0]
    omega = params["omega"].item()
    alpha = np.ravel(params.get("alpha", ()))
    beta = np.ravel(params.get("beta", ()))
    n_variance = 1 + len(alpha) + len(beta)  # parameters, which follow those of the mean
    e = _widened(residuals(params, series), n_variance)
    at_omega = e.first.shape[1] - n_variance
    first_alpha = at_omega + 1
    first_beta = at_omega + 1 + len(alpha)
    squares = _squared(e)

    if presample == "sample":
        start = Expansion(*(part.mean(axis=0) for part in squares))
    elif presample == "backcast":
        start = _backcast(params, series, n_variance)
    elif presample == "unconditional":
        start = _unconditional(omega, 1 - alpha.sum() - beta.sum(), at_omega, n_variance)
    elif isinstance(presample, str):
        raise ValueError(
            f"presample must be 'sample', 'unconditional', 'backcast' or a number: {presample!r}"
        )
    else:
        start = Expansion(
            value=np.array(float(presample)),
            first=np.zeros(e.first.shape[1:]),
            second=np.zeros(e.second.shape[1:]),
        )

    forcing, d_forcing, d2_forcing = map(np.zeros_like, e)
    forcing += omega
    d_forcing[:, at_omega] = 1
    for i, coefficient in enumerate(alpha):
        past = Expansion(
            *(lag(part, i + 1, before) for part, before in zip(squares, start, strict=True))
        )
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
        mean=series - e.value,
        cov=variance,
        d_mean=-e.first,
        d_cov=d_variance,
        d2_mean=-e.second,
        d2_cov=d2_variance,
    )


def _widened(e: Expansion, extra: int) -> Expansion:
    """With zero derivatives in `extra` later parameters."""
    dates = (0, 0)
    more = (0, extra)
    return Expansion(
        value=e.value,
        first=np.pad(e.first, [dates, more]),
        second=np.pad(e.second, [dates, more, more]),
    )


def _squared(e: Expansion) -> Expansion:
    second = e.first[:, :, None] * e.first[:, None, :] + e.value[:, None, None] * e.second
    return Expansion(value=e.value**2, first=2 * e.value[:, None] * e.first, second=2 * second)


def _backcast(params: dict[str, np.ndarray], y: np.ndarray, n_variance: int) -> Expansion:
    """A weighted mean of the first squared residuals.

    They are taken about the sample mean, so `mu` does not move them.
    """
    weights = _BACKCAST_WEIGHTS[: len(y)]
    centred = params | {"mu": y.mean()} if "mu" in params else params
    e = _widened(residuals(centred, y[: len(weights)]), n_variance)
    if "mu" in params:
        e.first[:, 0] = 0
        e.second[:, 0, :] = 0
        e.second[:, :, 0] = 0
    return Expansion(*(np.average(part, axis=0, weights=weights) for part in _squared(e)))


def _unconditional(omega: float, slack: float, at_omega: int, n_variance: int) -> Expansion:
    """omega / slack, where the slack is 1 less the sum of the alphas and betas."""
    if slack <= 0:
        raise ValueError("the unconditional variance needs the alphas and betas to sum below 1")
    position = np.arange(at_omega + n_variance)
    d_omega = 1.0 * (position == at_omega)
    d_slack = -1.0 * (position > at_omega)
    first = (d_omega - omega / slack * d_slack) / slack
    half = np.outer(first, d_slack)
    return Expansion(value=np.array(omega / slack), first=first, second=-(half + half.T) / slack)
