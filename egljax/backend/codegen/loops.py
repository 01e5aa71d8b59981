"""The code that fills arrays: fused maps and reductions, copies, and products of matrices."""

import math
from collections.abc import Sequence

import numpy as np

from egljax.backend.codegen.access import Access, Offsets, Operand
from egljax.backend.codegen.arithmetic import across_lanes, compute
from egljax.backend.codegen.elementwise import neutral
from egljax.backend.codegen.graph import INDEX, Graph, Node, known
from egljax.backend.codegen.memory import Address, Memory
from egljax.backend.codegen.products import Product
from egljax.backend.codegen.schedule import Step, domain_of, operands_of
from egljax.backend.codegen.values import Move
from egljax.backend.codegen.writer import COUNT, Register, Writer, literal, literals

Registers = list[Register]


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
        """The whole loop."""
        for operand in self._operands():
            if isinstance(operand, Node):
                self.loaded[operand] = self.w.splat(self.memory.scalar(operand), self.lanes)
        self.w.nest(self.outer[: self.kept], [], self._kept_row)

    def _operands(self) -> list[Operand]:
        """Those that come from outside the loop."""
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


def _start(w: Writer, counter: Register, size: int, whole: int) -> Register:
    """Where a tile begins. A last one that would stick out is moved back."""
    if size >= whole:
        return counter
    first = compute(w, "mul", COUNT, counter, literal(size, COUNT))
    return compute(w, "min", COUNT, first, literal(whole - size, COUNT)) if whole % size else first


def _transpose(graph: Graph, memory: Memory, node: Node, move: Move) -> None:
    """Square by square. Interleaving its halves once for each bit of its side transposes one."""
    w, source, (*outer, height, width) = memory.w, move.source, move.shape
    assert isinstance(source, Access) and source.node is not None
    side, zero, array = graph.lanes(min(height, width)), literal(0, COUNT), source.node
    picks = [literals(x, INDEX) for x in np.arange(2 * side).reshape(2, -1).T.reshape(2, -1)]

    def square(counters: Registers, nothing: Registers) -> Registers:
        top, left = _start(w, counters[-2], side, height), _start(w, counters[-1], side, width)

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


def _tile(rows: int, vectors: int, registers: int) -> tuple[int, int]:
    """The rows and vectors of the sums that are kept in registers."""

    def cost(tile: tuple[int, int]) -> tuple[int, int]:
        tiles, sums = math.ceil(rows / tile[0]) * math.ceil(vectors / tile[1]), math.prod(tile)
        return tiles * (max(sums, sum(tile), 8) + 1), sums

    every = (
        (r, v) for r in range(1, min(rows, registers) + 1) for v in range(1, min(vectors, 4) + 1)
    )
    return min((tile for tile in every if math.prod(tile) + tile[1] < registers), key=cost)


def multiply(graph: Graph, memory: Memory, node: Node) -> None:
    """A product of matrices, tile by tile."""
    product: Product = node.detail
    w, dtype, lanes = memory.w, node.dtype, graph.lanes(product.columns)
    vectors = math.ceil(product.columns / lanes)
    registers = graph.registers * 4 // max(dtype.itemsize, 4)
    down, across = _tile(product.rows, vectors, registers)
    cells = [(r, v) for r in range(down) for v in range(across)]
    (_, left_row, left_step), right_step = product.left.rows.strides, product.right.rows.strides[1]

    def corner(access: Access, batch: Register, along: tuple[Register, int]) -> Address:
        assert access.node is not None
        return Address(
            memory.pointer(
                memory.address(access.node), dtype, [*memory.place(access, [batch]), along]
            )
        )

    def tile(counters: Registers, nothing: Registers) -> Registers:
        batch = counters[0]
        row, vector = (
            _start(w, counters[1], down, product.rows),
            _start(w, counters[2], across, vectors),
        )
        left = corner(product.left, batch, (row, left_row))
        right = corner(product.right, batch, (vector, lanes))

        def term(at: Registers, sums: Registers) -> Registers:
            places = (
                memory.pointer(right, dtype, [(at[0], right_step)], v * lanes)
                for v in range(across)
            )
            rights = [memory.load(place, dtype, lanes) for place in places]
            found = []
            for r in range(down):
                place = memory.pointer(left, dtype, [(at[0], left_step)], r * left_row)
                factor = w.splat(memory.load(place, dtype), lanes)
                for v, other in enumerate(rights):
                    both = compute(w, "mul", dtype, factor, other)
                    found.append(compute(w, "add", dtype, sums[r * across + v], both))
            return found

        sums = w.nest([product.depth], [literal(0, dtype, lanes)] * len(cells), term)
        pitch = vectors * lanes
        terms = [(batch, product.rows * pitch), (row, pitch), (vector, lanes)]
        for (r, v), total in zip(cells, sums, strict=True):
            memory.store(
                total, memory.pointer(memory.address(node), dtype, terms, r * pitch + v * lanes)
            )
        return nothing

    w.nest([product.batch, math.ceil(product.rows / down), math.ceil(vectors / across)], [], tile)
