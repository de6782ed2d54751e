"""Linear systems solved through a Cholesky factor, with operations that a kernel can run."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfactor._linalg.block_diagonal import by_block
from jaxfactor._linalg.masked import among, diagonal, plus_diagonal
from jaxfactor._linalg.precision import above_rounding


def cholesky(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The lower factor, read from the lower triangle. `is_factor` says whether it exists."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def is_factor(root: Float[Array, "p p"]) -> Bool[Array, ""]:
    """Whether `cholesky` succeeded. A failure leaves the last entry NaN, or not positive."""
    return root[-1, -1] > 0


@by_block
def substitute(root: Float[Array, "p p"], right: Array, transpose: bool = False) -> Array:
    """The inverse of the factor, or of its transpose, times a vector or a matrix."""
    columns = right.reshape(len(root), -1)
    solved = lax.linalg.triangular_solve(
        root, columns, left_side=True, lower=True, transpose_a=transpose
    )
    return solved.reshape(right.shape)


def solve_cholesky(root: Float[Array, "p p"], right: Array) -> Array:
    """(root root')^-1 right."""
    return substitute(root, substitute(root, right), transpose=True)


def _along_rows(mask: Array, like: Array) -> Array:
    """The mask, shaped to select the entries of a vector or the rows of a matrix."""
    return mask.reshape(-1, *[1] * (like.ndim - 1))


def solve_gram(rows: Float[Array, "m p"], right: Array) -> Array:
    """(rows rows')^-1 right, for rows that may repeat each other. A row of zeros gives zero."""
    gram = rows @ rows.T
    squares = diagonal(gram)
    ridge = jnp.where(squares > 0, above_rounding(1e-13, rows) * squares, 1)
    root = cholesky(plus_diagonal(gram, ridge))
    return solve_cholesky(root, jnp.where(_along_rows(squares > 0, right), right, 0))


def on_active_set(
    curvature: Float[Array, "p p"],
    rows: Float[Array, "m p"],
    free: Bool[Array, " p"],
    right: Array,
    target: Array,
) -> tuple[Array, Array]:
    """The maximum of right' d - d' curvature d / 2 with rows d = target, and its multipliers.

    Entries that are not `free` are zero. Adding rows' rows to the curvature changes neither result,
    and keeps them accurate where only the constraints make it definite.
    """
    right = jnp.where(_along_rows(free, right), right, 0)
    if not len(rows):
        root = cholesky(among(free, curvature))
        return solve_cholesky(root, right), target
    rows = jnp.where(free[None], rows, 0)
    root = cholesky(among(free, curvature) + rows.T @ rows)
    whitened = substitute(root, rows.T)
    unconstrained = substitute(root, right + rows.T @ target)
    multipliers = solve_gram(whitened.T, target - whitened.T @ unconstrained)
    return substitute(root, unconstrained + whitened @ multipliers, transpose=True), multipliers
