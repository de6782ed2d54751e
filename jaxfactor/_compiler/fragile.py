"""Which values of a function over dates must be computed as they were written.

Such a function mixes a model's own values with their derivatives, and nothing marks which is which.
But only the first kind reaches a comparison, a root or a logarithm on its own date, where a change
in the last bit can matter. A sum over dates is never rounded as XLA rounds it, so its terms need
not be.
"""

import functools
from collections.abc import Iterable, Mapping

from jax import export
from jax.extend import core

from jaxfactor._compiler.exactness import is_discrete
from jaxfactor._compiler.jaxprs import Listing, Traced, is_dated, scan_counts
from jaxfactor._compiler.straight import straightened

# Rounding can take an argument of these across the edge of their domain.
_WITH_AN_EDGE = {"acos", "acosh", "asin", "atanh", "log", "log1p", "log2", "pow", "rsqrt", "sqrt"}


@functools.lru_cache(maxsize=64)
def _straight_body(body: Traced) -> Listing:
    return Listing(straightened(body))


def scan_body(eqn: core.JaxprEqn) -> tuple[Listing, dict[int, int]]:
    """A scan's body in straight lines, and the value of each carried argument on the next date."""
    body = _straight_body(eqn.params["jaxpr"])
    n_constant, n_carried = scan_counts(eqn.params)
    return body, dict(enumerate(body.results[:n_carried], n_constant))


def fragile_values(
    listing: Listing, wanted: Iterable[int], successors: Mapping[int, int] | None = None
) -> set[int]:
    """The values to compute as written: the fragile, the `wanted`, and their sources.

    For a scan's body, `successors` is as `scan_body` gives it.
    """
    exact = set(wanted)
    while True:
        for operation in reversed(listing.operations):
            eqn, args, results = operation
            name = eqn.primitive.name
            if name == "scan" and export.is_symbolic_dim(eqn.params["length"]):
                body, inner_successors = scan_body(eqn)
                pairs = zip(body.results, results, strict=True)
                inner_wanted = [i for i, outer in pairs if outer in exact]
                inner = fragile_values(body, inner_wanted, inner_successors)
                exact.update(outer for i, outer in enumerate(args) if i in inner)
                continue
            by_date = successors is not None or is_dated(eqn.outvars)
            has_an_edge = by_date and (name in _WITH_AN_EDGE or is_discrete(listing, operation))
            is_sum = not by_date and is_dated(eqn.invars)
            feeds_an_exact_value = not is_sum and not exact.isdisjoint(results)
            if has_an_edge or feeds_an_exact_value:
                exact.update(args)
        earlier = {new for old, new in (successors or {}).items() if old in exact}
        if earlier <= exact:
            return exact
        exact |= earlier
