"""A field run's passes: the files' headers, each CCD's sky, objects and PSF, and the fits."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from astropy.table import Table, vstack

from egljax.errors import InputError
from egljax.flags import Flag
from egljax.io.companions import NO_PSF, ImageFiles
from egljax.survey.exposure import Exposure, first_pass, piece_name
from egljax.survey.field import columns
from egljax.survey.field.batches import FieldBatch, detected_targets, listed_targets, strips
from egljax.survey.field.measure import measure_batch, no_rows
from egljax.survey.field.settings import FieldSettings
from egljax.survey.inputs import Chip
from egljax.survey.lists import GivenLists, ListLayout, Lists
from egljax.survey.overlaps import Overlap, find_overlaps, joint_bands
from egljax.survey.pieces import Pieces
from egljax.survey.placing import Placement
from egljax.survey.run import Log, Progress, Run, open_run
from egljax.survey.settings import RunSettings, SurveySettings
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


def run_field(
    images: list[ImageFiles],
    survey: SurveySettings,
    settings: FieldSettings,
    where: RunSettings,
    *,
    catalog: GivenLists | None,
    layout: ListLayout,
    stars: GivenLists | None,
    progress: Progress | None,
) -> FieldResult:
    """The whole job, from settings that are each checked."""
    if any(image.psf == NO_PSF for image in images):
        needing = {"--calibrate": settings.calibration, "--psf-order": settings.fit.psf_order}
        for option, value in (needing | {"--stars": stars}).items():
            if value is not None:
                raise InputError(f"{option} needs a PSF")
    if catalog is None and (layout.keep or layout.id_column):
        raise InputError("--keep and --id-column need --catalog")
    if catalog is None and stars is None and layout.position_columns:
        raise InputError("--position-columns needs --catalog or --stars")
    log, plain = Log(), layout if catalog is None else ListLayout(encoding=layout.encoding)
    objects = None if catalog is None else Lists.read(catalog, images, log.fail, layout)
    psf_stars = None if stars is None else Lists.read(stars, images, log.fail, plain)
    lists = {"the catalogue": objects, "the list of stars": psf_stars}
    with open_run(
        images, survey, where, estimator=settings, lists=lists, log=log, progress=progress
    ) as run:
        return _measure(run, settings, objects, psf_stars)


def _measure(
    run: Run, settings: FieldSettings, catalog: Lists | None, stars: Lists | None
) -> FieldResult:
    listed, zero_point = run.chips()
    frame, separate = str(run.settings.frame), run.settings.separate
    overlaps = find_overlaps(listed, separate=separate)
    bands = joint_bands(listed, overlaps)
    placement = first_placement = catalog.place(listed, listed) if catalog else None
    if catalog:
        _check_matched(catalog, listed)

    chips = _detect(run, listed, stars, settings.check_psf or stars is not None)
    if len(chips) < len(listed):
        overlaps = find_overlaps(chips, separate=separate)
        placement = catalog.place(listed, chips) if catalog else None
    plan = _plan(run, settings, chips, overlaps, placement, bands)
    table = _fit(run, settings, plan.batches, bands)

    if catalog and placement and first_placement:
        table = _in_input_order(table, catalog, placement, first_placement.owner >= 0)
    else:
        table = table[np.lexsort([table[name] for name in ("id", "hdu", "image")])]
        table["id"] = np.arange(len(table))
    table = columns.finished(table, frame, chips[0].ccd.unit if chips[0].scale == 1 else None)
    if catalog:
        columns.add_kept(table, catalog.kept())
    psf_stars = vstack(plan.stars) if plan.stars else None
    table.meta |= {"COMMAND": "field", "THRESH": run.settings.extraction.threshold}
    table.meta |= {"STAMP": settings.stamp_size} if settings.stamp_size else {}
    table.meta |= header(run.settings, listed, zero_point, psf_stars, plan.psf_degrees)
    table.meta["NFAILED"] = len(run.log.failures)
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


def _detect(run: Run, chips: list[Chip], stars: Lists | None, check_psf: bool) -> list[Chip]:
    """Returns the chips that can be used."""
    tasks = [
        (chip, run.settings, stars and stars.positions_on(chip, chips), check_psf, run.pieces)
        for chip in chips
    ]
    saved = [run.pieces.has(piece_name(chip)) for chip in chips]
    done = run.each("Detecting", _save_first_pass, tasks, [chip.ccd.name for chip in chips], saved)
    return [chips[place] for place in sorted(done)]


def _save_first_pass(
    chip: Chip, survey: SurveySettings, star_xy: np.ndarray | None, check_psf: bool, pieces: Pieces
) -> None:
    first_pass(chip, survey, star_xy, check_psf=check_psf)[0].save(pieces)


@dataclass(frozen=True)
class _Findings:
    """What is taken from all the first passes."""

    batches: list[FieldBatch]
    stars: list[Table]
    psf_degrees: list[int | None]


def _plan(
    run: Run,
    settings: FieldSettings,
    chips: list[Chip],
    overlaps: list[Overlap],
    placement: Placement | None,
    bands: tuple[str, ...],
) -> _Findings:
    parts, stars, degrees, seeings = [], [], [], defaultdict(list)
    for place, (chip, overlap) in enumerate(zip(chips, overlaps, strict=True)):
        exposure = Exposure.load(chip, run.pieces)
        run.log.note(*exposure.notes)
        if placement is None:
            targets = detected_targets(exposure)
        else:
            rows = np.flatnonzero(placement.owner == place)
            xy, shape = placement.xy[rows], placement.shape[rows]
            targets = listed_targets(exposure, rows, xy, shape, settings.reach)
        seen_by = [chip, *(chips[other] for other in overlap.partners)]
        parts += [(seen_by, *strip) for strip in strips(exposure, targets, overlap.depth, settings)]
        checked = settings.check_psf and chip.psf_source == "file"
        if checked or len(exposure.found.stars):
            stars.append(star_table(exposure.found.stars, chip, str(run.settings.frame)))
        degrees.append(exposure.found.psf_degree)
        seeings[chip.ccd.band].append(exposure.seeing * (chip.ccd.pixel_scale or 1))
    # The sharpest band tells neighbours apart best.
    sharpest = tuple(sorted(bands, key=lambda band: np.median(seeings[band] or [np.inf]).item()))
    batches = [FieldBatch(*part, placement is None, bands, sharpest) for part in parts]
    return _Findings(batches, stars, degrees)


def _fit(
    run: Run, settings: FieldSettings, batches: list[FieldBatch], bands: tuple[str, ...]
) -> Table:
    tasks = [(batch, settings, run.settings, run.pieces) for batch in batches]
    saved = [run.pieces.has(batch.name) for batch in batches]
    names = [batch.chips[0].ccd.name for batch in batches]
    done = run.each("Fitting", measure_batch, tasks, names, saved)
    table = columns.join_pieces(run.pieces.load(batches[place].name) for place in sorted(done))
    return no_rows(settings, bands) if table is None else table


def _in_input_order(table: Table, catalog: Lists, placement: Placement, lost: np.ndarray) -> Table:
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
