"""What the benchmarks and the bias studies share: their size, saving and resuming, and m and c.

A study sums over independent scenes (``Run.scenes``) or over rounds of fresh noise
(``Run.running_total``), and makes rows of a table from the sums.
"""

import hashlib
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from egljax._version import __version__
from egljax.calibration.means import ShearSums, calibrated_terms
from egljax.calibration.selection import Selection
from egljax.errors import InputError
from egljax.experiments.means import Estimate, jackknife, m_and_c
from egljax.io.outputs import atomic_path
from egljax.io.tables.catalog_writer import write_catalog
from egljax.lensing.cuts import USUAL_CUTS, Cut
from egljax.lensing.parts import Catalog, Part

Row = dict[str, Any]
_Case = TypeVar("_Case")

#: The reduced shear g₁ + i g₂ of the deep scenes. It lies along neither axis, and is so large that
#: few scenes show m.
DEEP_SHEAR = 0.3 * np.exp(0.6j)
CUTS = {"none": None, "usual": Cut(USUAL_CUTS)}

#: Raised when saved sums or images can no longer be added to.
_FORMAT = 2
_SECONDS_BETWEEN_SAVES = 5
#: What follows the six sums of a mean shear in ``catalog_sums``.
_COUNTS = ("rows kept", "without weight", "failed runs")


@dataclass(frozen=True)
class Run:
    """How much work a benchmark does, and the folder that keeps it."""

    scale: float
    folder: Path
    cases: tuple[str, ...] = ()
    """The names of the cases to run; none means all."""
    cores: tuple[int, ...] = (0,)
    """The CPU cores that the process had before it was pinned to one."""

    def count(self, full: int, fewest: int = 1) -> int:
        """A number of objects or scenes, which is ``full`` at a scale of 1."""
        return max(fewest, round(full * self.scale))

    def at_most(self, full: int, fewest: int = 1) -> int:
        """A number that falls in a small run but does not grow in a large one."""
        return min(full, self.count(full, fewest))

    def side(self, full: int, smallest: int) -> int:
        """An image's side in pixels, whose area follows the scale up to 4 times ``full``²."""
        return max(smallest, round(full * min(self.scale, 4) ** 0.5))

    def scenes_and_side(
        self, count: int, side: int, smallest: int, fewest: int = 2
    ) -> tuple[int, int]:
        """A small run has fewer scenes, and once it has the ``fewest``, smaller ones."""
        area = min(count * self.scale / fewest, 1)
        return self.count(count, fewest), max(smallest, round(side * area**0.5))

    def chosen(self, cases: Mapping[str, _Case]) -> dict[str, _Case]:
        """The cases that were asked for, by name."""
        if unknown := sorted(set(self.cases) - set(cases)):
            raise InputError(f"there is no case {unknown[0]!r}; choose from {', '.join(cases)}")
        return {name: cases[name] for name in self.cases or cases}

    def saved(
        self, stem: str, settings: tuple[object, ...], make: Callable[[], Iterable[ArrayLike]]
    ) -> list[np.ndarray]:
        """The arrays that ``make`` returns, from the folder if it has them for these settings."""
        if not (path := self._path(stem, settings)).exists():
            _save(path, make())
        return _load(path)

    def scenes(
        self, stem: str, count: int, measure: Callable[..., Iterable[ArrayLike]], *settings: object
    ) -> list[np.ndarray]:
        """Each array of ``measure(number)``, stacked over scenes. Each is saved as it ends."""
        paths = [self._path(stem, (number, *settings)) for number in range(count)]
        missing = [number for number, path in enumerate(paths) if not path.exists()]
        self._say_resumed(stem, count - len(missing), "scenes")
        for number in missing:
            if number % max(1, count // 20) == 0:
                note(f"{stem}: measuring scene {number + 1:,} of {count:,}")
            _save(paths[number], measure(number))
        return [np.stack(arrays) for arrays in zip(*map(_load, paths), strict=True)]

    @contextmanager
    def running_total(self, stem: str, *settings: object) -> Iterator["RunningTotal"]:
        """Sums that resume from the folder, and are saved as they grow and if interrupted."""
        total = RunningTotal(self._path(stem, settings))
        self._say_resumed(stem, total.rounds, "rounds")
        try:
            yield total
        finally:
            total.save()

    def with_table(self, name: str, rows: Iterable[Row]) -> Iterator[Row]:
        """Pass the rows on, and then write them to NAME.ecsv, with errors in columns ``*_err``."""
        flat: list[Row] = []
        for row in rows:
            flat.append(dict(pair for key, cell in row.items() for pair in _columns(key, cell)))
            yield row
        write_catalog(Table(rows=flat), self.folder / f"{name}.ecsv", overwrite=True)

    def _path(self, stem: str, settings: tuple[object, ...]) -> Path:
        """A name that changes with the settings, so that unlike runs are never added up."""
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file: --output needs a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        digest = hashlib.sha256(repr((__version__, settings)).encode()).hexdigest()
        return self.folder / f"{stem}-v{_FORMAT}-{digest[:8]}.npz"

    def _say_resumed(self, stem: str, count: int, what: str) -> None:
        if count:
            note(f"{stem}: {what} already measured in {self.folder}: {count:,}")


class RunningTotal:
    """Arrays summed over rounds. Its file holds the number of rounds, and then the sums."""

    def __init__(self, path: Path) -> None:
        self._path, self._state = path, _load(path) if path.exists() else [np.array(0)]
        self._saved_rounds, self._saved_at = self.rounds, time.monotonic()

    @property
    def rounds(self) -> int:
        return int(self._state[0])

    @property
    def sums(self) -> list[np.ndarray]:
        return self._state[1:]

    def add(self, arrays: Iterable[ArrayLike]) -> None:
        """Add one round."""
        new = [np.asarray(values) for values in (1, *arrays)]
        self._state = list(map(np.add, self._state, new)) if self.rounds else new
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        """Write the rounds that the file lacks."""
        if self.rounds > self._saved_rounds:
            _save(self._path, self._state)
            self._saved_rounds, self._saved_at = self.rounds, time.monotonic()


def note(text: object) -> None:
    """Tell the user something that is no part of a table."""
    print(text, file=sys.stderr, flush=True)


def catalog_sums(measure: Callable[[], Catalog], cuts: Sequence[Selection] = (None,)) -> np.ndarray:
    """(cuts, 9): the sums of one catalogue's weighted shapes (2) and responses (4), then counts.

    The counts are of the rows kept, of the rows with no weight, and of the runs that failed, which
    is 1 if ``measure`` raises InputError.
    """
    sums = np.zeros((len(cuts), 6 + len(_COUNTS)))
    try:
        part = Part.of(measure())
    except InputError as error:
        note(f"A run failed: {error}")
        sums[:, -1] = 1
        return sums
    for row, cut in zip(sums, cuts, strict=True):
        terms = calibrated_terms(part.columns, cut)
        row[:-1] = *terms.total(), terms.kept.sum(), np.sum(~part.true("cal_ok"))
    return sums


def pair_biases(sums: np.ndarray, g: complex = DEEP_SHEAR, *, linear: bool = False) -> np.ndarray:
    """m, c₁ and c₂, from the ``catalog_sums`` (2, 9) at +g and at −g."""
    plus, minus = (ShearSums.of_total(total[:6], linear=linear).solve()[0] for total in sums)
    return np.append(*m_and_c(plus, minus, np.array([g.real, g.imag])))


def bias_row(scenes: np.ndarray, reference: np.ndarray | None = None) -> Row:
    """m, c and the counts, from ``catalog_sums`` (scenes, 2, 9) at ±``DEEP_SHEAR``.

    Given the sums of a ``reference`` run on the same scenes, m and c are the changes from its.
    """
    if reference is None:
        found = jackknife(pair_biases, scenes)
    else:
        found = jackknife(lambda own, its: pair_biases(own) - pair_biases(its), scenes, reference)
    counts = scenes[..., 6:].sum((0, 1)).astype(int).tolist()
    return dict(zip(("m", "c1", "c2", *_COUNTS), (*found, *counts), strict=True))


def _save(path: Path, arrays: Iterable[ArrayLike]) -> None:
    with atomic_path(path, overwrite=True) as partial, partial.open("wb") as file:
        np.savez(file, *arrays)


def _load(path: Path) -> list[np.ndarray]:
    with np.load(path) as arrays:
        return list(arrays.values())


def _columns(name: str, cell: object) -> list[tuple[str, object]]:
    """A cell as it is written: floats to four figures, and text without its padding."""
    if isinstance(cell, Estimate):
        return _columns(name, cell.value) + _columns(f"{name}_err", cell.error)
    if isinstance(cell, float):
        return [(name, float(f"{cell:.4g}"))]
    return [(name, cell.strip() if isinstance(cell, str) else cell)]
