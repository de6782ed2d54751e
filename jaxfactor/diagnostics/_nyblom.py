"""Nyblom's (1989) test that the parameters are constant, in the form of Hansen (1992)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfactor._estimators import inference
from jaxfactor._estimators.names import selection
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor.diagnostics._groups import (
    Field,
    centred,
    per_sample,
    refuse_if_large,
    second_moments,
)
from jaxfactor.diagnostics._result import TestResult, conclude, maximum_likelihood
from jaxfactor.diagnostics._weights import inverse_on_range

_NODES = np.arange(0.02, 7, 0.04)  # of the midpoint rule
_POLE = np.pi**2 / 2


def _cumulants(s: np.ndarray) -> np.ndarray:
    """log(w / sin w) / 2 at w^2 = 2 s, on the branch that is continuous above the real axis."""
    w = np.sqrt(2 * s)
    return (np.log(-2j * w) + 1j * w - np.log(-np.expm1(2j * w))) / 2


def bridge_tail(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The chance that the integrated square of `df` Brownian bridges exceeds the statistic.

    It inverts the moment generating function along a hyperbola through the saddle point, which
    keeps its relative accuracy far into the tail.
    """
    x, df = np.maximum(statistic, 1e-3)[:, None], df[:, None]
    upper = x > df / 6

    def exponent(s: np.ndarray) -> np.ndarray:
        return df * _cumulants(s) - s * x - np.log(s)

    grid = np.linspace(-14, 14, 561)
    points = np.where(upper, _POLE / (1 + np.exp(-grid)), -np.exp(grid))
    saddle = np.take_along_axis(points, exponent(points + 0j).real.argmin(axis=1)[:, None], 1)
    step = 1e-2 * np.minimum(np.abs(saddle), _POLE - saddle)
    heights = exponent(saddle + step * np.array([-1, 0, 1]) + 0j).real
    width = step / np.sqrt(np.diff(heights, 2, axis=1))
    path = saddle + width * (1j * np.sinh(_NODES) + (np.cosh(_NODES) - 1) / 2)
    speed = width * (1j * np.cosh(_NODES) + np.sinh(_NODES) / 2)
    integral = (np.exp(exponent(path)) * speed).imag.sum(axis=1) * (_NODES[1] - _NODES[0]) / np.pi
    return np.clip(integral + ~upper[:, 0], 0, 1)


def nyblom(fit: Fit | FitBatch, subset: str | Sequence[str] | None = None) -> TestResult:
    """Test that the parameters are constant, from the cumulated scores.

    The statistic is not chi-squared: it is the integrated square of `df` Brownian bridges. `df`
    counts the identified parameters tested. In a batch each p-value has its own fit's count, and
    the largest is reported.

    Args:
        subset: the parameters to test, if not all the free ones.
    """
    estimates = maximum_likelihood(fit, "nyblom")
    tested, p = ~estimates.fixed, len(estimates.fixed)
    if subset is not None:
        tested = selection("subset", subset, estimates.likelihood.layout, fit._names)
        if (held := tested & estimates.fixed).any():
            raise ValueError(f"subset names {fit._names[held.argmax()]}, which the fit fixes")
    if not tested.any():
        raise ValueError("nyblom needs a fit with a free parameter")
    refuse_if_large("Nyblom's test", estimates, p, "fit a smaller model")
    idle = (
        inference.named_unidentified(estimates, estimates.fixed_by_name)
        | estimates.solution.unidentified
    )

    def work(rows: np.ndarray, scores: np.ndarray) -> Any:
        scores = centred(np.where(idle[rows, None], 0, scores)[..., tested])
        precision, rank = inverse_on_range(second_moments(scores))
        statistic = (precision * second_moments(scores.cumsum(axis=1))).sum(axis=(1, 2))
        statistic /= scores.shape[1]
        return statistic, rank, bridge_tail(np.nan_to_num(statistic), np.maximum(rank, 1))

    statistic, rank, pvalue = per_sample(estimates, work, 3, p, Field(Likelihood.scores, (p,)))
    df = int(np.nan_to_num(rank).max())
    names = ", ".join(fit._names[i] for i in np.flatnonzero(tested))
    return conclude(
        fit,
        "Nyblom's stability test",
        f"{'the parameters' if subset is None else names} stay constant over the sample",
        statistic,
        df,
        pvalue,
        faults={"no tested parameter is identified": rank == 0},
        remarks={"the directions that are not identified are left out": rank < tested.sum()},
    )
