"""Array code that JAX can trace and NumPy can run at once.

Compiling costs far more than a few small operations do. So what runs only once a fit, such as its
starting values, takes its namespace from its arguments: `estimate` passes JAX arrays, and `fit`
passes NumPy ones. Such code changes no array in place, and no shape or branch rests on a value.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

AnyArray: TypeAlias = np.ndarray | jax.Array
Carry = TypeVar("Carry")
Same = TypeVar("Same", bound=AnyArray)
Tree = TypeVar("Tree")


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def as_jax(value: jax.typing.ArrayLike) -> jax.Array:
    """`jnp.asarray`, but always of the array's present values, in the present precision.

    While a trace holds the conversion of a NumPy array, JAX reuses that conversion. A view counts
    as a new array, so it is converted afresh.
    """
    return jnp.asarray(value.view() if isinstance(value, np.ndarray) else value)


def finite(array: Same) -> Same:
    """The array, with zeros in place of the entries that are not finite."""
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)


def constant(tree: Tree) -> Tree:
    """The same values, with no derivative."""
    return lax.stop_gradient(tree) if namespace(tree) is jnp else tree


def replaced(array: AnyArray, index: object, values: object) -> AnyArray:
    """A copy with `values` at `index`, which must not be traced."""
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
    carry = first
    while going(carry):
        carry = body(carry)
    return carry


def fori_loop(
    xp: ModuleType, count: int, body: Callable[[int, Carry], Carry], first: Carry
) -> Carry:
    """`lax.fori_loop` from zero in JAX, and a Python loop in NumPy."""
    if xp is jnp:
        return lax.fori_loop(0, count, body, first)
    carry = first
    for i in range(count):
        carry = body(i, carry)
    return carry


def when(needed: AnyArray, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`compute() if needed else otherwise`.

    Under `vmap`, `lax.cond` always runs both branches. This is a loop of at most one pass instead,
    so the work is skipped if no row needs it.
    """
    if namespace(needed, otherwise) is np:
        return compute() if needed else otherwise

    def is_pending(state: tuple[jax.Array, Carry]) -> jax.Array:
        pending, _ = state
        return pending

    def once(_: object) -> tuple[jax.Array, Carry]:
        return jnp.array(False), jax.tree.map(lambda a, b: a.astype(b.dtype), compute(), otherwise)

    _, result = lax.while_loop(is_pending, once, (jnp.asarray(needed), otherwise))
    return result


def possibly(mask: AnyArray) -> bool:
    """`mask.any()` in NumPy, which can then skip needless work, and always True in JAX."""
    return isinstance(mask, jax.Array) or bool(mask.any())


def typical_squares(rows: AnyArray) -> AnyArray:
    """Mean squares over the dates of (..., T, N) arrays, to start a variance from.

    No value counts for more than 20 mean absolute values, or one outlier would set the result.
    """
    xp = namespace(rows)
    sizes = xp.abs(rows)
    sizes = xp.minimum(sizes, 20 * sizes.mean(axis=-2, keepdims=True))
    return (sizes * sizes).mean(axis=-2)


def in_groups(function: Callable[[jax.Array], jax.Array], rows: jax.Array, most: int) -> jax.Array:
    """`vmap` of a function from vector to vector, in equal groups of no more than `most` rows."""
    n_groups = math.ceil(len(rows) / max(most, 1))
    if n_groups <= 1:
        return jax.vmap(function)(rows)
    group_size = math.ceil(len(rows) / n_groups)
    n_padded = n_groups * group_size
    padded = jnp.pad(rows, ((0, n_padded - len(rows)), (0, 0)))
    results = lax.map(jax.vmap(function), padded.reshape(n_groups, group_size, -1))
    return results.reshape(n_padded, -1)[: len(rows)]
