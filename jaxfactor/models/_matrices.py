"""Linear algebra over any leading axes, in NumPy or JAX. A matrix that fails gives NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, PyTree

from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.compiling import full_precision
from jaxfactor._core.linalg import inverse_and_log_det, root_and_inverse


def _each(function: Callable[[Array], Any], matrices: AnyArray) -> PyTree:
    out = jax.vmap(function)(jnp.reshape(matrices, (-1, *matrices.shape[-2:])))
    return jax.tree.map(lambda a: a.reshape(matrices.shape[:-2] + a.shape[1:]), out)


def factorised(routine: str, matrices: AnyArray) -> PyTree:
    """What the routine of this name in `linalg` returns, with no derivative."""
    xp = namespace(matrices)
    run = getattr(xp.linalg, routine)
    if xp is jnp:  # a batched call to LAPACK can hang: see `_core.linalg`
        in_turn = functools.partial(_each, sequential_vmap(lambda matrix: run(matrix)))
        return lax.platform_dependent(lax.stop_gradient(matrices), cpu=in_turn, default=run)
    try:
        return run(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return jax.tree.map(lambda a: a * np.nan, run(np.eye(*matrices.shape)))
        return jax.tree.map(lambda *a: np.stack(a), *(factorised(routine, m) for m in matrices))


def identity(like: AnyArray) -> AnyArray:
    """An identity as wide as the last axis of `like`, with as many axes and the same type."""
    return np.eye(like.shape[-1], dtype=like.dtype)[(None,) * (like.ndim - 2)]


def diagonals(matrices: AnyArray) -> AnyArray:
    return matrices.diagonal(axis1=-2, axis2=-1)


def mean_products(rows: AnyArray) -> AnyArray:
    """The second moments about zero of (..., T, N) arrays."""
    return rows.mT @ rows / rows.shape[-2]


def inverse(definite: AnyArray) -> AnyArray:
    if definite.shape[-1] == 1:
        return 1 / definite
    if namespace(definite) is np:
        return factorised("inv", definite)
    inverses, _ = _each(inverse_and_log_det, definite)
    return inverses


def solve(definite: AnyArray, right: AnyArray) -> AnyArray:
    """Refined once, since a product with an inverse loses the digits that tell factors apart."""
    precision = inverse(definite)
    first = precision @ right
    return first + precision @ (right - definite @ first)


def cholesky(definite: AnyArray) -> AnyArray:
    if definite.shape[-1] == 1:
        return definite**0.5
    if namespace(definite) is np:
        return factorised("cholesky", definite)
    roots, _ = _each(root_and_inverse, definite)
    return roots


def signed(vectors: AnyArray) -> AnyArray:
    """Each column with a positive weighted sum. The weights differ, so that (1, -1) is no tie."""
    weights = (np.arange(vectors.shape[-2]) + np.pi).astype(vectors.dtype)[None] ** -0.1
    return namespace(vectors).where(weights @ vectors < 0, -vectors, vectors)


def eigh(symmetric: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Rising eigenvalues, and their `signed` vectors."""
    traced = namespace(symmetric) is jnp
    values, vectors = _eigh(symmetric) if traced else factorised("eigh", symmetric)
    return values, signed(vectors)


@jax.custom_jvp
def _eigh(symmetric: AnyArray) -> tuple[Array, Array]:
    return tuple(factorised("eigh", symmetric))


@_eigh.defjvp
@full_precision
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> PyTree:
    """The vectors of equal eigenvalues do not turn among themselves."""
    values, vectors = _eigh(*primals)
    change = vectors.mT @ tangents[0] @ vectors
    gaps = values[..., None, :] - values[..., None]
    turn = (change + change.mT) / 2 / jnp.where(gaps == 0, jnp.inf, gaps)
    return (values, vectors), (diagonals(change), vectors @ turn)


def pseudo_inverse(semidefinite: AnyArray) -> AnyArray:
    """Its derivative is that for a constant null space."""
    if namespace(semidefinite) is np:
        return _pseudo_inverse(semidefinite)
    return _differentiable(semidefinite)


def _pseudo_inverse(semidefinite: AnyArray) -> AnyArray:
    values, vectors = factorised("eigh", semidefinite)
    least = values[..., -1:] * values.shape[-1] * np.finfo(values.dtype).eps
    kept = namespace(values).where(values <= least, np.inf, values)
    return vectors / kept[..., None, :] @ vectors.mT


_differentiable = jax.custom_jvp(_pseudo_inverse)
_differentiable.defjvps(full_precision(lambda change, out, _: -out @ change @ out))
