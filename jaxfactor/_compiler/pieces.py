"""The pieces that a kernel is joined from, by running a Python function on `Nodes`.

`inline` adds a JAX function of small arrays and of a sample's data. `loop_sums` adds a loop that
has been unrolled already.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler.exactness import straight_listing, values_as_written
from jaxfactor._compiler.fragile import fragile_values
from jaxfactor._compiler.graph import REAL, CannotUnroll, Graph
from jaxfactor._compiler.jaxprs import Listing
from jaxfactor._compiler.lanes import LaneLoop
from jaxfactor._compiler.over_dates import DatedUnroller
from jaxfactor._compiler.padding import NEEDS_A_LENGTH
from jaxfactor._compiler.streams import Dates, Stream
from jaxfactor._compiler.unroll import Ids, Unroller, each, flat_ids


@dataclass(frozen=True)
class Nodes:
    """An array in a kernel that is being built. One with a time axis has its `dates`."""

    graph: Graph
    ids: Ids | Stream
    dtype: np.dtype
    dates: Dates | None = None

    @property
    def node(self) -> int:
        """The one node of a scalar."""
        return int(cast(Ids, self.ids).item())


def ids_of(tree: PyTree[Nodes]) -> list[Ids]:
    return [leaf.ids for leaf in jax.tree.leaves(tree)]


def as_nodes(
    graph: Graph, arrays: Sequence[Ids | Stream], example: PyTree, dates: Dates | None = None
) -> PyTree[Nodes]:
    """Arrays of node numbers as a tree of `Nodes`, with the structure and types of `example`."""
    leaves, structure = jax.tree.flatten(example)
    nodes = [
        Nodes(graph, ids, np.dtype(leaf.dtype), dates if isinstance(ids, Stream) else None)
        for ids, leaf in zip(arrays, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, nodes)


def _dates_of(tree: PyTree[Nodes]) -> Dates | None:
    return next((leaf.dates for leaf in jax.tree.leaves(tree) if leaf.dates is not None), None)


def inline(
    function: Callable[..., PyTree],
    *args: PyTree[Nodes],
    declared: Callable[[PyTree], PyTree] = lambda result: (),
) -> PyTree[Nodes]:
    """Add a JAX function to the graph of its arguments.

    `declared` picks the parts of the result that are computed as written. The function sees the
    length of the data as a symbol, so it needs `y.shape[0]` for `len(y)`.
    """
    graph = jax.tree.leaves(args)[0].graph
    dates = _dates_of(args)
    examples = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.ids.shape, leaf.dtype), args)
    try:
        traced, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    except NEEDS_A_LENGTH as error:
        if dates is None:
            raise
        cause = str(error).partition("\n")[0]
        raise CannotUnroll(f"a function that needs to know the length ({cause})") from error

    def of_declared(listing: Listing) -> set[int]:
        results = jax.tree.unflatten(jax.tree.structure(result), listing.results)
        roots = jax.tree.leaves(declared(results))
        variables = range(len(jax.tree.leaves(args[0])))
        # This also refuses a declared value that cannot be had as XLA has it.
        sources = values_as_written(listing, roots, variables, {}) if roots else set()
        return sources if dates is None else fragile_values(listing, roots)

    listing, written = straight_listing(traced, of_declared, for_program=True)
    unroller = Unroller(graph) if dates is None else DatedUnroller(dates)
    return as_nodes(graph, unroller.run(listing, ids_of(args), written), result, dates)


def length_of(data: PyTree[Nodes]) -> Nodes:
    """The number of dates in a kernel's data."""
    dates = cast(Dates, _dates_of(data))
    whole = np.dtype(np.int32)
    length = dates.outer.apply("convert_element_type", [dates.length], whole)
    return Nodes(dates.outer, np.array(length), whole)


def loop_sums(
    loop: LaneLoop, fixed: PyTree[Nodes], carry: PyTree[Nodes], data: PyTree[Nodes]
) -> PyTree[Nodes]:
    """The loop's sums over a kernel's data."""
    dates = cast(Dates, _dates_of(data))
    inputs = flat_ids([*loop.fixed, *loop.carry])
    outer_nodes = dict(zip(inputs, flat_ids(ids_of((fixed, carry))), strict=True))
    sums, _ = dates.call(loop, outer_nodes)
    terms = [each(lambda nodes: sums[nodes[0]], ids) for ids in loop.terms]
    return jax.tree.unflatten(loop.structure, [Nodes(dates.outer, ids, REAL) for ids in terms])
