"""Rewriting branches, short loops and small linear algebra as straight-line arithmetic.

It comes after differentiation, so a branch that is not taken cannot spoil a derivative.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export, lax
from jax.extend import core

from jaxfactor._compiler import jacobi
from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.jaxprs import (
    Params,
    Traced,
    bind_equation,
    equations,
    inner_jaxpr,
    interpret,
    is_dated,
    opened,
    scan_counts,
    shape_of,
)

_MOST_STEPS = 64
_MOST_ROWS = 8
_MOST_ROTATED = 16  # rows, beyond which LAPACK finds eigenvalues sooner
_MOST_EQUATIONS = 20_000  # of a loop once it is written out


def _run(traced: Traced, args: Sequence[Array], for_program: bool = False) -> list[Array]:
    """Run a trace with the rules in place of the primitives that they rewrite."""

    def apply(eqn: core.JaxprEqn, args: list[Array]) -> Sequence[Array]:
        inner = inner_jaxpr(eqn)
        if inner is not None:
            return _run(inner, args, for_program)
        if _is_rewritten(eqn, for_program):
            return _RULES[eqn.primitive.name](eqn.params, *map(jnp.asarray, args))
        return bind_equation(eqn, args)

    def constant(value: Array, aval: jax.core.ShapedArray) -> Array:
        return lax.convert_element_type(value, aval.dtype) if np.isscalar(value) else value

    return interpret(traced, args, apply, constant)


def _default_branch(params: Params) -> Traced:
    """The default branch of a choice by platform, which works round no platform's faults."""
    for branch, platforms in zip(params["branches"], params["branches_platforms"], strict=True):
        if platforms is None:
            return branch
    raise CannotUnroll("a choice of platform with no default")


def _cond(params: Params, index: Array, *args: Array) -> list[Array]:
    if params.get("branches_platforms") is not None:
        return _run(_default_branch(params), args)
    chosen, *others = (_run(branch, args) for branch in params["branches"])
    for i, results in enumerate(others, 1):
        chosen = [jnp.where(index == i, new, old) for new, old in zip(results, chosen, strict=True)]
    return chosen


def _in_order(length: int, backwards: bool) -> range:
    return range(length - 1, -1, -1) if backwards else range(length)


def _scan(params: Params, *args: Array) -> list[Array]:
    n_constant, n_carried = scan_counts(params)
    length = params["length"]
    body = params["jaxpr"]
    if not 0 < length <= _MOST_STEPS or length * sum(1 for _ in equations(body)) > _MOST_EQUATIONS:
        raise CannotUnroll(f"a scan of {length:,} steps")
    carried = args[n_constant : n_constant + n_carried]
    rows = args[n_constant + n_carried :]
    outputs = {}
    for t in _in_order(length, backwards=params["reverse"]):
        results = _run(body, [*args[:n_constant], *carried, *(array[t] for array in rows)])
        carried = tuple(results[:n_carried])
        outputs[t] = results[n_carried:]
    by_step = [outputs[t] for t in range(length)]
    return [*carried, *map(jnp.stack, zip(*by_step, strict=True))]


def _cumulative(combine: Callable[[Array, Array], Array], params: Params, x: Array) -> list[Array]:
    axis = params["axis"]
    length = x.shape[axis]
    if length > _MOST_STEPS:
        raise CannotUnroll(f"a running total of {length:,} numbers")
    terms = jnp.unstack(x, axis=axis)
    if params["reverse"]:
        totals = list(itertools.accumulate(reversed(terms), combine))
        totals.reverse()
    else:
        totals = list(itertools.accumulate(terms, combine))
    return [jnp.stack(totals, axis) if length else x]


def _linear_solve(params: Params, *args: Array) -> list[Array]:
    counts = params["const_lengths"]
    first = counts.matvec + counts.vecmat
    constants = args[first : first + counts.solve]
    right_sides = args[sum(counts) :]
    return _run(params["jaxprs"].solve, [*constants, *right_sides])


def _each_matrix(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """Extend a rule for one small square matrix of real numbers to a batch of them."""

    def rule(params: Params, matrix: Array, *others: Array) -> list[Array]:
        if not matrix.shape[-2] == matrix.shape[-1] <= _MOST_ROWS or matrix.dtype.kind != "f":
            raise CannotUnroll(f"linear algebra on a matrix of shape {matrix.shape[-2:]}")
        each: Callable[..., list[Array]] = functools.partial(function, params)
        for _ in matrix.shape[2:]:
            each = jax.vmap(each)
        return each(matrix, *others)

    return rule


@_each_matrix
def _cholesky(params: Params, matrix: Array) -> list[Array]:
    """As from LAPACK, it is all NaN where there is no factor."""
    columns = []
    n = len(matrix)
    for j in range(n):
        column = jnp.where(np.arange(n) < j, 0, matrix[:, j] / jnp.sqrt(matrix[j, j]))
        columns.append(column)
        matrix = matrix - jnp.outer(column, column)
    return [jnp.where(columns[-1][-1] > 0, jnp.stack(columns, axis=1), jnp.nan)]


@_each_matrix
def _triangular_solve(params: Params, matrix: Array, right: Array) -> list[Array]:
    transposed = params["transpose_a"] == params["left_side"]
    matrix = matrix.T if transposed else matrix
    right = right if params["left_side"] else right.T
    solved: dict[int, Array] = {}
    for i in _in_order(len(matrix), backwards=params["lower"] == transposed):
        row = right[i]
        for j, earlier in solved.items():
            row = lax.sub(row, matrix[i, j] * earlier)
        solved[i] = row if params["unit_diagonal"] else row / matrix[i, i]
    return [jnp.stack([solved[i] for i in sorted(solved)], axis=0 if params["left_side"] else 1)]


@_each_matrix
def _lu(params: Params, matrix: Array) -> list[Array]:
    """With LAPACK's pivots: the first row whose entry is largest."""
    n = len(matrix)
    pivots = []
    rows = [(matrix[i], jnp.int32(i)) for i in range(n)]  # each with its place in the original
    for j in range(n):
        column = jnp.stack([row[j] for row, _ in rows[j:]])
        pivots.append(jnp.abs(column).argmax().astype(np.int32) + j)
        for i in range(j + 1, n):
            if_pivot = functools.partial(jnp.where, pivots[j] == i)
            rows[j], rows[i] = jax.tree.map(if_pivot, (rows[i], rows[j]), (rows[j], rows[i]))
        top, _ = rows[j]
        for i, (row, source) in enumerate(rows[j + 1 :], j + 1):
            ratio = row[j : j + 1] / jnp.where(top[j] == 0, 1, top[j])
            eliminated = jnp.concatenate([row[:j], ratio, row[j + 1 :] - ratio * top[j + 1 :]])
            rows[i] = eliminated, source
    factors, permutation = map(jnp.stack, zip(*rows, strict=True))
    return [factors, jnp.stack(pivots), permutation]


def _eigh(params: Params, matrices: Array) -> list[Array]:
    n = matrices.shape[-1]
    is_plain_call = params["subset_by_index"] in (None, (0, n)) and params["lower"]
    dated = export.is_symbolic_dim(matrices.size)
    if dated or not is_plain_call or matrices.dtype.kind != "f" or matrices.size > _MOST_ROTATED**2:
        raise CannotUnroll(f"the eigenvalues of an array of shape {matrices.shape}")
    lower = np.tri(n, dtype=bool)
    pairs = [
        jacobi.eigh(jnp.where(lower, matrix, matrix.T)) for matrix in matrices.reshape(-1, n, n)
    ]
    values, vectors = map(jnp.stack, zip(*pairs, strict=True))
    return [vectors.reshape(matrices.shape), values.reshape(matrices.shape[:-1])]


_RULES: dict[str, Callable[..., Sequence[Array]]] = {
    "cond": _cond,
    "scan": _scan,
    "cumsum": functools.partial(_cumulative, lax.add),
    "cumprod": functools.partial(_cumulative, lax.mul),
    "cummax": functools.partial(_cumulative, lax.max),
    "cummin": functools.partial(_cumulative, lax.min),
    "custom_linear_solve": _linear_solve,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "lu": _lu,
    "eigh": _eigh,
}
# XLA orders the arithmetic of these in its own way, which moves the last bits.
REORDERED = frozenset(_RULES) - {"cond", "scan", "cummax", "cummin"}


def _is_rewritten(eqn: core.JaxprEqn, for_program: bool) -> bool:
    """Whether a rule replaces the equation.

    Outside its loops over dates, a program has its own instructions for branches, plain loops,
    Cholesky factors and triangular solves. So `for_program` leaves those alone.
    """
    name = eqn.primitive.name
    params = eqn.params
    if name not in _RULES or eqn.effects:
        return False
    if name == "scan" and export.is_symbolic_dim(params["length"]):
        return False
    if name.startswith("cum"):
        return not export.is_symbolic_dim(shape_of(eqn.invars[0])[params["axis"]])
    if not for_program or is_dated(eqn.outvars):
        return True
    if name == "scan":
        n_constant, n_carried = scan_counts(params)
        has_rows = len(eqn.invars) > n_constant + n_carried or len(eqn.outvars) > n_carried
        return has_rows or is_dated(eqn.invars)
    if name == "cond":
        return params.get("branches_platforms") is not None
    if name in ("cholesky", "triangular_solve"):
        return len(shape_of(eqn.invars[0])) > 2  # a batch of matrices
    return True


def _needs_rewriting(traced: Traced, for_program: bool) -> bool:
    jaxpr, _ = opened(traced)
    for eqn in jaxpr.eqns:
        inner = inner_jaxpr(eqn)
        if _is_rewritten(eqn, for_program) or (inner and _needs_rewriting(inner, for_program)):
            return True
    return False


def straightened(traced: Traced, for_program: bool = False) -> Traced:
    """The same function in straight lines. The bodies of loops that stay are not touched."""
    if not _needs_rewriting(traced, for_program):
        return traced
    jaxpr, _ = opened(traced)
    avals = (var.aval for var in jaxpr.invars)
    examples = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]  # type: ignore[attr-defined]
    return jax.make_jaxpr(functools.partial(_run, traced, for_program=for_program))(examples)
