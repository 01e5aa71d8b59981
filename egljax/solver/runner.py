"""How the steps of a fit are carried out: for one object here, for batches in ``egljax.batch``."""

from collections.abc import Callable, Hashable
from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from egljax.geometry.numerics import Tree
from egljax.solver.search import Search, Stage, most_rounds, run_round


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
        """Never, since the search may be traced."""
        return False

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        """Rounds until the search is done, within the fixed budget."""

        def unfinished(state: tuple[Search, Array]) -> Array:
            return ~state[0].done.all() & (state[1] < most_rounds(stage, search.rules))

        def one_round(state: tuple[Search, Array]) -> tuple[Search, Array]:
            return run_round(stage, data, state[0]), state[1] + 1

        return jax.lax.while_loop(unfinished, one_round, (search, jnp.int32(0)))[0]


class Recording(OneObject):
    """Another runner, with a record of how each search ended."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.map, self.skips = runner.map, runner.skips  # type: ignore[method-assign]
        self.searches: list[Search] = []

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        """The search, run to its end and noted."""
        found = self.runner.solve(stage, data, search)
        self.searches.append(found)
        return found
