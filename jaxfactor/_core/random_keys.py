"""Random keys, as users give them."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def as_key(key: Array | int) -> Array:
    """One JAX key, typed or raw, as it is. An integer is the seed of a new one."""
    if isinstance(key, jax.Array | np.ndarray | numbers.Integral):
        key = jnp.asarray(key)
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            is_one_key = key.shape == ()
        else:
            is_one_key = key.shape == (2,) and key.dtype == np.uint32
        if is_one_key:
            return key
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
    raise TypeError(f"key must be one JAX key or an int, got {key!r}")
