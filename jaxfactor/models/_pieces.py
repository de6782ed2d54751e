"""Small pieces that the model families share."""

import numbers
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


def order(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def pushed(latest: Array, lags: Array) -> Array:
    """The lags on the last axis, newest first, one date later."""
    return jnp.concatenate([latest[..., None], lags], axis=-1)[..., :-1]
