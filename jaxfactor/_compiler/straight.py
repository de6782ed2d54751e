"""Rewriting branches, short loops and small linear algebra as straight-line arithmetic.

It comes after differentiation, so a branch that is not taken cannot spoil a derivative.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import cast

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
    bind,
    equations,
    inner_jaxpr,
    interpret,
    is_dated,
    opened,
    scan_counts,
)

_MOST_STEPS = 64
_MOST_ROWS = 8
_MOST_ROTATED = 16  # rows, beyond which LAPACK finds eigenvalues sooner
_MOST_EQUATIONS = 20_000  # of a loop once it is written out


def _run(traced: Traced, args: Sequence[Array], for_program: bool = False) -> list[Array]:
    def apply(eqn: core.JaxprEqn, args: list[Array]) -> Sequence[Array]:
        if (inner := inner_jaxpr(eqn)) is not None:
            return _run(inner, args, for_program)
        if _is_rewritten(eqn, for_program):
            return _RULES[eqn.primitive.name](eqn.params, *map(jnp.asarray, args))
        return bind(eqn.primitive, args, eqn.params)

    return interpret(
        traced,
        args,
        apply,
        lambda value, aval: (
            lax.convert_element_type(cast(Array, value), aval.dtype)
            if np.isscalar(value)
            else value
        ),
    )


def _plain_branch(params: Params) -> Traced:
    """Of a choice by platform. The default has no detour round one platform's faults."""
    for branch, platforms in zip(params["branches"], params["branches_platforms"], strict=True):
        if platforms is None:
            return branch
    raise CannotUnroll("a choice of platform with no default")


def _cond(params: Params, index: Array, *args: Array) -> list[Array]:
    if params.get("branches_platforms") is not None:
        return _run(_plain_branch(params), args)
    first, *others = (_run(branch, args) for branch in params["branches"])
    for i, own in enumerate(others, 1):
        first = [jnp.where(index == i, *pair) for pair in zip(own, first, strict=True)]
    return first


def _scan(params: Params, *args: Array) -> list[Array]:
    n_constant, n_carried = scan_counts(params)
    length = params["length"]
    body = params["jaxpr"]
    if not 0 < length <= _MOST_STEPS or length * sum(1 for _ in equations(body)) > _MOST_EQUATIONS:
        raise CannotUnroll(f"a scan of {length:,} steps")
    carried = args[n_constant : n_constant + n_carried]
    rows = args[n_constant + n_carried :]
    order = range(length)[:: -1 if params["reverse"] else 1]
    results = {}
    for t in order:
        found = _run(body, [*args[:n_constant], *carried, *(own[t] for own in rows)])
        carried = tuple(found[:n_carried])
        results[t] = found[n_carried:]
    return [*carried, *map(jnp.stack, zip(*map(results.__getitem__, range(length)), strict=True))]


def _cumulative(combine: Callable[[Array, Array], Array], params: Params, x: Array) -> list[Array]:
    if (length := x.shape[params["axis"]]) > _MOST_STEPS:
        raise CannotUnroll(f"a running total of {length:,} numbers")
    way = slice(None, None, -1 if params["reverse"] else 1)
    totals = itertools.accumulate(jnp.unstack(x, axis=params["axis"])[way], combine)
    return [jnp.stack([*totals][way], params["axis"]) if length else x]


def _linear_solve(params: Params, *args: Array) -> list[Array]:
    counts = params["const_lengths"]
    first = counts.matvec + counts.vecmat
    return _run(params["jaxprs"].solve, [*args[first : first + counts.solve], *args[sum(counts) :]])


def _each_matrix(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """For a rule that takes one small square matrix of real numbers."""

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
    turned = params["transpose_a"] == params["left_side"]
    matrix = matrix.T if turned else matrix
    right = right if params["left_side"] else right.T
    solved: dict[int, Array] = {}
    for i in range(len(matrix))[:: 1 if params["lower"] != turned else -1]:
        row = functools.reduce(lax.sub, (matrix[i, j] * own for j, own in solved.items()), right[i])
        solved[i] = row if params["unit_diagonal"] else row / matrix[i, i]
    return [jnp.stack([solved[i] for i in sorted(solved)], axis=0 if params["left_side"] else 1)]


@_each_matrix
def _lu(params: Params, matrix: Array) -> list[Array]:
    """With LAPACK's pivots: the first row whose entry is largest."""
    n = len(matrix)
    pivots = []
    rows = [(matrix[i], jnp.int32(i)) for i in range(n)]
    for j in range(n):
        pivots.append(
            jnp.abs(jnp.stack([own[j] for own, _ in rows[j:]])).argmax().astype(np.int32) + j
        )
        for i in range(j + 1, n):
            chosen = functools.partial(jnp.where, pivots[j] == i)
            rows[j], rows[i] = jax.tree.map(chosen, (rows[i], rows[j]), (rows[j], rows[i]))
        top = rows[j][0]
        for i, (own, source) in enumerate(rows[j + 1 :], j + 1):
            ratio = own[j : j + 1] / jnp.where(top[j] == 0, 1, top[j])
            rows[i] = jnp.concatenate([own[:j], ratio, own[j + 1 :] - ratio * top[j + 1 :]]), source
    factors, permutation = map(jnp.stack, zip(*rows, strict=True))
    return [factors, jnp.stack(pivots), permutation]


def _eigh(params: Params, matrices: Array) -> list[Array]:
    n = matrices.shape[-1]
    whole = params["subset_by_index"] in (None, (0, n)) and params["lower"]
    dated = export.is_symbolic_dim(matrices.size)
    if dated or not whole or matrices.dtype.kind != "f" or matrices.size > _MOST_ROTATED**2:
        raise CannotUnroll(f"the eigenvalues of an array of shape {matrices.shape}")
    lower = np.tri(n, dtype=bool)
    pairs = [jacobi.eigh(jnp.where(lower, own, own.T)) for own in matrices.reshape(-1, n, n)]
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
    """A program has instructions for branches, loops and factors, but not within a date."""
    name = eqn.primitive.name
    params = eqn.params
    if name not in _RULES or eqn.effects:
        return False
    if name == "scan" and export.is_symbolic_dim(params["length"]):
        return False
    if name.startswith("cum"):
        return not export.is_symbolic_dim(eqn.invars[0].aval.shape[params["axis"]])  # type: ignore[attr-defined]
    if not for_program or is_dated(eqn.outvars):
        return True
    if name == "scan":
        n_constant, n_carried = scan_counts(params)
        has_rows = len(eqn.invars) > n_constant + n_carried or len(eqn.outvars) > n_carried
        return has_rows or is_dated(eqn.invars)
    if name == "cond":
        return params.get("branches_platforms") is not None
    return name not in ("cholesky", "triangular_solve") or eqn.invars[0].aval.ndim > 2  # type: ignore[attr-defined]


def _needs_rewriting(traced: Traced, for_program: bool) -> bool:
    for eqn in opened(traced)[0].eqns:
        inner = inner_jaxpr(eqn)
        if _is_rewritten(eqn, for_program) or (inner and _needs_rewriting(inner, for_program)):
            return True
    return False


def straightened(traced: Traced, for_program: bool = False) -> Traced:
    """The same function without those primitives. The bodies of loops that stay are not touched."""
    if not _needs_rewriting(traced, for_program):
        return traced
    avals = (var.aval for var in opened(traced)[0].invars)
    examples = [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in avals]  # type: ignore[attr-defined]
    return jax.make_jaxpr(functools.partial(_run, traced, for_program=for_program))(examples)
