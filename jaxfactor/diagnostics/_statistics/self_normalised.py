"""Tests that martingale differences have mean zero, weighted by their own outer products.

Such a test needs no model of the variance. But where a few dates dominate the outer products, as
under fat tails or GARCH, its statistic varies less than a chi-squared, and it seldom rejects. If
each date's sign is random the mean is still the number of moments d, while the variance is twice
d less the dates' squared leverages. The statistic is stretched by that much.
"""

from collections.abc import Iterable
from typing import NamedTuple

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._linalg.semidefinite import inverse_root
from jaxfactor.diagnostics._statistics.tails import as_chi_squared
from jaxfactor.diagnostics._statistics.weights import whitening

_LEAST_SPREAD = 1e-3  # of a chi-squared's variance; with less, the moments fit every date exactly


class Block(NamedTuple):
    """The moments of one lag, say, which are uncorrelated with those of other blocks."""

    values: AnyArray  # (date, moment)
    slopes: AnyArray | None = None  # of their sums in the parameters, (moment, parameter)


def statistic(blocks: Iterable[Block], n_estimated: int = 0) -> tuple[AnyArray, AnyArray]:
    """The chi-squared statistic, and whether it is undefined.

    The `n_estimated` directions in which the slopes are largest are left out, each at the cost of
    a degree of freedom. That removes the effect of the estimates, however they were obtained.
    """
    sums = []
    slopes = []
    concentration = []
    singular = []
    for block in blocks:
        white, is_singular = whitening(block.values.T @ block.values)
        values = block.values @ white
        sums.append(values.sum(axis=0))
        concentration.append(((values**2).sum(axis=1) ** 2).sum())
        singular.append(is_singular)
        if block.slopes is not None:
            slopes.append(white.T @ block.slopes)
    xp = namespace(sums)
    vector = xp.concatenate(sums)
    total = vector @ vector
    if slopes:
        effects = xp.vstack(slopes)
        root, _, _ = inverse_root(effects.T @ effects)
        largest = root[:, -n_estimated:]
        total = total - ((vector @ effects @ largest) ** 2).sum()
    spread = 1 - xp.stack(concentration).sum() / len(vector)
    stretched = as_chi_squared(total, xp.maximum(spread, _LEAST_SPREAD), len(vector) - n_estimated)
    return stretched, xp.stack(singular).any() | ~(spread > _LEAST_SPREAD)


def products(current: AnyArray, past: AnyArray) -> AnyArray:
    """Each date's product of every current value with every past one, from two (T, N) arrays."""
    count = current.shape[1] * past.shape[1]
    return (current[:, :, None] * past[:, None]).reshape(current.shape[0], count)
