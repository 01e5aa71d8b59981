"""An accelerator's schedule: objects are vmapped in wide tiles, and regrouped between rounds."""

import math
from collections.abc import Callable, Hashable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from egljax.backend.arrays import rows_of
from egljax.solver.search import Search, Stage, most_rounds, run_round


def _on_tile(
    function: Callable[..., PyTree], data: PyTree, pick: Callable[[Array], Array], tile: int
) -> PyTree:
    """``function`` of the rows that ``pick`` takes, with shared arrays left as they are."""
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, data)
    picked = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else pick(leaf), data)
    return jax.vmap(function, in_axes=axes, axis_size=tile)(*picked)


def map_tiles(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    tile: int,
    count: Array,
    data: PyTree,
) -> PyTree:
    """function(*static, *data) for the tiles that hold the first ``count`` rows."""

    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array, data: PyTree) -> PyTree:
        pick = partial(jax.lax.dynamic_slice_in_dim, start_index=index * tile, slice_size=tile)
        return _on_tile(partial(function, *static), data, pick, tile)

    def store(index: Array, whole: PyTree) -> PyTree:
        write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * tile, axis=0)
        return jax.tree.map(write, whole, one(index, data))

    rows, first = rows_of(data), jnp.zeros_like(count)
    if rows == tile:
        return one(first, data)
    shapes = one.eval_shape(first, data)
    blank = jax.tree.map(lambda like: jnp.zeros((rows, *like.shape[1:]), like.dtype), shapes)
    return jax.lax.fori_loop(first, (count + tile - 1) // tile, store, blank)


def solve_in_rounds(stage: Stage, _: tuple[()], tile: int, count: Array, given: PyTree) -> Search:
    """Between rounds the unfinished are gathered into full tiles, so the finished cost nothing."""
    data, search = given
    rows = rows_of(given)
    search = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (rows, *leaf.shape[1:])), search)
    packing = _Packing(search)

    def one_tile(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, pending, queue = state
        which = jax.lax.dynamic_slice_in_dim(queue, index * tile, tile)
        # Spare lanes repeat a live object, which cannot make the tile any slower.
        source = jnp.where(which < rows, which, which.min())

        def pick(leaf: Array) -> Array:
            return leaf.at[source].get(mode="promise_in_bounds")

        def one_round(data: PyTree, row: Array) -> tuple[Array, Array]:
            search = run_round(stage, data, packing.unpack(row), stage.steps_per_round)
            return packing.pack(search), ~search.done.all()

        updated, unfinished = _on_tile(one_round, (data, table), pick, tile)
        return (
            table.at[which].set(updated, mode="drop"),
            pending.at[which].set(unfinished, mode="drop"),
            queue,
        )

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, pending, rounds = state
        if rows == tile:  # with no loop over tiles, the host is asked only once a round
            queue = jnp.where(pending, numbers, rows)
            return *one_tile(jnp.int32(0), (table, pending, queue))[:2], rounds + 1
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
        return jnp.concatenate(
            [leaf.astype(self.dtype).ravel() for leaf in jax.tree.leaves(search)]
        )

    def unpack(self, row: Array) -> Search:
        parts = jax.lax.split(row, [math.prod(shape) for shape, _ in self.kinds])
        leaves = [
            part.reshape(shape).astype(dtype)
            for part, (shape, dtype) in zip(parts, self.kinds, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)
