"""Array code that JAX can trace and NumPy can run at once.

Compiling costs far more than a few small operations do. So what runs only once a fit, such as its
starting values, takes its namespace from its arguments: `estimate` passes JAX arrays, and `fit`
passes NumPy ones. Such code changes no array in place, and no shape or branch rests on a value.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

AnyArray: TypeAlias = np.ndarray | jax.Array
Carry = TypeVar("Carry")


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def as_jax(value: jax.typing.ArrayLike) -> jax.Array:
    """`jnp.asarray`, of the values that an array has now and in the precision that holds now.

    While a trace holds a NumPy array's conversion, JAX gives that one again. A view is a new array.
    """
    return jnp.asarray(value.view() if isinstance(value, np.ndarray) else value)


def replaced(array: AnyArray, index: object, values: object) -> AnyArray:
    """A copy with `values` at an index that is known before any value is."""
    if namespace(array, values) is jnp:
        return jnp.asarray(array).at[index].set(values)
    out = np.array(array)
    out[index] = values  # type: ignore[call-overload]
    return out


def while_loop(
    xp: ModuleType, going: Callable[[Carry], object], body: Callable[[Carry], Carry], first: Carry
) -> Carry:
    """`lax.while_loop` in JAX, and a Python loop in NumPy."""
    if xp is jnp:
        return lax.while_loop(going, body, first)
    while going(first):
        first = body(first)
    return first


def fori_loop(
    xp: ModuleType, count: int, body: Callable[[int, Carry], Carry], first: Carry
) -> Carry:
    """`lax.fori_loop` from zero in JAX, and a Python loop in NumPy."""
    if xp is jnp:
        return lax.fori_loop(0, count, body, first)
    for i in range(count):
        first = body(i, first)
    return first


def when(needed: AnyArray, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`compute()` if it is needed. Unlike `lax.cond`, it is skipped if no row of a `vmap` does."""
    if namespace(needed, otherwise) is np:
        return compute() if needed else otherwise

    def once(_: object) -> tuple[jax.Array, Carry]:
        return jnp.array(False), jax.tree.map(lambda a, b: a.astype(b.dtype), compute(), otherwise)

    return lax.while_loop(lambda state: state[0], once, (jnp.asarray(needed), otherwise))[1]


def possibly(mask: AnyArray) -> bool:
    """Whether any entry may hold, which in JAX is always so. It lets NumPy skip idle work."""
    return isinstance(mask, jax.Array) or bool(mask.any())


def typical_squares(rows: AnyArray) -> AnyArray:
    """Mean squares over the dates of (..., T, N) arrays, to start a variance from.

    No value counts for more than 20 mean absolute values, or one outlier would set the result.
    """
    sizes = (xp := namespace(rows)).abs(rows)
    sizes = xp.minimum(sizes, 20 * sizes.mean(axis=-2, keepdims=True))
    return (sizes * sizes).mean(axis=-2)


def in_groups(function: Callable[[jax.Array], jax.Array], rows: jax.Array, most: int) -> jax.Array:
    """`vmap` of a function from vector to vector, in equal groups of at `most` so many rows."""
    if (count := -(-len(rows) // max(most, 1))) <= 1:
        return jax.vmap(function)(rows)
    size = -(-len(rows) // count)
    groups = jnp.pad(rows, ((0, count * size - len(rows)), (0, 0))).reshape(count, size, -1)
    return lax.map(jax.vmap(function), groups).reshape(count * size, -1)[: len(rows)]
