"""Square roots of a covariance, which matter once the shocks are not spherical."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfactor._core.compiling import full_precision
from jaxfactor._core.covariance import Covariance, Diagonal, Root
from jaxfactor._core.linalg import inverse_and_log_det, root_and_inverse, singly_on_cpu

ROOTS = ("cholesky", "symmetric", "model")


@singly_on_cpu
def spectrum(matrix: Array) -> tuple[Array, Array]:
    """The square roots of the eigenvalues, and the eigenvectors."""
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.sqrt(values), vectors


@jax.custom_jvp
def _symmetric_root(matrix: Array) -> Array:
    roots, vectors = spectrum(matrix)
    return (vectors * roots[None]) @ vectors.T


@_symmetric_root.defjvp
@full_precision
def _symmetric_root_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """R dR + dR R = dSigma. Unlike the eigenvectors' derivative, this allows equal eigenvalues."""
    (matrix,) = primals
    (d_matrix,) = tangents
    root = _symmetric_root(matrix)
    roots, vectors = spectrum(lax.stop_gradient(matrix))

    def solve(_: object, change: Array) -> Array:
        return vectors @ (vectors.T @ change @ vectors / (roots[:, None] + roots[None])) @ vectors.T

    d_root = lax.custom_linear_solve(lambda d: root @ d + d @ root, d_matrix, solve, symmetric=True)
    return root, d_root


def as_root(cov: Covariance, choice: str | None) -> Root:
    """The chosen root. Without a choice, a `Root` stays, and any other gives Cholesky's."""
    if isinstance(cov, Root) and choice in (None, "model"):
        return cov
    if isinstance(cov, Diagonal):
        return Root(jnp.diag(jnp.sqrt(cov.v)))
    if choice == "model":
        raise ValueError(
            "root='model' needs a model whose cov returns jf.Root(b); "
            "choose root='cholesky' or root='symmetric'"
        )
    dense = cov.dense()
    if choice == "symmetric":
        return Root(_symmetric_root(dense))
    cholesky, _ = root_and_inverse(dense)
    return Root(cholesky)


def design_rows(root: Root, d_mean: Array, d_root: Root) -> tuple[Array, Array, Array]:
    """The root's inverse, log |Sigma|, and Z of Fiorentini and Sentana (2021, appendix D.1).

    Z has a row a parameter: the mean's derivative, then the root's row by row, both whitened.
    """
    precision, log_det = inverse_and_log_det(root.dense())
    inverse = root.b.T @ precision
    scale = jnp.einsum("ab,ibc->iac", inverse, d_root.b).reshape(len(d_mean), -1)
    return inverse, log_det, jnp.concatenate([d_mean @ inverse.T, scale], axis=1)
