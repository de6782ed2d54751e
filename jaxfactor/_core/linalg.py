"""Inverses and roots of symmetric matrices.

Small ones take plain arithmetic. A LAPACK call inside a scan costs more than the elimination itself
at those sizes, and it keeps the loop from compiling as one kernel.

The derivatives of larger ones are matrix products. Up to `MOST_ELIMINATED` rows an inverse is a
loop of plain arithmetic too. All else goes to LAPACK. A CPU takes them one matrix at a time, since
a batched call waits for helpers in JAX's thread pool, and hangs if every thread makes one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxfactor._core.compiling import full_precision

SMALL = 6  # rows, up to which an elimination is unrolled
_FEW = 2  # rows, up to which swaps go row by row and JAX differentiates the elimination itself
MOST_ELIMINATED = 64
_MOST_SUMMED = 2**17  # multiplications, up to which `product` uses plain sums
Pair = tuple[Array, Array]


def eliminate(matrix: Float[Array, "n n"], *, swap: bool = False) -> tuple[Array, Array]:
    """The inverse and the pivots, by Gauss-Jordan elimination.

    Without `swap` this is stable for a matrix that is positive definite up to a scaling of its
    rows, and the pivots are then all positive. With it, they multiply to plus or minus the
    determinant.
    """
    n = matrix.shape[0]
    work = jnp.concatenate([matrix, np.eye(n, dtype=matrix.dtype)], axis=1)
    pivots = []
    for j in range(n):
        if swap:
            work = _swap_by_masks(work, j) if n > _FEW else _swap_row_by_row(work, j)
        pivots.append(work[j, j])
        row = work[j : j + 1] / work[j, j]
        work = jnp.where(np.arange(n)[:, None] == j, row, work - work[:, j : j + 1] * row)
    return work[:, n:], jnp.stack(pivots)


def _swap_by_masks(work: Array, j: int) -> Array:
    """Swap row j with the row from j on that has the largest entry in column j.

    This takes a few operations on whole arrays, which XLA compiles far sooner than many on rows.
    """
    n = len(work)
    sizes = jnp.where(np.arange(n) < j, -1, jnp.abs(work[:, j]))
    index = np.arange(n)[:, None]
    is_largest = index == jnp.where(sizes == sizes.max(), index[:, 0], n).min()
    largest_row = jnp.where(is_largest, work, 0).sum(axis=0, keepdims=True)
    return jnp.where(index == j, largest_row, jnp.where(is_largest, work[j : j + 1], work))


def _swap_row_by_row(work: Array, j: int) -> Array:
    """Bring the largest entry of column j, from row j on, to row j by swaps of two rows."""
    rows = list(work)
    for i in range(j + 1, len(rows)):
        is_larger = jnp.abs(rows[i][j]) > jnp.abs(rows[j][j])
        upper = jnp.where(is_larger, rows[i], rows[j])
        rows[i] = jnp.where(is_larger, rows[j], rows[i])
        rows[j] = upper
    return jnp.stack(rows)


def _eliminated(swap: bool, matrix: Array) -> Pair:
    inverse, pivots = eliminate(matrix, swap=swap)
    return inverse, jnp.log(jnp.abs(pivots) if swap else pivots).sum()


_with_short_derivative = jax.custom_jvp(_eliminated, nondiff_argnums=(0,))


@_with_short_derivative.defjvp
@full_precision
def _inverse_jvp(swap: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    inverse, log_det = _with_short_derivative(swap, *primals)
    (change,) = tangents
    return (inverse, log_det), (-inverse @ change @ inverse, (inverse.T * change).sum())


def small_inverse(matrix: Float[Array, "n n"], *, swap: bool = False) -> Pair:
    """The inverse and the log determinant, by `eliminate`. With `swap` it is log |determinant|."""
    if len(matrix) > _FEW:
        return _with_short_derivative(swap, matrix)
    return _eliminated(swap, matrix)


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


@singly_on_cpu
def _by_lapack(matrix: Array) -> tuple[Array, Array]:
    """Cholesky's lower root, and its inverse."""
    root = jnp.linalg.cholesky(matrix)
    return root, solve_triangular(root, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


@jax.custom_jvp
def _large_roots(matrix: Array) -> tuple[Array, Array]:
    return _by_lapack(matrix)


@_large_roots.defjvp
@full_precision
def _large_roots_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Pair, Pair]:
    root, inverse = _large_roots(*primals)
    weights = (np.tri(len(root)) - np.eye(len(root)) / 2).astype(root.dtype)
    (change,) = tangents
    half = weights * (inverse @ (change + change.T) @ inverse.T) / 2
    return (root, inverse), (root @ half, -half @ inverse)


@singly_on_cpu
def _by_pivot_pairs(matrix: Array) -> Pair:
    """The inverse and the log determinant, by Gauss-Jordan elimination in a loop.

    It works in place and keeps the matrix symmetric, which leaves minus the inverse. Each pass over
    the matrix takes two pivots, since reading it costs more than the arithmetic.
    """
    n = len(matrix)
    index = np.arange(n + n % 2, dtype=np.int32)
    # A matrix of odd size is padded with a row and a column of the identity.
    padding_pivot = (index == n)[None] & (index == n)[:, None]

    def pivoted(row: Array, j: Array) -> tuple[Array, Array, Array]:
        pivot = lax.dynamic_index_in_dim(row, j)
        column = jnp.where(index == j, -1, row)
        return lax.optimization_barrier((pivot, column, column * (1 / pivot)))

    def two_pivots(work: Array, j: Array) -> Pair:
        rows = lax.dynamic_slice_in_dim(work, j, 2)
        first_pivot, a, a_scaled = pivoted(rows[0], j)
        row = jnp.where(index == j, 0, rows[1]) - lax.dynamic_index_in_dim(a, j + 1) * a_scaled
        second_pivot, b, b_scaled = pivoted(row, j + 1)
        stacked = jnp.stack([jnp.where(index == j, 0, 1), a, a_scaled])
        kept, a, a_scaled = lax.optimization_barrier(jnp.where(index == j + 1, 0, stacked))
        work = work * jnp.outer(kept, kept) - jnp.outer(a, a_scaled) - jnp.outer(b, b_scaled)
        return work, jnp.concatenate([first_pivot, second_pivot])

    padded = jnp.pad(matrix, (0, n % 2)) + padding_pivot
    work, pivots = lax.scan(two_pivots, padded, jnp.asarray(index[::2]))
    inverse = jnp.where((pivots > 0).all(), -work[:n, :n], np.nan)
    return inverse, jnp.log(pivots).sum()


@jax.custom_jvp
def _large_inverse(matrix: Array) -> tuple[Array, Array]:
    if len(matrix) <= MOST_ELIMINATED:
        return _by_pivot_pairs(matrix)
    root, inverse = _by_lapack(matrix)
    return inverse.T @ inverse, 2 * jnp.log(jnp.diagonal(root)).sum()


@_large_inverse.defjvp
@full_precision
def _large_inverse_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Pair, Pair]:
    inverse, log_det = _large_inverse(*primals)
    (change,) = tangents
    return (inverse, log_det), (-inverse @ change @ inverse, (inverse * change).sum())


@singly_on_cpu
def _by_substitution(matrix: Array, vector: Array) -> tuple[Array, Array]:
    root = jnp.linalg.cholesky(matrix)
    whitened = solve_triangular(root, vector, lower=True)
    return 2 * jnp.log(jnp.diagonal(root)).sum(), whitened @ whitened


def _by_inverse(matrix: Array, vector: Array) -> tuple[Array, Array]:
    inverse, log_det = inverse_and_log_det(matrix)
    return log_det, vector @ inverse @ vector


@jax.custom_jvp
def _large_form(matrix: Array, vector: Array) -> Pair:
    return _by_substitution(matrix, vector)


@_large_form.defjvp
@full_precision
def _large_form_jvp(primals: Pair, tangents: Pair) -> tuple[Pair, Pair]:
    matrix, vector = primals
    d_matrix, d_vector = tangents
    inverse, log_det = _large_inverse(matrix)
    weights = inverse @ vector
    d_norm = 2 * weights @ d_vector - (jnp.outer(weights, weights) * d_matrix).sum()
    return (log_det, weights @ vector), ((inverse * d_matrix).sum(), d_norm)


def product(left: Float[Array, "m n"], right: Array) -> Array:
    """`left @ right`. In a loop, a small one costs less as plain sums than as a library's call."""
    if left.size * right.size > _MOST_SUMMED * len(right):
        return left @ right
    if right.ndim == 1:
        return (left * right[None]).sum(axis=1)
    return (left[:, :, None] * right[None]).sum(axis=1)


def log_det_and_squared_norm(matrix: Float[Array, "n n"], vector: Array) -> tuple[Array, Array]:
    """log |matrix| and vector' matrix^-1 vector. A large inverse is formed only for derivatives."""
    if len(matrix) > SMALL:
        return _large_form(matrix, vector)
    return _by_inverse(matrix, vector)


def inverse_and_log_det(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The log determinant is not finite unless the matrix is positive definite."""
    if len(matrix) > SMALL:
        return _large_inverse(matrix)
    return small_inverse(matrix)


@jax.custom_jvp
def solved(rows: Float[Array, "m n"], matrix: Float[Array, "n n"]) -> Float[Array, "m n"]:
    """`rows @ inverse(matrix)`. Differentiating the inverse would cost n / m times as much."""
    inverse, _ = inverse_and_log_det(matrix)
    return rows @ inverse


@solved.defjvp
@full_precision
def _solved_jvp(primals: Pair, tangents: Pair) -> Pair:
    rows, matrix = primals
    d_rows, d_matrix = tangents
    solution = solved(rows, matrix)
    change = d_rows - solution @ d_matrix
    inverse, _ = inverse_and_log_det(matrix)
    return solution, change @ inverse


def root_and_inverse(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Cholesky's lower root, and its inverse."""
    n = matrix.shape[0]
    if n > SMALL:
        return _large_roots(matrix)
    work = jnp.concatenate([matrix, np.eye(n, dtype=matrix.dtype)], axis=1)
    rows = []
    for j in range(n):
        row = jnp.where(np.arange(2 * n) < j, 0, work[j]) / jnp.sqrt(work[j, j])
        rows.append(row)
        work = work - jnp.outer(row[:n], row)
    reduced = jnp.stack(rows)
    return reduced[:, :n].T, reduced[:, n:]
