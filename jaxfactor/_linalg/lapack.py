"""Calls to LAPACK, which a CPU must make one matrix at a time.

A batched call waits for helpers in JAX's thread pool, and hangs if every thread makes one. Any
other device takes all the matrices at once.

`singly_on_cpu` wraps a function of one matrix, and adds nothing to a program until it is batched.
`by_matrix` takes a whole stack, and records a plain call beside the CPU's loop, which the compiler
can write out as arithmetic.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, PyTree

from jaxfactor._arrays import AnyArray, constant, namespace
from jaxfactor._linalg.precision import full_precision

Pair: TypeAlias = tuple[Array, Array]
Result = TypeVar("Result")


def singly_on_cpu(function: Callable[..., Pair]) -> Callable[..., Pair]:
    """Under `vmap` a CPU takes one matrix at a time, and any other device all at once.

    A batch of one needs no loop, so that XLA can merge equal calls.
    """
    # `custom_vmap` turns the function's constants into operands, and refuses a batch of them, which
    # `vmap` of a `cond` makes of every operand. Inside a `jit` they stay constants.
    traced_once = jax.jit(function)
    wrapped = custom_vmap(traced_once)

    def in_turn(*rows: Array) -> Pair:
        return lax.map(lambda row: wrapped(*row), rows)

    @wrapped.def_vmap
    @full_precision
    def rule(size: int, batched: list[bool], *args: Array) -> tuple[Pair, tuple[bool, bool]]:
        pairs = zip(args, batched, strict=True)
        rows = [a if is_batch else jnp.broadcast_to(a, (size, *a.shape)) for a, is_batch in pairs]
        if size == 1:
            results = jax.tree.map(lambda a: a[None], wrapped(*(a[0] for a in rows)))
        else:
            results = lax.platform_dependent(*rows, cpu=in_turn, default=jax.vmap(traced_once))
        return results, (True, True)

    return wrapped


def over_stack(function: Callable[[Array], Result], matrices: AnyArray) -> Result:
    """A JAX function of one matrix, under one `vmap` over all the leading axes."""
    results = jax.vmap(function)(jnp.reshape(matrices, (-1, *matrices.shape[-2:])))
    return jax.tree.map(lambda a: a.reshape(matrices.shape[:-2] + a.shape[1:]), results)


def by_matrix(function: Callable[[AnyArray], Result], matrices: AnyArray) -> Result:
    """Apply a factorisation to each matrix of a stack, in NumPy or JAX, without a derivative."""
    if namespace(matrices) is np:
        return function(matrices)
    # The lambda hides any optional arguments, which `sequential_vmap` would take for operands.
    singly: Callable[[AnyArray], Result] = sequential_vmap(lambda matrix: function(matrix))
    if matrices.ndim > 2:
        singly = functools.partial(over_stack, singly)
    return lax.platform_dependent(constant(matrices), cpu=singly, default=function)


def factorised(routine: str, matrices: AnyArray) -> PyTree:
    """`by_matrix` for the routine of this name in `linalg`. A matrix that fails gives NaN."""
    run = getattr(namespace(matrices).linalg, routine)
    try:
        return by_matrix(run, matrices)
    except np.linalg.LinAlgError:  # only NumPy raises, and for the whole stack
        if matrices.ndim == 2:
            return jax.tree.map(lambda a: a * np.nan, run(np.eye(*matrices.shape)))
        return jax.tree.map(lambda *a: np.stack(a), *(factorised(routine, m) for m in matrices))
