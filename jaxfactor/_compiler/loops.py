"""A `LaneLoop` as one routine of machine code, which a program calls as an instruction.

XLA gives each small array of a loop its own pass through memory. Written out as one routine, the
same arithmetic stays in registers, and compiles far sooner.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from jaxfactor._compiler.emit import element_type
from jaxfactor._compiler.graph import REAL, WHOLE
from jaxfactor._compiler.handlers import Function
from jaxfactor._compiler.lanes import LaneLoop
from jaxfactor._compiler.machine import Routine
from jaxfactor._compiler.unroll import flat_ids


class _Code(Function):
    """`values` holds the name of each node emitted so far."""

    def __init__(self, loop: LaneLoop) -> None:
        super().__init__()
        self.graph, self.values = loop.graph, dict[int, str]()
        written = loop.graph.written.intersection(loop.needed)
        uses = Counter(j for i in written for j in set(self.graph.nodes[i].args))
        uses.update(loop.carried.values())
        # XLA rounds a product and a sum once, if nothing else needs the product.
        self._fusing = {i for i in written if self.graph.nodes[i].op == "mul" and uses[i] == 1}

    def nodes(self, indices: Iterable[int]) -> None:
        for index in indices:
            if index not in self.values:
                self.values[index] = self._node(index)

    def _node(self, index: int) -> str:
        nodes, written = self.graph.nodes, index in self.graph.written
        op, args, dtype, detail, _ = nodes[index]
        if op == "constant":
            return self.constant(self.graph.values[index], element_type(dtype))
        operands = [self.values[i] for i in args]
        if written and op in ("add", "sub") and dtype == REAL and self._fusing & set(args):
            side = int(args[0] not in self._fusing)
            terms = [*(self.values[i] for i in nodes[args[side]].args), operands[1 - side]]
            if op == "sub":
                terms[0 if side else 2] = self.add(f"fneg {self.real} {terms[0 if side else 2]}")
            op, operands = "fmuladd", terms
        return self.operation(op, operands, nodes[args[0]].dtype, dtype, detail, written)

    def as_real(self, node: int) -> str:
        return self.converted(self.values[node], self.graph.nodes[node].dtype, REAL)


class LoopKernel:
    """Raises `CannotUnroll` for an operation that has no instruction.

    Its operands are the nodes in `inputs`, the length, each array's address, and the `results`.
    The arrays hold numbers of the `stored` type.
    """

    def __init__(self, loop: LaneLoop, stored: np.dtype) -> None:
        graph, needed, code = loop.graph, set(loop.needed), _Code(loop)
        self.inputs = [i for i in flat_ids([*loop.fixed, *loop.carry]) if i in needed]
        self.results = sorted(set(flat_ids(loop.terms)))
        for position, node in enumerate(self.inputs):
            code.values[node] = code.read("%at", position, graph.nodes[node].dtype)
        code.nodes(i for i in loop.needed if not graph.nodes[i].varies)
        first = len(self.inputs)
        ends, *starts = (code.read("%at", first + i, WHOLE) for i in range(1 + len(loop.row)))
        sums = _over_dates(code, loop, ends, list(map(code.pointers, starts)), stored)

        def total(node: int) -> str:
            if node not in loop.parts:
                return code.add(f"fmul {code.real} {counts}, {code.as_real(node)}")
            parts = [(sums[core], code.as_real(own)) for core, own in loop.parts[node].items()]
            value, *others = (code.add(f"fmul {code.real} {a}, {b}") for a, b in parts)
            for other in others:
                value = code.add(f"fadd {code.real} {value}, {other}")
            return value

        counts, first = code.converted(ends, WHOLE, REAL), first + 1 + len(starts)
        for position, node in enumerate(self.results, first):
            code.write("%at", position, total(node), REAL)
        code.lines.append(f"ret ptr {code.moved('%at', first + len(self.results), 'i32')}")
        self._routine = Routine("\n".join([*code.declarations.values(), code.text("loop")]))
        self.address = self._routine.address("loop")


def _over_dates(
    code: _Code, loop: LaneLoop, ends: str, starts: list[list[str]], stored: np.dtype
) -> dict[int, str]:
    """Emit the loop, and name each sum. It pauses where a lane ends, so no date needs a mask."""
    lengths, real, nodes = code.lanes(ends, "i64"), code.real, loop.graph.nodes
    firsts = {f"c{i}": (code.type_of(nodes[i].dtype), code.values[i]) for i in loop.carried}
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
        offset = code.add(f"mul i64 %t.1, {ids.size * stored.itemsize}")
        places = [code.moved(base, offset) for base in bases]
        for position, node in enumerate(ids.ravel().tolist()):
            if node in used or node in loop.summed:
                own_places = (code.moved(place, position * stored.itemsize) for place in places)
                code.values[node] = code.fetched(own_places, stored)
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
        kind = code.type_of(nodes[i].dtype)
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
