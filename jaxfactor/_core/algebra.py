"""Small algebra on stacks of matrices, in NumPy or in JAX as its arguments are.

In JAX each factorisation has a derivative that stays finite where eigenvalues repeat or vanish.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.compiling import full_precision

Tree = TypeVar("Tree")
Same = TypeVar("Same", bound=AnyArray)


def finite(array: Same) -> Same:
    """The array, with zeros in place of the entries that are not finite."""
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)


def diagonal(matrices: Same) -> Same:
    return namespace(matrices).diagonal(matrices, axis1=-2, axis2=-1)


def times(matrices: Same, vectors: Same) -> Same:
    """Each matrix of a stack times its own vector."""
    return namespace(matrices, vectors).einsum("bij,bj->bi", matrices, vectors)


def constant(tree: Tree) -> Tree:
    """The same values, with no derivative."""
    return lax.stop_gradient(tree) if namespace(tree) is jnp else tree


def negligible(value: float, like: AnyArray) -> float:
    """A threshold meant for float64, raised to the rounding error of `like` if that is larger."""
    return max(value, 100 * float(np.finfo(like.dtype).eps))


def singular(matrices: AnyArray) -> float:
    """The size up to which an eigenvalue of a matrix with a unit diagonal is rounding error."""
    return negligible(1e-11, matrices)


def inverse_root(matrices: Same) -> tuple[Same, Same, Same]:
    """W such that W' M W = I, with M's eigenvalues and eigenvectors, which have no derivative.

    M is symmetric and of order one. W has a zero column for each eigenvalue that is `singular`.
    """
    xp = namespace(matrices)
    values, vectors = _by_matrix(lambda matrix: xp.linalg.eigh(matrix), matrices)
    kept = values > singular(matrices)
    root = vectors * (kept / xp.sqrt(xp.where(kept, values, 1)))[..., None, :]
    if xp is jnp:
        root = _as_root(root, matrices)
    return root, values, vectors


def pinv(matrices: Same, rtol: float, hermitian: bool = False) -> Same:
    """The Moore-Penrose inverses."""
    xp = namespace(matrices)

    def inverse(matrix: AnyArray) -> Same:
        return xp.linalg.pinv(matrix, rtol=negligible(rtol, matrix), hermitian=hermitian)

    inverses = _by_matrix(inverse, finite(matrices))
    return cast(Same, _as_pinv(inverses, matrices)) if xp is jnp else inverses


def _by_matrix(function: Callable[[AnyArray], Tree], matrices: AnyArray) -> Tree:
    """Apply a factorisation to each matrix of a stack, without a derivative.

    On a CPU, JAX is given one matrix at a time, because a batched call can hang there.
    """
    if namespace(matrices) is np:
        return function(matrices)
    singly: Callable[[AnyArray], Tree] = sequential_vmap(function)
    for _ in matrices.shape[:-2]:
        singly = jax.vmap(singly)
    return lax.platform_dependent(constant(matrices), cpu=singly, default=function)


@jax.custom_jvp
def _as_root(root: AnyArray, matrices: AnyArray) -> AnyArray:
    """Return `root`, with the derivative that it has as the inverse root of `matrices`."""
    return root


@_as_root.defjvp
@full_precision
def _root_jvp(primals: tuple[AnyArray, ...], tangents: tuple[AnyArray, ...]) -> tuple:
    root = _as_root(*primals)
    _, change = tangents
    return root, -root @ (root.mT @ change @ root) / 2


@jax.custom_jvp
def _as_pinv(inverse: AnyArray, matrices: AnyArray) -> AnyArray:
    """Return `inverse`, with the derivative that it has as the pseudo-inverse of `matrices`."""
    return inverse


@_as_pinv.defjvp
@full_precision
def _pinv_jvp(primals: tuple[AnyArray, ...], tangents: tuple[AnyArray, ...]) -> tuple:
    """Golub and Pereyra (1973, theorem 4.3), for a constant rank."""
    inverse = _as_pinv(*primals)
    _, matrices = primals
    _, change = tangents
    left = inverse @ inverse.mT @ change.mT
    right = change.mT @ inverse.mT @ inverse
    inner = (inverse @ change + left @ matrices) @ inverse + inverse @ matrices @ right
    return inverse, left + right - inner
