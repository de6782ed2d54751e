"""Linear algebra over any leading axes, in NumPy or JAX. A matrix that fails gives NaN."""

import numpy as np

from jaxfactor._arrays import AnyArray, Same, namespace
from jaxfactor._linalg.definite import inverse_and_log_det, root_and_inverse
from jaxfactor._linalg.lapack import factorised, over_stack


def diagonal(matrices: Same) -> Same:
    return namespace(matrices).diagonal(matrices, axis1=-2, axis2=-1)


def identity(like: AnyArray) -> AnyArray:
    """An identity as wide as the last axis of `like`, with as many axes and the same type."""
    return np.eye(like.shape[-1], dtype=like.dtype)[(None,) * (like.ndim - 2)]


def times(matrices: Same, vectors: Same) -> Same:
    """Each matrix of a stack times its own vector."""
    return namespace(matrices, vectors).einsum("bij,bj->bi", matrices, vectors)


def mean_products(rows: AnyArray) -> AnyArray:
    """The second moments about zero of (..., T, N) arrays."""
    return rows.mT @ rows / rows.shape[-2]


def inverse(definite: AnyArray) -> AnyArray:
    if definite.shape[-1] == 1:
        return 1 / definite
    if namespace(definite) is np:
        return factorised("inv", definite)
    inverses, _ = over_stack(inverse_and_log_det, definite)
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
    roots, _ = over_stack(root_and_inverse, definite)
    return roots
