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

SMALL = 6
_FEW = 2
MOST_ELIMINATED = 64
_MOST_SUMMED = 2**17  # multiplications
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
        if swap and n > _FEW:  # in a few operations on arrays, which XLA compiles far sooner
            sizes = jnp.where(np.arange(n) < j, -1, jnp.abs(work[:, j]))
            place = np.arange(n)[:, None]
            chosen = place == jnp.where(sizes == sizes.max(), place[:, 0], n).min()
            best = jnp.where(chosen, work, 0).sum(axis=0, keepdims=True)
            work = jnp.where(place == j, best, jnp.where(chosen, work[j : j + 1], work))
        elif swap:
            rows = list(work)
            for i in range(j + 1, n):
                larger = jnp.abs(rows[i][j]) > jnp.abs(rows[j][j])
                rows[j], rows[i] = (
                    jnp.where(larger, rows[i], rows[j]),
                    jnp.where(larger, rows[j], rows[i]),
                )
            work = jnp.stack(rows)
        pivots.append(work[j, j])
        row = work[j : j + 1] / work[j, j]
        work = jnp.where(np.arange(n)[:, None] == j, row, work - work[:, j : j + 1] * row)
    return work[:, n:], jnp.stack(pivots)


def _eliminated(swap: bool, matrix: Array) -> Pair:
    inverse, pivots = eliminate(matrix, swap=swap)
    return inverse, jnp.log(jnp.abs(pivots) if swap else pivots).sum()


_with_short_derivative = jax.custom_jvp(_eliminated, nondiff_argnums=(0,))


@_with_short_derivative.defjvp
@full_precision
def _inverse_jvp(swap: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    inverse, log_det = _with_short_derivative(swap, *primals)
    change = tangents[0]
    return (inverse, log_det), (-inverse @ change @ inverse, (inverse.T * change).sum())


def small_inverse(matrix: Float[Array, "n n"], *, swap: bool = False) -> Pair:
    """By `eliminate`, with the log of the determinant, or with `swap` of its size."""
    return (_with_short_derivative if len(matrix) > _FEW else _eliminated)(swap, matrix)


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
            return jax.tree.map(lambda a: a[None], wrapped(*(a[0] for a in rows))), (True, True)
        results = lax.platform_dependent(*rows, cpu=in_turn, default=jax.vmap(traced_once))
        return results, (True, True)

    return wrapped


@singly_on_cpu
def _by_lapack(matrix: Array) -> tuple[Array, Array]:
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
    half = weights * (inverse @ (tangents[0] + tangents[0].T) @ inverse.T) / 2
    return (root, inverse), (root @ half, -half @ inverse)


@singly_on_cpu
def _by_pivot_pairs(matrix: Array) -> Pair:
    """The inverse and the log determinant, by Gauss-Jordan elimination in a loop.

    It works in place and keeps the matrix symmetric, which leaves minus the inverse. Each pass over
    the matrix takes two pivots, since reading it costs more than the arithmetic.
    """
    n = len(matrix)
    place = np.arange(n + n % 2, dtype=np.int32)
    spare = (place == n)[None] & (place == n)[:, None]

    def pivoted(row: Array, j: Array) -> tuple[Array, Array, Array]:
        pivot = lax.dynamic_index_in_dim(row, j)
        column = jnp.where(place == j, -1, row)
        return lax.optimization_barrier((pivot, column, column * (1 / pivot)))

    def two_pivots(work: Array, j: Array) -> Pair:
        rows = lax.dynamic_slice_in_dim(work, j, 2)
        first, a, over_a = pivoted(rows[0], j)
        row = jnp.where(place == j, 0, rows[1]) - lax.dynamic_index_in_dim(a, j + 1) * over_a
        second, b, over_b = pivoted(row, j + 1)
        kept, a, over_a = lax.optimization_barrier(
            jnp.where(place == j + 1, 0, jnp.stack([jnp.where(place == j, 0, 1), a, over_a]))
        )
        work = work * jnp.outer(kept, kept) - jnp.outer(a, over_a) - jnp.outer(b, over_b)
        return work, jnp.concatenate([first, second])

    even = jnp.pad(matrix, (0, n % 2)) + spare
    work, pivots = lax.scan(two_pivots, even, jnp.asarray(place[::2]))
    return jnp.where((pivots > 0).all(), -work[:n, :n], np.nan), jnp.log(pivots).sum()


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
    change = tangents[0]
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
    inverse, log_det = _large_inverse(primals[0])
    d_matrix, d_vector = tangents
    weights = inverse @ primals[1]
    d_norm = 2 * weights @ d_vector - (jnp.outer(weights, weights) * d_matrix).sum()
    return (log_det, weights @ primals[1]), ((inverse * d_matrix).sum(), d_norm)


def product(left: Float[Array, "m n"], right: Array) -> Array:
    """`left @ right`. In a loop, a small one costs less as plain sums than as a library's call."""
    if left.size * right.size > _MOST_SUMMED * len(right):
        return left @ right
    if right.ndim == 1:
        return (left * right[None]).sum(axis=1)
    return (left[:, :, None] * right[None]).sum(axis=1)


def log_det_and_squared_norm(matrix: Float[Array, "n n"], vector: Array) -> tuple[Array, Array]:
    """log |matrix| and vector' matrix^-1 vector. A large inverse is formed only for derivatives."""
    return (_large_form if len(matrix) > SMALL else _by_inverse)(matrix, vector)


def inverse_and_log_det(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The log determinant is not finite unless the matrix is positive definite."""
    return (_large_inverse if len(matrix) > SMALL else small_inverse)(matrix)


@jax.custom_jvp
def solved(rows: Float[Array, "m n"], matrix: Float[Array, "n n"]) -> Float[Array, "m n"]:
    """Each row times the inverse, whose own derivative would cost n / m times as much."""
    return rows @ inverse_and_log_det(matrix)[0]


@solved.defjvp
@full_precision
def _solved_jvp(primals: Pair, tangents: Pair) -> Pair:
    found = solved(*primals)
    return found, (tangents[0] - found @ tangents[1]) @ inverse_and_log_det(primals[1])[0]


def root_and_inverse(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Cholesky's lower root, and its inverse."""
    if (n := matrix.shape[0]) > SMALL:
        return _large_roots(matrix)
    work = jnp.concatenate([matrix, np.eye(n, dtype=matrix.dtype)], axis=1)
    rows = []
    for j in range(n):
        rows.append(jnp.where(np.arange(2 * n) < j, 0, work[j]) / jnp.sqrt(work[j, j]))
        work = work - jnp.outer(rows[-1][:n], rows[-1])
    both = jnp.stack(rows)
    return both[:, :n].T, both[:, n:]
