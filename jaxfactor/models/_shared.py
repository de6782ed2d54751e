"""Small pieces that the model families share."""

import copy
import functools
import numbers
from collections.abc import Callable, Collection
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfactor._core.arrays import AnyArray
from jaxfactor._core.params import Theta
from jaxfactor._core.specification import is_built_in

Choice = TypeVar("Choice")
Module = TypeVar("Module")
Result = TypeVar("Result")
# Sums of the alphas and of the betas to start from: usual, short-lived and long-lived volatility.
DYNAMICS = ((0.08, 0.88), (0.1, 0.25), (0.015, 0.98))


def kept(declare: Callable[..., Result]) -> Callable[..., Result]:
    """Equal calls share one declaration, and so what is compiled, unless it holds a user's parts.

    Those may read values that change, so they are declared afresh.
    """
    cached = functools.cache(declare)
    return lambda family, *sizes: (cached if is_built_in(family) else declare)(family, *sizes)


def order(name: str, value: object, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def pushed(latest: Array, lags: Array) -> Array:
    """The lags on the last axis, newest first, one date later."""
    return jnp.concatenate([latest[..., None], lags], axis=-1)[..., :-1]


def choice(name: str, value: Choice, choices: Collection[Choice]) -> Choice:
    if not any(value is own or (isinstance(value, str) and value == own) for own in choices):
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}")
    return value


def replaced(module: Module, **fields: object) -> Module:
    """A copy with other fields. `dataclasses.replace` would need them to be its arguments."""
    new = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(new, name, value)
    return new


def over_lags(total: ArrayLike, lags: int) -> np.ndarray:
    """Share sums among lags, on a new last axis, the first taking most."""
    shares = 0.3 ** np.arange(lags)
    return np.asarray(total)[..., None] * shares / (shares.sum() or 1)


def last_at_zero(count: int) -> np.ndarray:
    """As `Nested.held`, for a parameter that loses its last lag."""
    return np.append(np.full(count - 1, np.nan), 0.0)


def joined_starts(first: Theta, second: Theta) -> Theta:
    """Two sets of (candidate, lag) starts for different parameters, each NaN for the other's."""
    counts = [max(map(len, starts.values()), default=0) for starts in (first, second)]
    after = {
        k: np.pad(a, ((0, counts[1]), (0, 0)), constant_values=np.nan) for k, a in first.items()
    }
    return after | {
        k: np.pad(a, ((counts[0], 0), (0, 0)), constant_values=np.nan) for k, a in second.items()
    }


def by_sample(values: AnyArray, like: AnyArray) -> AnyArray:
    """One value a sample, with as many axes as `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def any_fixed_nonzero(values: AnyArray, fixed: np.ndarray) -> AnyArray:
    """For each sample, whether a change of sign would move a fixed value."""
    return ((values != 0) & fixed[None]).any(axis=tuple(range(1, values.ndim)))


def several(family: object, n_series: int) -> None:
    if n_series == 1:
        raise ValueError(f"{type(family).__name__} needs several series, but y has one")
