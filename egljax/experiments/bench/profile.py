"""Where a fit's time goes, and how near its sums come to the core's arithmetic limit."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from egljax.batch.chunk import Chunk
from egljax.batch.schedule import run_batch
from egljax.batch.source import ChunkSource
from egljax.data.observations import Observations
from egljax.data.settings import FitSettings
from egljax.experiments.bench.stamps import plain
from egljax.experiments.bench.timing import in_turns
from egljax.experiments.harness import Row, Run
from egljax.geometry.ellipse import Ellipse
from egljax.observe.operator import Operator, Sums
from egljax.observe.scene import StampScene
from egljax.solver import stages
from egljax.solver.observation import Observation, clean_pixels, clean_psf
from egljax.solver.pipeline import measure
from egljax.solver.search import Stage

_OBJECTS, _PEAK_SIDE = 512, 1024


class _Clocked(Chunk):
    """A runner that notes the seconds that each kernel takes for one object."""

    seconds: dict[str, list[float]]

    def map(self, function: Callable[..., Any], *data: Any, static: tuple[Any, ...] = ()) -> Any:
        start = time.perf_counter()
        result = jax.block_until_ready(super().map(function, *data, static=static))
        first = static[0] if static else None
        step = first.operator if isinstance(first, Stage) else first
        name = (step if callable(step) else function).__qualname__.removesuffix("Operator.prepare")
        seconds = (time.perf_counter() - start) / int(self.count)
        self.seconds[name.strip("_").replace("_", " ")].append(seconds)
        return result


def _source() -> ChunkSource:
    image, psf = plain(_OBJECTS)
    return ChunkSource(Observations(image, 1.0, psf=psf))


def by_kernel(run: Run) -> Iterator[Row]:
    """The time in each compiled kernel of the order-4 fits, and outside them."""
    source, rules = _source(), FitSettings().rules
    for engine in ("pixel", "fourier"):
        settings = FitSettings(engine=engine).static
        seconds: dict[str, list[float]] = defaultdict(list)

        def work(chunk: Chunk, given: Any, _: Any, own: Any = (settings, seconds)) -> Any:
            clocked = _Clocked(chunk.layout, chunk.count)
            clocked.seconds = own[1]
            return measure(own[0], clocked, given)

        _, rounds, _ = in_turns(run, partial(run_batch, source, rules, work, 15, None))
        whole = np.median(rounds) / _OBJECTS
        parts = {name: np.median(times) for name, times in seconds.items()}
        for name, part in (parts | {"outside": whole - sum(parts.values())}).items():
            yield {"fit": engine, "part": name.ljust(20), "µs": part * 1e6}


def _prepared(stage: Stage, given: Observation) -> tuple[Operator, Ellipse]:
    exposures, _, _ = clean_pixels(given.pixels, None, given.noise)
    zero = 0 * exposures.offset
    ellipse = Ellipse(zero[0], zero[0, 0] + 1, zero[0])
    assert given.psf is not None
    scene = StampScene(exposures, clean_psf(given.psf)[0], None, None)
    return stage.prepare(scene, ellipse), ellipse


def _sums(operator: Operator, ellipse: Ellipse) -> Sums:
    return operator.sums(ellipse)


def arithmetic(run: Run) -> Iterator[Row]:
    """One step's sums, with operations as XLA counts them, beside numpy's large matrix product."""
    square = np.ones((_PEAK_SIDE, _PEAK_SIDE), np.float32)
    source, rules, rows = _source(), FitSettings().rules, {}

    def work(chunk: Chunk, given: Observation, _: Any) -> Any:
        settings = FitSettings(engine="fourier").static
        objects = int(chunk.count)
        for name, stage in (("pixel", stages.over_pixels), ("fourier", stages.over_modes)):
            ready = chunk.map(_prepared, given, static=(stage(settings),))
            one = jax.tree.map(lambda leaf: leaf[0], ready)
            costs: Any = jax.jit(_sums).lower(*one).cost_analysis()
            operations = costs["flops"]
            calls = (partial(chunk.map, _sums, *ready), partial(np.matmul, square, square))
            own, peer = np.median(in_turns(run, *(partial(_finish, call) for call in calls))[1], 0)
            rate, peak = operations * objects / own / 1e9, 2 * _PEAK_SIDE**3 / peer / 1e9
            row = {"fit": name, "Mflop": operations / 1e6, "µs": own / objects * 1e6}
            rows[name] = row | {"Gflop/s": rate, "peak Gflop/s": peak, "%": 100 * rate / peak}
        nothing = np.zeros(objects, np.int32)
        return nothing, nothing

    run_batch(source, rules, work, 15, None)
    yield from rows.values()


def _finish(call: Callable[[], Any]) -> Any:
    return jax.block_until_ready(call())
