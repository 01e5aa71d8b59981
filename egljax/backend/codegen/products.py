"""Products of matrices, each in the arrangement that takes the fewest vector operations.

A large one is summed in panels: parts of the result that fit in registers.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from egljax.backend.codegen.arithmetic import compute
from egljax.backend.codegen.elementwise import apply, in_pairs, reduce, scalar
from egljax.backend.codegen.graph import (
    Access,
    Graph,
    Node,
    Offsets,
    inputs_of,
    known,
    run_length,
    stride_along,
    without_units,
)
from egljax.backend.codegen.memory import Address, Memory
from egljax.backend.codegen.values import (
    SHORTEST_RUN,
    Value,
    access,
    copied,
    has_rows,
    in_memory,
    scalars,
)
from egljax.backend.codegen.writer import COUNT, Register, Registers, Writer, literal

_MOST_SCALAR_TERMS = 32
#: In the time of one multiplication of vectors: copying a number, and summing a vector's lanes.
_COPY, _ACROSS = 1, 8


class Product(NamedTuple):
    """(batch, rows, depth) times (batch, depth, columns), with vectors along the columns."""

    batch: int
    rows: int
    depth: int
    columns: int
    left: Access  # of single numbers
    right: Access


def dot(graph: Graph, left: Value, right: Value, axes: Sequence[Sequence[Sequence[int]]]) -> Value:
    """``lax.dot_general``."""
    sides, free = [], []
    for value, summed, batch in zip((left, right), *axes, strict=True):
        rest = [axis for axis in range(value.items.ndim) if axis not in (*summed, *batch)]
        lead, own, depth = (tuple(value.shape[k] for k in ks) for ks in (batch, rest, summed))
        items = value.items.transpose(*batch, *rest, *summed)
        sides.append(value._replace(items=items))
        free.append(own)
    shape = (*lead, *free[0], *free[1])
    b, m, n, k = map(math.prod, (lead, *free, depth))
    if k == 0:
        return Value.of(0, left.dtype).broadcast(shape)
    left, right = sides[0].reshaped((b, m, k)), sides[1].reshaped((b, n, k))
    if left.is_known and right.is_known:
        return Value.of(left.items @ right.items.swapaxes(1, 2), left.dtype).reshaped(shape)
    if k > 1 and _terms(left, right) <= _MOST_SCALAR_TERMS and b * m * n <= 16:
        return _of_scalars(graph, left, right).reshaped(shape)
    plain, swapped = _cost(graph, left, right), _cost(graph, right, left)
    swapped += b * m * n * (min(m, n) > 1)  # what follows may have to transpose it
    along = b * m * n * (math.ceil(k / graph.width) + _ACROSS)
    along += sum(_COPY * side.items.size for side in (left, right) if not has_rows(side))
    if k == 1 or m == n == 1 or along < min(plain, swapped):
        first = sides[0].reshaped((*lead, *free[0], *(1 for _ in free[1]), *depth))
        second = sides[1].reshaped((*lead, *(1 for _ in free[0]), *free[1], *depth))
        terms = apply(graph, "mul", first, second)
        return reduce(graph, "add", terms, range(len(shape), terms.items.ndim))
    if plain <= swapped:
        return _in_panels(graph, left, right).reshaped(shape)
    return _in_panels(graph, right, left).arranged(lambda x: x.swapaxes(1, 2)).reshaped(shape)


def _terms(left: Value, right: Value) -> int:
    """How many products are not with a zero of a table."""
    counts = [
        (side.items != 0).sum(1) if side.is_known else np.full(side.shape[::2], side.shape[1])
        for side in (left, right)
    ]
    return int((counts[0] * counts[1]).sum())


def _of_scalars(graph: Graph, left: Value, right: Value) -> Value:
    dtype, found = left.dtype, []
    first, second = (np.array(scalars(graph, x), object).reshape(x.shape) for x in (left, right))
    for b, row, column in np.ndindex(*left.shape[:2], right.shape[1]):
        pairs = zip(first[b, row], second[b, column], strict=True)
        terms = [
            scalar(graph, "mul", dtype, x, y) for x, y in pairs if 0 not in (known(x), known(y))
        ]
        found.append(
            in_pairs(partial(scalar, graph, "add", dtype), terms or [graph.constant(0, dtype)])
        )
    return Value.from_scalars(found, (len(found),))


def _run(side: Value) -> int:
    """How many of a side's rows lie next to each other in memory."""
    return side.shape[1] if side.node is None else run_length(side.items.swapaxes(1, 2))


def _cost(graph: Graph, left: Value, right: Value) -> float:
    (b, m, k), n, run = left.shape, right.shape[1], _run(right)
    if n == 1:
        return math.inf
    run, copy = (run, 0) if run >= min(n, SHORTEST_RUN) else (n, _COPY * right.items.size)
    # Fewer than eight sums wait for each other.
    return b * n / run * k * max(m * math.ceil(run / graph.width), 4) + copy


def _in_panels(graph: Graph, left: Value, right: Value) -> Value:
    (b, m, k), n, run = left.shape, right.shape[1], _run(right)
    scattered = run < min(n, SHORTEST_RUN)
    run = n if scattered else run
    pieces = n // run
    right = right.arranged(lambda x: x.reshape(b * pieces, run, k).swapaxes(1, 2))
    left, right = in_memory(graph, left), in_memory(graph, right)
    assert right.node is not None
    overruns = right.node.op == "input" and run % graph.lanes(run)
    if overruns or stride_along(right.items, 2) != 1 or stride_along(right.items, 1) is None:
        right = copied(graph, right)
    if None in (stride_along(left.items, 1), stride_along(left.items, 2)):
        left = copied(graph, left)
    left = left.arranged(lambda x: x.repeat(pieces, 0))
    detail = Product(b * pieces, m, k, run, _of_matrices(left), _of_matrices(right))
    shape = (b * pieces, m, run)
    inputs = inputs_of(detail.left, detail.right)
    node = graph.node("product", left.dtype, without_units(shape), inputs, detail)
    places = graph.layout(shape).reshape(b, pieces, m, run).swapaxes(1, 2)
    return Value(left.dtype, places.reshape(b, m, n), node)


def _of_matrices(value: Value) -> Access:
    """Access to a stack of matrices, by batch, row and column. Only the batch may need a table."""
    corners = access(value.arranged(lambda x: x[:, 0, :1]))
    strides = (*corners.rows.strides, *(stride_along(value.items, k) or 0 for k in (1, 2)))
    return corners._replace(rows=Offsets(corners.rows.base, strides, corners.rows.table), step=1)


def panel_start(w: Writer, counter: Register, size: int, whole: int) -> Register:
    """Where a panel begins. A last one that would stick out is moved back."""
    if size >= whole:
        return counter
    first = compute(w, "mul", COUNT, counter, literal(size, COUNT))
    return compute(w, "min", COUNT, first, literal(whole - size, COUNT)) if whole % size else first


def _panel_shape(rows: int, vectors: int, registers: int) -> tuple[int, int]:
    """The rows and vectors of the sums that are kept in registers."""

    def cost(panel: tuple[int, int]) -> tuple[int, int]:
        panels, sums = math.ceil(rows / panel[0]) * math.ceil(vectors / panel[1]), math.prod(panel)
        return panels * (max(sums, sum(panel), 8) + 1), sums

    every = (
        (r, v) for r in range(1, min(rows, registers) + 1) for v in range(1, min(vectors, 4) + 1)
    )
    return min((panel for panel in every if math.prod(panel) + panel[1] < registers), key=cost)


def multiply(graph: Graph, memory: Memory, node: Node) -> None:
    """Write the code of a product of matrices, panel by panel."""
    product: Product = node.detail
    w, dtype, lanes = memory.w, node.dtype, graph.lanes(product.columns)
    vectors = math.ceil(product.columns / lanes)
    registers = graph.registers * 4 // max(dtype.itemsize, 4)
    down, across = _panel_shape(product.rows, vectors, registers)
    cells = [(r, v) for r in range(down) for v in range(across)]
    (_, left_row, left_step), right_step = product.left.rows.strides, product.right.rows.strides[1]

    def corner(access: Access, batch: Register, along: tuple[Register, int]) -> Address:
        assert access.node is not None
        return Address(
            memory.pointer(
                memory.address(access.node), dtype, [*memory.place(access, [batch]), along]
            )
        )

    def panel(counters: Registers, nothing: Registers) -> Registers:
        batch = counters[0]
        row, vector = (
            panel_start(w, counters[1], down, product.rows),
            panel_start(w, counters[2], across, vectors),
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

    w.nest([product.batch, math.ceil(product.rows / down), math.ceil(vectors / across)], [], panel)
