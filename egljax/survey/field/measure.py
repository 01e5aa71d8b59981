"""The second pass: fit a batch of objects in every CCD that sees them, and save it as one piece."""

import warnings

import numpy as np
from astropy.table import Table, vstack

from egljax.batch.catalog import measure
from egljax.data.observations import Observations
from egljax.data.screening import in_words
from egljax.errors import InputWarning
from egljax.flags import Flag
from egljax.psf.moments import transformed
from egljax.survey.exposure import Exposure
from egljax.survey.extraction.stamps import SIDES
from egljax.survey.field.batches import FieldBatch, found_better
from egljax.survey.field.colours import recolour
from egljax.survey.field.columns import (
    add_shot_noise,
    context_flags,
    pack_table,
    strayed,
    unmeasured,
)
from egljax.survey.field.cutouts import Cutouts, ExposureTargets
from egljax.survey.field.references import LinedUp, line_up
from egljax.survey.inputs import margin
from egljax.survey.pieces import Pieces
from egljax.survey.settings import FieldSettings


def measure_batch(batch: FieldBatch, settings: FieldSettings, pieces: Pieces) -> None:
    """Fit a batch and save its rows."""
    exposures = [Exposure.load(chip, pieces) for chip in batch.chips]
    lineup = line_up(exposures, pieces if settings.clean else None)
    owner, targets = lineup[0].exposure, batch.targets
    views, to_world = _views(batch, lineup, on_sky=settings.frame == "sky")
    if not views:
        pieces.save(batch.name, pack_table(Table()))
        return
    cut = zip(*(view.cut(number, settings) for number, view in enumerate(views)), strict=True)
    stamps = [np.concatenate(parts) for parts in cut]
    recolour(stamps, [view.exposure for view in views], lineup, batch.bands)
    cutouts, for_calibration = map(Cutouts.of, stamps)
    saturated = np.asarray(cutouts.rows["saturated"].any(1))
    fitted, seen_in = cutouts.only(~saturated), [view.exposure for view in views]
    if saturated.all():
        table = _no_fits(settings, batch.bands)
    else:
        to_calibrate = for_calibration.only(~saturated) if settings.calibration else None
        table = _fit(fitted, to_calibrate, seen_in, batch, settings)

    first, ok = fitted.rows[:, 0], np.asarray(table["ok"])
    shift = np.stack([table["x"], table["y"]], -1) - first["center"]
    moved = first["jacobian"] @ np.where(ok[:, None], shift, np.nan)[..., None]
    table["flags"] |= context_flags(table, fitted.rows, moved[..., 0], settings.mask_sigma)
    xy = targets["xy"].copy()
    xy[fitted.targets[ok]] += np.linalg.solve(to_world[fitted.targets[ok]], moved[ok])[..., 0]
    table["flags"][strayed(targets, xy, owner.found.objects)[fitted.targets]] |= Flag.Strayed
    table["id"] = fitted.targets
    if saturated.any():
        table = vstack([table, unmeasured(table, cutouts.targets[saturated])])
        table.sort("id")

    targets, xy, wcs = targets[cutouts.targets], xy[cutouts.targets], owner.chip.ccd.wcs
    _identify(table, targets["row"], xy, wcs.to_sky(xy) if wcs else xy * np.nan, owner.chip.key)
    table["flags"][cutouts.rows["blended"].any(1)] |= Flag.Blended
    table["flags"][saturated] |= Flag.Saturated
    unknown = cutouts.rows["psf_unknown"].any(1)
    if settings.calibration is not None:
        unknown |= for_calibration.rows["psf_unknown"].any(1)
        table["cal_ok"][unknown] = False
    table["flags"][unknown] |= Flag.UnknownPsf
    table["exposures"][:] = cutouts.depth * ~saturated
    if owner.found.star_psf is not None:
        table["star"][:] = np.isin(targets["label"], owner.found.stars["label"])
    pieces.save(batch.name, pack_table(table))


def _fit(
    fitted: Cutouts,
    to_calibrate: Cutouts | None,
    exposures: list[Exposure],
    batch: FieldBatch,
    settings: FieldSettings,
) -> Table:
    """Fit the stamps. The few large ones are a batch apart, whose compiled size images share."""
    sides = np.array([max(map(len, row)) for row in fitted.rows["image"].tolist()])
    large = sides > SIDES[0]
    groups = [rows for rows in map(np.flatnonzero, (~large, large)) if len(rows)]
    parts = []
    for rows in groups:
        part, problems = measure(
            fitted.only(rows).observations(exposures, batch.bands, sized=True),
            settings.fit,
            settings.calibration,
            to_calibrate=None
            if to_calibrate is None
            else to_calibrate.only(rows).observations(exposures, batch.bands, sized=False),
            sky_weights=True,
        )
        parts.append(part)
        for words, _ in in_words(problems):
            message = f"{batch.chips[0].ccd.name}: some objects are flagged BadInput for {words}"
            warnings.warn(message, InputWarning, stacklevel=2)
    table = vstack(parts)[np.argsort(np.concatenate(groups))]
    add_shot_noise(table, fitted.rows)
    return table


def no_rows(settings: FieldSettings, bands: tuple[str, ...]) -> Table:
    """The columns that ``measure_batch`` saves, for a run that found nothing to fit."""
    table, pairs = _no_fits(settings, bands), np.zeros((0, 2))
    _identify(table, np.zeros(0, np.int64), pairs, pairs, (0, 0))
    return table


def _no_fits(settings: FieldSettings, bands: tuple[str, ...]) -> Table:
    nothing = np.zeros((0, 1, 16, 16), np.float32)
    band = bands[0] if bands else None
    observations = Observations(nothing, 1.0, psf=nothing, band=band, bands=bands or None)
    return measure(observations, settings.fit, settings.calibration).table


def _views(
    batch: FieldBatch, lineup: list[LinedUp], *, on_sky: bool
) -> tuple[list[ExposureTargets], np.ndarray]:
    """What each exposure sees of this CCD's targets, and their pixels' map to the world."""
    owner, targets, wcs = lineup[0].exposure, batch.targets.copy(), batch.chips[0].ccd.wcs
    to_world = np.tile(np.eye(2), (len(targets), 1, 1))
    mine, elsewhere = np.zeros(len(targets), bool), []
    mine[batch.own] = True
    if wcs is not None:
        radec = wcs.to_sky(targets["xy"])
        to_sky = wcs.jacobian(targets["xy"], radec)
        to_world = to_sky if on_sky else to_world
        for other, offset, _ in lineup[1:]:
            if mapping := other.chip.ccd.wcs:
                moved = offset.at(targets["xy"])
                there = wcs.to_sky(targets["xy"] + moved) if moved.any() else radec
                elsewhere.append((other, mapping, mapping.to_pixel(there), there, offset))
    for other, _, xy, *_ in elsewhere if batch.detected else ():
        mine &= ~found_better(owner, targets["row"], other, xy, batch.sharpest_first)

    targets["row"] = np.arange(len(targets))
    views = [ExposureTargets(owner, targets, mine, to_world[mine], batch.detected)]
    for other, mapping, xy, there, offset in elsewhere:
        inside = margin(other.chip.ccd, xy) >= 0
        seen, fitted = targets[inside], mine[inside]
        to_owner = np.linalg.solve(to_sky[inside], mapping.jacobian(xy[inside], there[inside]))
        if offset.varies:
            to_owner = np.linalg.solve(np.eye(2) + offset.slopes(seen["xy"]), to_owner)
        scale = np.sqrt(np.abs(np.linalg.det(to_owner)))
        # Worse seeing widens an object. Better seeing is not counted on.
        blur = np.maximum(other.seeing**2 - (owner.seeing / scale) ** 2, 0)[:, None, None]
        covariance = transformed(seen["covariance"], np.linalg.inv(to_owner))
        seen["covariance"], seen["radius"] = covariance + blur * np.eye(2), seen["radius"] / scale
        seen["xy"], seen["label"] = xy[inside], other.found.segmentation.nearest(xy[inside])
        views.append(
            ExposureTargets(other, seen, fitted, (to_world[inside] @ to_owner)[fitted], False)
        )
    return [view for view in views if view.fitted.any()], to_world


def _identify(
    table: Table, rows: np.ndarray, xy: np.ndarray, radec: np.ndarray, key: tuple[int, int]
) -> None:
    table["id"] = rows
    table["x"], table["y"], table["ra"], table["dec"] = *xy.T, *radec.T
    for name, value in zip(("image", "hdu", "exposures"), (*key, 0), strict=True):
        table[name] = np.full(len(table), value, np.int32)
    table["star"] = np.zeros(len(table), bool)
