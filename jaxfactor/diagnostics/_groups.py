"""Working through a batch in NumPy, a few samples of one length at a time, in bounded memory."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core.devices import numerics
from jaxfactor._likelihood import per_observation
from jaxfactor.diagnostics._result import NoStatistic
from jaxfactor.diagnostics._static import is_static

_NUMBERS_A_GROUP = 2**20
MOST_MOMENTS = 4096  # on a side of a matrix
_MOST_NUMBERS = 2**27  # in one sample's dated array


class Field(NamedTuple):
    """A dated function, as `Estimates.compute` takes it, and the shape of one date's value."""

    function: Callable[..., Any]
    shape: tuple[int, ...] = ()


def refuse_if_large(
    name: str, estimates: Estimates, moments: int, way_round: str, each_date: int = 0
) -> None:
    """`moments` is the side of the largest matrix, and by default the numbers held `each_date`."""
    if moments > MOST_MOMENTS:
        needs = f"a matrix of {moments:,} x {moments:,}, and the limit is {MOST_MOMENTS:,} a side"
    elif (numbers := max(moments, each_date) * int(estimates.lengths.max())) > _MOST_NUMBERS:
        needs = f"an array of {numbers:,} numbers, and the limit is {_MOST_NUMBERS:,}"
    else:
        return
    raise NoStatistic(f"{name} is too large for memory: it needs {needs}; {way_round}")


def per_sample(
    estimates: Estimates,
    work: Callable[..., Sequence[np.ndarray]],
    n_results: int,
    width: int,
    *fields: Field,
) -> np.ndarray:
    """Gather `work(rows, *values)` over the converged samples, as (n_results, B). Others are NaN.

    Each field's values have axes (sample, date, ...). `work` holds about `width` numbers a date.
    """
    out, lengths = np.full((n_results, len(estimates.samples)), np.nan), estimates.lengths
    order = np.flatnonzero(estimates.converged)
    order = order[np.argsort(lengths[order], kind="stable")]
    count = max(1, _NUMBERS_A_GROUP // (width * max(lengths.max(), min(width, MOST_MOMENTS))))
    with numerics():
        for first in range(0, len(order), count):
            block = order[first : first + count]
            part = estimates.some(block)
            values = [part.compute(f.function, *f.shape, per_observation=True) for f in fields]
            for length in np.unique(lengths[block]):
                own = lengths[block] == length
                out[:, block[own]] = work(block[own], *(v[own, :length] for v in values))
    return out


def observations(estimates: Estimates, rows: np.ndarray) -> np.ndarray:
    return np.stack([estimates.samples[i].y for i in rows])


def centred(values: np.ndarray) -> np.ndarray:
    return values - np.full((1, values.shape[1]), 1 / values.shape[1]) @ values


def second_moments(values: np.ndarray) -> np.ndarray:
    return values.mT @ values / values.shape[1]


def on_residuals(
    estimates: Estimates,
    work: Callable[[np.ndarray], Sequence[np.ndarray]],
    n_results: int,
    width: int,
) -> np.ndarray:
    """`per_sample` for a function of the standardised residuals, (sample, date, series).

    Cholesky's root would tie a moving covariance's residuals to the order of the series. These use
    the volatilities and the symmetric root of the correlations, which are tied to neither order
    nor units. A constant covariance needs no care, as the tests are invariant to a fixed rotation.
    """
    n = estimates.likelihood.n_series
    if n == 1 or is_static(estimates):
        field = Field(per_observation.standardised, (n,))
        return per_sample(estimates, lambda rows, z: work(z), n_results, width, field)

    def standardised(rows: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> Any:
        spread = np.sqrt(np.diagonal(cov, axis1=2, axis2=3))
        values, vectors = np.linalg.eigh(cov / (spread[..., None] * spread[..., None, :]))
        rotated = vectors.mT @ ((observations(estimates, rows) - mean) / spread)[..., None]
        return work((vectors @ (rotated / np.sqrt(values)[..., None]))[..., 0])

    refuse_if_large("Standardising the residuals", estimates, n, "fit fewer series", n * n)
    fields = Field(per_observation.means, (n,)), Field(per_observation.covariances, (n, n))
    return per_sample(estimates, standardised, n_results, max(width, n * n), *fields)
