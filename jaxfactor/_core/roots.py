"""Square roots of a covariance, which matter once the shocks are not spherical."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxfactor._core.covariance import Covariance, Diagonal, Root
from jaxfactor._linalg.definite import inverse_and_log_det, root_and_inverse
from jaxfactor._linalg.eigen import symmetric_root

ROOTS = ("cholesky", "symmetric", "model")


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
        return Root(symmetric_root(dense))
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
