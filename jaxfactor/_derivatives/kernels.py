"""Unrolled functions as machine code that runs on NumPy arrays, with a row a sample.

XLA gives each small array of a loop its own pass through memory. Written out as one routine, the
same arithmetic stays in registers, and compiles far sooner.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxfactor._derivatives.emit import Emitter
from jaxfactor._derivatives.graph import Graph
from jaxfactor._derivatives.lanes import LaneLoop, flat_ids, inputs_for
from jaxfactor._derivatives.machine import Routine, vector_width
from jaxfactor._derivatives.unroll import unroll

_REAL = np.dtype(float)


class _Function(Emitter):
    """A loop over groups of rows. A last group that is not full repeats its last row."""

    def __init__(self, graph: Graph, width: int, n_arrays: int) -> None:
        super().__init__(graph, width)
        self.lines.append("start:")
        self.arrays = [self.read("ptr", "%table", i) for i in range(n_arrays)]
        self.lines += ["br label %group", "group:", "%first = phi i64 [0, %start], [%next, %end]"]
        last = self.add("sub i64 %count, 1")
        rows = [self.add(f"add i64 %first, {lane}") for lane in range(width)]
        self.rows = [self.call("llvm.smin.i64", "i64", row, last) for row in rows]

    def address(self, kind: str, base: str, offset: Any) -> str:
        return self.add(f"getelementptr {kind}, ptr {base}, i64 {offset}")

    def read(self, kind: str, base: str, offset: Any) -> str:
        return self.add(f"load {kind}, ptr {self.address(kind, base, offset)}")

    def moved(self, bases: Sequence[str], steps: Sequence[str], size: int) -> list[str]:
        offsets = (self.add(f"mul i64 {step}, {size}") for step in steps)
        return [self.address("double", *pair) for pair in zip(bases, offsets, strict=True)]

    def own_rows(self, array: int, size: int) -> list[str]:
        return self.moved([self.arrays[array]] * self.width, self.rows, size)

    def load(self, places: list[str], ids: np.ndarray, needed: set[int]) -> None:
        for position, node in enumerate(ids.ravel().tolist()):
            if node in needed:
                vector = self.gathered([self.read("double", own, position) for own in places])
                self.values[node] = self.converted(vector, _REAL, self.graph.nodes[node].dtype)

    def load_rows(self, inputs: list[np.ndarray], needed: set[int]) -> None:
        for array, ids in enumerate(inputs):
            self.load(self.own_rows(array, ids.size), ids, needed)

    def store(self, array: int, vectors: list[str]) -> None:
        """In an array of shape (groups, vectors, lanes)."""
        (group,) = self.moved([self.arrays[array]], ["%first"], len(vectors))
        for position, vector in enumerate(vectors):
            target = self.address(self.real, group, position)
            self.lines.append(f"store {self.real} {vector}, ptr {target}, align 8")

    def as_real(self, node: int) -> str:
        return self.converted(self.values[node], self.graph.nodes[node].dtype, _REAL)

    def text(self) -> str:
        end = [
            "br label %end",
            "end:",
            f"%next = add i64 %first, {self.width}",
            "%more = icmp slt i64 %next, %count",
            "br i1 %more, label %group, label %done",
            "done:",
            "ret void",
            "}",
        ]
        head = 'define void @kernel(i64 %count, ptr %table) noinline "prefer-vector-width"="512" {'
        return "\n".join([*self.declarations.values(), head, *self.lines, *end])


class _Results:
    """A pytree of arrays, as the columns of one matrix that holds each distinct node once."""

    def __init__(self, structure: Any, outputs: list[np.ndarray]) -> None:
        self.nodes = sorted(set(flat_ids(outputs)))
        self._structure = structure
        self._columns = [np.searchsorted(self.nodes, ids) for ids in outputs]

    def __call__(self, matrix: np.ndarray) -> Any:
        return self._structure.unflatten([matrix.take(own, axis=1) for own in self._columns])


def _contiguous(arguments: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    arrays = [np.ascontiguousarray(a, float) for a in jax.tree.leaves(arguments)]
    for array, ids in zip(arrays, inputs, strict=True):
        if array.size != len(arrays[0]) * ids.size:
            raise ValueError(f"a kernel for rows of shape {ids.shape} was given {array.shape}")
    return arrays


class RowKernel:
    """`function` of each row, in float64. Raises `CannotUnroll` or `TooLarge`."""

    def __init__(self, function: Callable[..., Any], examples: Any, most_nodes: int) -> None:
        graph = Graph(most_nodes)
        traced, result = jax.make_jaxpr(function, return_shape=True)(*examples)
        self._inputs = inputs_for(graph, 0, examples, varies=False)
        self._results = _Results(jax.tree.structure(result), unroll(graph, traced, self._inputs))
        needed = graph.ancestors(self._results.nodes)
        code = _Function(graph, 1, len(self._inputs) + 1)
        code.load_rows(self._inputs, set(needed))
        code.nodes(needed)
        code.store(len(self._inputs), [code.as_real(i) for i in self._results.nodes])
        self._routine = Routine(code.text(), quick=True)

    def __call__(self, *arguments: Any) -> Any:
        arrays = _contiguous(arguments, self._inputs)
        out = np.empty((len(arrays[0]), len(self._results.nodes)))
        if out.size:
            self._routine(len(out), *arrays, out)
        return self._results(out)


class LoopKernel:
    """A `LaneLoop`'s sums. Raises `CannotUnroll` for an operation that has no instruction."""

    def __init__(self, loop: LaneLoop) -> None:
        self._inputs, self._row_inputs = [*loop.fixed, *loop.carry], loop.row
        self._results = _Results(loop.structure, loop.terms)
        graph, needed, n = loop.graph, set(loop.needed), len(self._inputs)
        self._width = vector_width()
        code = _Function(graph, self._width, n + len(loop.row) + 2)
        code.load_rows(self._inputs, needed)
        code.nodes(i for i in loop.needed if not graph.nodes[i].varies)
        lengths = [code.read("i64", code.arrays[n], row) for row in code.rows]
        starts = [
            [code.read("ptr", own, row) for row in code.rows] for own in code.arrays[n + 1 : -1]
        ]
        sums = _over_dates(code, loop, lengths, starts)

        def total(node: int) -> str:
            if node not in loop.parts:
                return code.add(f"fmul {code.real} {counts}, {code.values[node]}")
            parts = [(sums[core], code.values[own]) for core, own in loop.parts[node].items()]
            value, *others = (code.add(f"fmul {code.real} {a}, {b}") for a, b in parts)
            for other in others:
                value = code.add(f"fadd {code.real} {value}, {other}")
            return value

        counts = code.converted(code.gathered(lengths, "i64"), np.dtype(np.int64), _REAL)
        code.store(len(code.arrays) - 1, [total(node) for node in self._results.nodes])
        self._routine = Routine(code.text())

    def __call__(
        self, fixed: Any, carry: Any, data: Any, lengths: np.ndarray, rows: np.ndarray
    ) -> Any:
        """Row i takes the dates of sample `rows[i]`, read in place from (B, T, ...) arrays."""
        arrays, starts = _contiguous((fixed, carry), self._inputs), []
        own = lengths[rows].astype(np.int64)
        for array, ids in zip(jax.tree.leaves(data), self._row_inputs, strict=True):
            sound = array.flags.c_contiguous and array.dtype == float and len(array) == len(lengths)
            if not sound or math.prod(array.shape[2:]) != ids.size or len(rows) != len(arrays[0]):
                raise ValueError(f"a kernel for dates of shape {ids.shape} was given {array.shape}")
            if not 0 < own.min() <= own.max() <= array.shape[1] or rows.min() < 0:
                raise ValueError("a sample's length is outside its array")
            starts.append(
                array.__array_interface__["data"][0] + array.strides[0] * rows.astype(np.int64)
            )
        out = np.empty((-(-len(rows) // self._width), len(self._results.nodes), self._width))
        self._routine(len(rows), *arrays, own, *starts, out)
        return self._results(out.mT.reshape(len(out) * self._width, -1)[: len(rows)])


def _over_dates(
    code: _Function, loop: LaneLoop, lengths: list[str], starts: list[list[str]]
) -> dict[int, str]:
    """Emit the loop, and name each sum. It pauses where a lane ends, so no date needs a mask."""
    ends, real, nodes = code.gathered(lengths, "i64"), code.real, loop.graph.nodes
    firsts = {f"c{i}": (code.type_of(i), code.values[i]) for i in loop.carried}
    firsts |= {f"s{i}": (real, "zeroinitializer") for i in loop.summed} | {"t": ("i64", "0")}
    used = {j for i in loop.needed for j in nodes[i].args} | set(loop.carried.values())
    logs = [i for i in loop.summed if nodes[i].op == "log" and i not in used]  # need no logarithm
    firsts |= {f"m{i}": (real, code.constant(1.0)) for i in logs}
    code.lines += ["br label %ready", "ready:", "br label %stretch", "stretch:"]
    for name, (kind, first) in firsts.items():
        code.lines.append(f"%{name}.0 = phi {kind} [{first}, %ready], [%{name}.2, %pause]")
    for i in loop.summed:
        code.lines.append(f"%k{i} = phi {real} [zeroinitializer, %ready], [%k{i}.2, %pause]")
    longest = lengths[0]
    for length in lengths[1:]:
        longest = code.call("llvm.smax.i64", "i64", longest, length)
    stop = longest
    for length in lengths:
        ahead = code.add(f"icmp sgt i64 {length}, %t.0")
        own = code.add(f"select i1 {ahead}, i64 {length}, i64 {longest}")
        stop = code.call("llvm.smin.i64", "i64", stop, own)

    code.lines += ["br label %date", "date:"]
    for name, (kind, _) in firsts.items():
        code.lines.append(f"%{name}.1 = phi {kind} [%{name}.0, %stretch], [%{name}.2, %date]")
    code.values |= {i: f"%c{i}.1" for i in loop.carried}
    for ids, bases in zip(loop.row, starts, strict=True):
        code.load(code.moved(bases, ["%t.1"] * code.width, ids.size), ids, set(loop.needed))
    summed = set(loop.summed)
    for i in loop.needed:
        if i in logs:
            exponent, mantissa = code.multiplied(f"%m{i}.1", code.values[nodes[i].args[0]])
            code.lines.append(f"%s{i}.2 = fadd {real} %s{i}.1, {exponent}")
            code.lines.append(f"%m{i}.2 = bitcast {real} {mantissa} to {real}")
            continue
        code.nodes([i])
        if i in summed:
            code.lines.append(f"%s{i}.2 = fadd contract {real} %s{i}.1, {code.as_real(i)}")
    for i, new in loop.carried.items():
        kind = code.type_of(i)
        code.lines.append(f"%c{i}.2 = bitcast {kind} {code.values[new]} to {kind}")
    code.lines.append("%t.2 = add i64 %t.1, 1")
    code.lines += [f"br i1 {code.add(f'icmp slt i64 %t.2, {stop}')}, label %date, label %pause"]

    code.lines.append("pause:")
    ended = code.add(f"icmp eq {code.whole} {ends}, {code.gathered([stop] * code.width, 'i64')}")
    for i in loop.summed:
        total = code.log_of_product(f"%s{i}.2", f"%m{i}.2") if i in logs else f"%s{i}.2"
        code.lines.append(f"%k{i}.2 = select {code.flag} {ended}, {real} {total}, {real} %k{i}")
    going = code.add(f"icmp slt i64 {stop}, {longest}")
    code.lines += [f"br i1 {going}, label %stretch, label %after", "after:"]
    return {i: f"%k{i}.2" for i in loop.summed}
