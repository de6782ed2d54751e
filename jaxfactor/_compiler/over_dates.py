"""Unrolling a function of a whole sample, which was traced with a symbolic length.

An operation that keeps the dates apart is applied to one date's entries. A lag, a running total
and a scan carry values from date to date. A sum over the dates has to wait for a pass, and all
those that can share one do. Nothing can look ahead or go backwards, so reverse mode is refused.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np
from jax import export, lax
from jax.extend import core

from jaxfactor._compiler.fragile import fragile_values, scan_body
from jaxfactor._compiler.graph import FLAG, REAL, WHOLE, CannotUnroll, Number
from jaxfactor._compiler.jaxprs import ELEMENTWISE, Listing, Operation, scan_counts, shape_of
from jaxfactor._compiler.streams import Dates, Shape, Size, Stream, time_axis
from jaxfactor._compiler.unroll import REDUCTIONS, Ids, Unroller, each, flat_ids, shaped_like

_RUNNING = {
    "cumsum": "reduce_sum",
    "cumprod": "reduce_prod",
    "cummax": "reduce_max",
    "cummin": "reduce_min",
}
# These never mix dates.
_BY_DATE = ELEMENTWISE | {
    "broadcast_in_dim", "copy", "squeeze", "stack", "stop_gradient", "transpose",
}  # fmt: skip
# These mix dates only if the named parameter includes the time axis.
_ALONG = {
    "argmax": "axes",
    "argmin": "axes",
    "concatenate": "dimension",
    "rev": "dimensions",
    "split": "axis",
    "unstack": "axis",
    **dict.fromkeys(REDUCTIONS, "axes"),
}
_MOST_PICKED = 128  # dates taken out of a stream, or put in front of it
_MOST_GUESSES = 4


@dataclass(frozen=True)
class _Pending:
    """Nodes of one date whose sums, or last values, the next pass is to give."""

    ids: Ids
    summed: bool


Value: TypeAlias = Ids | Stream
_Step: TypeAlias = Callable[[list[int]], tuple[list[int], list[Ids]]]


def _for_one_date(value: Size) -> Size:
    """A parameter of an equation, with one in place of each size that is the time axis's."""
    if type(value) in (tuple, list):
        return tuple(map(_for_one_date, value))
    return 1 if export.is_symbolic_dim(value) else value


def _identity(reduction: str, dtype: np.dtype) -> Number:
    """What a reduction starts from, in this type."""
    _, identity = REDUCTIONS[reduction]
    if math.isinf(identity) and dtype == FLAG:
        return identity > 0
    if math.isinf(identity) and dtype.kind != "f":
        return int(np.iinfo(dtype).max if identity > 0 else np.iinfo(dtype).min)
    return identity


class DatedUnroller(Unroller):
    """An `Unroller` whose arguments and results may be streams."""

    def __init__(self, dates: Dates) -> None:
        super().__init__(dates.outer)
        self._dates = dates
        self._one_date = Unroller(dates.graph)

    def fragile_values(self, listing: Listing) -> set[int]:
        return fragile_values(listing, ())

    def operate(
        self,
        operations: list[Operation],
        values: dict[int, Ids],
        needed: set[int],
        written: Collection[int] | None,
    ) -> None:
        """Work in rounds: do all that needs no further pass, then one pass for what is pending."""
        while operations:
            waiting = []
            pending = {}
            for operation in operations:
                if not all(i in values for i in operation.args):
                    waiting.append(operation)
                    continue
                exact = [written is None or i in written for i in operation.results]
                self.as_written = any(exact)
                self._one_date.as_written = self.as_written
                args: list[Value] = [values[i] for i in operation.args]
                results = self._apply_to_streams(operation.eqn, args, exact)
                for i, result in zip(operation.results, results, strict=True):
                    if not isinstance(result, _Pending):
                        values[i] = cast(Ids, result)
                    elif i in needed:
                        pending[i] = result
            values.update(self._run_pass(pending))
            operations = waiting

    def _run_pass(self, pending: dict[int, _Pending]) -> dict[int, Ids]:
        """Add one pass over the dates, and return the outer nodes of each pending value."""
        if not pending:
            return {}
        sums, finals = self._dates.run(
            flat_ids([value.ids for value in pending.values() if value.summed]),
            flat_ids([value.ids for value in pending.values() if not value.summed]),
        )

        def resolved(value: _Pending) -> Ids:
            outer_nodes = sums if value.summed else finals
            return each(lambda nodes: outer_nodes[nodes[0]], value.ids)

        return {i: resolved(value) for i, value in pending.items()}

    def _apply_to_streams(
        self, eqn: core.JaxprEqn, args: list[Value], exact: list[bool]
    ) -> Sequence[Value | _Pending]:
        name = eqn.primitive.name
        params = eqn.params
        if name == "dim_as_value":
            size = np.array(self._dates.value_of(params["dim"]))
            return [self.map("convert_element_type", eqn.outvars[0].aval.dtype, size)]  # type: ignore[attr-defined]
        if name == "scan" and export.is_symbolic_dim(params["length"]):
            return self._scan(eqn, args, exact)
        dated_results = any(time_axis(shape_of(var)) is not None for var in eqn.outvars)
        streams = [arg for arg in args if isinstance(arg, Stream)]
        if not dated_results and (not streams or name in ("cond", "while")):
            return self.apply(eqn, cast(list[Ids], args))
        if name == "iota":
            return [self._iota(eqn)]
        if name in _RUNNING and params["axis"] == streams[0].axis and not params["reverse"]:
            return [self._running(_RUNNING[name], streams[0])]
        corner = self._slice_start(eqn, args)
        if corner is not None:
            return [self._sliced(eqn, streams[0], corner)]
        if name == "concatenate" and params["dimension"] == time_axis(shape_of(eqn.outvars[0])):
            return [self._prefixed(args, shape_of(eqn.outvars[0]))]
        if name == "pad" and streams and _pads_the_front(eqn, streams[0].axis):
            operand, fill = args
            axis = streams[0].axis
            front_shape = list(streams[0].ids.shape)
            front_shape[axis], _, _ = params["padding_config"][axis]
            return [self._prefixed([np.full(front_shape, fill), operand], shape_of(eqn.outvars[0]))]
        if not dated_results and (name in REDUCTIONS or name == "dot_general"):
            return [self._reduced(eqn, args)]
        if not (dated_results and _keeps_dates_apart(eqn)):
            raise CannotUnroll(f"{name} across dates")
        first, results = self._by_date(eqn, args)
        pairs = zip(results, eqn.outvars, strict=True)
        return [Stream(ids, shape_of(var), first) for ids, var in pairs]

    def _steady(self, ids: Ids) -> Ids:
        """Outer nodes, as nodes of one date that are the same on every date."""
        return each(lambda nodes: self._dates.steady(nodes[0]), ids)

    def _aligned(self, args: Sequence[Value]) -> tuple[int, list[Ids]]:
        """Delay streams so that their first entries fall on one date.

        Returns that date, and each argument's nodes for one date.
        """
        first = max((arg.first for arg in args if isinstance(arg, Stream)), default=0)
        return first, [
            self._dates.delayed(arg, first).ids if isinstance(arg, Stream) else self._steady(arg)
            for arg in args
        ]

    def _by_date(self, eqn: core.JaxprEqn, args: Sequence[Value]) -> tuple[int, Sequence[Ids]]:
        """Apply an equation to one date. Returns the date of the first entry, and the nodes."""
        first, nodes = self._aligned(args)
        params = {key: _for_one_date(value) for key, value in eqn.params.items()}
        return first, self._one_date.apply(eqn.replace(params=params), nodes)

    def _iota(self, eqn: core.JaxprEqn) -> Stream:
        shape = shape_of(eqn.outvars[0])
        if eqn.params["dimension"] != time_axis(shape):
            _, (ids,) = self._by_date(eqn, [])
            return Stream(ids, shape)
        date = np.full(_for_one_date(shape), self._dates.date)
        return Stream(self._one_date.map("convert_element_type", eqn.params["dtype"], date), shape)

    def _accumulated(self, reduction: str, terms: Ids, inside: int) -> Ids:
        """Each term's running total, over the dates that are `inside`."""
        dates = self._dates

        op, _ = REDUCTIONS[reduction]

        def total(nodes: Sequence[int]) -> int:
            dtype = dates.graph.nodes[nodes[0]].dtype
            before = dates.carry(dates.outer.constant(_identity(reduction, dtype), dtype))
            after = dates.graph.apply(op, (before, nodes[0]), dtype)
            after = dates.graph.select(inside, after, before)
            dates.follow(before, after)
            return after

        return each(total, terms)

    def _running(self, reduction: str, stream: Stream) -> Stream:
        totals = self._accumulated(reduction, stream.ids, self._dates.holds(stream))
        return replace(stream, ids=totals)

    def _reduced(self, eqn: core.JaxprEqn, args: list[Value]) -> _Pending:
        """A reduction over the dates. Any but a sum of real numbers is a last running total."""
        graph = self._dates.graph
        first, (terms,) = self._by_date(eqn, args)
        stream = next(arg for arg in args if isinstance(arg, Stream))
        inside = self._dates.holds(replace(stream, first=first))
        reduction = "reduce_sum" if eqn.primitive.name == "dot_general" else eqn.primitive.name
        if reduction != "reduce_sum" or eqn.outvars[0].aval.dtype != REAL:  # type: ignore[attr-defined]
            return _Pending(self._accumulated(reduction, terms, inside), summed=False)
        zero = graph.constant(0, REAL)
        masked = each(lambda nodes: graph.select(inside, nodes[0], zero), terms)
        return _Pending(masked, summed=True)

    def _slice_start(self, eqn: core.JaxprEqn, args: list[Value]) -> list[int] | None:
        """If the equation slices a stream, the outer node of its start along each axis."""
        name = eqn.primitive.name
        params = eqn.params
        if name not in ("slice", "dynamic_slice", "gather") or not isinstance(args[0], Stream):
            return None
        if name == "slice":
            strided = any(step != 1 for step in params["strides"] or ())
            return None if strided else list(map(self._dates.value_of, params["start_indices"]))
        if any(isinstance(arg, Stream) for arg in args[1:]):
            return None
        indices = [self.map("convert_element_type", WHOLE, cast(Ids, arg)) for arg in args[1:]]
        corner = flat_ids(indices)
        if name == "gather":
            if indices[0].ndim > 1 or params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
                return None
            by_axis = dict(zip(params["dimension_numbers"].start_index_map, corner, strict=True))
            zero = self.graph.constant(0, WHOLE)
            corner = [by_axis.get(axis, zero) for axis in range(args[0].ids.ndim)]
        others = (node for axis, node in enumerate(corner) if axis != args[0].axis)
        return corner if all(node in self.graph.values for node in others) else None

    def _sliced(self, eqn: core.JaxprEqn, stream: Stream, corner: list[int]) -> Stream | _Pending:
        """A slice of a stream that begins at `corner`. As in XLA, it is moved to fit inside."""
        outer = self.graph
        shape = shape_of(eqn.outvars[0])
        sizes = eqn.params.get("slice_sizes", shape)
        within_a_date = []
        for node, size, axis_size in zip(corner, sizes, stream.shape, strict=True):
            if export.is_symbolic_dim(axis_size):
                within_a_date.append(slice(None))
            else:
                start = int(np.clip(outer.values[node], 0, axis_size - size))
                within_a_date.append(slice(start, start + size))
        ids = stream.ids[tuple(within_a_date)]

        count = sizes[stream.axis]
        start = corner[stream.axis]
        latest = stream.shape[stream.axis] - count
        if export.is_symbolic_dim(count):
            if start not in outer.values:
                raise CannotUnroll("dates from a position that is not constant")
            skipped = int(np.clip(outer.values[start], 0, latest))
            return Stream(ids.reshape(_for_one_date(shape)), shape, stream.first + skipped)
        if stream.overhang > 0 or count > _MOST_PICKED:
            raise CannotUnroll(f"a slice of {count} dates")
        start = outer.apply("max", (start, outer.constant(0, WHOLE)), WHOLE)
        start = outer.apply("min", (start, self._dates.value_of(latest)), WHOLE)
        offsets = (outer.constant(stream.first + i, WHOLE) for i in range(count))
        picks = [self._picked(ids, outer.apply("add", (start, i), WHOLE)) for i in offsets]
        joined = np.concatenate([ids.take([], stream.axis), *picks], stream.axis)
        return _Pending(joined.reshape(shape), summed=False)

    def _picked(self, ids: Ids, date: int) -> Ids:
        """Nodes that hold, from this date on, the values that `ids` have on it.

        `date` is an outer node.
        """
        dates = self._dates
        is_now = dates.graph.apply("eq", (dates.date, dates.steady(date)), FLAG)

        def kept(nodes: Sequence[int]) -> int:
            before = dates.carry(dates.outer.constant(0, dates.graph.nodes[nodes[0]].dtype))
            after = dates.graph.select(is_now, nodes[0], before)
            dates.follow(before, after)
            return after

        return each(kept, ids)

    def _prefixed(self, args: list[Value], shape: Shape) -> Stream:
        """Some entries in front of a stream, which is how a lag is written."""
        *fronts, stream = args
        if (
            not fronts
            or not isinstance(stream, Stream)
            or any(isinstance(front, Stream) for front in fronts)
        ):
            raise CannotUnroll("entries after the last date")
        dates = self._dates
        axis = stream.axis
        front = self._steady(np.concatenate(cast(list[Ids], fronts), axis))
        count = front.shape[axis]
        if count > _MOST_PICKED:
            raise CannotUnroll(f"a lag of {count} dates")
        first = max(stream.first - count, 0)
        ids = dates.delayed(stream, first + count).ids
        # Working backwards lets a run of equal entries, such as zeros, share one choice.
        for i in reversed(range(count)):
            if i + 1 == count or (front.take(i, axis) != front.take(i + 1, axis)).any():
                is_early = np.array(dates.date_is("le", first + i))
                ids = each(
                    lambda nodes: dates.graph.select(*nodes), is_early, front.take([i], axis), ids
                )
        return Stream(ids, shape, first)

    def _scan(
        self, eqn: core.JaxprEqn, args: list[Value], exact: list[bool]
    ) -> list[Value | _Pending]:
        dates = self._dates
        n_constant, n_carried = scan_counts(eqn.params)
        n_steady = n_constant + n_carried
        if eqn.params["reverse"] or any(isinstance(arg, Stream) for arg in args[:n_steady]):
            raise CannotUnroll("a scan that looks at later dates")
        body, next_carry = scan_body(eqn)
        wanted = [i for i, is_exact in zip(body.results, exact, strict=True) if is_exact]
        written = fragile_values(body, wanted, next_carry)
        constants = [self._steady(cast(Ids, arg)) for arg in args[:n_constant]]
        firsts = cast(list[Ids], args[n_constant:n_steady])
        first_date, rows = self._aligned(args[n_steady:])
        inside = dates.holds(Stream(np.empty(0, int), (eqn.params["length"],), first_date))

        def step(carry: list[int]) -> tuple[list[int], list[Ids]]:
            inputs = [*constants, *shaped_like(carry, firsts), *(row[0, ...] for row in rows)]
            results = self._one_date.run(body, inputs, written)
            return flat_ids(results[:n_carried]), results[n_carried:]

        carry, successors, outputs = self._minimal_carry(flat_ids(firsts), step)
        pairs = zip(successors, carry, strict=True)
        successors = [dates.graph.select(inside, new, old) for new, old in pairs]
        for carried, successor in zip(carry, successors, strict=True):
            if dates.graph.nodes[carried].varies:
                dates.follow(carried, successor)
        lasts = [_Pending(ids, summed=False) for ids in shaped_like(successors, firsts)]
        stacked = zip(outputs, eqn.outvars[n_carried:], strict=True)
        return [*lasts, *(Stream(ids[None], shape_of(var), first_date) for ids, var in stacked)]

    def _minimal_carry(
        self, firsts: list[int], step: _Step
    ) -> tuple[list[int], list[int], list[Ids]]:
        """The carry's nodes, their successors and the outputs, with no value carried in vain.

        Most carried derivatives are zero throughout. So the guess is that no entry ever changes,
        and that those which do stay equal if they begin so. Each step shows where that is wrong.
        """
        dates = self._dates
        groups: list[object] = [None] * len(firsts)  # None for an entry that never changes
        for guesses in range(_MOST_GUESSES + 1):
            if guesses == _MOST_GUESSES:  # give up, and carry every entry on its own
                groups = list(range(len(firsts)))
            keys = list(zip(firsts, groups, strict=True))
            nodes = {
                (first, group): dates.steady(first) if group is None else dates.carry(first)
                for first, group in dict.fromkeys(keys)
            }
            carry = [nodes[key] for key in keys]
            successors, outputs = step(carry)
            refined = [
                None if group is None and successor == node else (node, successor)
                for group, node, successor in zip(groups, carry, successors, strict=True)
            ]
            no_group_split = len(set(zip(firsts, refined, strict=True))) == len(nodes)
            no_new_change = refined.count(None) == groups.count(None)
            if guesses == _MOST_GUESSES or (no_group_split and no_new_change):
                break
            groups = list(refined)
        return carry, successors, outputs


def _pads_the_front(eqn: core.JaxprEqn, axis: int) -> bool:
    """Whether a pad adds entries only before the first date. It may cut dates off the end."""
    widths = list(eqn.params["padding_config"])
    before, after, between = widths.pop(axis)
    return before > 0 and after <= 0 and not between and not any(map(any, widths))


def _keeps_dates_apart(eqn: core.JaxprEqn) -> bool:
    """Whether each date of the results, which have a time axis, needs only that same date."""
    name = eqn.primitive.name
    params = eqn.params
    before = shape_of(eqn.invars[0])
    axis = time_axis(before)
    if name in _ALONG:
        return axis not in np.atleast_1d(params[_ALONG[name]])
    match name:
        case "reshape":
            after = shape_of(eqn.outvars[0])
            same_place = math.prod(before[:axis]) == math.prod(after[: time_axis(after)])
            return params["dimensions"] is None and same_place
        case "pad":
            return axis is not None and not any(params["padding_config"][axis])
        case "dot_general":
            summed, _ = params["dimension_numbers"]
            pairs = zip(eqn.invars, summed, strict=True)
            return all(time_axis(shape_of(var)) not in axes for var, axes in pairs)
        case "slice":
            return axis is not None and shape_of(eqn.outvars[0])[axis] == before[axis]
        case "gather" | "dynamic_slice" if axis is not None:
            batched = getattr(params.get("dimension_numbers"), "operand_batching_dims", ())
            return axis in batched or params["slice_sizes"][axis] == before[axis]
        case "scatter" | "dynamic_update_slice" if axis is not None:
            updates = shape_of(eqn.invars[2 if name == "scatter" else 1])
            indexed = getattr(params.get("dimension_numbers"), "scatter_dims_to_operand_dims", ())
            return axis not in indexed and before[axis] in updates
    return name in _BY_DATE or name == "gather"
