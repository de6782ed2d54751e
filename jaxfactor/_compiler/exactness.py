"""Which values must be computed as they were written.

A comparison, a rounding or a cast turns a change in the last bit into a whole unit, and so can a
root at the edge of its domain. So what a user declared gets none of the rewrites that speed up its
derivatives.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxfactor._compiler.emit import APPROXIMATED
from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.jaxprs import Listing, Operation, Traced
from jaxfactor._compiler.straight import REORDERED, straightened

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_DISCRETE = {"argmax", "argmin", "bitcast_convert_type", "ceil", "floor", "rem", "round", "sign"}


def is_discrete(listing: Listing, operation: Operation) -> bool:
    """Whether a change in an argument's last bit can make the result jump."""
    eqn, args, _ = operation
    if eqn.primitive.name == "convert_element_type":
        return bool(eqn.params["new_dtype"].kind != "f")
    if eqn.primitive.name in _COMPARISONS:  # a test for NaN or infinity is the same in every bit
        limits = (listing.constants[i][0] for i in args if i in listing.constants)
        return args[0] != args[1] and not any(np.isinf(np.asarray(a)).all() for a in limits)
    return eqn.primitive.name in _DISCRETE


def values_as_written(
    listing: Listing, declared: Sequence[int], variables: Sequence[int], carried: Mapping[int, int]
) -> set[int]:
    """The `declared` values and their sources. `carried` is as in `Listing.sources`.

    Raises `CannotUnroll` if a function of the data that XLA approximates in its own way feeds a
    discrete operation, as in floor(log2(x)). Data often lie on a tie. A function of the continuous
    `variables` meets one only by chance, so it may stay.
    """
    written = listing.sources(declared, carried)
    operations = [op for op in listing.operations if not written.isdisjoint(op.results)]
    discrete_args = [i for op in operations if is_discrete(listing, op) for i in op.args]
    feeding = listing.sources(discrete_args, carried)
    of_data = listing.dependents(range(listing.n_arguments), carried)
    of_data -= listing.dependents(variables, carried)
    for eqn, _, results in operations:
        if eqn.primitive.name in APPROXIMATED | REORDERED and results[0] in feeding & of_data:
            raise CannotUnroll(
                f"{eqn.primitive.name} of the data, which is then compared or rounded"
            )
    return written


def straight_listing(
    traced: Traced, find_written: Callable[[Listing], set[int]], for_program: bool = False
) -> tuple[Listing, set[int]]:
    """List the function in straight lines, with the values in it to compute as written."""
    listing = Listing(traced)
    # Asked before the rewriting too, since it may refuse an operation that the rewriting removes.
    written = find_written(listing)
    straight = straightened(traced, for_program)
    if straight is traced:
        return listing, written
    listing = Listing(straight)
    return listing, find_written(listing)
