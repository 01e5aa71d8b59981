"""Sizing chunks from the device, and running them so that reading overlaps with computing."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any

import jax
import numpy as np

from egljax.backend.kernels import CPU_MINIBATCH
from egljax.backend.threads import cores, fits_in_kernels, lasting_threads
from egljax.batch.chunk import Chunk, Layout
from egljax.batch.source import ChunkSource
from egljax.data.settings import Rules
from egljax.solver.observation import Observation
from egljax.solver.runner import bytes_per_object, chunk_rows, shares

#: The most rows of a chunk on one device, where XLA fits it. Spare rows cost time there.
_ACCELERATOR_ROWS, _CPU_ROWS = 1 << 15, 256
#: The largest chunk is worked on in this many minibatches, to save memory.
_MINIBATCHES = 8
#: Each size of chunk is compiled apart, so an accelerator has few, this factor apart.
_FEWEST_ROWS, _ROWS_FACTOR = 16, 4

#: Given a runner, a chunk and the numbers of its objects: their results, and their problems.
Work = Callable[[Chunk, Observation, np.ndarray], tuple[Any, Any]]


def plan(objects: int, pixels: int, exposures: int, coefficients: int, itemsize: int) -> Layout:
    """The layout for so many objects of a given size."""
    devices = tuple(jax.local_devices())
    if devices[0].platform == "cpu":
        rows = chunk_rows(pixels, coefficients, itemsize)
        if fits_in_kernels():
            return Layout(devices[:1], rows, None)
        return Layout(devices[:1], min(rows, _CPU_ROWS), min(rows, CPU_MINIBATCH))
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", 4 << 30)
    room = accelerator_room(memory, pixels, exposures, coefficients, itemsize)
    return accelerator_layout(devices, objects, room)


def accelerator_room(
    memory: int, pixels: int, exposures: int, coefficients: int, itemsize: int
) -> int:
    """How many objects a chunk may have on a device with so many bytes."""
    # Two chunks are in flight, and a minibatch needs about ten times its own data to work in.
    working = 10 * itemsize * (pixels + exposures * coefficients**2 * 8)
    each = bytes_per_object(pixels, coefficients, itemsize) + working // _MINIBATCHES
    return min(memory // 8 // each, _ACCELERATOR_ROWS)


def accelerator_layout(devices: tuple[jax.Device, ...], objects: int, room: int) -> Layout:
    """The smallest layout that holds the objects, with at most ``room`` on each device."""
    most, rows = _power_of_two(room), _FEWEST_ROWS
    while rows * len(devices) < objects:
        rows *= _ROWS_FACTOR
    rows = min(rows, most)
    return Layout(devices, rows, min(rows, most // _MINIBATCHES or 1))


def _power_of_two(most: int) -> int:
    return 2 ** int(math.log2(max(most, 2)))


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
            count, pixels = len(bucket.objects), source.pixels_per_object(number)
            layout = plan(count, pixels, bucket.exposures, coefficients, dtype.itemsize)
            for share in shares(count, layout.size, workers if on_cpu else 1):
                yield number, bucket.objects[share], layout

    def compute(given: Observation, which: np.ndarray, layout: Layout) -> tuple[np.ndarray, Any]:
        with jax.enable_x64(dtype == np.float64):
            placed: tuple[Any, Observation] = layout.place((np.int32(len(which)), given))
            count, given = placed
            outcome = work(Chunk(layout, count), given, which)
            return which, jax.tree.map(lambda leaf: leaf[: len(which)], jax.device_get(outcome))

    whole, done = None, 0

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
    try:
        for number, which, layout in chunks():
            rows = len(which) if layout.on_host else layout.size
            given = source.chunk(number, which, rows, rules, dtype)
            while len(running) > workers:
                collect(running.popleft())
            running.append(lasting_threads("batch", workers).submit(compute, given, which, layout))
        while running:
            collect(running.popleft())
    finally:
        wait([future for future in running if not future.cancel()])
    assert whole is not None
    return whole
