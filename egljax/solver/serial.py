"""A CPU's runner: each step of a fit is a kernel, which loops over the objects of a chunk.

A chunk has a count of the objects in it, and for XLA a fixed number of rows, so that one
compilation serves any number. An array whose first axis has length one is shared by all of them.
"""

import copy
import math
from collections.abc import Callable, Hashable
from itertools import pairwise, starmap
from typing import Self

import jax
from jaxtyping import Array, PyTree

from egljax.backend.arrays import Tree, rows_of, with_rows
from egljax.backend.codegen import machine
from egljax.backend.serial import own_kernel_for, vmapped, xla_kernel_for
from egljax.solver.runner import OneObject
from egljax.solver.search import Search, Stage

#: Stamps and PSFs are padded to one of these sides, so that little is compiled.
SIDES = (32, 48, 64, 80, 96, 128, 192, 256, 384, 512, 768, 1024)
#: A chunk is small, since every core has its own.
_CHUNK_BYTES, _MOST_ROWS = 48 << 20, 512


class Serial:
    """The runner of one chunk."""

    _rehearsing = _pretending = False

    def __init__(self, count: Array, rows: int) -> None:
        self.count, self.rows = count, rows

    def map(
        self, function: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        """function(*static, *data) for each object."""
        wait = not self._rehearsing
        if (kernel := own_kernel_for(function, static, self.count, data, wait)) is None:
            data = with_rows(data, self.rows)
            kernel = xla_kernel_for(function, static, self.count, data, wait)
        if kernel is None:
            return self._without_kernel(function, static, data)
        self._pretending |= not kernel.executable.done()
        return kernel.blank(rows_of(data)) if self._pretending else kernel(self.count, data)

    def group(
        self, steps: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        """steps(*static, runner, *data) as one kernel, which keeps their state in the cache."""
        return self.map(_grouped, *data, static=(steps, static))

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        """Every object's search, run to its end."""
        if self.skips(stage, search):
            return search
        return self.map(_solve, data, search, static=(stage._replace(seldom=False),))

    def skips(self, stage: Stage, search: Search) -> bool:
        """Whether no object needs a stage that few ever do. It is then never compiled."""
        if not stage.seldom or isinstance(search.done, jax.core.Tracer):
            return False
        done, count = jax.device_get((search.done, self.count))
        return self._pretending or bool(done[:count].all())

    def perform(self, steps: Callable[[Self], Tree]) -> Tree:
        """steps(self), with the kernels that it lacks made side by side on all cores.

        From the first kernel that is not ready, a rehearsal only orders each, and returns zeros.
        """
        rehearsal = copy.copy(self)
        rehearsal._rehearsing = True
        outcome = steps(rehearsal)
        return steps(self) if rehearsal._pretending else outcome

    def _without_kernel(
        self, function: Callable[..., Tree], static: tuple[Hashable, ...], data: PyTree
    ) -> Tree:
        return vmapped(function, static)(*jax.device_put(data, self.count.sharding))


def _grouped(steps: Callable[..., Tree], static: tuple[Hashable, ...], *data: PyTree) -> Tree:
    return steps(*static, OneObject(), *data)


def _solve(stage: Stage, data: PyTree, search: Search) -> Search:
    return OneObject().solve(stage, data, search)


def bytes_per_object(pixels: int, coefficients: int, itemsize: int) -> int:
    """Roughly what a chunk holds for each object."""
    return itemsize * (3 * pixels + 12 * coefficients**2)


def chunk_rows(pixels: int, coefficients: int, itemsize: int) -> int:
    """How many objects a full chunk has: a power of two, and at least two."""
    room = _CHUNK_BYTES // bytes_per_object(pixels, coefficients, itemsize)
    most = _MOST_ROWS * (2 if machine.is_wanted() else 1)  # XLA's kernels pay for spare rows
    return 2 ** int(math.log2(min(max(room, 2), most)))


def shares(count: int, size: int, workers: int) -> list[slice]:
    """Chunks of at most ``size``. The last round is shared out evenly, so that no core waits."""
    rest = count % (size * workers)
    pieces = max(math.ceil(rest / size), min(workers, rest // 64))
    last = (count - rest * k // pieces for k in range(pieces, 0, -1))
    return list(starmap(slice, pairwise([*range(0, count - rest, size), *last, count])))
