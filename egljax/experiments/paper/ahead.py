"""Compiling, on a spare core, the fits that a run has yet to reach."""

import dataclasses
import math
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from egljax.backend.programs import cores
from egljax.experiments.paper.measure import measure
from egljax.experiments.paper.point import Point
from egljax.experiments.paper.scene import scene


@contextmanager
def compiling_ahead(points: list[Point]) -> Iterator[None]:
    """Meanwhile, try a few stamps of each kind of point, from the last kind to the first."""
    finished = threading.Event()

    def try_each_kind() -> None:
        first = {_kind(point): point for point in reversed(points) if point.mode != "regauss"}
        for point in sorted(first.values(), key=points.index, reverse=True):
            if not finished.is_set():
                measure(dataclasses.replace(point, count=2))

    # The outcome is not needed: the run itself meets any error, and reports it.
    with ThreadPoolExecutor(1, "egljax-ahead") as spare:
        if cores() > 1:
            spare.submit(try_each_kind)
        try:
            yield
        finally:
            finished.set()


def _kind(point: Point) -> tuple[object, ...]:
    """What a compiled fit or drawing depends on."""
    drawing = (point.test, point.galaxy, point.psf, math.isinf(point.wings), scene(point).side)
    return (point.mode, point.order, *drawing)
