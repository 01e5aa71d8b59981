"""Runs a fit over a chunk of objects, a tile at a time, on every device.

A chunk has a fixed size and a count of the objects in it, so that one compilation serves any
number. An array whose first axis has length one is shared by all of them.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from egljax.batch.compilation import compile_for
from egljax.solver.search import Search, Stage, most_rounds, run_round

_AXIS = "objects"
_TILE_OF_A_MAP = 32


class Layout(NamedTuple):
    """How a chunk is spread out."""

    devices: tuple[Any, ...]
    rows: int  # on each device: a power of two, and at least two
    widening: float  # tiles are this much wider than a stage asks for

    @property
    def size(self) -> int:
        """The number of objects in a full chunk."""
        return self.rows * len(self.devices)

    @property
    def mesh(self) -> Mesh:
        """The devices, along the axis of objects."""
        return Mesh(np.array(self.devices), (_AXIS,))

    def tile(self, wanted: int) -> int:
        """The width of a tile, which divides the rows."""
        return min(self.rows, 2 ** max(0, round(math.log2(wanted * self.widening))))

    def place(self, tree: Any) -> Any:
        """Host arrays, sent to their devices."""
        if len(self.devices) == 1:
            return jax.device_put(tree, self.devices[0])
        shardings = jax.tree.map(lambda leaf: NamedSharding(self.mesh, _spec(leaf)), tree)
        return jax.device_put(tree, shardings)


class Tiled:
    """The runner of one chunk."""

    def __init__(self, layout: Layout, count: Any) -> None:
        self.layout, self.count = layout, count

    def map(self, function: Callable[..., Any], *data: Any, static: tuple[Any, ...] = ()) -> Any:
        """function(*static, *data) for each object."""
        work = (_map_tiles, function, static, self.layout.tile(_TILE_OF_A_MAP))
        return _compiled(self.layout, *work)(self.count, data)

    def solve(self, stage: Stage, data: Any, search: Search) -> Search:
        """Every object's search, run to its end."""
        known = not isinstance(search.done, jax.core.Tracer)
        if known and stage.seldom and np.asarray(search.done)[: int(self.count)].all():
            return search  # and the stage need never be compiled
        work = (_solve_in_rounds, stage, (), self.layout.tile(stage.tile))
        return _compiled(self.layout, *work)(self.count, (data, search))


def _spec(leaf: Array) -> PartitionSpec:
    return PartitionSpec() if len(leaf) == 1 else PartitionSpec(_AXIS)


def _rows(tree: Any) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(tree))


@cache
def _compiled(
    layout: Layout, method: Callable[..., Any], what: Any, static: tuple[Any, ...], tile: int
) -> Callable[..., Any]:
    def work(count: Array, data: Any) -> Any:
        local = partial(method, what, static, tile)
        if _rows(data) == 1:
            return method(what, static, 1, jnp.int32(1), data)
        if len(layout.devices) == 1:
            return local(count, data)

        def shard(count: Array, data: Any) -> Any:
            before = jax.lax.axis_index(_AXIS) * layout.rows
            return local(jnp.clip(count - before, 0, layout.rows), data)

        specs = (PartitionSpec(), jax.tree.map(_spec, data))
        return jax.shard_map(
            shard, mesh=layout.mesh, in_specs=specs, out_specs=PartitionSpec(_AXIS), check_vma=False
        )(count, data)

    work.__name__ = getattr(what, "__name__", "search")
    return compile_for(layout.devices[0].platform, work, (layout[1:], what, static, tile))


def _on_tile(function: Callable[..., Any], data: Any, pick: Callable[[Array], Array], tile: int) -> Any:
    """``function`` of the rows that ``pick`` takes, with shared arrays left as they are."""
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, data)
    picked = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else pick(leaf), data)
    return jax.vmap(function, in_axes=axes, axis_size=tile)(*picked)


def _map_tiles(
    function: Callable[..., Any], static: tuple[Any, ...], tile: int, count: Array, data: Any
) -> Any:
    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array, data: Any) -> Any:
        pick = partial(jax.lax.dynamic_slice_in_dim, start_index=index * tile, slice_size=tile)
        return _on_tile(partial(function, *static), data, pick, tile)

    def store(index: Array, whole: Any) -> Any:
        write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * tile, axis=0)
        return jax.tree.map(write, whole, one(index, data))

    rows, first = _rows(data), jnp.zeros_like(count)
    if rows == tile:
        return one(first, data)
    shapes = one.eval_shape(first, data)
    blank = jax.tree.map(lambda like: jnp.zeros((rows, *like.shape[1:]), like.dtype), shapes)
    return jax.lax.fori_loop(first, (count + tile - 1) // tile, store, blank)


def _solve_in_rounds(stage: Stage, _: tuple[()], tile: int, count: Array, given: Any) -> Search:
    """Between rounds the unfinished are gathered into full tiles, so the finished cost nothing."""
    data, search = given
    rows = _rows(given)
    search = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (rows, *leaf.shape[1:])), search)
    packing = _Packing(search)

    def one_tile(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, pending, queue = state
        which = jax.lax.dynamic_slice_in_dim(queue, index * tile, tile)
        # Spare lanes repeat a live object, which cannot make the tile any slower.
        source = jnp.where(which < rows, which, which[0])

        def pick(leaf: Array) -> Array:
            return leaf.at[source].get(mode="promise_in_bounds")

        def one_round(data: Any, row: Array) -> tuple[Array, Array]:
            search = run_round(stage, data, packing.unpack(row))
            return packing.pack(search), ~search.done.all()

        updated, unfinished = _on_tile(one_round, (data, table), pick, tile)
        return (
            table.at[which].set(updated, mode="drop"),
            pending.at[which].set(unfinished, mode="drop"),
            queue,
        )

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, pending, rounds = state
        place = jnp.where(pending, jnp.cumsum(pending, dtype=jnp.int32) - 1, rows)
        queue = jnp.full(rows, rows, jnp.int32).at[place].set(numbers, mode="drop")
        tiles = (pending.sum(dtype=jnp.int32) + tile - 1) // tile
        table, pending, _ = jax.lax.fori_loop(0, tiles, one_tile, (table, pending, queue))
        return table, pending, rounds + 1

    numbers = jnp.arange(rows, dtype=jnp.int32)
    pending = ~search.done.reshape(rows, -1).all(1) & (numbers < count)
    budget = most_rounds(stage, search.rules)
    table, _, _ = jax.lax.while_loop(
        lambda state: state[1].any() & (state[2] < budget),
        one_round,
        (jax.vmap(packing.pack)(search), pending, jnp.int32(0)),
    )
    return jax.vmap(packing.unpack)(table)


class _Packing:
    """A search as one row of numbers, which is gathered and scattered in one operation."""

    def __init__(self, searches: Search) -> None:
        leaves, self.structure = jax.tree.flatten(searches)
        self.kinds = [(leaf.shape[1:], leaf.dtype) for leaf in leaves]
        self.dtype = searches.f_psf.dtype

    def pack(self, search: Search) -> Array:
        return jnp.concatenate([leaf.astype(self.dtype).ravel() for leaf in jax.tree.leaves(search)])

    def unpack(self, row: Array) -> Search:
        parts = jax.lax.split(row, [math.prod(shape) for shape, _ in self.kinds])
        leaves = [
            part.reshape(shape).astype(dtype)
            for part, (shape, dtype) in zip(parts, self.kinds, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)
