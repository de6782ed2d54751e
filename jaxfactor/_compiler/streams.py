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
_MOST_OPERATIONS = 30_000  # a date; LLVM takes longer over more than XLA would lose
_MOST_LAG = 128


@functools.cache
def symbolic_length(shortest: int) -> Size:
    """One symbol for each least length, so that JAX can reuse its traces."""
    return export.symbolic_shape("T", constraints=[f"T >= {shortest}"])[0]


def slope_and_intercept(size: Size) -> tuple[int, int]:
    """Of a size that is linear in the length."""
    if not export.is_symbolic_dim(size):
        return 0, int(size)
    linear = re.fullmatch(r"(?:(\d+)\*)?T(?: ([+-]) (\d+))?", str(size))
    if linear is None:
        raise CannotUnroll(f"an axis of size {size}")
    slope, sign, intercept = linear.groups()
    return int(slope or 1), int(f"{sign}{intercept}") if sign else 0


def time_axis(shape: Shape) -> int | None:
    axes = [axis for axis, size in enumerate(shape) if export.is_symbolic_dim(size)]
    if len(axes) > 1 or any(slope_and_intercept(shape[axis])[0] != 1 for axis in axes):
        raise CannotUnroll(f"an array of shape {shape}")
    return axes[0] if axes else None


@dataclass(frozen=True)
class Stream:
    """`ids` are nodes of the graph of one date, with a time axis of size one.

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
        """How many dates after the sample's last its last entry comes."""
        return self.first + slope_and_intercept(self.shape[self.axis])[1]


class Place(NamedTuple):
    """An array in memory with a row a date: the node of its address, and its type there."""

    address: int
    stored: np.dtype


class Dates:
    """One sample's dates, for a kernel whose own graph is `outer`. `length` is a node of that."""

    def __init__(self, outer: Graph, length: int, shortest: int) -> None:
        self.outer = outer
        self.length = length
        self.shortest = shortest
        self.graph = Graph(_MOST_DATE_NODES)
        self.places: list[Place] = []
        self._rows: list[np.ndarray] = []
        self._given: dict[int, int] = {}  # an input's value on the first date, as an outer node
        self._lifted: dict[int, int] = {}
        self._successors: dict[int, int] = {}
        self._lags: dict[int, int] = {}

    def read(self, place: Place, row_shape: tuple[int, ...]) -> Stream:
        ids = np.empty((1, *row_shape), int)
        ids.flat = [self.graph.append("input", (), REAL, None, True) for _ in range(ids.size)]
        self.places.append(place)
        self._rows.append(ids)
        return Stream(ids, (symbolic_length(self.shortest), *row_shape))

    def _input(self, outer_node: int, varies: bool) -> int:
        node = self.graph.append("input", (), self.outer.nodes[outer_node].dtype, None, varies)
        self._given[node] = outer_node
        return node

    def steady(self, outer_node: int) -> int:
        """An outer value, as one that is the same on every date."""
        if outer_node in self.outer.values:
            dtype = self.outer.nodes[outer_node].dtype
            return self.graph.constant(self.outer.values[outer_node], dtype)
        if outer_node not in self._lifted:
            self._lifted[outer_node] = self._input(outer_node, False)
        return self._lifted[outer_node]

    def carry(self, outer_node: int) -> int:
        """A value that begins as this outer one. `follow` says how it goes on."""
        return self._input(outer_node, True)

    def follow(self, carried: int, successor: int) -> None:
        self._successors[carried] = successor

    @functools.cached_property
    def date(self) -> int:
        """Counted from zero."""
        date = self.carry(self.outer.constant(0, WHOLE))
        self.follow(date, self.graph.apply("add", (date, self.graph.constant(1, WHOLE)), WHOLE))
        return date

    def date_is(self, test: str, size: Size) -> int:
        """Whether the date passes this comparison with a size."""
        return self.graph.apply(test, (self.date, self.steady(self.value_of(size))), FLAG)

    def value_of(self, size: Size) -> int:
        """As an outer node."""
        outer = self.outer
        slope, intercept = (outer.constant(i, WHOLE) for i in slope_and_intercept(size))
        return outer.apply(
            "add", (outer.apply("mul", (self.length, slope), WHOLE), intercept), WHOLE
        )

    def holds(self, stream: Stream) -> int:
        """Whether the stream has an entry on this date."""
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
        return self.call(work, self._given, [place for _, place in stores])

    def call(
        self, work: Pass, given: Mapping[int, int], written: Sequence[Place] = ()
    ) -> tuple[dict[int, int], dict[int, int]]:
        """The same for a pass over these data that has its own graph, and is `given` its inputs."""
        outer = self.outer
        places = [*self.places, *written]
        loop = Loop(work, tuple(place.stored for place in places))
        length = outer.select(outer.active, self.length, outer.constant(0, WHOLE))
        operands = [*(given[i] for i in work.inputs), length, *(place.address for place in places)]
        results = [outer.append("blank", (), dtype) for dtype in loop.result_types]
        outer.append("call", [*operands, *results], detail=loop)
        sums = dict(zip(work.sums, results, strict=False))
        return sums, dict(zip(work.finals, results[len(sums) :], strict=True))
