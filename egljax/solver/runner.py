"""How the steps of a fit are carried out: for one object, or for a chunk in a CPU's kernels.

A chunk has a count of the objects in it, so that one compilation serves any number. An array whose
first axis has length one is shared by all of them. ``egljax.batch`` has the runner for XLA.
"""

import copy
import math
from collections.abc import Callable, Hashable
from itertools import pairwise, starmap
from typing import Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from egljax.backend.arrays import Tree, rows_of
from egljax.backend.kernels import kernel_for, without_kernel
from egljax.solver.search import Search, Stage, most_rounds, run_round

#: Stamps and PSFs are padded to one of these sides, so that little is compiled.
SIDES = (32, 48, 64, 80, 96, 128, 192, 256, 384, 512, 768, 1024)
#: A chunk is small, since every core has its own.
_CHUNK_BYTES, _MOST_ROWS = 48 << 20, 1024


class Runner(Protocol):
    """Applies code that is written for one object."""

    def map(
        self, function: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        """function(*static, *data)."""

    def group(
        self, steps: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        """steps(*static, runner, *data), which may be compiled as one."""

    def skips(self, stage: Stage, search: Search) -> bool:
        """Whether the search is known to be done already."""

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        """The search, run to its end."""


class OneObject:
    """Runs a fit as it is written."""

    def map(
        self, function: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        """function(*static, *data)."""
        return function(*static, *data)

    def group(
        self, steps: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        """steps(*static, self, *data)."""
        return steps(*static, self, *data)

    def skips(self, stage: Stage, search: Search) -> bool:
        """False, since the search may be traced."""
        return False

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        """Rounds until the search is done, within the fixed budget."""

        def unfinished(state: tuple[Search, Array]) -> Array:
            return ~state[0].done.all() & (state[1] < most_rounds(stage, search.rules))

        def one_round(state: tuple[Search, Array]) -> tuple[Search, Array]:
            return run_round(stage, data, state[0]), state[1] + 1

        return jax.lax.while_loop(unfinished, one_round, (search, jnp.int32(0)))[0]


class Serial:
    """The runner of one chunk on a CPU: each step is a kernel, which loops over the objects."""

    _dry_run = _gave_zeros = False

    def __init__(self, count: Array | int, device: jax.Device | None = None) -> None:
        self.count, self._device = count, device

    def map(
        self, function: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        """function(*static, *data) for each object."""
        kernel = kernel_for(function, static, data, wait=not self._dry_run)
        if kernel is None:
            return without_kernel(function, static, int(self.count), data, self._device)
        self._gave_zeros |= not kernel.code.done()
        return kernel.zeros(rows_of(data)) if self._gave_zeros else kernel(int(self.count), data)

    def group(
        self, steps: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        """steps(*static, runner, *data) as one kernel, which keeps their state in the cache."""
        return self.map(_grouped, *data, static=(steps, static))

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        """Every object's search, run to its end."""
        if self.skips(stage, search):
            return search
        return self.map(_solve, data, search, static=(stage._replace(on_demand=False),))

    def skips(self, stage: Stage, search: Search) -> bool:
        """Whether no object needs a stage that few ever do. It is then never compiled."""
        if not stage.on_demand or isinstance(search.done, jax.core.Tracer):
            return False
        done, count = jax.device_get((search.done, self.count))
        return self._gave_zeros or bool(done[:count].all())

    def perform(self, steps: Callable[[Self], Tree]) -> Tree:
        """steps(self), with the kernels that it lacks made side by side on all cores.

        From the first kernel that is not ready, a dry run only orders each, and returns zeros.
        """
        trial = copy.copy(self)
        trial._dry_run = True
        outcome = steps(trial)
        return steps(self) if trial._gave_zeros else outcome


def _grouped(steps: Callable[..., Tree], static: tuple[Hashable, ...], *data: PyTree) -> Tree:
    return steps(*static, OneObject(), *data)


def _solve(stage: Stage, data: PyTree, search: Search) -> Search:
    return OneObject().solve(stage, data, search)


def bytes_per_object(pixels: int, coefficients: int, itemsize: int) -> int:
    """Roughly the bytes that a chunk holds for each object."""
    return itemsize * (3 * pixels + 12 * coefficients**2)


def chunk_rows(pixels: int, coefficients: int, itemsize: int) -> int:
    """How many objects a full chunk has: a power of two, and at least two."""
    room = _CHUNK_BYTES // bytes_per_object(pixels, coefficients, itemsize)
    return 2 ** int(math.log2(min(max(room, 2), _MOST_ROWS)))


def shares(count: int, size: int, workers: int) -> list[slice]:
    """Chunks of at most ``size``. The last round is shared out evenly, so that no core waits."""
    rest = count % (size * workers)
    pieces = max(math.ceil(rest / size), min(workers, rest // 64))
    last = (count - rest * k // pieces for k in range(pieces, 0, -1))
    return list(starmap(slice, pairwise([*range(0, count - rest, size), *last, count])))
