"""The workarounds for XLA on a CPU: a logarithm that vectorises, and control of its kernels."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def vector_log(x: Array) -> Array:
    """`jnp.log` to two units in the last place. In float64, XLA calls libm an element at a time."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # log(m) = 2 atanh(z), and m within a factor sqrt(2) of 1 keeps z^2 under 0.03.
    z = (mantissa - 1) / (mantissa + 1)
    square = z * z
    tail = jnp.full_like(z, 2 / 21)
    for power in range(19, 1, -2):
        tail = tail * square + 2 / power
    value = exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + z * (2 + square * tail)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


def one_kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into one native routine, in place of one dispatch an operation.

    The function may not call LAPACK. XLA aborts the process if the routine has an argument that it
    never reads, so the result is made to depend on every one, through a test that cannot fail.
    """

    def reading_all(*arguments: Any) -> Any:
        firsts = [a[(0,) * a.ndim].astype(float) for a in jax.tree.leaves(arguments) if a.size]
        return loop(*arguments), sum(jnp.isnan(a).astype(float) for a in firsts)

    def run(*arguments: Any) -> Any:
        marked = _marked(reading_all, xla_cpu_small_call="true", inlineable="false")
        result, count = marked(*arguments)
        return jax.tree.map(lambda a: jnp.where(count < 0, 0, a).astype(a.dtype), result)

    return run


def computed_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a result in memory. XLA would repeat the whole calculation for each use of it."""
    return _marked(function, inlineable="false")


def _marked(function: Callable[..., Any], **marks: str) -> Callable[..., Any]:
    """The hook is experimental. Where JAX lacks it, the function is returned as it is."""
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call
    except ImportError:
        return function
    return xla_metadata_call(function, **marks)
