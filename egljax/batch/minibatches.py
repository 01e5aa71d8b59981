"""XLA's schedule: objects are vmapped in minibatches, which are refilled between rounds.

It serves accelerators, and a CPU that has no generated kernels.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from egljax.backend.arrays import rows_of
from egljax.solver.search import Search, Stage, most_rounds, run_round

#: The few objects that need many steps go on in a minibatch that is narrower by this factor.
_NARROWER = 8
#: Below this width, a second minibatch is not worth its compiling.
_NARROWEST = 8

#: The packed searches, which of them are unfinished, and the count of rounds.
_State = tuple[Array, Array, Array]


class Phase(NamedTuple):
    """Rounds in a minibatch of one width, whose lanes are refilled as their objects finish."""

    width: int
    leaves: int  # it ends when no more than so many objects are unfinished
    afresh: bool  # the data are prepared at each step, and not once a round

    def round(self, stage: Stage, data: PyTree, search: Search) -> Search:
        """One object's round."""
        if not self.afresh:
            return run_round(stage, data, search, stage.steps_per_round)
        return jax.lax.fori_loop(
            0, stage.steps_per_round, lambda _, old: run_round(stage, data, old, 1), search
        )


def phases(width: int) -> tuple[Phase, ...]:
    """The phases of a search whose widest minibatch has ``width`` objects.

    A slow object moves its mask every step or two, and would idle for the rest of a round.
    """
    narrow = width // _NARROWER
    if narrow < _NARROWEST:
        return (Phase(width, 0, afresh=False),)
    return Phase(width, 2 * narrow, afresh=False), Phase(narrow, 0, afresh=True)


def _on_minibatch(
    function: Callable[..., PyTree], data: PyTree, pick: Callable[[Array], Array], width: int
) -> PyTree:
    """``function`` of the rows that ``pick`` takes, with shared arrays left as they are."""
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, data)
    picked = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else pick(leaf), data)
    return jax.vmap(function, in_axes=axes, axis_size=width)(*picked)


def map_minibatches(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    width: int,
    count: Array,
    data: PyTree,
) -> PyTree:
    """function(*static, *data) for the minibatches that hold the first ``count`` rows."""

    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array, data: PyTree) -> PyTree:
        pick = partial(jax.lax.dynamic_slice_in_dim, start_index=index * width, slice_size=width)
        return _on_minibatch(partial(function, *static), data, pick, width)

    def store(index: Array, whole: PyTree) -> PyTree:
        write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * width, axis=0)
        return jax.tree.map(write, whole, one(index, data))

    rows, first = rows_of(data), jnp.zeros_like(count)
    if rows == width:
        return one(first, data)
    shapes = one.eval_shape(first, data)
    blank = jax.tree.map(lambda like: jnp.zeros((rows, *like.shape[1:]), like.dtype), shapes)
    return jax.lax.fori_loop(first, (count + width - 1) // width, store, blank)


def solve_in_rounds(stage: Stage, _: tuple[()], width: int, count: Array, given: PyTree) -> Search:
    """Every search, run to its end. Each round takes the first objects that are unfinished."""
    data, search = given
    rows = rows_of(given)
    search = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (rows, *leaf.shape[1:])), search)
    packing, numbers = _Packing(search), jnp.arange(rows, dtype=jnp.int32)

    def one_round(phase: Phase, state: _State) -> _State:
        table, pending, rounds = state
        if phase.width == rows:
            which = jnp.where(pending, numbers, rows)
        else:
            lane = jnp.where(pending, jnp.cumsum(pending, dtype=jnp.int32) - 1, phase.width)
            which = jnp.full(phase.width, rows, jnp.int32).at[lane].set(numbers, mode="drop")
        # Spare lanes repeat a live object, which cannot make the minibatch any slower.
        source = jnp.where(which < rows, which, which.min())

        def pick(leaf: Array) -> Array:
            return leaf.at[source].get(mode="promise_in_bounds")

        def one(data: PyTree, row: Array) -> tuple[Array, Array]:
            search = phase.round(stage, data, packing.unpack(row))
            return packing.pack(search), ~search.done.all()

        updated, unfinished = _on_minibatch(one, (data, table), pick, phase.width)
        return (
            table.at[which].set(updated, mode="drop"),
            pending.at[which].set(unfinished, mode="drop"),
            rounds + 1,
        )

    def goes_on(phase: Phase, state: _State) -> Array:
        budget = most_rounds(stage, search.rules) * (rows // phase.width)
        return (state[1].sum() > phase.leaves) & (state[2] < budget)

    table = jax.vmap(packing.pack)(search)
    pending = ~search.done.reshape(rows, -1).all(1) & (numbers < count)
    for phase in phases(width):
        table, pending, _ = jax.lax.while_loop(
            partial(goes_on, phase), partial(one_round, phase), (table, pending, jnp.int32(0))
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
