"""Products of matrices, each in the arrangement that takes the fewest vector operations."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from egljax.backend.codegen.access import Access, Offsets, inputs_of, run_length, stride_along
from egljax.backend.codegen.elementwise import apply, in_pairs, reduce, scalar
from egljax.backend.codegen.graph import Graph, known, without_units
from egljax.backend.codegen.values import (
    SHORTEST_RUN,
    Value,
    access,
    copied,
    has_rows,
    in_memory,
    scalars,
)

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
        return _in_tiles(graph, left, right).reshaped(shape)
    return _in_tiles(graph, right, left).arranged(lambda x: x.swapaxes(1, 2)).reshaped(shape)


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


def _in_tiles(graph: Graph, left: Value, right: Value) -> Value:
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
    """Its rows' strides are that of the batch, which alone may need a table, and the other two."""
    corners = access(value.arranged(lambda x: x[:, 0, :1]))
    strides = (*corners.rows.strides, *(stride_along(value.items, k) or 0 for k in (1, 2)))
    return corners._replace(rows=Offsets(corners.rows.base, strides, corners.rows.table), step=1)
