"""Random keys, as users give them."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def as_key(key: Array | int) -> Array:
    if isinstance(key, jax.Array | np.ndarray | numbers.Integral):
        key = jnp.asarray(key)
        is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.shape == () if is_typed else (key.shape, key.dtype) == ((2,), np.uint32):
            return key
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
    raise TypeError(f"key must be one JAX key or an int, got {key!r}")
