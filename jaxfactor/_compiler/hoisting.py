"""A scan that does the heavy work which is the same at every step only once. XLA repeats it."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import PyTree

from jaxfactor._compiler.jaxprs import Listing, Operation, bind, interpret, opened
from jaxfactor._compiler.moves import MOVING

Carry = TypeVar("Carry")

_HEAVY = 64  # numbers in or out of one operation
_FREE = MOVING | {"iota", "convert_element_type"}


def _is_heavy(operation: Operation) -> bool:
    eqn = operation.eqn
    sizes = (math.prod(getattr(var.aval, "shape", ())) for var in (*eqn.invars, *eqn.outvars))
    loops = eqn.primitive.name in ("scan", "while")
    return loops or (eqn.primitive.name not in _FREE and max(sizes, default=0) >= _HEAVY)


def hoisted(function: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """The function, with what does not depend on its arguments worked out now, if that is heavy."""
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

    return step


def scan(
    step: Callable[[Carry, PyTree], tuple[Carry, PyTree]], first: Carry, rows: PyTree
) -> tuple[Carry, PyTree]:
    """`lax.scan`, for a step that keeps the types of its carry."""
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
    return lax.scan(hoisted(step, first, row), first, rows)
