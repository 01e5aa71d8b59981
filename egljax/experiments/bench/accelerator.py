"""What decides an accelerator's speed, counted on any machine. None of it is a time."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import PyTree

from egljax.backend.arrays import Tree
from egljax.basis.packing import size
from egljax.batch.chunk import Layout
from egljax.batch.schedule import accelerator_layout, accelerator_room
from egljax.batch.source import ChunkSource
from egljax.data.observations import Observations
from egljax.experiments.bench.speed import Row
from egljax.experiments.bench.stamps import plain
from egljax.solver.pipeline import measure
from egljax.solver.search import Search, Stage, run_round
from egljax.solver.serial import Serial
from egljax.solver.settings import FitSettings

_DRAWN, _MEMORY = 512, 30 << 30
#: Each of these is a launch, and the arithmetic between them is at least one more.
_UNFUSED = {"dot_general", "reduce_sum", "reduce_max", "reduce_min", "reduce_or", "argmax"}


def counts(objects: tuple[int, ...] = (10, 1000, 100_000)) -> Iterator[Row]:
    """For one chunk of the default fits on a device of 30 GB, with the steps of real fits."""
    image, psf = plain(_DRAWN)
    source = ChunkSource(Observations(image, 1.0, psf=psf))
    for settings in (FitSettings(), FitSettings(engine="fourier")):
        given = source.chunk(0, np.arange(_DRAWN), _DRAWN, settings.rules, np.dtype("f"))
        drawn, given = jax.device_put((np.int32(_DRAWN), given), jax.devices("cpu")[0])
        tally = _Tally(drawn)
        result = measure(settings.static, tally, given)
        room = accelerator_room(_MEMORY, source.pixels_per_object(0), 1, size(settings.order), 4)
        for count in objects:
            layout = accelerator_layout(tuple(jax.devices()[:1]), count, room)
            yield {
                "fit": settings.engine,
                "objects": min(count, layout.rows),
                "rows": layout.rows,
                "MB in": _bytes_per_row(given) * layout.rows / 1e6,
                "MB out": _bytes_per_row(result) * layout.rows / 1e6,
                **tally.totals(min(count, layout.rows), layout),
            }


class _Tally(Serial):
    """Runs a fit in an accelerator's rounds, and notes which objects each round has."""

    def __init__(self, count: jax.Array) -> None:
        super().__init__(count)
        self.maps: list[int] = []
        self.searches: list[tuple[int, list[np.ndarray]]] = []
        self.questions = 0

    def map(
        self, function: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        self.maps.append(_launches(partial(function, *static), data))
        return super().map(function, *data, static=static)

    def group(
        self, steps: Callable[..., Tree], *data: PyTree, static: tuple[Hashable, ...] = ()
    ) -> Tree:
        return steps(*static, self, *data)

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        self.questions += stage.seldom
        stage, rounds = stage._replace(seldom=False), []
        while (pending := ~np.asarray(search.done).reshape(_DRAWN, -1).all(1)).any():
            rounds.append(np.asarray(pending))
            search = super().map(_one_round, data, search, static=(stage,))
        self.searches.append((_launches(partial(_one_round, stage), (data, search)), rounds))
        return search

    def totals(self, objects: int, layout: Layout) -> Row:
        """For a chunk that repeats the objects drawn. The host is asked at each turn of a loop."""
        tile = layout.tile or 1
        whole = math.ceil(objects / tile)
        trips = 1 + self.questions + len(self.maps) * (whole + 1) * (layout.rows > tile)
        launches, useful = whole * sum(self.maps), objects * sum(self.maps)
        for each, rounds in self.searches:
            busy = np.trim_zeros(
                np.array([np.resize(pending, objects).sum() for pending in rounds])
            )
            tiles = int(np.ceil(busy / tile).sum())
            trips += 1 + len(busy) + (tiles + len(busy)) * (layout.rows > tile)
            launches += each * tiles
            useful += each * int(busy.sum())
        return {
            "programs": len(self.maps) + len(self.searches),
            "launches": launches,
            "round trips": trips,
            "% lanes": 100 * useful / (launches * tile),
        }


def _one_round(stage: Stage, data: PyTree, search: Search) -> Search:
    return run_round(stage, data, search, stage.steps_per_round)


def _launches(function: Callable[..., PyTree], data: PyTree) -> int:
    def within(program: Jaxpr) -> int:
        return sum(
            (step.primitive.name in _UNFUSED)
            + step.params.get("length", 1)
            * sum(
                max(within(body), "length" in step.params) for body in jaxprs_in_params(step.params)
            )
            for step in program.eqns
        )

    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
    return within(jax.make_jaxpr(function)(*one).jaxpr)


def _bytes_per_row(tree: PyTree) -> float:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree)) / _DRAWN
