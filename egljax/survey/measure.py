"""The second pass: fit a batch of objects in every CCD that sees them, and save it as one piece."""

import warnings

import numpy as np
from astropy.table import Table, vstack

import egljax
from egljax.errors import BadObjectsWarning, InputWarning
from egljax.flags import Flag
from egljax.survey.batches import TARGET, Batch
from egljax.survey.columns import pack_table, unmeasured
from egljax.survey.cutouts import CUTOUT, Stacks, View
from egljax.survey.ellipses import to_shape, transformed
from egljax.survey.exposure import Exposure
from egljax.survey.overlaps import found_better, margin
from egljax.survey.pieces import Pieces
from egljax.survey.settings import Settings
from egljax.survey.shot_noise import add_shot_noise
from egljax.survey.surroundings import surroundings


def measure(batch: Batch, settings: Settings, pieces: Pieces) -> None:
    """Fit a batch and save its rows."""
    exposures = [Exposure.load(chip, settings, pieces) for chip in batch.chips]
    owner, targets = exposures[0], batch.targets
    views, to_world = _views(batch, exposures)
    if not views:
        pieces.save(batch.name, pack_table(Table()))
        return
    oversampling = max(view.exposure.psf.oversampling if view.exposure.psf else 1 for view in views)
    cut = zip(*(view.cut(oversampling) for view in views), strict=True)
    stacks, even_stacks = (Stacks.of(np.concatenate(parts)) for parts in cut)
    saturated = np.asarray(stacks.cutouts["saturated"].any(1))
    fitted = stacks.only(~saturated)
    shapes = to_shape(transformed(targets["covariance"], to_world))[fitted.targets]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = _fit(fitted, shapes, settings, oversampling, psf=owner.psf is not None)
        if settings.calibrate:
            _calibrate(table, even_stacks.only(~saturated), settings, oversampling)
    for warning in caught:
        _pass_on(warning.message, owner.chip.ccd.name)

    first, ok = fitted.cutouts[:, 0], np.asarray(table["ok"])
    shift = np.stack([table["x"], table["y"]], -1) - first["center"]
    moved = first["jacobian"] @ np.where(ok[:, None], shift, np.nan)[..., None]
    table["flags"] |= surroundings(table, fitted.cutouts, moved[..., 0], settings.mask_sigma)
    xy = targets["xy"].copy()
    xy[fitted.targets[ok]] += np.linalg.solve(to_world[fitted.targets[ok]], moved[ok])[..., 0]
    table["id"] = fitted.targets
    table = vstack([table, unmeasured(table, stacks.targets[saturated])])
    table.sort("id")

    xy, wcs = xy[stacks.targets], owner.chip.ccd.wcs
    radec = wcs.to_sky(xy) if wcs else xy * np.nan
    _identify(table, targets[stacks.targets], xy, radec, owner.chip.key)
    table["flags"][stacks.cutouts["blended"].any(1)] |= Flag.Blended
    table["flags"][saturated] |= Flag.Saturated
    table["exposures"][:] = stacks.depth * ~saturated
    table["star"][:] = np.isin(targets["label"][stacks.targets], owner.stars["label"])
    pieces.save(batch.name, pack_table(table))


def no_rows(settings: Settings) -> Table:
    """The columns that ``measure`` saves, for a run that found nothing to fit."""
    nothing, pairs = Stacks.of(np.zeros(0, CUTOUT)), np.zeros((0, 2))
    table = _fit(nothing, np.zeros((0, 3)), settings, 1.0, psf=True)
    if settings.calibrate:
        _calibrate(table, nothing, settings, 1.0)
    _identify(table, np.zeros(0, TARGET), pairs, pairs, (0, 0))
    return table


def _views(batch: Batch, exposures: list[Exposure]) -> tuple[list[View], np.ndarray]:
    """What each exposure sees of this CCD's own targets, and their pixels' map to the world."""
    owner, targets, wcs = exposures[0], batch.targets, batch.chips[0].ccd.wcs
    to_world = np.tile(np.eye(2), (len(targets), 1, 1))
    mine, elsewhere = np.ones(len(targets), bool), []
    if wcs is not None:
        radec = wcs.to_sky(targets["xy"])
        to_sky = wcs.jacobian(targets["xy"], radec)
        to_world = to_sky if owner.settings.frame == "sky" else to_world
        maps = [(other, other.chip.ccd.wcs) for other in exposures[1:] if other.chip.ccd.wcs]
        elsewhere = [(other, mapping, mapping.to_pixel(radec)) for other, mapping in maps]
    for other, _, xy in elsewhere if batch.detected else ():
        mine &= ~found_better(owner, targets["row"], other, xy)

    views = [View.of(owner, targets, np.flatnonzero(mine), targets["xy"][mine], None, to_world)]
    for other, mapping, xy in elsewhere:
        rows = np.flatnonzero(mine & (margin(other.chip.ccd, xy) >= 0))
        to_owner = np.linalg.solve(to_sky[rows], mapping.jacobian(xy[rows], radec[rows]))
        views.append(View.of(other, targets, rows, xy[rows], to_owner, to_world))
    return [view for view in views if len(view.rows)], to_world


def _fit(
    stacks: Stacks, shapes: np.ndarray, settings: Settings, oversampling: float, *, psf: bool
) -> Table:
    guess = np.hstack([stacks.cutouts["center"][:, 0], shapes])
    keywords = stacks.arguments(psf=psf) | settings.fit
    table = egljax.fit(**keywords, guess=guess, psf_oversampling=oversampling).to_table()
    add_shot_noise(table, stacks.cutouts)
    return table


def _calibrate(table: Table, stacks: Stacks, settings: Settings, oversampling: float) -> None:
    calibration = egljax.calibrate(
        **stacks.arguments(psf=True),
        guess=stacks.cutouts["center"][:, 0],
        psf_oversampling=oversampling,
        window=settings.window,
        seed=settings.seed,
        dtype=settings.fit.get("dtype", "float32"),
    ).to_table()
    table.update({name: calibration[name] for name in calibration.colnames if "cal_" in name})


def _pass_on(warning: Warning | str, name: str) -> None:
    """The fit names bad objects by their place in the batch, which a user never sees."""
    if isinstance(warning, BadObjectsWarning):
        warning = InputWarning(f"{name}: some objects are flagged BadInput for {warning.cause}")
    warnings.warn(warning, stacklevel=3)


def _identify(
    table: Table, targets: np.ndarray, xy: np.ndarray, radec: np.ndarray, key: tuple[int, int]
) -> None:
    table["id"] = targets["row"]
    table["flags"] |= targets["flags"]
    table["x"], table["y"], table["ra"], table["dec"] = *xy.T, *radec.T
    for name, value in zip(("image", "hdu", "exposures"), (*key, 0), strict=True):
        table[name] = np.full(len(table), value, np.int32)
    table["star"] = np.zeros(len(table), bool)
