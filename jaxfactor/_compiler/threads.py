"""A kernel's graph as scalar LLVM text, which each thread of a GPU runs on its own sample.

Every array has the samples last, so the threads of a warp touch neighbouring addresses. The first
parameter points to two 32-bit numbers: how many samples there are, and the size of that last axis.
So one text serves every count and every length. The other parameters are the arrays in the order of
`rows`, without those that are empty.

The time that the driver takes to compile a function grows with the square of its size. So the entry
only branches and calls. The arithmetic is in small functions, which pass values through slots in
the thread's own memory, as a CPU's program does. A loop over dates has a function, and so all the
registers, to itself.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import cast

import numpy as np

from jaxfactor._compiler.emit import APPROXIMATED, FROM_LIBRARY, element_type, literal
from jaxfactor._compiler.graph import FLAG, REAL, WHOLE, CannotUnroll, Graph, Node, Number
from jaxfactor._compiler.handlers import Function
from jaxfactor._compiler.loops import Loop, emit_loop
from jaxfactor._compiler.programs import allot_slots, scheduled

ENTRY = "jaxfactor_kernel"
# A fit takes all 255 registers, so a multiprocessor holds 256 threads whatever the block. A small
# block frees them sooner, and spreads a modest batch over more multiprocessors.
BLOCK = 64
MOST_OPERATIONS = 200_000  # the driver takes minutes to compile more
# For a thread's slots. The driver sets as much aside for every thread that the GPU can hold, which
# on an H100 takes most of the memory that JAX leaves free.
_MOST_BYTES = 2**16
_MOST_ARRAYS = 500  # a launch has 4 kB for its parameters
_PIECE_INSTRUCTIONS = 1000
_IN_THE_ENTRY = frozenset({"if", "end", "loop", "again", "table", "take", "call"})
_PARAMETERS = "ptr addrspace(5) %local, i64 %width"


class _Scalars(Function):
    """One lane, as plain scalars. The text must define %width, and %local for the slots."""

    reads_ahead = True  # a read takes as long as a date's arithmetic, and few warps can hide it

    def __init__(self) -> None:
        super().__init__(1)

    def vector(self, element: str) -> str:
        return element

    def constant(self, value: Number, element: str = "double") -> str:
        return literal(value, element)

    def gathered(self, scalars: Iterable[str], element: str = "double") -> str:
        (scalar,) = scalars
        return scalar

    def lanes(self, vector: str, element: str = "double") -> list[str]:
        return [vector]

    def call(self, name: str, kind: str, *operands: str) -> str:
        if name in FROM_LIBRARY.values():
            raise CannotUnroll(f"{name}, which only the C library has")
        return super().call(name.replace(".v1f64", ".f64"), kind, *operands)

    def pointers(self, addresses: str) -> list[str]:
        """The address, marked as in global memory so that no access has to find that out."""
        place = self.add(f"inttoptr i64 {addresses} to ptr addrspace(1)")
        return [self.add(f"addrspacecast ptr addrspace(1) {place} to ptr")]

    def element(self, address: str, offset: int | str) -> str:
        return self.moved(address, self.add(f"mul i64 {offset}, %width"))

    def store_if(self, wanted: str, pointer: str, typed_value: str) -> None:
        store = f"store{len(self.lines)}"
        self.lines += [f"br i1 {wanted}, label %{store}, label %{store}.after", f"{store}:"]
        self.lines += [f"store {typed_value}, ptr {pointer}", f"br label %{store}.after"]
        self.lines.append(f"{store}.after:")

    def _slot(self, offset: int) -> str:
        place = self.add(f"getelementptr inbounds i8, ptr addrspace(5) %local, i64 {offset}")
        return f"ptr addrspace(5) {place}"

    def load_slot(self, offset: int, dtype: np.dtype) -> str:
        if dtype == FLAG:
            word = self.add(f"load i32, {self._slot(offset)}")
            return self.add(f"icmp ne i32 {word}, 0")
        return self.add(f"load {element_type(dtype)}, {self._slot(offset)}")

    def store_slot(self, offset: int, value: str, dtype: np.dtype) -> None:
        kind = element_type(dtype)
        if dtype == FLAG:
            kind = "i32"
            value = self.add(f"zext i1 {value} to i32")
        self.lines.append(f"store {kind} {value}, {self._slot(offset)}")


class _Writer:
    """Writes a graph as a program with one lane, which is given one row."""

    def __init__(self, graph: Graph, itemsizes: Sequence[int]) -> None:
        self._graph = graph
        self._nodes = graph.nodes
        self._itemsizes = itemsizes
        self._order = scheduled(graph)
        computed = [i for i in self._order if i not in graph.values]
        self._slots, self._size = allot_slots(graph.nodes, computed, slot_bytes=8)
        self._last_use = {j: i for i in self._order for j in self._nodes[i].args}
        self._entry = _Scalars()
        self._functions: list[str] = []
        self._branches: list[int] = []
        self._loops: list[int] = []

    def text(self) -> str:
        if sum(_instruction_count(self._nodes[i]) for i in self._order) > MOST_OPERATIONS:
            raise CannotUnroll(f"more than {MOST_OPERATIONS:,} scalar operations")
        if self._size > _MOST_BYTES:
            raise CannotUnroll(f"more than {_MOST_BYTES // 8:,} values at once")
        arrays = [f"%array{i}" for i, itemsize in enumerate(self._itemsizes) if itemsize]
        if len(arrays) > _MOST_ARRAYS:
            raise CannotUnroll(f"more than {_MOST_ARRAYS} arrays")

        code = self._entry
        self._find_the_row()
        working = (i for i in self._order if self._nodes[i].op not in ("constant", "blank"))
        for steers, run in groupby(working, lambda i: self._nodes[i].op in _IN_THE_ENTRY):
            if steers:
                for index in run:
                    self._steer(index)
            else:
                self._in_pieces(list(run))
        code.lines += ["br label %finish", "finish:", "ret void"]
        parameters = ", ".join(f"ptr addrspace(1) {name}" for name in ["%sizes", *arrays])
        head = f"define ptx_kernel void @{ENTRY}({parameters}) {{"
        return "\n".join([*code.declarations.values(), *self._functions, head, *code.lines, "}"])

    def _find_the_row(self) -> None:
        """Work out this thread's row, and finish if it has none.

        The row waits in the first slot until a "take" asks for it.
        """
        code = self._entry
        frame = code.add(f"alloca [{self._size // 8} x i64], align 8")
        code.lines.append(f"%local = addrspacecast ptr {frame} to ptr addrspace(5)")
        block = code.call("llvm.nvvm.read.ptx.sreg.ctaid.x", "i32")
        thread = code.call("llvm.nvvm.read.ptx.sreg.tid.x", "i32")
        first_row = code.add(f"mul i32 {block}, {BLOCK}")
        row = code.add(f"add i32 {first_row}, {thread}")
        code.store_slot(0, code.add(f"zext i32 {row} to i64"), WHOLE)
        count = code.add("load i32, ptr addrspace(1) %sizes")
        second = code.add("getelementptr i32, ptr addrspace(1) %sizes, i64 1")
        width = code.add(f"load i32, ptr addrspace(1) {second}")
        code.lines.append(f"%width = zext i32 {width} to i64")
        has_row = code.add(f"icmp ult i32 {row}, {count}")
        code.lines += [f"br i1 {has_row}, label %work, label %finish", "work:"]

    def _read(self, code: _Scalars, index: int) -> str:
        dtype = self._nodes[index].dtype
        if index in self._graph.values:
            return code.constant(self._graph.values[index], element_type(dtype))
        return code.load_slot(self._slots[index], dtype)

    def _write(self, code: _Scalars, index: int, value: str) -> None:
        code.store_slot(self._slots[index], value, self._nodes[index].dtype)

    def _call(self, code: _Scalars, name: str) -> None:
        """Finish a function, and call it from the entry."""
        head = f"define internal void @{name}({_PARAMETERS}) noinline {{"
        self._functions.append("\n".join([head, *code.lines, "ret void", "}"]))
        self._entry.declarations |= code.declarations
        self._entry.lines.append(f"call void @{name}({_PARAMETERS})")

    def _steer(self, index: int) -> None:
        """Write a node of `_IN_THE_ENTRY`."""
        code = self._entry
        op, args, _, detail, _ = self._nodes[index]
        match op:
            case "if":
                self._branches.append(index)
                wanted = self._read(code, args[0])
                code.lines += [
                    f"br i1 {wanted}, label %if{index}, label %end{index}",
                    f"if{index}:",
                ]
            case "end":
                branch = self._branches.pop()
                code.lines += [f"br label %end{branch}", f"end{branch}:"]
            case "loop":
                self._loops.append(index)
                code.lines += [f"br label %loop{index}", f"loop{index}:"]
            case "again":
                code.lines += [f"br label %loop{self._loops.pop()}", f"unreached{index}:"]
            case "table":
                array, is_stride = divmod(cast(int, detail), 2)
                entry = str(self._itemsizes[array])
                if self._itemsizes[array] and not is_stride:
                    entry = code.add(f"ptrtoint ptr addrspace(1) %array{array} to i64")
                self._write(code, index, entry)
            case "take":
                wanted = self._read(code, args[0])
                row = code.load_slot(0, WHOLE)
                code.store_slot(0, code.select(wanted, "-1", row, "i64"), WHOLE)
                self._write(code, index, code.select(wanted, row, "-1", "i64"))
            case "call":
                self._over_dates(index, cast(Loop, detail), args)

    def _over_dates(self, index: int, loop: Loop, args: Sequence[int]) -> None:
        code = _Scalars()
        n_operands = len(loop.operand_types)
        results = emit_loop(code, loop, [self._read(code, i) for i in args[:n_operands]])
        for blank, value in zip(args[n_operands:], results, strict=True):
            self._write(code, blank, value)
        self._call(code, f"dates{index}")

    def _in_pieces(self, run: list[int]) -> None:
        """Write nodes that have no branch among them, as functions of a limited size."""
        piece: list[int] = []
        size = 0
        for index in run:
            piece.append(index)
            size += _instruction_count(self._nodes[index])
            if size >= _PIECE_INSTRUCTIONS or index == run[-1]:
                self._piece(piece)
                piece = []
                size = 0

    def _piece(self, piece: list[int]) -> None:
        """Write one function. A value goes to its slot only if a later piece needs it."""
        code = _Scalars()
        values: dict[int, str] = {}
        for index in piece:
            op, args, *_ = self._nodes[index]
            # An assignment's mask is that of the branch which this thread has entered.
            needed = args[2:] if op == "assign" else args
            values |= {i: self._read(code, i) for i in dict.fromkeys(needed) if i not in values}
            operands = [values[i] for i in needed]
            if op == "store":
                stored, offset = cast(tuple[np.dtype, int], self._nodes[index].detail)
                mask, address, value = operands
                (base,) = code.pointers(address)
                place = code.element(base, offset)
                code.put(mask, [place], value, self._nodes[args[2]].dtype, stored)
                continue
            target = args[1] if op == "assign" else index
            values[target] = self._computed(code, self._nodes[index], operands)
            if op == "assign" or self._last_use.get(index, 0) > piece[-1]:
                self._write(code, target, values[target])
        self._call(code, f"piece{piece[0]}")

    def _computed(self, code: _Scalars, node: Node, operands: list[str]) -> str:
        match node.op:
            case "assign" | "variable" | "copy" | "any":
                return operands[0]
            case "load":
                stored, offset = cast(tuple[np.dtype, int], node.detail)
                (base,) = code.pointers(operands[0])
                return code.fetched([code.element(base, offset)], stored)
            case "dot":
                total = "zeroinitializer"
                for left, right in zip(operands[::2], operands[1::2], strict=True):
                    terms = [left, right, total]
                    total = code.operation("fmuladd", terms, REAL, REAL, None, as_written=False)
                return total
        source = self._nodes[node.args[0]].dtype
        return code.operation(node.op, operands, source, node.dtype, node.detail, as_written=True)


def _instruction_count(node: Node) -> int:
    """Roughly how many instructions the GPU needs for a node."""
    if node.op == "call":
        work = cast(Loop, node.detail).work
        return sum(_instruction_count(work.graph.nodes[i]) for i in work.needed)
    if node.op == "dot":
        return len(node.args) // 2
    if node.op in APPROXIMATED:
        return 50
    return 10 if node.op in ("div", "sqrt") else 1


def scalar_text(graph: Graph, itemsizes: Sequence[int]) -> str:
    """The LLVM text of a kernel's graph, for one thread.

    `itemsizes` has the bytes in an element of each array, or zero if the array is empty. Raises
    `CannotUnroll` for a graph that is too large, or needs the C library.
    """
    return _Writer(graph, itemsizes).text()
