"""Joining arrays, and reading and writing them at places that are known only at run time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from egljax.backend.codegen.elementwise import apply
from egljax.backend.codegen.graph import BOOL, INDEX, Graph, Node, Shape, dense, stride_along
from egljax.backend.codegen.values import (
    Piece,
    Value,
    assembled,
    copied,
    in_memory,
    scalars,
    suits_scalars,
)

_MOST_LOOSE_SCALARS = 64


def joined(graph: Graph, shape: Shape, pieces: Sequence[Piece], disjoint: bool = True) -> Value:
    """An array of pieces, whose places count its elements in order."""
    pieces = [piece for piece in pieces if piece.places.size]
    values, dtype = [piece.value for piece in pieces], pieces[0].value.dtype
    source = values[0][2:]
    alike = all(x[2:] == source and x.items.dtype == values[0].items.dtype for x in values)
    loose = all(x.node is None or suits_scalars(x.shape) for x in values)
    if not alike and not (loose and math.prod(shape) <= _MOST_LOOSE_SCALARS):
        layout = graph.layout(shape).ravel()
        placed = [piece._replace(places=layout[piece.places]) for piece in pieces]
        return assembled(graph, dtype, shape, placed, disjoint)
    items = np.empty(math.prod(shape), values[0].items.dtype if alike else object)
    for value, piece in zip(values, pieces, strict=True):
        own = value.items if alike else np.array(scalars(graph, value), object).reshape(value.shape)
        items[piece.places] = own
    if not alike:
        return Value.from_scalars(items.tolist(), shape)
    return Value(dtype, items.reshape(shape), *source)


def concatenate(graph: Graph, values: Sequence[Value], axis: int, shape: Shape) -> Value:
    """``lax.concatenate``."""
    ends = np.cumsum([value.shape[axis] for value in values])
    return joined(graph, shape, list(map(Piece, values, np.split(dense(shape), ends[:-1], axis))))


def pad(graph: Graph, value: Value, fill: Value, widths: Sequence[Shape], shape: Shape) -> Value:
    """``lax.pad``."""
    places = dense(shape)
    for axis, (before, _, between) in enumerate(widths):
        at = before + (between + 1) * np.arange(value.shape[axis])
        inside = (at >= 0) & (at < shape[axis])
        places = places.take(at[inside], axis)
        value = value._replace(items=value.items.compress(inside, axis))
    if places.size == math.prod(shape):
        return value
    return joined(graph, shape, [Piece(fill, dense(shape)), Piece(value, places)], disjoint=False)


class _Windows(NamedTuple):
    """The elements that a slice, a gather or a scatter reaches. All broadcast to one shape."""

    fixed: tuple[np.ndarray, ...]  # along each axis
    moving: dict[int, Value]  # what is added to that, at run time
    inside: Value  # whether a window was in the array before it was moved there

    @classmethod
    def of(
        cls,
        graph: Graph,
        shape: Shape,
        sizes: Sequence[int],
        within: Sequence[np.ndarray],
        starts: dict[int, Value],
    ) -> "_Windows":
        fixed, moving, inside = list(within), {}, Value.of(True, BOOL)
        for axis, start in starts.items():
            most = min(shape[axis] - sizes[axis], np.iinfo(start.dtype).max)
            clamped = (
                start
                if start.dtype.kind == "u"
                else apply(graph, "max", Value.of(0, start.dtype), start)
            )
            clamped = apply(graph, "min", Value.of(most, start.dtype), clamped)
            inside = apply(graph, "and", inside, apply(graph, "eq", clamped, start))
            if clamped.is_known:
                fixed[axis] = fixed[axis] + clamped.items.astype(INDEX)
            elif most:
                moving[axis] = convert(graph, clamped, INDEX)
        return cls(tuple(fixed), moving, inside)

    def shifts(self, graph: Graph, places: np.ndarray) -> Value:
        """What the moving part adds to a place."""
        total = Value.of(0, INDEX)
        for axis, start in self.moving.items():
            stride = Value.of(stride_along(places, axis), INDEX)
            total = apply(graph, "add", total, apply(graph, "mul", start, stride))
        return total


def convert(graph: Graph, value: Value, dtype: np.dtype) -> Value:
    """The value in another type."""
    return value if value.dtype == dtype else apply(graph, "convert", value, dtype=dtype)


def _slice_windows(graph: Graph, shape: Shape, sizes: Shape, starts: Sequence[Value]) -> _Windows:
    within = np.indices(sizes, sparse=True)
    return _Windows.of(graph, shape, sizes, within, dict(enumerate(starts)))


def dynamic_slice(graph: Graph, value: Value, starts: Sequence[Value], sizes: Shape) -> Value:
    """``lax.dynamic_slice``."""
    return _read(graph, value, _slice_windows(graph, value.shape, sizes, starts), sizes)


def update_slice(graph: Graph, value: Value, update: Value, starts: Sequence[Value]) -> Value:
    """``lax.dynamic_update_slice``."""
    if update.shape == value.shape or not update.items.size:
        return update if update.items.size else value
    windows = _slice_windows(graph, value.shape, update.shape, starts)
    return _written(graph, value, update, windows, add=False)


def _read(graph: Graph, value: Value, windows: _Windows, shape: Shape) -> Value:
    if windows.moving:
        value = in_memory(graph, value)
        if any(stride_along(value.items, axis) is None for axis in windows.moving):
            value = copied(graph, value)
    first = value.arranged(lambda items: items[windows.fixed]).broadcast(shape)
    if not windows.moving:
        return first
    shifts = windows.shifts(graph, value.items)
    if value.shift is not None:
        shifts = apply(graph, "add", shifts, Value.from_scalars([value.shift]))
    if shifts.items.size == 1:
        return first._replace(shift=_only(graph, shifts))
    piece = Piece(first._replace(shift=None), graph.layout(shape), None, shifts.broadcast(shape))
    return assembled(graph, value.dtype, shape, [piece])


def _written(graph: Graph, value: Value, update: Value, windows: _Windows, add: bool) -> Value:
    layout = graph.layout(value.shape)
    if not windows.moving and not add:
        every = dense(value.shape)
        pieces = [Piece(value, every), Piece(update, every[windows.fixed])]
        return joined(graph, value.shape, pieces, disjoint=False)
    piece = Piece(update, np.broadcast_to(layout[windows.fixed], update.shape), add=add)
    if windows.moving:
        shifts = windows.shifts(graph, layout)
        if shifts.items.size == 1:
            piece = piece._replace(shift=_only(graph, shifts))
        else:
            piece = piece._replace(write_shifts=shifts.broadcast(update.shape))
    return assembled(graph, value.dtype, value.shape, [Piece(value, layout), piece], False)


def _only(graph: Graph, value: Value) -> Node:
    return scalars(graph, value)[0]


def _gather_windows(
    graph: Graph,
    shape: Shape,
    indices: Value,
    axes: jax.lax.GatherDimensionNumbers,
    gathered: Shape,
) -> _Windows:
    counters = np.indices(gathered, sparse=True)
    batch = [axis for axis in range(len(gathered)) if axis not in axes.offset_dims]
    dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    sizes = [1] * len(shape)
    within: list[np.ndarray] = [np.zeros((), INDEX)] * len(shape)
    kept = (axis for axis in range(len(shape)) if axis not in dropped)
    for axis, own in zip(kept, axes.offset_dims, strict=True):
        sizes[axis], within[axis] = gathered[own], counters[own]
    for axis, own in zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True):
        within[axis] = counters[batch[own]]
    spread = tuple(length if axis in batch else 1 for axis, length in enumerate(gathered))
    starts = {
        axis: indices._replace(items=indices.items[..., k].reshape(spread))
        for k, axis in enumerate(axes.start_index_map)
    }
    return _Windows.of(graph, shape, sizes, within, starts)


def gather(
    graph: Graph,
    value: Value,
    indices: Value,
    axes: jax.lax.GatherDimensionNumbers,
    shape: Shape,
    fill: Value | None,
) -> Value:
    """``lax.gather``. With no ``fill``, windows are moved into the array."""
    windows = _gather_windows(graph, value.shape, indices, axes, shape)
    found = _read(graph, value, windows, shape)
    return found if fill is None else apply(graph, "select", windows.inside, found, fill)


def scatter_add(
    graph: Graph,
    value: Value,
    indices: Value,
    update: Value,
    axes: jax.lax.ScatterDimensionNumbers,
    clip: bool,
) -> Value:
    """``lax.scatter_add``. Without ``clip``, a window that leaves the array is dropped."""
    if not update.items.size:
        return value
    as_gather = jax.lax.GatherDimensionNumbers._make(axes)
    windows = _gather_windows(graph, value.shape, indices, as_gather, update.shape)
    if not clip:
        update = apply(graph, "select", windows.inside, update, Value.of(0, update.dtype))
    return _written(graph, value, update, windows, add=True)
