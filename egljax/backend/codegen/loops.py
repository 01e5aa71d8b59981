"""The code of loops over arrays: maps and reductions that share one, and copies."""

import math
from collections.abc import Sequence

import numpy as np

from egljax.backend.codegen.arithmetic import across_lanes, compute
from egljax.backend.codegen.elementwise import neutral
from egljax.backend.codegen.graph import INDEX, Access, Graph, Node, Offsets, Operand, known
from egljax.backend.codegen.memory import Memory
from egljax.backend.codegen.products import panel_start
from egljax.backend.codegen.schedule import Step, domain_of, operands_of
from egljax.backend.codegen.values import Move
from egljax.backend.codegen.writer import COUNT, Register, Registers, literal, literals


class Fused:
    """One loop: over the rows that reductions keep, then along them, then over the other rows."""

    def __init__(self, graph: Graph, memory: Memory, step: Step) -> None:
        self.graph, self.memory, self.w, self.step = graph, memory, memory.w, step
        *self.outer, self.length = domain_of(step.nodes[0])
        self.lanes = graph.lanes(self.length)
        self.reductions = [node for node in step.nodes if node.op == "reduce"]
        self.across = [node for node in self.reductions if node.detail.across]
        self.kept = self.reductions[0].detail.kept if self.reductions else len(self.outer)
        self.made, self.stored = set(step.nodes), set(step.stored)
        self.loaded: dict[Operand, Register] = {}

    def write(self) -> None:
        """Write the whole loop."""
        for operand in self._operands():
            if isinstance(operand, Node):
                self.loaded[operand] = self.w.splat(self.memory.scalar(operand), self.lanes)
        self.w.nest(self.outer[: self.kept], [], self._kept_row)

    def _operands(self) -> list[Operand]:
        """The operands that come from outside the loop."""
        every = (operand for node in self.step.nodes for operand in operands_of(node))
        return [x for x in dict.fromkeys(every) if isinstance(x, Node) or x.node not in self.made]

    def _neutral(self, nodes: Sequence[Node]) -> Registers:
        return [literal(neutral(x.detail.op, x.dtype), x.dtype, self.lanes) for x in nodes]

    def _kept_row(self, counters: Registers, nothing: Registers) -> Registers:
        chunks, blank = math.ceil(self.length / self.lanes), self._neutral(self.across)
        if self.across == self.reductions and self.length % self.lanes == 0:
            # Nothing is owed at the foot of a column, so memory is read in order.
            lengths = [*self.outer[self.kept :], chunks]
            totals = self.w.nest(
                lengths, blank, lambda at, x: self._vector(counters + at[:-1], at[-1], x)
            )
        else:
            totals = self.w.nest([chunks], blank, lambda at, x: self._chunk(counters, at[0], x))
        for node, total in zip(self.across, totals, strict=True):
            found = across_lanes(self.w, node.detail.op, total)
            if node.shape:
                self._store(node, found, counters)
            else:
                self.memory.registers[node] = found
        return nothing

    def _chunk(self, counters: Registers, chunk: Register, totals: Registers) -> Registers:
        for operand in self._operands():
            if isinstance(operand, Access) and not any(operand.rows.strides[self.kept :]):
                self.loaded[operand] = self._read(operand, counters, chunk)
        sums = self.w.nest(
            self.outer[self.kept :],
            self._neutral(self.reductions),
            lambda inner, sums: self._vector([*counters, *inner], chunk, sums),
        )
        following, before = [], iter(totals)
        for node, found, blank in zip(
            self.reductions, sums, self._neutral(self.reductions), strict=True
        ):
            if not node.detail.across:
                self._store(node, found, [*counters, chunk])
                continue
            if mask := self.memory.mask(chunk, self.lanes, self.length):
                found = compute(self.w, "select", node.dtype, mask, found, blank)
            following.append(self._joined(node, next(before), found))
        return following

    def _vector(self, counters: Registers, chunk: Register, sums: Registers) -> Registers:
        made: dict[Node | None, Register] = {}
        loaded, following, before = dict(self.loaded), [], iter(sums)

        def value(operand: Operand) -> Register:
            if isinstance(operand, Access) and operand.node in made:
                return made[operand.node]
            if isinstance(operand, Access) and operand not in loaded:
                loaded[operand] = self._read(operand, counters, chunk)
            return loaded[operand]

        for node in self.step.nodes:
            given = [value(operand) for operand in operands_of(node)]
            if node.op == "reduce":
                following.append(self._joined(node, next(before), *given))
                continue
            made[node] = compute(self.w, node.detail[0], node.dtype, *given)
            if node in self.stored:
                self._store(node, made[node], [*counters, chunk])
        return following

    def _joined(self, node: Node, total: Register, term: Register) -> Register:
        first = not total.name.startswith("%")
        return term if first else compute(self.w, node.detail.op, node.dtype, total, term)

    def _read(self, access: Access, counters: Registers, chunk: Register) -> Register:
        return self.memory.read(access, counters, chunk, self.lanes, self.length)

    def _store(self, node: Node, value: Register, counters: Registers) -> None:
        strides = (*Offsets.of(self.graph.layout(node.shape)[..., 0]).strides, value.lanes)
        terms = list(zip(counters, strides, strict=True))
        self.memory.store(value, self.memory.pointer(self.memory.address(node), node.dtype, terms))


def pack(graph: Graph, memory: Memory, node: Node) -> None:
    """Write scalars into an array. They are stored as vectors, which is how they will be read."""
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
    """Write one piece into an array."""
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
    """Copy in squares. Interleaving its halves once for each bit of its side transposes one."""
    w, source, (*outer, height, width) = memory.w, move.source, move.shape
    assert isinstance(source, Access) and source.node is not None
    side, zero, array = graph.lanes(min(height, width)), literal(0, COUNT), source.node
    picks = [literals(x, INDEX) for x in np.arange(2 * side).reshape(2, -1).T.reshape(2, -1)]

    def square(counters: Registers, nothing: Registers) -> Registers:
        top, left = (
            panel_start(w, counters[-2], side, height),
            panel_start(w, counters[-1], side, width),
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
