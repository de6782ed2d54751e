"""Eigenvalues and symmetric roots, with derivatives that stay finite where eigenvalues repeat."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._linalg.lapack import factorised, singly_on_cpu
from jaxfactor._linalg.precision import full_precision
from jaxfactor._linalg.stacks import diagonal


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
    (d_symmetric,) = tangents
    change = vectors.mT @ d_symmetric @ vectors
    gaps = values[..., None, :] - values[..., None]
    turn = (change + change.mT) / 2 / jnp.where(gaps == 0, jnp.inf, gaps)
    return (values, vectors), (diagonal(change), vectors @ turn)


@singly_on_cpu
def spectrum(matrix: Array) -> tuple[Array, Array]:
    """The square roots of the eigenvalues, and the eigenvectors."""
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.sqrt(values), vectors


@jax.custom_jvp
def symmetric_root(matrix: Array) -> Array:
    roots, vectors = spectrum(matrix)
    return (vectors * roots[None]) @ vectors.T


@symmetric_root.defjvp
@full_precision
def _symmetric_root_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """R dR + dR R = dSigma. Unlike the eigenvectors' derivative, this allows equal eigenvalues."""
    (matrix,) = primals
    (d_matrix,) = tangents
    root = symmetric_root(matrix)
    roots, vectors = spectrum(lax.stop_gradient(matrix))

    def solve(_: object, change: Array) -> Array:
        return vectors @ (vectors.T @ change @ vectors / (roots[:, None] + roots[None])) @ vectors.T

    d_root = lax.custom_linear_solve(lambda d: root @ d + d @ root, d_matrix, solve, symmetric=True)
    return root, d_root
