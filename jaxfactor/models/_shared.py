"""Small pieces that the model families share."""

import copy
import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfactor._arrays import AnyArray
from jaxfactor._core.params import Theta
from jaxfactor._core.specification import is_built_in

Choice = TypeVar("Choice")
Module = TypeVar("Module")
Result = TypeVar("Result")
# Sums of the alphas and of the betas to start from: usual, short-lived and long-lived volatility.
DYNAMICS = ((0.08, 0.88), (0.1, 0.25), (0.015, 0.98))


def kept(declare: Callable[..., Result]) -> Callable[..., Result]:
    """Cache the declarations of built-in models, so that equal ones share their compiled code.

    A model with a user's parts is declared afresh, since they may read values that change.
    """
    cached = functools.cache(declare)

    def declared(family: object, *sizes: int) -> Result:
        return cached(family, *sizes) if is_built_in(family) else declare(family, *sizes)

    return declared


def pushed(latest: Array, lags: Array) -> Array:
    """Put the latest value first on the last axis of `lags`, and drop the oldest."""
    return jnp.concatenate([latest[..., None], lags], axis=-1)[..., :-1]


def with_fields(module: Module, **fields: object) -> Module:
    """A copy with other fields. `dataclasses.replace` would need them to be its arguments."""
    new = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(new, name, value)
    return new


def over_lags(total: ArrayLike, lags: int) -> np.ndarray:
    """Divide each total among the lags, on a new last axis. The first lag takes the most."""
    shares = 0.3 ** np.arange(lags)
    return np.asarray(total)[..., None] * shares / (shares.sum() or 1)


def last_at_zero(count: int) -> np.ndarray:
    """As `Nested.held`, for a parameter that loses its last lag."""
    return np.append(np.full(count - 1, np.nan), 0.0)


def joined_starts(first: Theta, second: Theta) -> Theta:
    """Two sets of (candidate, lag) starts for different parameters, one set after the other.

    Each parameter is NaN in the candidates of the other set.
    """

    def padded(starts: Theta, before: int, after: int) -> Theta:
        rows = (before, after), (0, 0)
        return {name: np.pad(a, rows, constant_values=np.nan) for name, a in starts.items()}

    n_first = max(map(len, first.values()), default=0)
    n_second = max(map(len, second.values()), default=0)
    return padded(first, 0, n_second) | padded(second, n_first, 0)


def by_sample(values: AnyArray, like: AnyArray) -> AnyArray:
    """One value a sample, with as many axes as `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def any_fixed_nonzero(values: AnyArray, fixed: np.ndarray) -> AnyArray:
    """For each sample, whether a change of sign would move a fixed value."""
    return ((values != 0) & fixed[None]).any(axis=tuple(range(1, values.ndim)))


def check_several_series(family: object, n_series: int) -> None:
    if n_series == 1:
        raise ValueError(f"{type(family).__name__} needs several series, but y has one")
