"""A scan that does the heavy work which is the same at every step only once. XLA repeats it."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.extend import core
from jaxtyping import PyTree

from jaxfactor._compiler.jaxprs import Listing, Operation, Traced, bind, interpret, opened
from jaxfactor._compiler.moves import MOVING
from jaxfactor._compiler.turns import dates_a_turn

Carry = TypeVar("Carry")

_HEAVY = 64  # numbers in or out of one operation
_WIDE = 24  # numbers in a row
_FREE = MOVING | {"iota", "convert_element_type"}


def _size(var: core.Var | core.Literal) -> int:
    return math.prod(getattr(var.aval, "shape", ()))


def _is_heavy(operation: Operation) -> bool:
    eqn = operation.eqn
    sizes = map(_size, (*eqn.invars, *eqn.outvars))
    loops = eqn.primitive.name in ("scan", "while")
    return loops or (eqn.primitive.name not in _FREE and max(sizes, default=0) >= _HEAVY)


def hoisted(
    function: Callable[..., PyTree], *examples: PyTree
) -> tuple[Callable[..., PyTree], Traced]:
    """The function, with what does not depend on its arguments worked out now, if that is heavy.

    Its trace comes with it.

    Reverse mode runs it again, which in a loop costs less than storing all its values at each step.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    listing = Listing(traced, calls=("jit",))
    steady = listing.sources(listing.results, {}) - listing.dependents(
        range(listing.n_arguments), {}
    )
    heavy = [i for own in listing.operations if _is_heavy(own) for i in own.results if i in steady]
    effects = opened(traced)[0].effects
    known = {} if effects else dict(zip(heavy, listing.evaluate(heavy, {}), strict=True))

    def step(*args: PyTree) -> PyTree:
        leaves = jax.tree.leaves(args)
        if known:
            found = listing.evaluate(listing.results, known | dict(enumerate(leaves)))
        else:  # which is quicker than tracing the function again
            found = interpret(traced, leaves, lambda eqn, own: bind(eqn.primitive, own, eqn.params))
        return jax.tree.unflatten(jax.tree.structure(result), found)

    def rerun(*args: PyTree) -> PyTree:
        found = jax.tree.leaves(jax.checkpoint(step, prevent_cse=False)(*args))
        given = dict(enumerate(jax.tree.leaves(args)))  # what is only passed on is stored once
        leaves = map(given.get, listing.results, found)
        return jax.tree.unflatten(jax.tree.structure(result), leaves)

    return (step if effects else rerun), traced


def _reduced_first(
    step: Callable[..., PyTree], first: PyTree, row: PyTree, rows: PyTree
) -> tuple[Callable[..., PyTree], PyTree]:
    """If the step only needs a few numbers made from each wide row, those of all rows at once."""
    if (width := sum(leaf.size for leaf in jax.tree.leaves(row))) < _WIDE:
        return step, rows
    traced, result = jax.make_jaxpr(step, return_shape=True)(first, row)
    listing = Listing(traced, calls=("jit",))
    n = len(jax.tree.leaves(first))
    carried = listing.dependents(range(n), {})
    by_row = listing.dependents(range(n, listing.n_arguments), {}) - carried
    used = listing.sources(listing.results, {})
    sizes = dict[int, int]()
    for eqn, args, results in listing.operations:
        if not (carried.isdisjoint(results) or used.isdisjoint(results)):
            sizes |= {i: _size(var) for i, var in zip(args, eqn.invars, strict=True) if i in by_row}
    if opened(traced)[0].effects or not by_row.isdisjoint(listing.results):
        return step, rows
    if not sizes or sum(sizes.values()) > width / 2:
        return step, rows

    def reduced(row: PyTree) -> list[jax.Array]:
        return listing.evaluate([*sizes], dict(enumerate(jax.tree.leaves(row), n)))

    def rest(carry: PyTree, few: list[jax.Array]) -> PyTree:
        known = dict(enumerate(jax.tree.leaves(carry))) | dict(zip(sizes, few, strict=True))
        return jax.tree.unflatten(
            jax.tree.structure(result), listing.evaluate(listing.results, known)
        )

    return rest, jax.vmap(reduced)(rows)


def scan(
    step: Callable[[Carry, PyTree], tuple[Carry, PyTree]], first: Carry, rows: PyTree
) -> tuple[Carry, PyTree]:
    """`lax.scan`, for a step that keeps the types of its carry."""

    def one(rows: PyTree) -> PyTree[jax.ShapeDtypeStruct]:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)

    step, rows = _reduced_first(step, first, one(rows), rows)
    step, traced = hoisted(step, first, one(rows))
    return lax.scan(step, first, rows, unroll=dates_a_turn(traced))
