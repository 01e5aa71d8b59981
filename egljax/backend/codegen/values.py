"""What a traced variable stands for, and how it is brought into memory or into registers.

Slices, transposes, reshapes, broadcasts and fixed gathers make no code: NumPy applies them to the
items, and a loop later finds the pattern in them.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from egljax.backend.codegen.graph import (
    Access,
    Graph,
    Node,
    Offsets,
    Operand,
    Shape,
    inputs_of,
    known,
    run_length,
    stride_along,
    unrepeated,
    without_units,
)

#: Shorter runs are copied sooner one number at a time.
SHORTEST_RUN = 3
_SMALLEST_SQUARE = 4


class Value(NamedTuple):
    """A traced array. Its items are known numbers, or scalar nodes, or places in an array node."""

    dtype: np.dtype
    items: np.ndarray
    node: Node | None = None
    shift: Node | None = None  # added to every place

    @classmethod
    def of(cls, numbers: object, dtype: np.dtype) -> "Value":
        """Numbers that are known now."""
        return cls(dtype, np.asarray(numbers, dtype))

    @classmethod
    def from_scalars(cls, nodes: Sequence[Node], shape: Shape = ()) -> "Value":
        """Scalar nodes, in the order of the elements."""
        if all(node.op == "constant" for node in nodes):
            return cls.of(np.reshape([known(node) for node in nodes], shape), nodes[0].dtype)
        return cls(nodes[0].dtype, np.fromiter(nodes, object, len(nodes)).reshape(shape))

    @property
    def shape(self) -> Shape:
        """The shape of the traced variable."""
        return self.items.shape

    @property
    def is_known(self) -> bool:
        """Whether the items are the numbers themselves."""
        return self.node is None and self.items.dtype != object

    def arranged(self, how: Callable[[np.ndarray], np.ndarray]) -> "Value":
        """The value whose elements ``how`` picks from this one's."""
        return Value(self.dtype, np.asarray(how(self.items), self.items.dtype), *self[2:])

    def reshaped(self, shape: Shape) -> "Value":
        """The value with its elements in another shape."""
        return Value(self.dtype, self.items.reshape(shape), self.node, self.shift)

    def broadcast(self, shape: Shape) -> "Value":
        """The value repeated to a shape, as NumPy would."""
        return self if shape == self.shape else self.arranged(lambda x: np.broadcast_to(x, shape))


def whole(graph: Graph, node: Node, shape: Shape) -> Value:
    """All of a node, with any axes of length one."""
    if not node.shape:
        return Value.from_scalars([node], shape)
    return Value(node.dtype, graph.layout(node.shape).reshape(shape), node)


def suits_scalars(shape: Shape, in_memory: bool = False) -> bool:
    """Whether vectors would gain less than it costs to fill and to empty them."""
    size, last = math.prod(shape), (1, *without_units(shape))[-1]
    return (last <= 4 and size <= 16) or (size <= 8 and not in_memory)


def scalars(graph: Graph, value: Value) -> list[Node]:
    """Each element, in a register."""
    if value.node is not None:
        inputs = (value.node,) if value.shift is None else (value.node, value.shift)
        places = value.items.ravel().tolist()
        return [graph.node("load", value.dtype, (), inputs, place) for place in places]
    if value.is_known:
        return [graph.constant(number, value.dtype) for number in value.items.flat]
    return list(value.items.flat)


def in_memory(graph: Graph, value: Value) -> Value:
    """The value as places in an array."""
    if value.node is not None:
        return value
    distinct = value.arranged(unrepeated)
    shape = without_units(distinct.shape)
    items = distinct.items.reshape(shape) if shape else np.repeat(distinct.items.ravel(), 2)
    if value.is_known:
        table = np.zeros(graph.padded(items.shape), value.dtype)
        table[..., : items.shape[-1]] = items
        node = graph.node("table", value.dtype, items.shape, (), table.tobytes())
    else:
        node = graph.node("pack", value.dtype, items.shape, tuple(items.flat), None)
    return Value(value.dtype, np.broadcast_to(graph.layout(distinct.shape), value.shape), node)


def has_rows(value: Value, axis: int = -1) -> bool:
    """Whether vectors can be read along an axis with no copy."""
    return value.node is None or stride_along(value.items, axis) in (0, 1)


def operand(graph: Graph, value: Value) -> Operand:
    """The value as a loop over its shape reads it."""
    distinct = value.arranged(unrepeated)
    if distinct.items.size == 1 or (value.is_known and _is_uniform(distinct.items)):
        return scalars(graph, value.arranged(lambda items: items.flat[:1]))[0]
    if not has_rows(value):
        value = copied(graph, distinct).broadcast(value.shape)
    return access(in_memory(graph, value))


def access(value: Value) -> Access:
    """How a loop reads a value in memory that has rows."""
    step = stride_along(value.items, -1)
    assert step is not None
    return Access(value.node, Offsets.of(value.items[..., 0]), step, value.shift)


def _is_uniform(numbers: np.ndarray) -> bool:
    return bool((numbers == numbers.flat[0]).all())


class Piece(NamedTuple):
    """A value, and where in an array it goes. Arrays of shifts have the value's shape."""

    value: Value
    places: np.ndarray
    shift: Node | None = None
    read_shifts: Value | None = None
    write_shifts: Value | None = None
    add: bool = False


class Move(NamedTuple):
    """A piece as a loop: over ``shape``, whose last axis is copied in vectors."""

    shape: Shape
    source: Operand
    target: Access
    add: bool
    #: The offset in the target at which the source could be computed, to save the copy.
    in_place: int | None
    #: If so, the source's rows are along the last axis but one, and are counted by the last.
    transposed: bool = False


def assembled(
    graph: Graph,
    dtype: np.dtype,
    shape: Shape,
    pieces: Sequence[Piece],
    disjoint: bool = True,
) -> Value:
    """An array that is written piece by piece, in order."""
    real = without_units(shape) or (2,)
    moves = tuple(_move(graph, piece, real[-1], disjoint) for piece in pieces)
    node = graph.node("assemble", dtype, real, _read_by(moves), moves)
    return Value(dtype, graph.layout(shape), node)


def copied(graph: Graph, value: Value) -> Value:
    """The value in an array of its own shape."""
    return assembled(graph, value.dtype, value.shape, [Piece(value, graph.layout(value.shape))])


def delivered(graph: Graph, value: Value, places: np.ndarray, padded: bool = True) -> Node:
    """A copy, at an address that the owner of the current block will choose."""
    shape = without_units(value.shape) or (2,)
    if value.node is None and suits_scalars(value.shape):
        pairs = zip(scalars(graph, value), places.ravel().tolist(), strict=True)
        moves = tuple(Move((1,), x, Access(None, Offsets(k, ()), 1), False, None) for x, k in pairs)
    else:
        moves = (_move(graph, Piece(value, places), shape[-1] if padded else None, True),)
    return graph.new("deliver", value.dtype, shape, _read_by(moves), moves)


def _read_by(moves: Sequence[Move]) -> tuple[Node, ...]:
    return inputs_of(*(side for move in moves for side in (move.source, move.target)))


def _move(graph: Graph, piece: Piece, padded_row: int | None, disjoint: bool) -> Move:
    """``padded_row`` is the length of the target's rows, if what follows each may be spoilt."""
    shape = without_units(piece.places.shape) or (1,)
    value = piece.value.broadcast(piece.places.shape).reshaped(shape)
    places = piece.places.reshape(shape)
    uniform = unrepeated(value.items).size == 1 and piece.read_shifts is None
    value = value if uniform else in_memory(graph, value)
    reads, writes = (
        None if shifts is None else in_memory(graph, shifts.reshaped(shape))
        for shifts in (piece.read_shifts, piece.write_shifts)
    )
    run = math.gcd(
        run_length(places),
        shape[-1] if uniform else run_length(value.items, (0, 1)),
        *(run_length(shifts.items, (0,)) for shifts in (reads, writes) if shifts),
    )
    run = run if run >= SHORTEST_RUN else 1
    plain = reads is None and writes is None and not piece.add
    if run == 1 and plain and (move := _transposition(value, places, piece.shift)):
        return move
    domain = (*without_units((*shape[:-1], shape[-1] // run)), run)
    read_by, written_by = (shifts and access(shifts.reshaped(domain)) for shifts in (reads, writes))
    source: Operand = (
        operand(graph, value)
        if uniform
        else access(value.reshaped(domain))._replace(moved_by=read_by)
    )
    rows = Offsets.of(places.reshape(domain)[..., 0])
    target = Access(None, rows, 1, piece.shift, written_by)
    in_place = (
        _offset_in_place(graph, value, places, padded_row)
        if disjoint and not uniform and reads is None
        else None
    )
    return Move(domain, source, target, piece.add, in_place)


def _transposition(value: Value, places: np.ndarray, shift: Node | None) -> Move | None:
    """The move, if it can be done in squares of vectors."""
    runs = [run_length(value.items.swapaxes(k, -1)) for k in range(places.ndim - 1)]
    width = run_length(places)
    if min(max(runs, default=0), width) < _SMALLEST_SQUARE:
        return None
    axis = runs.index(max(runs))

    def in_squares(items: np.ndarray) -> np.ndarray:
        items = np.moveaxis(items, axis, -2)
        split = (*items.shape[:-2], -1, runs[axis], items.shape[-1] // width, width)
        return items.reshape(split).swapaxes(-2, -3)

    places = in_squares(places)
    source = access(value.arranged(lambda x: in_squares(x).swapaxes(-1, -2)))
    target = Access(None, Offsets.of(places[..., 0]), 1, shift)
    return Move(places.shape, source, target, False, None, transposed=True)


def _offset_in_place(
    graph: Graph, value: Value, places: np.ndarray, padded_row: int | None
) -> int | None:
    node, first = value.node, int(places.flat[0])
    if node is None or value.shift is not None or math.prod(node.shape) != places.size:
        return None
    if graph.padded(node.shape) != node.shape and node.shape[-1] != padded_row:
        return None
    own = graph.layout(node.shape).reshape(places.shape)
    return first if (value.items == own).all() and (places - first == own).all() else None
