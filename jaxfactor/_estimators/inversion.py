"""Inverses of semidefinite matrices, whose singular directions are named and not inverted."""

from typing import NamedTuple

import jax
import numpy as np

from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._core.algebra import constant, diagonal, finite, inverse_root, negligible, singular
from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.tangents import as_value_of, tracing
from jaxfactor._likelihood import native

INVOLVED = 1e-8  # a parameter's squared weight in the singular directions
_MOST_IN_A_KERNEL = 12  # parameters, beyond which LAPACK is as quick


class Basis(NamedTuple):
    """Directions in which the information is the identity. Those left over are zero columns."""

    vectors: np.ndarray
    kept: np.ndarray
    unidentified: np.ndarray  # for each parameter


def whitened(matrix: AnyArray, used: AnyArray | bool) -> Basis:
    """A basis of the `used` parameters in which semidefinite matrices are the identity."""
    xp = namespace(matrix, used)
    with np.errstate(all="ignore"):
        unit = finite(xp.where(used, diagonal(constant(matrix)) ** -0.5, 0))
    root, values, vectors = inverse_root(finite(matrix) * unit[..., None] * unit[..., None, :])
    kept = values > singular(values)
    involved = (vectors**2 * ~kept[..., None, :]).sum(axis=-1) > negligible(INVOLVED, values)
    return Basis(unit[..., None] * root, kept, involved)


def root_among(matrix: AnyArray, used: AnyArray | bool) -> np.ndarray:
    """W such that W W' is `inverse_among`."""
    return whitened(matrix, used).vectors


def inverse_among(matrix: AnyArray, used: AnyArray | bool) -> np.ndarray:
    """Generalised inverses of the `used` block of semidefinite matrices, and zero elsewhere."""
    root = root_among(matrix, used)
    return root @ root.mT


@tracing()
def inverted(matrix: AnyArray, used: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """`inverse_among`, and the parameters that take part in a singular direction."""
    basis = whitened(matrix, used)
    return basis.vectors @ basis.vectors.mT, basis.unidentified


@native.if_it_unrolls(None)
def _kernel(size: int) -> Kernel:
    if size > _MOST_IN_A_KERNEL:
        raise CannotUnroll(f"{size} parameters")
    examples = jax.ShapeDtypeStruct((size, size), float), jax.ShapeDtypeStruct((size,), bool)
    return Kernel.of(inverted, examples, most_nodes=native.MOST_NODES)


def each_inverted(matrices: AnyArray, used: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """The same for a (B, p, p) stack, by a kernel where there is one."""
    # A kernel works in float64, and would take the rounding errors of float32 for information.
    kernel = _kernel(used.shape[1]) if matrices.dtype == np.float64 else None
    if kernel is None:
        return inverted(matrices, used)
    if namespace(matrices, used) is np:
        return kernel(matrices, used)
    inverse, involved = jax.vmap(lambda *row: kernel.traced(*row, otherwise=inverted))(
        constant(matrices), used
    )
    return as_value_of(inverse_among, inverse, matrices, used), involved
