"""The code that moves numbers into an array."""

import math

import numpy as np

from egljax.backend.codegen.access import Access
from egljax.backend.codegen.arithmetic import compute
from egljax.backend.codegen.graph import INDEX, Graph, Node, known
from egljax.backend.codegen.memory import Memory
from egljax.backend.codegen.tiles import tile_start
from egljax.backend.codegen.values import Move
from egljax.backend.codegen.writer import COUNT, Register, Registers, literal, literals


def pack(graph: Graph, memory: Memory, node: Node) -> None:
    """Scalars into an array. They are stored as vectors, which is how they will be read."""
    length = node.shape[-1]
    lanes, places = graph.lanes(length), graph.layout(node.shape).ravel()
    for row in range(0, len(node.inputs), length):
        for start in range(row, row + length, lanes):
            parts = node.inputs[start : min(start + lanes, row + length)]
            numbers = [known(part) or 0 for part in parts] + [0] * (lanes - len(parts))
            vector = literals(numbers, node.dtype)
            for k, part in enumerate(parts):
                if part.op != "constant":
                    text = f"insertelement {vector}, {memory.scalar(part)}, i32 {k}"
                    vector = memory.w.put(text, node.dtype, lanes)
            memory.store(
                vector, memory.pointer(memory.address(node), node.dtype, at=int(places[start]))
            )


def copy(graph: Graph, memory: Memory, node: Node, move: Move) -> None:
    """One piece into an array."""
    if move.transposed:
        return _transpose(graph, memory, node, move)
    w, (*outer, length) = memory.w, move.shape
    lanes, source = graph.lanes(length), move.source

    def turn(counters: Registers, nothing: Registers) -> Registers:
        *rows, chunk = counters
        if isinstance(source, Access):
            value = memory.read(source, rows, chunk, lanes, length)
        else:
            value = w.splat(memory.scalar(source), lanes)
        terms = [*memory.place(move.target, rows), (chunk, lanes)]
        pointer = memory.pointer(memory.address(node), node.dtype, terms)
        if move.add:
            value = compute(w, "add", node.dtype, memory.load(pointer, node.dtype, lanes), value)
        memory.store(value, pointer, memory.mask(chunk, lanes, length))
        return nothing

    w.nest([*outer, math.ceil(length / lanes)], [], turn)


def _transpose(graph: Graph, memory: Memory, node: Node, move: Move) -> None:
    """Square by square. Interleaving its halves once for each bit of its side transposes one."""
    w, source, (*outer, height, width) = memory.w, move.source, move.shape
    assert isinstance(source, Access) and source.node is not None
    side, zero, array = graph.lanes(min(height, width)), literal(0, COUNT), source.node
    picks = [literals(x, INDEX) for x in np.arange(2 * side).reshape(2, -1).T.reshape(2, -1)]

    def square(counters: Registers, nothing: Registers) -> Registers:
        top, left = (
            tile_start(w, counters[-2], side, height),
            tile_start(w, counters[-1], side, width),
        )

        def pointer(of: Node, access: Access, row: Register, k: int, column: Register) -> Register:
            terms = [*memory.place(access, [*counters[:-2], row], k), (column, 1)]
            return memory.pointer(memory.address(of), node.dtype, terms)

        mask = memory.mask(zero, side, min(height, side)) if array.op == "input" else None
        places = (pointer(array, source, left, k, top) for k in range(min(width, side)))
        rows = [memory.load(place, node.dtype, side, mask) for place in places]
        rows += [Register("poison", node.dtype, side)] * (side - len(rows))
        for _ in range(side.bit_length() - 1):
            pairs = zip(rows, rows[side // 2 :], strict=False)
            texts = [f"shufflevector {x}, {y}, {pick}" for x, y in pairs for pick in picks]
            rows = [w.put(text, node.dtype, side) for text in texts]
        mask = memory.mask(zero, side, min(width, side))
        for k, row in enumerate(rows[:height]):
            memory.store(row, pointer(node, move.target, top, k, left), mask)
        return nothing

    w.nest([*outer, math.ceil(height / side), math.ceil(width / side)], [], square)
