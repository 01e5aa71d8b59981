"""How the steps of a fit are carried out: for one object here, for batches in ``egljax.batch``."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from egljax.solver.search import Search, Stage, most_rounds, run_round


class Runner(Protocol):
    """Applies code that is written for one object."""

    def map(self, function: Callable[..., Any], *data: Any, static: tuple[Any, ...] = ()) -> Any:
        """function(*static, *data)."""

    def group(self, function: Callable[..., Any], *data: Any, static: tuple[Any, ...] = ()) -> Any:
        """function(*static, runner, *data): steps that may be compiled as one."""

    def solve(self, stage: Stage, data: Any, search: Search) -> Search:
        """The search, run to its end."""


class OneObject:
    """Runs a fit as it is written."""

    def map(self, function: Callable[..., Any], *data: Any, static: tuple[Any, ...] = ()) -> Any:
        """function(*static, *data)."""
        return function(*static, *data)

    def group(self, function: Callable[..., Any], *data: Any, static: tuple[Any, ...] = ()) -> Any:
        """function(*static, self, *data)."""
        return function(*static, self, *data)

    def solve(self, stage: Stage, data: Any, search: Search) -> Search:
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
        self.map = runner.map  # type: ignore[method-assign]
        self.searches: list[Search | None] = []  # None for a search that had nothing to do

    def solve(self, stage: Stage, data: Any, search: Search) -> Search:
        """The search, run to its end and noted."""
        found = self.runner.solve(stage, data, search)
        self.searches.append(None if found is search else found)
        return found
