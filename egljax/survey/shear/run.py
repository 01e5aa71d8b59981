"""``measure_shear`` and its passes: the headers, each tile's measurement, and their merging."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from egljax.errors import InputError
from egljax.io.companions import NO_PSF, Files, ImageFiles
from egljax.io.settings import ReadSettings
from egljax.survey.inputs import Chip
from egljax.survey.keywords import keywords_for, with_keywords
from egljax.survey.lists import Lists
from egljax.survey.run import Log, Run, input_paths, open_run
from egljax.survey.settings import ShearSettings
from egljax.survey.shear.bright_stars import StarList
from egljax.survey.shear.gathering import SavedTiles, TileRows, joined_tables
from egljax.survey.shear.outputs import DataSet, FootprintFile
from egljax.survey.shear.preview import Preview
from egljax.survey.shear.seams import MeasuredTile, save_primary
from egljax.survey.shear.task import Outcome, Plan, TileTask, measure_tile
from egljax.survey.shear.tiles import Tile, all_bands, find_tiles


@dataclass(frozen=True)
class ShearResult:
    """What ``measure_shear`` returns."""

    catalog: Table | Path
    """One row for each object; or the data set's folder. ``egljax.mean_shear`` takes either."""
    stars: Table | None
    """The stars beside the PSF model. None with a data set, which holds them itself."""
    area: float
    """In square arcminutes: unmasked, with overlaps counted once. NaN without a WCS."""
    failures: list[str]
    """One line for each file or tile that could not be used."""
    preview: Preview | None = None
    """One tile's pixels and rows, which ``egljax.plot.check_report`` draws."""


@with_keywords(ShearSettings, ReadSettings)
def measure_shear(images: Files, **keywords: Any) -> ShearResult:
    """Measure the shear in coadds, with ``calibrate_image``: detection and blending are calibrated.

    Images on one pixel grid are the bands of a tile, and tiles that overlap give each object
    once. The sky, the noise and the PSF are found unless they are given.

    ```python
    sim.scene(0, 400, stars=20).hdu().writeto("coadd.fits")
    rows = egljax.survey.measure_shear("coadd.fits", psf_degree=0).catalog
    g, g_err = egljax.mean_shear(rows, "window_snr > 10 and size > 0.5")
    ```

    The keywords are the options of ``egljax shear``. Some, such as ``band`` and ``zero_point``,
    stand in place of what ``egljax inspect`` shows.

    Args:
        images: FITS files; ``"file.fits[2]"`` picks an HDU.
    """
    reading = ReadSettings.of(**keywords_for(ReadSettings, keywords))
    settings = ShearSettings(reading=reading, **keywords_for(ShearSettings, keywords))
    return run_shear(settings.image_files(images), settings, {})


def require_psf(images: list[ImageFiles]) -> None:
    """Refuse ``--psf none``."""
    if any(image.psf == NO_PSF for image in images):
        raise InputError("shear needs a PSF: give --psf FILE, or leave it to the stars")


def run_shear(
    images: list[ImageFiles], settings: ShearSettings, cards: Mapping[str, object]
) -> ShearResult:
    """Run or resume all the passes. ``cards`` are added to the catalogue's header."""
    require_psf(images)
    data_set = footprint = None
    inputs = input_paths(images, settings.stars, settings.bright_stars)
    if settings.data_set is not None:
        data_set = DataSet(Path(settings.data_set), settings.overwrite)
        data_set.check(inputs)
    if settings.footprint is not None:
        footprint = FootprintFile(Path(settings.footprint), settings.overwrite)
        footprint.check(inputs)
    log = Log()
    stars = Lists.read(settings.stars, images, log.fail, **settings.list_format)
    with open_run(images, settings, log, stars=stars) as run:
        chips, zero_point = run.listed()
        tiles = find_tiles(run, chips)
        if footprint and (bare := next((tile for tile in tiles if tile.wcs is None), None)):
            raise InputError(f"{bare.name} has no WCS, so no footprint can be written")
        mapped = any(tile.wcs for tile in tiles)
        plan = Plan(run.settings, all_bands(tiles), zero_point, mapped)
        bright = None
        if settings.bright_stars is not None:
            bright = StarList.read(settings.bright_stars, tiles, **settings.list_format)
        saved = _measure(run, plan, [_task(tile, chips, stars, bright) for tile in tiles])
        return _gather(run, plan, saved, cards, data_set, footprint)


def _task(tile: Tile, chips: list[Chip], stars: Lists | None, bright: StarList | None) -> TileTask:
    for_psf = tuple(stars.positions_on(chip, chips) if stars else None for chip in tile.chips)
    return TileTask(tile, for_psf, bright.circles(tile) if bright else np.zeros((0, 3)))


def _measure(run: Run[ShearSettings], plan: Plan, tasks: list[TileTask]) -> SavedTiles:
    names = [task.piece_name(plan) for task in tasks]
    done = run.each(
        "Measuring",
        measure_tile,
        [(task, plan, run.pieces, name) for task, name in zip(tasks, names, strict=True)],
        [task.tile.name for task in tasks],
        names,
    )
    # A tile's number is its index among the tasks.
    outcomes = {k: outcome or Outcome(names[k], []) for k, outcome in done.items()}
    for outcome in outcomes.values():
        for failure in outcome.failures:
            run.log.fail(failure)
    saved = {k: outcome.name for k, outcome in outcomes.items() if outcome.name}
    if not saved:
        raise InputError("no image can be measured: each is blank, or has failed as told above")
    measured = [
        MeasuredTile(tile, saved[k], {n: saved[n] for n, _ in tile.neighbours if n in saved})
        for k, tile in enumerate(task.tile for task in tasks)
        if k in saved
    ]
    merged = run.each(
        "Merging",
        save_primary,
        [(one, run.settings.footprint_nside, run.pieces) for one in measured],
        [one.tile.name for one in measured],
        [one.primary_name for one in measured],
    )
    return SavedTiles(run.pieces, {measured[k].tile.number: measured[k] for k in merged})


def _gather(
    run: Run[ShearSettings],
    plan: Plan,
    saved: SavedTiles,
    cards: Mapping[str, object],
    data_set: DataSet | None,
    footprint: FootprintFile | None,
) -> ShearResult:
    areas, preview, failures = [], saved.preview(), run.log.failures

    def parts() -> Iterator[TileRows]:
        for part in saved:
            run.log.note(*part.notes)
            areas.append(part.area)
            yield part
        # Written last, so that a run which stops among the tiles leaves nothing in the next's way.
        if footprint and run.settings.footprint_nside:
            footprint.write(saved.footprints(), run.settings.footprint_nside)

    if data_set is None:
        catalog, stars = joined_tables(list(parts()), run, plan, cards)
        return ShearResult(catalog, stars, sum(areas), failures, preview)
    data_set.write((one.tile.number, *joined_tables([one], run, plan, cards)) for one in parts())
    return ShearResult(data_set.path, None, sum(areas), failures, preview)
