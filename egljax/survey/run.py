"""A run's three passes: the files' headers, each CCD's sky, objects and PSF, and the fits."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from egljax.errors import InputError, InputWarning
from egljax.flags import Flag
from egljax.survey import columns
from egljax.survey.batches import Batch, detected_targets, listed_targets, make_batches
from egljax.survey.exposure import Exposure, piece_name, prepare
from egljax.survey.inputs import Chip, Image, list_chips, on_one_scale
from egljax.survey.lists import Lists
from egljax.survey.measure import measure, no_rows
from egljax.survey.overlaps import Overlap, find_overlaps
from egljax.survey.pieces import Pieces
from egljax.survey.placing import Placement
from egljax.survey.runners import Runner
from egljax.survey.settings import Settings

Progress = Callable[[str, int, int], None]


@dataclass(frozen=True)
class FieldResult:
    """What ``measure_field`` returns."""

    catalog: Table
    """One row for each detection, or for each row of the input catalogue, in its order."""
    stars: Table | None
    """The PSF stars beside their model, in pixels, if the PSF came from the field's stars."""
    failures: list[str]
    """One line for each file or CCD that could not be used."""


@dataclass
class Log:
    """Passes each message on once, and keeps those that tell of a failure."""

    failures: list[str] = field(default_factory=list)
    told: set[str] = field(default_factory=set)

    def note(self, *messages: str) -> None:
        for message in messages:
            if message not in self.told:
                self.told.add(message)
                warnings.warn(message, InputWarning, stacklevel=2)

    def fail(self, message: str, *, alone: bool = False) -> None:
        """``alone`` says that there is nothing else to go on with."""
        if alone:
            raise InputError(message)
        if message not in self.failures:
            self.failures.append(message)
            self.note(f"{message} (left out; the rest go on)")


@dataclass
class Run:
    """One pass after another, each skipping the pieces that are saved."""

    settings: Settings
    pieces: Pieces
    runner: Runner
    log: Log
    progress: Progress | None

    def measure(
        self, images: list[Image], catalog: Lists | None, stars: Lists | None
    ) -> FieldResult:
        """The whole job."""
        listed, zero_point = on_one_scale(self._list(images))
        overlaps = find_overlaps(listed, separate=self.settings.separate)
        placement = first_placement = catalog.place(listed, listed) if catalog else None
        if catalog:
            self._check_matched(catalog, listed)

        chips = self._prepare(listed, stars)
        if len(chips) < len(listed):
            overlaps = find_overlaps(chips, separate=self.settings.separate)
            placement = catalog.place(listed, chips) if catalog else None
        batches, star_tables = self._plan(chips, overlaps, placement)
        table = self._fit(batches)

        if catalog and placement and first_placement:
            lost = first_placement.owner >= 0
            table = self._in_input_order(table, catalog, placement, lost)
        else:
            table = table[np.lexsort([table[name] for name in ("id", "hdu", "image")])]
            table["id"] = np.arange(len(table))
        table = columns.finished(table, str(self.settings.frame))
        if catalog:
            columns.add_kept(table, catalog.kept())
        psf_stars = vstack(star_tables) if star_tables else None
        table.meta |= columns.header(self.settings, images, zero_point, psf_stars)
        table.meta["NFAILED"] = len(self.log.failures)
        return FieldResult(table, psf_stars, self.log.failures)

    def _list(self, images: list[Image]) -> list[Chip]:
        tasks = [(image, self.settings) for image in images]
        found = self._each("Reading", list_chips, tasks, [image.image for image in images])
        chips = [chip for _, part in sorted(found.items()) for chip in part]
        mapped = [chip for chip in chips if chip.ccd.wcs]
        if self.settings.frame is None:
            self.settings = replace(self.settings, frame="sky" if mapped else "pixel")
        if self.settings.frame == "pixel":
            return chips
        for chip in chips:
            if chip.ccd.wcs is None:
                message = f"{chip.ccd.name} has no WCS, so its shapes need --frame pixel"
                self.log.fail(message, alone=not mapped)
        return mapped

    def _check_matched(self, catalog: Lists, chips: list[Chip]) -> None:
        if not catalog.shared:
            return
        if chips[0].source.index > 0 and catalog.by_image[0].radec is None:
            raise InputError("the catalogue's pixel positions need the first image, which failed")
        unmapped = [chip for chip in chips if chip.ccd.wcs is None]
        if unmapped and chips[0].source != chips[-1].source:
            raise InputError(
                f"{unmapped[0].ccd.name} has no WCS, so one catalogue cannot serve all the images: "
                "give one for each"
            )

    def _prepare(self, chips: list[Chip], stars: Lists | None) -> list[Chip]:
        tasks = [
            (chip, self.settings, stars.positions_on(chip, chips) if stars else None, self.pieces)
            for chip in chips
        ]
        saved = [self.pieces.has(piece_name(chip)) for chip in chips]
        done = self._each("Detecting", prepare, tasks, [chip.ccd.name for chip in chips], saved)
        return [chips[place] for place in sorted(done)]

    def _plan(
        self, chips: list[Chip], overlaps: list[Overlap], placement: Placement | None
    ) -> tuple[list[Batch], list[Table]]:
        batches: list[Batch] = []
        star_tables = []
        for place, (chip, overlap) in enumerate(zip(chips, overlaps, strict=True)):
            exposure = Exposure.load(chip, self.settings, self.pieces)
            self.log.note(*exposure.notes)
            if placement is None:
                targets = detected_targets(exposure)
            else:
                rows = np.flatnonzero(placement.owner == place)
                targets = listed_targets(exposure, rows, placement.xy[rows], placement.shape[rows])
            partners = [chips[other] for other in overlap.partners]
            batches += make_batches(
                exposure, targets, partners, overlap.depth, detected=placement is None
            )
            if exposure.star_psf:
                star_tables.append(columns.star_table(exposure.stars, chip))
        return batches, star_tables

    def _fit(self, batches: list[Batch]) -> Table:
        tasks = [(batch, self.settings, self.pieces) for batch in batches]
        saved = [self.pieces.has(batch.name) for batch in batches]
        names = [batch.chips[0].ccd.name for batch in batches]
        done = self._each("Fitting", measure, tasks, names, saved)
        table = columns.join_pieces(self.pieces.load(batches[place].name) for place in sorted(done))
        return no_rows(self.settings) if table is None else table

    def _in_input_order(
        self, table: Table, catalog: Lists, placement: Placement, lost: np.ndarray
    ) -> Table:
        """Add the rows that were not fitted. ``lost`` marks those that lie on some CCD."""
        rows = np.setdiff1d(np.arange(len(placement.owner)), table["id"])
        missing = columns.unmeasured(table, rows)
        missing["x"][:], missing["y"][:] = placement.xy[rows].T
        missing["ra"][:], missing["dec"][:] = placement.radec[rows].T
        missing["flags"][:] = np.select(
            [~catalog.has_position()[rows], lost[rows]],
            [Flag.NoPosition, Flag.BadInput],
            Flag.OutOfBounds,
        )
        table = vstack([table, missing])
        table = table[np.argsort(table["id"])]
        table["id"] = catalog.ids()
        return table

    def _each(
        self,
        stage: str,
        function: Callable[..., Any],
        tasks: Sequence[tuple[Any, ...]],
        names: list[str],
        saved: list[bool] | None = None,
    ) -> dict[int, Any]:
        """Run the tasks that are not ``saved``. Return the values of all that have succeeded."""
        values: dict[int, Any] = dict.fromkeys(np.flatnonzero(saved or []).tolist())
        waiting = [place for place in range(len(tasks)) if place not in values]
        tell = self.progress or (lambda *_: None)
        tell(stage, len(values), len(tasks))
        outcomes = self.runner(function, [tasks[place] for place in waiting])
        for count, (position, outcome) in enumerate(outcomes, len(values) + 1):
            place = waiting[position]
            self.log.note(*outcome.notes)
            if outcome.error is None:
                values[place] = outcome.value
            else:
                named = names[place].partition("[")[0] in outcome.error
                message = outcome.error if named else f"{names[place]}: {outcome.error}"
                self.log.fail(message, alone=count == len(tasks) and not values)
            tell(stage, count, len(tasks))
        return values
