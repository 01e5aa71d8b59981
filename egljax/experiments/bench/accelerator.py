"""What decides an accelerator's speed, counted on any machine. None of it is a time."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import PyTree

from egljax.backend.arrays import Tree
from egljax.basis.packing import size
from egljax.batch.chunk import Layout
from egljax.batch.minibatches import Phase, phases
from egljax.batch.schedule import accelerator_layout, accelerator_room
from egljax.batch.source import ChunkSource
from egljax.data.observations import Observations
from egljax.data.settings import FitSettings
from egljax.experiments.bench.stamps import plain
from egljax.experiments.harness import Row, Run
from egljax.solver.pipeline import measure
from egljax.solver.runner import Serial
from egljax.solver.search import Search, Stage

_DRAWN, _MEMORY = 512, 30 << 30
#: Each of these primitives is a launch, and the arithmetic between them is at least one more.
_UNFUSED = {"dot_general", "reduce_sum", "reduce_max", "reduce_min", "reduce_or", "argmax"}
_HELD, _AFRESH = Phase(1, 0, afresh=False), Phase(1, 0, afresh=True)


def counts(run: Run) -> Iterator[Row]:
    """Launches, transfers and busy lanes for one chunk on a device of 30 GB, from real fits."""
    image, psf = plain(_DRAWN)
    source = ChunkSource(Observations(image, 1.0, psf=psf))
    for settings in (FitSettings(), FitSettings(engine="fourier")):
        given = source.chunk(0, np.arange(_DRAWN), _DRAWN, settings.rules, np.dtype("f"))
        drawn, given = jax.device_put((np.int32(_DRAWN), given), jax.devices("cpu")[0])
        tally = _Tally(drawn)
        result = measure(settings.static, tally, given)
        room = accelerator_room(_MEMORY, source.pixels_per_object(0), 1, size(settings.order), 4)
        for count in (10, 1000, run.count(100_000, 2000)):
            layout = accelerator_layout(tuple(jax.devices()[:1]), count, room)
            yield {
                "fit": settings.engine,
                "objects": min(count, layout.rows),
                "rows": layout.rows,
                "MB in": _bytes_per_row(given) * layout.rows / 1e6,
                "MB out": _bytes_per_row(result) * layout.rows / 1e6,
                **tally.totals(min(count, layout.rows), layout),
            }


class _Progress(NamedTuple):
    """The rounds that each of the drawn objects needs in one search."""

    launches: tuple[int, int]  # of a round, without and with preparing afresh
    left: np.ndarray  # [k, object]: the rounds afresh that it needs after k of the others

    def rounds(self, objects: int, width: int) -> Iterator[tuple[int, int, int]]:
        """The launches, width and busy lanes of each round, as ``solve_in_rounds`` fills them."""
        drawn, taken = np.arange(objects) % _DRAWN, np.zeros(objects, int)
        left = self.left[0, drawn]
        for phase in phases(width):
            while np.count_nonzero(left) > phase.leaves:
                busy = np.flatnonzero(left)[: phase.width]
                taken[busy] += 1
                left[busy] = left[busy] - 1 if phase.afresh else self.left[taken[busy], drawn[busy]]
                yield self.launches[phase.afresh], phase.width, len(busy)


class _Tally(Serial):
    """Runs a fit in an accelerator's rounds, and notes how many each object needs."""

    def __init__(self, count: jax.Array) -> None:
        super().__init__(count)
        self.maps: list[int] = []
        self.searches: list[_Progress] = []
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
        self.questions += stage.on_demand
        stage, left = stage._replace(on_demand=False), []
        while True:
            left.append(np.asarray(super().map(_rounds_left, data, search, static=(stage,))))
            if not left[-1].any():
                break
            search = super().map(Phase.round, data, search, static=(_HELD, stage))
        held, afresh = (
            _launches(partial(p.round, stage), (data, search)) for p in (_HELD, _AFRESH)
        )
        self.searches.append(_Progress((held, afresh), np.array(left)))
        return search

    def totals(self, objects: int, layout: Layout) -> Row:
        """The counts for a chunk that repeats the drawn objects. A loop asks the host each turn."""
        width = layout.minibatch or 1
        whole = math.ceil(objects / width)
        rounds = [each for search in self.searches for each in search.rounds(objects, width)]
        trips = 1 + self.questions + len(self.maps) * (whole + 1) * (layout.rows > width)
        trips += len(rounds) + len(self.searches) * len(phases(width))
        launches, widths, busy = np.array(
            [*rounds, (whole * sum(self.maps), width, objects / whole)]
        ).T
        return {
            "programs": len(self.maps) + len(self.searches),
            "launches": int(launches.sum()),
            "round trips": trips,
            "% lanes": float(100 * (launches @ busy) / (launches @ widths)),
        }


def _rounds_left(stage: Stage, data: PyTree, search: Search) -> jax.Array:
    return jax.lax.while_loop(
        lambda state: ~state[0].done.all(),
        lambda state: (_AFRESH.round(stage, data, state[0]), state[1] + 1),
        (search, jnp.int32(0)),
    )[1]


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
