"""``measure_field`` and its passes: the headers, each CCD's sky, objects and PSF, and the fits."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from egljax.data.settings import CalibrationSettings, FitSettings
from egljax.errors import InputError
from egljax.flags import Flag
from egljax.io.companions import NO_PSF, Files, ImageFiles
from egljax.io.settings import ReadSettings
from egljax.survey.exposure import Exposure, first_pass, piece_name
from egljax.survey.field import columns
from egljax.survey.field.batches import FieldBatch, detected_targets, listed_targets, strips
from egljax.survey.field.measure import measure_batch, no_rows
from egljax.survey.field.references import References
from egljax.survey.inputs import Chip, Overlap, find_overlaps, joint_bands
from egljax.survey.keywords import keywords_for, with_keywords
from egljax.survey.lists import Lists, Placement
from egljax.survey.pieces import Pieces
from egljax.survey.run import Log, Run, open_run
from egljax.survey.settings import FieldSettings, SurveySettings
from egljax.survey.star_table import header, star_table


@dataclass(frozen=True)
class FieldResult:
    """What ``measure_field`` returns."""

    catalog: Table
    """One row for each detection, or for each row of the input catalogue, in its order."""
    stars: Table | None
    """The stars beside the PSF model, in pixels, if it was made from them or checked by them."""
    failures: list[str]
    """One line for each file or CCD that could not be used."""


@with_keywords(FieldSettings, ReadSettings, FitSettings, CalibrationSettings)
def measure_field(images: Files, *, calibrate: bool = False, **keywords: Any) -> FieldResult:
    """Measure the shapes of the objects in FITS images.

    Use it for each galaxy's own shape, from single exposures or coadds: it finds the sky, the
    noise, the objects and the PSF. For the mean shear of a deep coadd, use ``measure_shear``.

    ```python
    sim.scene(0, 400, stars=20, faintest=24).hdu().writeto("ccd.fits")
    shapes = egljax.survey.measure_field("ccd.fits", psf_degree=0).catalog
    ```

    CCDs whose WCS overlap are fitted together, with a flux for each band. Wherever files go with
    images, give one for all, one for each, or a pattern such as ``"{stem}.weight.fits"``.

    The keywords are the options of ``egljax field``. Some, such as ``order`` and ``engine``, are
    those of ``egljax.fit``. Others, such as ``band`` and ``zero_point``, stand in place of what
    ``egljax inspect`` shows.

    Args:
        images: FITS files, each a CCD or a mosaic; ``"file.fits[2]"`` picks an HDU.
        calibrate: Measure the shear response too, as ``egljax.calibrate`` does with the same
            ``window`` and ``seed``.
    """
    of_calibration = keywords_for(CalibrationSettings, keywords)
    settings = FieldSettings(
        reading=ReadSettings.of(**keywords_for(ReadSettings, keywords)),
        fit=FitSettings(**keywords_for(FitSettings, keywords)),
        calibration=CalibrationSettings(**of_calibration) if calibrate else None,
        **keywords_for(FieldSettings, keywords),
    )
    return run_field(settings.image_files(images), settings)


def run_field(images: list[ImageFiles], settings: FieldSettings) -> FieldResult:
    """Read the user's lists, and run or resume all the passes."""
    if settings.options_needing_psf and any(image.psf == NO_PSF for image in images):
        raise InputError(f"{settings.options_needing_psf[0]} needs a PSF")
    log, form = Log(), settings.list_format
    catalog = Lists.read(
        settings.catalog, images, log.fail, keep=settings.keep, id_column=settings.id_column, **form
    )
    # With a catalogue, the named columns of positions are its own.
    form |= {"position_columns": None} if catalog else {}
    stars = Lists.read(settings.stars, images, log.fail, **form)
    with open_run(images, settings, log, stars=stars, catalog=catalog) as run:
        return _measure(run, catalog, stars)


def _measure(run: Run[FieldSettings], catalog: Lists | None, stars: Lists | None) -> FieldResult:
    listed, zero_point = run.chips()
    settings = run.settings
    overlaps = find_overlaps(listed, separate=settings.separate)
    bands = joint_bands(listed, overlaps)
    placement = first_placement = catalog.place(listed, listed) if catalog else None
    if catalog:
        _check_matched(catalog, listed)

    chips = _detect(run, listed, overlaps, bool(bands), stars)
    if len(chips) < len(listed):
        overlaps = find_overlaps(chips, separate=settings.separate)
        placement = catalog.place(listed, chips) if catalog else None
    plan = _plan(run, chips, overlaps, placement, bands)
    table = _fit(run, plan.batches, bands)

    if catalog and placement and first_placement:
        table = _in_input_order(table, catalog, placement, first_placement.owner >= 0)
    else:
        table = table[np.lexsort([table[name] for name in ("id", "hdu", "image")])]
        table["id"] = np.arange(len(table))
    flux_unit = chips[0].ccd.unit if chips[0].scale == 1 else None
    table = columns.finished(table, str(settings.frame), flux_unit)
    if catalog:
        columns.add_kept(table, catalog.kept())
    psf_stars = vstack(plan.stars) if plan.stars else None
    cards = {"THRESH": settings.threshold, "STAMP": settings.stamp_size}
    table.meta |= header("field", cards, run, listed, zero_point, psf_stars, plan.psf_degrees)
    return FieldResult(table, psf_stars, run.log.failures)


def _check_matched(catalog: Lists, chips: list[Chip]) -> None:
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


def _detect(
    run: Run[FieldSettings],
    chips: list[Chip],
    overlaps: list[Overlap],
    colours: bool,
    stars: Lists | None,
) -> list[Chip]:
    """Save each chip's first pass, and return the chips that can be used."""
    check_psf = run.settings.check_psf or stars is not None
    tasks, names, pieces = [], [chip.ccd.name for chip in chips], []
    for chip, overlap in zip(chips, overlaps, strict=True):
        shared = run.settings.clean and bool(overlap.partners)
        star_xy = stars and stars.positions_on(chip, chips)
        tasks.append((chip, run.settings, star_xy, check_psf, shared, colours, run.pieces))
        lacking = shared and not run.pieces.has(References.piece_name(chip))
        pieces.append(References.piece_name(chip) if lacking else piece_name(chip))
    return [chips[k] for k in run.each("Detecting", _save_first_pass, tasks, names, pieces)]


def _save_first_pass(
    chip: Chip,
    survey: SurveySettings,
    star_xy: np.ndarray | None,
    check_psf: bool,
    shared: bool,
    colours: bool,
    pieces: Pieces,
) -> None:
    """A ``shared`` CCD is lined up with others. With ``colours``, those may be of other bands."""
    colours &= shared
    exposure, frame = first_pass(chip, survey, star_xy, check_psf=check_psf or colours)
    references = References.of(exposure, frame, colours=colours) if shared else None
    if chip.psf_source == "file" and not check_psf:
        exposure = replace(exposure, found=replace(exposure.found, stars=exposure.found.stars[:0]))
    exposure.save(pieces)
    if references:
        references.save(chip, pieces)


@dataclass(frozen=True)
class _Plan:
    """The batches to fit, and what the header and the table of stars take from the first passes."""

    batches: list[FieldBatch]
    stars: list[Table]
    psf_degrees: list[int | None]


def _plan(
    run: Run[FieldSettings],
    chips: list[Chip],
    overlaps: list[Overlap],
    placement: Placement | None,
    bands: tuple[str, ...],
) -> _Plan:
    settings = run.settings
    parts, stars, degrees, seeings = [], [], [], defaultdict(list)
    for index, (chip, overlap) in enumerate(zip(chips, overlaps, strict=True)):
        exposure = Exposure.load(chip, run.pieces)
        run.log.note(*exposure.notes)
        if placement is None:
            targets = detected_targets(exposure)
        else:
            rows = np.flatnonzero(placement.owner == index)
            xy, shape = placement.xy[rows], placement.shape[rows]
            targets = listed_targets(exposure, rows, xy, shape, settings.reach)
        seen_by = [chip, *(chips[other] for other in overlap.partners)]
        parts += [(seen_by, *strip) for strip in strips(exposure, targets, overlap.depth, settings)]
        checked = settings.check_psf and chip.psf_source == "file"
        if checked or len(exposure.found.stars):
            stars.append(star_table(exposure.found.stars, chip, str(settings.frame)))
        degrees.append(exposure.found.psf_degree)
        seeings[chip.ccd.band].append(exposure.seeing * (chip.ccd.pixel_scale or 1))
    # The sharpest band tells neighbours apart best.
    sharpest = tuple(sorted(bands, key=lambda band: np.median(seeings[band] or [np.inf]).item()))
    batches = [FieldBatch(*part, placement is None, bands, sharpest) for part in parts]
    return _Plan(batches, stars, degrees)


def _fit(run: Run[FieldSettings], batches: list[FieldBatch], bands: tuple[str, ...]) -> Table:
    tasks = [(batch, run.settings, run.pieces) for batch in batches]
    names, pieces = [one.chips[0].ccd.name for one in batches], [one.name for one in batches]
    done = run.each("Fitting", measure_batch, tasks, names, pieces)
    table = columns.join_pieces(run.pieces.load(pieces[k]) for k in done)
    return no_rows(run.settings, bands) if table is None else table


def _in_input_order(
    table: Table, catalog: Lists, placement: Placement, on_a_ccd: np.ndarray
) -> Table:
    """Add the rows that were not fitted. ``on_a_ccd`` marks those that lie on one."""
    rows = np.setdiff1d(np.arange(len(placement.owner)), table["id"])
    missing = columns.unmeasured(table, rows)
    missing["x"][:], missing["y"][:] = placement.xy[rows].T
    missing["ra"][:], missing["dec"][:] = placement.radec[rows].T
    missing["flags"][:] = np.select(
        [~catalog.has_position()[rows], on_a_ccd[rows]],
        [Flag.NoPosition, Flag.BadInput],
        Flag.OutOfBounds,
    )
    table = vstack([table, missing])
    table = table[np.argsort(table["id"])]
    table["id"] = catalog.ids()
    return table
