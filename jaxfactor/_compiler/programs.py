"""A branching `Graph` as a list of instructions for `handlers`.

LLVM takes seconds over a few thousand vector operations. That pays for the loop over dates, which
runs thousands of times an evaluation, but not for what runs once. Such a list takes milliseconds to
write, and an instruction serves several samples in about a nanosecond.
"""

import struct
from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxfactor._compiler.graph import FLAG, REAL, Graph, Node
from jaxfactor._compiler.handlers import Handler, addresses
from jaxfactor._compiler.loops import Loop, compiled
from jaxfactor._compiler.machine import Routine, vector_width

_ROOTS = frozenset({"if", "end", "loop", "again", "store"})
_WITHOUT_RESULT = _ROOTS | {"assign", "call"}
_SELECT, _COPY = Handler("select_n", 3, FLAG, REAL), Handler("copy", 1)  # of any type's bits


def _words(layout: str, value: float) -> list[int]:
    return list(struct.unpack("=2i", struct.pack(f"={layout}", value)))


def scheduled(graph: Graph) -> list[int]:
    """The nodes that steer the work or write to memory, and all that they need, in order."""

    def is_root(node: Node) -> bool:
        writes = node.op == "call" and cast(Loop, node.detail).work.stores
        return node.op in _ROOTS or bool(writes)

    return graph.ancestors(i for i, node in enumerate(graph.nodes) if is_root(node))


def allotted(nodes: Sequence[Node], order: list[int], step: int) -> tuple[dict[int, int], int]:
    """Each value's offset in memory, and the size. Slots have `step` bytes; the first is free.

    A slot is used again once its value is dead.
    """
    last: dict[int, int] = {}
    loops: list[tuple[int, set[int]]] = []
    for index in order:
        op, args = nodes[index][:2]
        if op == "loop":
            loops.append((index, set()))
        elif op == "again":  # what a loop reads from outside must outlast it
            first, read = loops.pop()
            args = tuple(i for i in read if i < first)
        last.update(dict.fromkeys(args, index))
        if loops:
            loops[-1][1].update(args)
    dying: dict[int, list[int]] = {}
    for value, index in last.items():
        if nodes[value].op != "constant":
            dying.setdefault(index, []).append(value)

    free: list[int] = []
    slots = {i: step * n for n, i in enumerate((i for i in order if nodes[i].op == "constant"), 1)}
    size = step * (len(slots) + 1)
    for index in order:
        op, args = nodes[index][:2]
        ended = dying.get(index, [])
        # A choice takes the place of an operand if it can, so that it is a merge.
        replaced = next((i for i in args[1:] if i in ended), None) if op == "select_n" else None
        if replaced is not None:
            slots[index] = slots[replaced]
        free += [slots[value] for value in ended if value != replaced]
        if index not in slots and op not in _WITHOUT_RESULT:
            slots[index], size = (free.pop(), size) if free else (size, size + step)
    return slots, size


def _instruction(
    nodes: Sequence[Node], index: int, slots: dict[int, int]
) -> tuple[Handler, list[int]]:
    op, args, dtype, detail, _ = nodes[index]
    operands = [slots[i] for i in args]
    if op == "assign":
        return Handler("merge", detail=True), operands
    if op == "store":
        stored, offset = cast(tuple[np.dtype, int], detail)
        return Handler(op, 0, stored, nodes[args[2]].dtype), [*operands, offset]
    operands.insert(0, slots[index])
    match op:
        case "constant":
            value = cast(float, detail)
            words = (
                _words("d", value)
                if dtype == REAL
                else _words("q", -value if dtype == FLAG else value)
            )
            return Handler(op), operands + words
        case "dot":
            return Handler(op), [operands[0], len(args), *operands[1:]]
        case "variable" | "copy":
            return _COPY, operands
        case "select_n":
            result, mask, no, yes = operands
            if result in (no, yes):
                return Handler("merge", detail=result == no), [mask, result, no + yes - result]
            return _SELECT, operands
        case "and" | "or" | "xor" | "not":
            return Handler(op, len(args)), operands
        case "table":
            return Handler(op), [*operands, cast(int, detail)]
        case "load":
            stored, offset = cast(tuple[np.dtype, int], detail)
            return Handler(op, 0, stored, dtype), [*operands, offset]
    return Handler(op, len(args), nodes[args[0]].dtype, dtype, detail), operands


class Program:
    """What a graph's stores need. Raises `CannotUnroll` for an operation that has no handler."""

    def __init__(self, graph: Graph) -> None:
        nodes = graph.nodes
        order = scheduled(graph)
        slots, size = allotted(nodes, order, 8 * vector_width())
        words = _words("q", size + 64)
        handlers = dict[int, Handler | Routine]()
        branches = []
        loops = []
        current = None
        count_at = 0

        def begin(handler: Handler | Routine, *operands: int) -> int:
            handlers[len(words)] = handler
            words.extend((0, 0, *operands))
            return len(words) - len(operands)

        for index in sorted(order, key=lambda i: nodes[i].op != "constant"):
            op, args, _, detail, _ = nodes[index]
            if op == "if":
                branches.append(begin(Handler(op), 0, slots[args[0]]))
            elif op == "end":
                start = branches.pop()
                words[start] = len(words) - start
            elif op == "loop":
                loops.append(len(words))
            elif op == "again":
                begin(Handler(op), loops.pop() - len(words) - 2)
            elif op == "call":
                begin(compiled(cast(Loop, detail)), *(slots[i] for i in args))
            elif op != "blank":
                handler, operands = _instruction(nodes, index, slots)
                # Neighbours of one kind share an instruction, and merges their mask.
                shared = [operands.pop(0)] if handler.op == "merge" else []
                if (handler, shared and args[0]) != current:
                    current = handler, shared and args[0]
                    count_at = begin(handler, 0, *shared)
                words[count_at] += 1
                words += operands
                continue
            current = None
        begin(Handler("stop"))

        known = addresses(own for own in handlers.values() if isinstance(own, Handler))
        for position, own in handlers.items():
            words[position : position + 2] = _words(
                "Q", known[own] if isinstance(own, Handler) else own.address("loop")
            )
        self._words = np.array(words, np.int32)
        self._handlers = set(handlers.values())
        self.address: int = self._words.ctypes.data
