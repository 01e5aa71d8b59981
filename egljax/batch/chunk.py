"""Runs code that is written for one object over a chunk of them, on every device.

A chunk has a fixed size and a count of the objects in it, so that one compilation serves any
number. An array whose first axis has length one is shared by all of them.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from egljax.backend.arrays import Tree
from egljax.backend.notice import say_compiling
from egljax.backend.serial import kernel_for, rows_of
from egljax.batch.tiles import map_tiles, solve_in_rounds
from egljax.solver.runner import OneObject
from egljax.solver.search import Search, Stage

_AXIS = "objects"
#: For the few functions that a CPU cannot run as one kernel.
_CPU_TILE = 16


class Layout(NamedTuple):
    """How a chunk is spread out."""

    devices: tuple[Any, ...]
    rows: int  # on each device: a power of two, and at least two
    tile: int | None  # objects vmapped together, which divides the rows; None for one by one

    @property
    def size(self) -> int:
        """The number of objects in a full chunk."""
        return self.rows * len(self.devices)

    @property
    def mesh(self) -> Mesh:
        """The devices, along the axis of objects."""
        return Mesh(np.array(self.devices), (_AXIS,))

    def sharding(self, rows: int) -> NamedSharding:
        """That of an array with so many rows."""
        return NamedSharding(self.mesh, _spec(rows))

    def place(self, tree: Any) -> Any:
        """Host arrays, sent to their devices."""
        if len(self.devices) == 1:
            return jax.device_put(tree, self.devices[0])
        shardings = jax.tree.map(lambda leaf: self.sharding(len(np.atleast_1d(leaf))), tree)
        return jax.device_put(tree, shardings)


class Chunk:
    """The runner of one chunk."""

    def __init__(self, layout: Layout, count: Any) -> None:
        self.layout, self.count = layout, count

    def map(self, function: Callable[..., Any], *data: Any, static: tuple[Any, ...] = ()) -> Any:
        """function(*static, *data) for each object."""
        return self._run(map_tiles, function, static, data)

    def group(self, function: Callable[..., Any], *data: Any, static: tuple[Any, ...] = ()) -> Any:
        """function(*static, runner, *data)."""
        return function(*static, self, *data)

    def solve(self, stage: Stage, data: Any, search: Search) -> Search:
        """Every object's search, run to its end."""
        if self.skips(stage, search):
            return search
        if self.layout.tile is None:
            return self.map(_solve_alone, data, search, static=(stage._replace(seldom=False),))
        return self._run(solve_in_rounds, stage, (), (data, search))

    def skips(self, stage: Stage, search: Search) -> bool:
        """Whether no object needs a stage that few ever do. It is then never compiled."""
        if not stage.seldom or isinstance(search.done, jax.core.Tracer):
            return False
        done, count = jax.device_get((search.done, self.count))
        return bool(done[:count].all())

    def perform(self, steps: Callable[["Chunk"], Tree]) -> Tree:
        """steps(self), with all the kernels that it needs made side by side on the cores."""
        if self.layout.tile is not None:
            return steps(self)
        rehearsal = _Rehearsal(self.layout, self.count)
        outcome = steps(rehearsal)
        return steps(self) if rehearsal.pretending else outcome

    def _run(self, schedule: Any, what: Any, static: tuple[Any, ...], data: Any) -> Any:
        if isinstance(self.count, jax.core.Tracer):
            return _tiled(self.layout, schedule, what, static, self.count, data)
        if self.layout.tile is None and (kernel := kernel_for(what, static, self.count, data)):
            return kernel(self.count, data)
        return _compiled(self.layout, schedule, what, static)(self.count, data)


class _Rehearsal(Chunk):
    """From the first kernel that is not ready, it only orders each one, and returns zeros."""

    pretending = False

    def skips(self, stage: Stage, search: Search) -> bool:
        return stage.seldom if self.pretending else super().skips(stage, search)

    def _run(self, schedule: Any, what: Any, static: tuple[Any, ...], data: Any) -> Any:
        kernel = kernel_for(what, static, self.count, data, wait=False)
        if kernel is None:
            return super()._run(schedule, what, static, data)
        self.pretending |= not kernel.executable.done()
        return kernel.blank() if self.pretending else kernel(self.count, data)


def _solve_alone(stage: Stage, data: Any, search: Search) -> Search:
    return OneObject().solve(stage, data, search)


def _spec(rows: int) -> PartitionSpec:
    return PartitionSpec() if rows == 1 else PartitionSpec(_AXIS)


def _sharded(layout: Layout, local: Callable[[Array, Any], Any], count: Array, data: Any) -> Any:
    """``local`` on each device's share of the rows."""
    if len(layout.devices) == 1:
        return local(jnp.minimum(count, rows_of(data)), data)

    def shard(count: Array, data: Any) -> Any:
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


def _tiled(
    layout: Layout, schedule: Any, what: Any, static: tuple[Any, ...], count: Array, data: Any
) -> Any:
    def local(count: Array, data: Any) -> Any:
        return schedule(what, static, min(layout.tile or _CPU_TILE, rows_of(data)), count, data)

    return _sharded(layout, local, count, data)


@cache
def _compiled(
    layout: Layout, schedule: Any, what: Any, static: tuple[Any, ...]
) -> Callable[[Array, Any], Any]:
    say_compiling(None)
    return jax.jit(partial(_tiled, layout, schedule, what, static))
