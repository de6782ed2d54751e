"""Arrays that run over a sample's dates, inside a kernel that never holds one in memory.

Such an array is a `Stream`: the formula for one date's entries. A loop over the dates is written
only when something needs a sum of it, its last value or all of it, and works the formula out anew.
"""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import export

from jaxfactor._compiler.graph import FLAG, REAL, WHOLE, CannotUnroll, Graph
from jaxfactor._compiler.loops import Loop
from jaxfactor._compiler.passes import Pass

Size: TypeAlias = Any  # a whole number, or one of JAX's symbolic sizes
Shape: TypeAlias = tuple[Size, ...]

_MOST_DATE_NODES = 200_000
_MOST_OPERATIONS = 30_000  # a date; beyond this, LLVM takes longer to compile than it saves
_MOST_LAG = 128


@functools.cache
def symbolic_length(shortest: int) -> Size:
    """One symbol for each least length, so that JAX can reuse its traces."""
    return export.symbolic_shape("T", constraints=[f"T >= {shortest}"])[0]


def slope_and_intercept(size: Size) -> tuple[int, int]:
    """a and b, where the size is a T + b and T is the length."""
    if not export.is_symbolic_dim(size):
        return 0, int(size)
    linear = re.fullmatch(r"(?:(\d+)\*)?T(?: ([+-]) (\d+))?", str(size))
    if linear is None:
        raise CannotUnroll(f"an axis of size {size}")
    slope, sign, intercept = linear.groups()
    return int(slope or 1), int(f"{sign}{intercept}") if sign else 0


def time_axis(shape: Shape) -> int | None:
    """The axis that runs over the dates, if any. Raises `CannotUnroll` for an unusual one."""
    axes = [axis for axis, size in enumerate(shape) if export.is_symbolic_dim(size)]
    if len(axes) > 1 or any(slope_and_intercept(shape[axis])[0] != 1 for axis in axes):
        raise CannotUnroll(f"an array of shape {shape}")
    return axes[0] if axes else None


@dataclass(frozen=True)
class Stream:
    """An array over the dates. `ids` are nodes of one date's graph, with a time axis of size one.

    The first entry along that axis is worked out on the date `first`. For y[1:] that is 1.
    """

    ids: np.ndarray
    shape: Shape
    first: int = 0

    @property
    def axis(self) -> int:
        return next(i for i, size in enumerate(self.shape) if export.is_symbolic_dim(size))

    @property
    def overhang(self) -> int:
        """By how many dates its last entry comes after the sample's last. For y[:-1] it is -1."""
        _, intercept = slope_and_intercept(self.shape[self.axis])
        return self.first + intercept


class Place(NamedTuple):
    """An array in memory with a row a date: the node of its address, and its type there."""

    address: int
    stored: np.dtype


class Dates:
    """One sample's dates: the `graph` of one date, and the passes that run it.

    `outer` is the kernel's own graph, and `length` is a node of that.
    """

    def __init__(self, outer: Graph, length: int, shortest: int) -> None:
        self.outer = outer
        self.length = length
        self.shortest = shortest
        self.graph = Graph(_MOST_DATE_NODES)
        self.places: list[Place] = []
        self._rows: list[np.ndarray] = []
        self._first_values: dict[int, int] = {}  # each input's on the first date, as an outer node
        self._steady_inputs: dict[int, int] = {}  # by outer node
        self._successors: dict[int, int] = {}
        self._lags: dict[int, int] = {}

    def read(self, place: Place, row_shape: tuple[int, ...]) -> Stream:
        """The stream of an array of data."""
        ids = np.empty((1, *row_shape), int)
        ids.flat = [self.graph.append("input", dtype=REAL, varies=True) for _ in range(ids.size)]
        self.places.append(place)
        self._rows.append(ids)
        return Stream(ids, (symbolic_length(self.shortest), *row_shape))

    def _input(self, outer_node: int, varies: bool) -> int:
        node = self.graph.append("input", dtype=self.outer.nodes[outer_node].dtype, varies=varies)
        self._first_values[node] = outer_node
        return node

    def steady(self, outer_node: int) -> int:
        """An outer value, as one that is the same on every date."""
        if outer_node in self.outer.values:
            dtype = self.outer.nodes[outer_node].dtype
            return self.graph.constant(self.outer.values[outer_node], dtype)
        if outer_node not in self._steady_inputs:
            self._steady_inputs[outer_node] = self._input(outer_node, varies=False)
        return self._steady_inputs[outer_node]

    def carry(self, outer_node: int) -> int:
        """A value that begins as this outer one. `follow` says how it goes on."""
        return self._input(outer_node, varies=True)

    def follow(self, carried: int, successor: int) -> None:
        self._successors[carried] = successor

    @functools.cached_property
    def date(self) -> int:
        """The node that counts the dates, from zero."""
        date = self.carry(self.outer.constant(0, WHOLE))
        self.follow(date, self.graph.apply("add", (date, self.graph.constant(1, WHOLE)), WHOLE))
        return date

    def date_is(self, test: str, size: Size) -> int:
        """Whether the date passes this comparison with a size."""
        return self.graph.apply(test, (self.date, self.steady(self.value_of(size))), FLAG)

    def value_of(self, size: Size) -> int:
        """The outer node of a size, which may be symbolic."""
        outer = self.outer
        slope, intercept = (outer.constant(i, WHOLE) for i in slope_and_intercept(size))
        scaled = outer.apply("mul", (self.length, slope), WHOLE)
        return outer.apply("add", (scaled, intercept), WHOLE)

    def holds(self, stream: Stream) -> int:
        """A node that says whether the stream has an entry on the current date."""
        if stream.overhang > 0:
            raise CannotUnroll("an array that is longer than the sample")
        inside = self.graph.constant(True, FLAG)
        if stream.first:
            inside = self.date_is("ge", stream.first)
        if stream.overhang:
            end = symbolic_length(self.shortest) + stream.overhang
            inside = self.graph.apply("and", (inside, self.date_is("lt", end)), FLAG)
        return inside

    def delayed(self, stream: Stream, first: int) -> Stream:
        """The same entries, of which the first is worked out on this later date."""
        if first - stream.first > _MOST_LAG:
            raise CannotUnroll(f"a lag of {first - stream.first} dates")
        nodes = stream.ids.ravel().tolist()
        for _ in range(first - stream.first):
            nodes = [self._lag(node) for node in nodes]
        return Stream(np.array(nodes, int).reshape(stream.ids.shape), stream.shape, first)

    def _lag(self, node: int) -> int:
        """A node with the value that this one had on the date before."""
        if not self.graph.nodes[node].varies:
            return node
        if node not in self._lags:
            self._lags[node] = self.carry(self.outer.constant(0, self.graph.nodes[node].dtype))
            self.follow(self._lags[node], node)
        return self._lags[node]

    def run(
        self,
        sums: Iterable[int] = (),
        finals: Iterable[int] = (),
        stores: Sequence[tuple[Stream, Place]] = (),
    ) -> tuple[dict[int, int], dict[int, int]]:
        """One pass. It gives the outer node of each sum, and of each value on the last date."""
        rows = [stream.ids for stream, _ in stores]
        work = Pass(self.graph, self._successors, self._rows, sums, finals, rows)
        if work.operations > _MOST_OPERATIONS:
            raise CannotUnroll(f"more than {_MOST_OPERATIONS:,} operations a date")
        return self.call(work, self._first_values, [place for _, place in stores])

    def call(
        self, work: Pass, first_values: Mapping[int, int], destinations: Sequence[Place] = ()
    ) -> tuple[dict[int, int], dict[int, int]]:
        """As `run`, for a pass over these data that may have a graph of its own.

        `first_values` has the outer node of each of its inputs.
        """
        outer = self.outer
        places = [*self.places, *destinations]
        loop = Loop(work, tuple(place.stored for place in places))
        length = outer.select(outer.active, self.length, outer.constant(0, WHOLE))
        operands = [
            *(first_values[i] for i in work.inputs),
            length,
            *(place.address for place in places),
        ]
        # The call fills these in, since a node has only one value of its own.
        results = [outer.append("blank", (), dtype) for dtype in loop.result_types]
        outer.append("call", [*operands, *results], detail=loop)
        sums = dict(zip(work.sums, results, strict=False))
        return sums, dict(zip(work.finals, results[len(sums) :], strict=True))
