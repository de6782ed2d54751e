"""Starts for a GARCH variance in each of many series, from a fit to each series' own squares.

One series' likelihood may have several maxima in its alpha and beta. A few starts of the whole
model cannot try their combinations, but given the factors each series can try its own.
"""

from typing import final

import numpy as np

from jaxfactor._arrays import AnyArray, finite, namespace, possibly
from jaxfactor._core.mixins import Fitter
from jaxfactor._core.model import Model
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import AbstractModel, Samples
from jaxfactor._linalg.stacks import diagonal, identity, inverse
from jaxfactor.models import _latent_variances as variances
from jaxfactor.models._arma import ARMA
from jaxfactor.models._em import factor_starts
from jaxfactor.models._shared import DYNAMICS

FEWEST_SERIES = 20  # with fewer, the factors are too poorly observed
_ROUNDS = 6  # of finding the dates' weights
_DEGREES = 8  # of freedom, of the t that gives those weights
_INWARD = 0.01  # the share of the way to the usual start, which takes a start off its bounds

_ONE_SERIES = Model(
    {"level": Param(1.0, lower=0)} | variances.params("", ()),
    mean=lambda p, variance, x: 0.0,
    cov=lambda p, variance, x: variance,
    update=lambda p, variance, y, x: variances.following(p, "", p["level"], x[0], variance),
    skip=lambda p, variance, y, seen, x: variances.following(p, "", p["level"], variance, variance),
    init=lambda p: p["level"],
    constraints=lambda p: variances.constraints(p, ""),
)


@final
class OwnVariance(AbstractModel):
    """x is a filtered square, which drives the variance. y is its root, after weighting."""

    def declare(self, n_series: int) -> Model:
        return _ONE_SERIES

    def starts(self, samples: Samples) -> Theta:
        level = samples.by_length(lambda y, x: (y * y).mean(axis=(1, 2)))
        return variances.starts("", DYNAMICS, 0) | {"level": level[:, None]}


def _squares(
    residuals: AnyArray, seen: AnyArray, loadings: AnyArray, specific: AnyArray
) -> AnyArray:
    """Filtered under constant variances: a column for each series, then the first factor's."""
    xp = namespace(residuals)
    n, k = loadings.shape
    pairs = (loadings[:, :, None] * loadings[:, None]).reshape(n, -1)
    precisions = seen / specific[None]
    mse = inverse(identity(loadings)[None] + (precisions @ pairs).reshape(-1, k, k))
    factors = (mse * ((precisions * residuals) @ loadings)[:, None]).sum(axis=2)
    of_series = (residuals - factors @ loadings.T) ** 2 + mse.reshape(len(mse), -1) @ pairs.T
    return xp.column_stack([of_series, factors[:, 0] ** 2 + diagonal(mse)[:, 0]])


def _fitted(squares: list[AnyArray], seen: list[AnyArray], gaps: bool, fitter: Fitter) -> Theta:
    """Each column's estimates, with the axes (sample, column).

    Under fat tails a date on which every series is wild counts for less. As in the EM algorithm
    for the t, the weights and the estimates are found in turn.
    """

    def columns(arrays: list[AnyArray]) -> list[AnyArray]:
        return [array[:, i : i + 1] for array in arrays for i in range(n)]

    xp = namespace(squares)
    n = squares[0].shape[1]
    masks = columns(seen) if gaps else None
    samples = Samples(y=[], x=[*columns(squares)], given={}, fixed={}, seen=masks)
    weights = [xp.ones_like(square[:, :1]) for square in squares]
    for rounds_left in reversed(range(1 if fitter.is_gaussian else _ROUNDS)):
        roots = [xp.sqrt(square * weight) for square, weight in zip(squares, weights, strict=True)]
        samples = samples._replace(y=columns(roots))
        theta = fitter.fit(OwnVariance(), samples, True)
        z = fitter.standardised(_ONE_SERIES, theta, samples) if rounds_left else []
        for i in range(len(z) // n):
            norms = (finite(xp.hstack(z[i * n : (i + 1) * n])) ** 2).sum(axis=1, keepdims=True)
            count = seen[i].sum(axis=1, keepdims=True, dtype=norms.dtype)
            weights[i] = (count + _DEGREES) / (_DEGREES - 2 + norms / weights[i])
    return {name: values.reshape(-1, n) for name, values in theta.items()}


def specific_starts(
    mean: ARMA, factors: int, with_factor: bool, samples: Samples, fitter: Fitter
) -> Theta:
    """As `Steps.run`. `with_factor` starts the dynamics of the only factor too.

    An alpha and its beta are left alone if either is given, since they share a constraint.
    """
    xp = samples.xp
    given = samples.given

    def unset(prefix: str) -> AnyArray:
        return xp.isnan(given[prefix + "alpha"]) & xp.isnan(given[prefix + "beta"])

    wanted = unset("specific_").any(axis=1, keepdims=True)
    if not possibly(wanted):
        return {}
    _, cov = samples.by_length(mean.starts_and_covariances)
    loadings, specific = factor_starts(cov, factors, 1)
    masks = samples.seen or [xp.ones(y.shape, bool) for y in samples.y]
    squares = []
    seen = []
    for i, (y, x, mask) in enumerate(zip(samples.y, samples.x, masks, strict=True)):
        _, residuals = mean.starts(y[None], None if x is None else x[None])
        squares.append(_squares(residuals[0], mask, loadings[i, 0], specific[i, 0]))
        seen.append(xp.column_stack([mask, mask.any(axis=1)]))
    estimates = _fitted(squares, seen, samples.seen is not None, fitter)
    theta = {"specific": xp.where(unset("specific_"), estimates["level"][:, :-1], np.nan)}
    parts: dict[str, tuple[slice, slice]] = {"specific_": np.s_[:, :-1]}
    if with_factor:
        parts[""] = np.s_[:, -1:]
    for prefix, part in parts.items():
        for name, usual in zip(("alpha", "beta"), DYNAMICS[0], strict=True):
            inside = (1 - _INWARD) * estimates[name][part] + _INWARD * usual
            theta[prefix + name] = xp.where(wanted & unset(prefix), inside, np.nan)
    return theta
