"""The inverse of each sample's information, and the parameters in its singular directions."""

import jax
import numpy as np

from jaxfactor._arrays import AnyArray, constant, namespace
from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._core.tangents import as_value_of, tracing
from jaxfactor._likelihood import native
from jaxfactor._linalg.semidefinite import inverse_among, whitened

_MOST_IN_A_KERNEL = 12  # parameters, beyond which LAPACK is as quick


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
