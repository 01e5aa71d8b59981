"""The code of a product of matrices, in tiles that stay in registers."""

import math

from egljax.backend.codegen.access import Access
from egljax.backend.codegen.arithmetic import compute
from egljax.backend.codegen.graph import Graph, Node
from egljax.backend.codegen.memory import Address, Memory
from egljax.backend.codegen.products import Product
from egljax.backend.codegen.writer import COUNT, Register, Registers, Writer, literal


def tile_start(w: Writer, counter: Register, size: int, whole: int) -> Register:
    """Where a tile begins. A last one that would stick out is moved back."""
    if size >= whole:
        return counter
    first = compute(w, "mul", COUNT, counter, literal(size, COUNT))
    return compute(w, "min", COUNT, first, literal(whole - size, COUNT)) if whole % size else first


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
            tile_start(w, counters[1], down, product.rows),
            tile_start(w, counters[2], across, vectors),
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
