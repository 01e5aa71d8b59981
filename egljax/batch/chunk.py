"""Runs code that is written for one object over a chunk of them, on any devices."""

from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from egljax.backend.arrays import Tree, rows_of
from egljax.backend.notice import say_compiling
from egljax.batch.minibatches import map_minibatches, solve_in_rounds
from egljax.solver.runner import Serial
from egljax.solver.search import Search, Stage

_AXIS = "objects"


class Layout(NamedTuple):
    """How a chunk is spread out."""

    devices: tuple[jax.Device, ...]
    rows: int  # on each device: a power of two, and at least two
    minibatch: int | None  # objects vmapped together, which divides the rows; None for kernels

    @property
    def size(self) -> int:
        """The number of objects in a full chunk."""
        return self.rows * len(self.devices)

    @property
    def on_host(self) -> bool:
        """Whether the kernels read NumPy's arrays where they are, with any number of rows."""
        return self.minibatch is None

    @property
    def mesh(self) -> Mesh:
        """The devices, along the axis of objects."""
        return Mesh(np.array(self.devices), (_AXIS,))

    def sharding(self, rows: int) -> NamedSharding:
        """The sharding of an array with so many rows."""
        return NamedSharding(self.mesh, _spec(rows))

    def place(self, tree: Tree) -> Tree:
        """Host arrays, sent to their devices."""
        if self.on_host:
            return tree
        if len(self.devices) == 1:
            return jax.device_put(tree, self.devices[0])
        shardings = jax.tree.map(lambda leaf: self.sharding(len(np.atleast_1d(leaf))), tree)
        return jax.device_put(tree, shardings)


class Chunk(Serial):
    """The runner of one chunk: in minibatches, or in kernels if its layout has none."""

    def __init__(self, layout: Layout, count: Array | int) -> None:
        super().__init__(count)
        self.layout = layout

    def map(
        self, function: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        """function(*static, *data) for each object."""
        if self.layout.on_host:
            return super().map(function, *data, static=static)
        return _compiled(self.layout, map_minibatches, function, static)(self.count, data)

    def group(
        self, steps: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        """steps(*static, runner, *data). In minibatches, each search keeps its own schedule."""
        if self.layout.on_host:
            return super().group(steps, *data, static=static)
        return steps(*static, self, *data)

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        """Every object's search, run to its end."""
        if self.layout.on_host:
            return super().solve(stage, data, search)
        if self.skips(stage, search):
            return search
        solve = _compiled(self.layout, solve_in_rounds, stage._replace(on_demand=False), ())
        return solve(self.count, (data, search))


def _spec(rows: int) -> PartitionSpec:
    return PartitionSpec() if rows == 1 else PartitionSpec(_AXIS)


def _sharded(
    layout: Layout, local: Callable[[Array, PyTree], PyTree], count: Array, data: PyTree
) -> PyTree:
    """``local`` on each device's share of the rows."""
    if len(layout.devices) == 1:
        return local(jnp.minimum(count, rows_of(data)), data)

    def shard(count: Array, data: PyTree) -> PyTree:
        before = jax.lax.axis_index(_AXIS) * layout.rows
        return local(jnp.int32(1) if shared else jnp.clip(count - before, 0, layout.rows), data)

    shared = rows_of(data) == 1
    return jax.shard_map(
        shard,
        mesh=layout.mesh,
        in_specs=(PartitionSpec(), jax.tree.map(lambda leaf: _spec(len(leaf)), data)),
        out_specs=_spec(rows_of(data)),
        check_vma=False,
    )(count, data)


@cache
def _compiled(
    layout: Layout, schedule: Callable[..., PyTree], what: Hashable, static: tuple[Hashable, ...]
) -> Callable[..., PyTree]:
    def local(count: Array, data: PyTree) -> PyTree:
        return schedule(what, static, min(layout.minibatch or 1, rows_of(data)), count, data)

    say_compiling(None)
    return jax.jit(partial(_sharded, layout, local))
