"""A scan that does heavy work only once if it is the same at every step. XLA would repeat it."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.extend import core
from jaxtyping import PyTree

from jaxfactor._compiler.jaxprs import (
    Listing,
    Operation,
    Traced,
    bind_equation,
    interpret,
    opened,
    shape_of,
)
from jaxfactor._compiler.moves import MOVING
from jaxfactor._compiler.turns import dates_a_turn

Carry = TypeVar("Carry")

_HEAVY_SIZE = 64  # numbers in or out of one operation
_WIDE_ROW_SIZE = 24  # numbers in a row
_FREE = MOVING | {"iota", "convert_element_type"}


def _size(var: core.Var | core.Literal) -> int:
    return math.prod(shape_of(var))


def _is_heavy(operation: Operation) -> bool:
    eqn = operation.eqn
    sizes = map(_size, (*eqn.invars, *eqn.outvars))
    loops = eqn.primitive.name in ("scan", "while")
    return loops or (eqn.primitive.name not in _FREE and max(sizes, default=0) >= _HEAVY_SIZE)


def hoisted(
    function: Callable[..., PyTree], *examples: PyTree
) -> tuple[Callable[..., PyTree], Traced]:
    """The function, with its heavy work that depends on no argument done now; and its trace.

    Reverse mode runs the function again, which in a loop costs less than storing all its values at
    each step.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    listing = Listing(traced, calls=("jit",))
    structure = jax.tree.structure(result)
    varying = listing.dependents(range(listing.n_arguments), {})
    steady = listing.sources(listing.results, {}) - varying
    heavy = [i for op in listing.operations if _is_heavy(op) for i in op.results if i in steady]
    jaxpr, _ = opened(traced)
    known = {} if jaxpr.effects else dict(zip(heavy, listing.evaluate(heavy, {}), strict=True))

    def step(*args: PyTree) -> PyTree:
        leaves = jax.tree.leaves(args)
        if known:
            results = listing.evaluate(listing.results, known | dict(enumerate(leaves)))
        else:  # which is quicker than tracing the function again
            results = interpret(traced, leaves, bind_equation)
        return jax.tree.unflatten(structure, results)

    def rerun(*args: PyTree) -> PyTree:
        results = jax.tree.leaves(jax.checkpoint(step, prevent_cse=False)(*args))
        # An argument that is only passed on bypasses the checkpoint, so that it is stored once.
        arguments = dict(enumerate(jax.tree.leaves(args)))
        pairs = zip(listing.results, results, strict=True)
        return jax.tree.unflatten(structure, [arguments.get(i, value) for i, value in pairs])

    return (step if jaxpr.effects else rerun), traced


def _reduced_first(
    step: Callable[..., PyTree], first: PyTree, row: PyTree, rows: PyTree
) -> tuple[Callable[..., PyTree], PyTree]:
    """A step and rows that give the same scan, with wide rows reduced beforehand if possible.

    If the step needs only a few numbers made from each row, those are made for all rows at once.
    """
    width = sum(leaf.size for leaf in jax.tree.leaves(row))
    if width < _WIDE_ROW_SIZE:
        return step, rows
    traced, result = jax.make_jaxpr(step, return_shape=True)(first, row)
    listing = Listing(traced, calls=("jit",))
    n_carried = len(jax.tree.leaves(first))
    carried = listing.dependents(range(n_carried), {})
    of_the_row = listing.dependents(range(n_carried, listing.n_arguments), {}) - carried
    used = listing.sources(listing.results, {})
    sizes: dict[int, int] = {}  # of the row's values that meet the carry
    for eqn, args, results in listing.operations:
        if not (carried.isdisjoint(results) or used.isdisjoint(results)):
            pairs = zip(args, eqn.invars, strict=True)
            sizes |= {i: _size(var) for i, var in pairs if i in of_the_row}
    jaxpr, _ = opened(traced)
    if jaxpr.effects or not of_the_row.isdisjoint(listing.results):
        return step, rows
    if not sizes or sum(sizes.values()) > width / 2:
        return step, rows

    def reduced(row: PyTree) -> list[jax.Array]:
        return listing.evaluate([*sizes], dict(enumerate(jax.tree.leaves(row), n_carried)))

    def rest(carry: PyTree, reduced_row: list[jax.Array]) -> PyTree:
        known = dict(enumerate(jax.tree.leaves(carry))) | dict(zip(sizes, reduced_row, strict=True))
        return jax.tree.unflatten(
            jax.tree.structure(result), listing.evaluate(listing.results, known)
        )

    return rest, jax.vmap(reduced)(rows)


def scan(
    step: Callable[[Carry, PyTree], tuple[Carry, PyTree]], first: Carry, rows: PyTree
) -> tuple[Carry, PyTree]:
    """`lax.scan`, for a step that keeps the types of its carry."""

    def one_row(rows: PyTree) -> PyTree[jax.ShapeDtypeStruct]:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)

    step, rows = _reduced_first(step, first, one_row(rows), rows)
    step, traced = hoisted(step, first, one_row(rows))
    return lax.scan(step, first, rows, unroll=dates_a_turn(traced))
