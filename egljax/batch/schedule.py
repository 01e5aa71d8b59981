"""Sizing chunks from the device, and running them so that reading overlaps with computing."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from egljax.batch.chunk import Chunk, Layout
from egljax.batch.source import ChunkSource
from egljax.solver.observation import Observation
from egljax.solver.search import Rules

#: A CPU chunk is small, since every core has its own.
_CPU_CHUNK_BYTES = 48 << 20
_CPU_ROWS, _ACCELERATOR_ROWS = 512, 1 << 15
#: Once most objects have finished, the rest fit in one of this many tiles.
_TILES = 8

#: Given a runner, a chunk and the numbers of its objects: their results, and their problems.
Work = Callable[[Chunk, Observation, np.ndarray], tuple[Any, Any]]


def plan(pixels: int, exposures: int, coefficients: int, itemsize: int) -> Layout:
    """The layout for objects of a given size, on all local devices."""
    devices = tuple(jax.local_devices())
    stored = itemsize * (3 * pixels + 12 * coefficients**2)
    if devices[0].platform == "cpu":
        return Layout(devices[:1], _power_of_two(min(_CPU_CHUNK_BYTES // stored, _CPU_ROWS)), None)
    # Two chunks are in flight, and a tile needs about ten times its own data to work in.
    working = 10 * itemsize * (pixels + exposures * coefficients**2 * 8)
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", 4 << 30)
    rows = _power_of_two(min(memory // 8 // (stored + working // _TILES), _ACCELERATOR_ROWS))
    return Layout(devices, rows, max(rows // _TILES, 1))


def _power_of_two(most: int) -> int:
    return 2 ** int(math.log2(max(most, 2)))


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_batch(
    source: ChunkSource,
    rules: Rules,
    work: Work,
    coefficients: int,
    progress: Callable[[int, int], None] | None,
) -> Any:
    """``work`` on every chunk: results and problems as numpy arrays, in the order of the input."""
    dtype = rules.f_psf.dtype
    on_cpu = jax.local_devices()[0].platform == "cpu"
    workers = cores() if on_cpu else 2

    def chunks() -> Iterator[tuple[int, np.ndarray, Layout]]:
        for number, bucket in enumerate(source.buckets):
            pixels = source.pixels_per_object(number)
            layout = plan(pixels, bucket.exposures, coefficients, dtype.itemsize)
            count = len(bucket.objects)
            rest = count % (layout.size * workers)
            # The last round of chunks is shared out evenly, so that no core waits.
            pieces = max(math.ceil(rest / layout.size), min(workers, rest // 64))
            for start in range(0, count - rest, layout.size):
                yield number, bucket.objects[start : start + layout.size], layout
            for which in np.array_split(bucket.objects[count - rest :], pieces) if rest else ():
                yield number, which, layout

    def compute(given: Observation, which: np.ndarray, layout: Layout) -> tuple[np.ndarray, Any]:
        with jax.enable_x64(dtype == np.float64):
            count, given = layout.place((np.int32(len(which)), given))
            outcome = work(Chunk(layout, count), given, which)
            return which, jax.tree.map(lambda leaf: np.asarray(leaf)[: len(which)], outcome)

    whole, done = None, 0
    # Once glibc has freed a block this large, it reuses a chunk's memory without new page faults.
    np.empty(31 << 20, np.uint8)

    def collect(future: Future[tuple[np.ndarray, Any]]) -> None:
        nonlocal whole, done
        which, outcome = future.result()
        if whole is None:
            whole = jax.tree.map(lambda x: np.empty((len(source), *x.shape[1:]), x.dtype), outcome)
        jax.tree.map(lambda target, part: target.__setitem__(which, part), whole, outcome)
        done += len(which)
        if progress is not None:
            progress(done, len(source))

    running: deque[Future[tuple[np.ndarray, Any]]] = deque()
    with ThreadPoolExecutor(workers, "egljax") as pool:
        try:
            for number, which, layout in chunks():
                given = source.chunk(number, which, layout.size, rules, dtype)
                while len(running) > workers:
                    collect(running.popleft())
                running.append(pool.submit(compute, given, which, layout))
            while running:
                collect(running.popleft())
        finally:
            for future in running:
                future.cancel()
    assert whole is not None
    return whole
