"""The result tables in a folder, and measuring the points that they do not yet hold."""

import dataclasses
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from egljax._version import __version__
from egljax.errors import InputError
from egljax.experiments.paper.experiment import Experiment
from egljax.experiments.paper.measure import COLUMNS, measure
from egljax.experiments.paper.results import Row
from egljax.experiments.paper.scene import SETTINGS, Point
from egljax.experiments.ring_images import BLOCK
from egljax.io.outputs import atomic_path

FORMAT_VERSION = 1


def table_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.ecsv"


def read_rows(path: Path) -> tuple[dict[Point, Row], str]:
    """A table's rows, and the version of egljax that measured them."""
    try:
        table = Table.read(path, format="ascii.ecsv")
        if table.meta["EGLPAPER"] != FORMAT_VERSION or "failed" not in table.colnames:
            raise ValueError
        columns = (table[name].tolist() for name in table.colnames)
        rows = [dict(zip(table.colnames, row, strict=True)) for row in zip(*columns, strict=True)]
        rows = [{k: np.nan if v is None else v for k, v in row.items()} for row in rows]
        return {Point(**{k: row[k] for k in SETTINGS}): row for row in rows}, table.meta["EGLJAX"]
    except (ValueError, KeyError, TypeError, IndexError, StopIteration):
        raise InputError(
            f"{path} is not a table that this `egljax reproduce` can read: "
            "move it away, or add --overwrite to measure it again"
        ) from None


def write_rows(path: Path, rows: Iterable[Row], title: str) -> None:
    rows = list(rows)
    table = Table(meta={"EGLJAX": __version__, "EGLPAPER": FORMAT_VERSION, "TITLE": title})
    for name in SETTINGS:
        table[name] = [row[name] for row in rows]
    for quantity, description in COLUMNS.items():
        for name in (quantity, f"{quantity}_err"):
            values = [row.get(name, np.nan) for row in rows]
            if not np.isnan(values).all():
                table[name] = Column(values, description=description if name == quantity else None)
    with atomic_path(path, overwrite=True) as partial:
        table.write(partial, format="ascii.ecsv")


def rounded(row: Row) -> Row:
    """The row to five figures, which keeps the tables small and equal to what is read back."""
    return {
        k: float(f"{v:.5g}") if isinstance(v, float | np.floating) else v for k, v in row.items()
    }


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
            if (table := table_path(path, name)).exists():
                rows, version = read_rows(table)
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
                self.rows[point] = rounded(measure(point))
                progress(point.fits)
                if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                    self._save(name, experiment)
                    saved = time.monotonic()
        finally:
            self._save(name, experiment)

    def _save(self, name: str, experiment: Experiment) -> None:
        if rows := self.rows_of(experiment):
            write_rows(table_path(self.path, name), rows, experiment.title)
