"""Random keys, as users give them."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_key(key: Any) -> Any:
    if isinstance(key, jax.Array | np.ndarray | numbers.Integral):
        key = jnp.asarray(key)
        is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.shape == () if is_typed else (key.shape, key.dtype) == ((2,), np.uint32):
            return key
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
    raise TypeError(f"key must be one JAX key or an int, got {key!r}")
