"""What a model expects of its data, and the test of it that runs under `jit`.

`_data/suspect.py` judges the same things from these thresholds, and names the place.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._core.mixins import DataRoles, MeanDynamics
from jaxfactor._core.model import DensityModel
from jaxfactor._core.specification import AbstractModel, is_built_in

# These are listed in docs/warnings.md.
LONG_RUN = 15
LONG_LAST_RUN = 10  # a run at the end sets the forecast, so a shorter one counts
STALE_SHARE = 0.25  # of the dates, with one value
FEWEST_STALE = 15
NEGATIVE_SHARE = 0.01  # of prices, since oil has cost less than nothing

_ROUGHNESS = 0.2  # of prices: the variance of the changes over that of the levels
_HEIGHT = 10  # or else their mean, in standard deviations of the changes
_GROSS_SPREAD = 0.3  # the standard deviation of gross returns, over their mean
_FEWEST_GROSS = 8


class Expected(NamedTuple):
    """The default expects nothing: a user's own density may be for counts or durations."""

    is_continuous: bool = False  # so that values do not repeat, unless the series wanders
    returns: tuple[bool, ...] = ()  # which columns must be returns, if any
    fewest_shared: int = 0  # dates, for each pair of series

    @classmethod
    def of(cls, specification: AbstractModel, n_series: int) -> "Expected":
        if not is_built_in(specification):
            return cls(not isinstance(specification.declare(n_series), DensityModel))
        roles = DataRoles.of(specification)
        returns = tuple(j not in roles.level_columns() for j in range(n_series))
        takes_levels = MeanDynamics.of(specification).takes_levels()
        return cls(True, () if takes_levels else returns, roles.fewest_shared_dates())

    def must_be_returns(self, column: int) -> bool:
        return bool(self.returns) and self.returns[column]


class Outline(NamedTuple):
    """What tells prices from returns, over the observed values of each series."""

    length: AnyArray
    negatives: AnyArray
    mean: AnyArray
    variance: AnyArray
    change_variance: AnyArray

    @classmethod
    def of(cls, values: AnyArray, changes: AnyArray) -> "Outline":
        """The dates are on the first axis, and NaN where there is no value or change."""
        xp = namespace(values)
        length = xp.sum(~xp.isnan(values), axis=0)
        variances = xp.nanvar(values, axis=0), xp.nanvar(changes, axis=0)
        return cls(length, xp.sum(values < 0, axis=0), xp.nanmean(values, axis=0), *variances)

    @property
    def wanders(self) -> AnyArray:
        return self.change_variance < _ROUGHNESS * self.variance

    @property
    def persists(self) -> AnyArray:
        return self.change_variance < self.variance

    @property
    def is_prices(self) -> AnyArray:
        """A short stretch of prices has had no time to wander, but lies far above its changes."""
        is_high = self.mean**2 > _HEIGHT**2 * self.change_variance
        is_positive = self.negatives <= NEGATIVE_SHARE * self.length
        return is_positive & (self.wanders | (is_high & self.persists))

    @property
    def is_gross(self) -> AnyArray:
        """Positive, and centred on 1 or on 100."""
        is_centred = ((self.mean - 1) ** 2 <= self.variance) | (
            (self.mean - 100) ** 2 <= self.variance
        )
        is_narrow = self.variance <= (_GROSS_SPREAD * self.mean) ** 2
        is_positive = (self.negatives == 0) & (self.length >= _FEWEST_GROSS)
        return is_positive & is_centred & is_narrow & ~self.persists


class _Runs(NamedTuple):
    value: Array
    length: Array
    longest_value: Array
    longest: Array


def _next_run(runs: _Runs, row: Array) -> tuple[_Runs, Array]:
    seen = ~jnp.isnan(row)
    length = jnp.where(row == runs.value, runs.length + 1, jnp.where(seen, 1, runs.length))
    longer = length > runs.longest
    following = _Runs(
        value=jnp.where(seen, row, runs.value),
        length=length,
        longest_value=jnp.where(longer, row, runs.longest_value),
        longest=jnp.maximum(length, runs.longest),
    )
    return following, row - runs.value


def is_suspect(expected: Expected, y: Array) -> Array:
    """Whether y has prices, gross returns, a halt, stale prices or series that hardly overlap."""
    none = jnp.full(y.shape[1], jnp.nan, y.dtype)
    zero = jnp.zeros(y.shape[1], y.dtype)
    runs, changes = lax.scan(_next_run, _Runs(none, zero, none, zero), y)
    outline = Outline.of(y, changes)
    # The stale value is zero, or what zero became when a mean was taken out.
    repeats = jnp.maximum((y == 0).sum(axis=0), (y == runs.longest_value[None]).sum(axis=0))
    is_stale = (repeats >= STALE_SHARE * outline.length) & (repeats >= FEWEST_STALE)
    is_stuck = is_stale | (runs.longest >= LONG_RUN) | (runs.length >= LONG_LAST_RUN)
    returns = np.array([expected.must_be_returns(j) for j in range(y.shape[1])])
    as_returns = is_stuck | outline.is_prices | outline.is_gross
    of_one = jnp.where(returns, as_returns, is_stuck & ~outline.wanders).any()
    if not expected.fewest_shared:
        return of_one
    seen = (~jnp.isnan(y)).astype(y.dtype)
    shared = seen.T @ seen
    return of_one | ((shared < expected.fewest_shared) & (2 * shared < y.shape[0])).any()
