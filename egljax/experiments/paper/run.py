"""Measuring the points that a folder's tables do not yet hold."""

import dataclasses
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from egljax._version import __version__
from egljax.errors import InputError
from egljax.experiments.paper import store
from egljax.experiments.paper.experiment import Experiment
from egljax.experiments.paper.measure import measure
from egljax.experiments.paper.point import Point
from egljax.experiments.paper.results import Row
from egljax.experiments.ring_images import BLOCK

_QUICK_SHARE = 16
_LEAST = {"shape": BLOCK, "ring": 8}
_SECONDS_BETWEEN_SAVES = 5


def quickened(point: Point) -> Point:
    """The point with a sixteenth of its sample, so with errors about four times as wide."""
    return dataclasses.replace(point, count=max(point.count // _QUICK_SHARE, _LEAST[point.test]))


class Folder:
    """The rows in a folder of tables. Experiments that share a point measure it once."""

    def __init__(self, path: Path, names: Iterable[str]) -> None:
        self.path = path
        self.rows: dict[Point, Row] = {}
        self.versions: set[str] = set()
        for name in names:
            if (table := store.table_path(path, name)).exists():
                rows, version = store.read_rows(table)
                self.rows |= {point: row for point, row in rows.items() if not self.has(point)}
                self.versions.add(version)

    def has(self, point: Point) -> bool:
        return point in self.rows and self.rows[point]["count"] >= point.count

    def missing(self, points: Iterable[Point]) -> list[Point]:
        """The points still to measure, each once and with the largest sample asked of it."""
        largest: dict[Point, Point] = {}
        for point in points:
            if not self.has(point) and point.count >= largest.get(point, point).count:
                largest[point] = point
        return list(largest.values())

    def rows_of(self, experiment: Experiment) -> list[Row]:
        return [self.rows[p] for p in dict.fromkeys(experiment.points) if p in self.rows]

    def complete(
        self,
        name: str,
        experiment: Experiment,
        points: list[Point],
        progress: Callable[[int], None] = lambda _fits: None,
    ) -> None:
        """Measure ``points``, saving the experiment's table as it grows and if interrupted."""
        if others := self.versions - {__version__}:
            raise InputError(
                f"the tables in {self.path} are from egljax {min(others)}: choose another "
                "--output, or add --overwrite to measure them all again"
            )
        saved = time.monotonic()
        try:
            for point in self.missing(points):
                self.rows[point] = store.rounded(measure(point))
                progress(point.fits)
                if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                    self._save(name, experiment)
                    saved = time.monotonic()
        finally:
            self._save(name, experiment)

    def _save(self, name: str, experiment: Experiment) -> None:
        if rows := self.rows_of(experiment):
            store.write_rows(store.table_path(self.path, name), rows, experiment.title)
