"""The second pass: cut a batch of objects from every CCD that sees them, and fit them."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table, vstack

import egljax
from egljax.flags import Flag
from egljax.io.psf_model import resample
from egljax.survey.columns import pack_table
from egljax.survey.ellipses import to_shape, transformed
from egljax.survey.exposure import Exposure
from egljax.survey.inputs import Chip
from egljax.survey.overlaps import found_better, margin
from egljax.survey.pieces import Pieces
from egljax.survey.settings import Settings
from egljax.survey.shot_noise import add_shot_noise
from egljax.survey.stamps import SIDES, Stamps, cut_stamps

#: One row for each object to be fitted, in pixels of the CCD that owns it. ``row`` is its row in
#: the input catalogue, or among that CCD's detections; ``label`` is its segment, or 0.
TARGET = np.dtype(
    [
        ("row", np.int64),
        ("xy", float, 2),
        ("covariance", float, (2, 2)),
        ("label", np.int32),
        ("side", np.int32),
        ("flags", np.int32),
    ]
)

#: An exposure is left out if less than this share of the object's core is usable in it.
_LEAST_COVERAGE = 0.3


@dataclass(frozen=True)
class Batch:
    """The work that becomes one piece. The first chip owns the targets."""

    chips: list[Chip]
    targets: np.ndarray
    detected: bool
    """The targets are detections, which the other chips may have made too."""

    @property
    def name(self) -> str:
        """Changes with the chips, so that a piece is made anew when a mended file joins them."""
        digest = hashlib.sha256(repr([(chip.key, chip.scale) for chip in self.chips]).encode())
        digest.update(self.targets["row"].tobytes())
        return "shapes-{}-{}-{}".format(*self.chips[0].key, digest.hexdigest()[:16])


class _Cutouts(NamedTuple):
    """Stamps of one size, each with the target that it shows and its exposure's properties."""

    target: np.ndarray
    stamps: Stamps
    jacobian: np.ndarray
    scale: np.ndarray
    counts_per_electron: np.ndarray
    psf: np.ndarray | None


def measure(batch: Batch, settings: Settings, pieces: Pieces) -> None:
    """Fit a batch and save its rows."""
    exposures = [Exposure.load(chip, settings, pieces) for chip in batch.chips]
    owner, targets, wcs = exposures[0], batch.targets, batch.chips[0].ccd.wcs
    radec = wcs.to_sky(targets["xy"]) if wcs else None
    positions = [targets["xy"], *(chip.ccd.wcs.to_pixel(radec) for chip in batch.chips[1:])]  # type: ignore[union-attr, arg-type]
    mine = np.ones(len(targets), bool)
    if batch.detected:
        for other, xy in zip(exposures[1:], positions[1:], strict=True):
            mine &= ~found_better(owner, targets["row"], other, xy)

    to_sky = wcs.jacobian(targets["xy"], radec) if wcs else np.tile(np.eye(2), (len(targets), 1, 1))
    to_world = to_sky if settings.frame == "sky" else np.broadcast_to(np.eye(2), to_sky.shape)
    by_side: dict[int, list[_Cutouts]] = {}
    for exposure, xy in zip(exposures, positions, strict=True):
        seen = np.flatnonzero(mine & (margin(exposure.chip.ccd, xy) >= 0))
        to_owner = np.tile(np.eye(2), (len(targets), 1, 1))
        if exposure is not owner and radec is not None and (other := exposure.chip.ccd.wcs):
            to_owner[seen] = np.linalg.solve(to_sky[seen], other.jacobian(xy[seen], radec[seen]))
        for cutouts in _cut(exposures, exposure, targets, seen, xy, to_owner, to_world):
            by_side.setdefault(cutouts.stamps.image.shape[-1], []).append(cutouts)

    tables = []
    for side in sorted(by_side):
        for cutouts in _by_depth(_joined(by_side.pop(side))):
            which = cutouts.target[:, 0]
            tables.append(_fit(cutouts, targets[which], to_world[which], exposures))
    pieces.save(batch.name, pack_table(vstack(tables) if tables else Table()))


def _cut(
    exposures: list[Exposure],
    exposure: Exposure,
    targets: np.ndarray,
    seen: np.ndarray,
    xy: np.ndarray,
    to_owner: np.ndarray,
    to_world: np.ndarray,
) -> Iterator[_Cutouts]:
    if not len(seen):
        return
    ccd, sides = exposure.chip.ccd, targets["side"][seen]
    low, high = np.min(xy[seen, 1] - sides / 2), np.max(xy[seen, 1] + sides / 2)
    frame, labels = exposure.read(int(low) - 1, int(high) + 2)
    # A weight map may hold the objects' own noise already.
    gain = ccd.gain if ccd.weight is None else exposure.settings.gain
    counts_per_electron = 1 / gain if gain else 0.0
    for side in np.unique(sides).tolist():
        rows = seen[sides == side]
        own = targets["label"][rows]
        if exposure is not exposures[0]:
            own = exposure.segmentation.nearest(xy[rows])
        covariance = transformed(targets["covariance"][rows], np.linalg.inv(to_owner[rows]))
        yield _Cutouts(
            rows,
            cut_stamps(frame, labels, xy[rows], covariance, own, side, uniform=ccd.weight is None),
            to_world[rows] @ to_owner[rows],
            np.full(len(rows), exposure.chip.scale),
            np.full(len(rows), counts_per_electron),
            _draw_psf(exposures, exposure, xy[rows]),
        )


def _psf_oversampling(exposures: list[Exposure]) -> float:
    return max(float(exposure.psf.oversampling) if exposure.psf else 1.0 for exposure in exposures)


def _draw_psf(exposures: list[Exposure], exposure: Exposure, xy: np.ndarray) -> np.ndarray | None:
    """On the one grid that suits all the exposures."""
    if exposure.psf is None:
        return None
    fine = _psf_oversampling(exposures)
    extents = [
        np.array(other.psf.shape) * fine / other.psf.oversampling
        for other in exposures
        if other.psf
    ]
    height, width = np.ceil(np.max(extents, 0) - 1e-6).astype(int).tolist()
    images = exposure.psf.draw(xy)
    if exposure.psf.oversampling == fine and images.shape[1:] == (height, width):
        return images
    return resample(images, exposure.psf.oversampling / fine, (height, width))


def _mapped(function: Any, *trees: Any) -> Any:
    """Apply a function to the arrays of ``_Cutouts``."""
    if isinstance(trees[0], tuple):
        return type(trees[0])(*(_mapped(function, *parts) for parts in zip(*trees, strict=True)))
    return None if trees[0] is None else function(*trees)


def _joined(parts: list[_Cutouts]) -> _Cutouts:
    return parts[0] if len(parts) == 1 else _mapped(lambda *arrays: np.concatenate(arrays), *parts)


def _by_depth(cutouts: _Cutouts) -> Iterator[_Cutouts]:
    """Regroup as (objects, exposures), leaving out the spoilt exposures of objects with others."""
    target, stamps = cutouts.target, cutouts.stamps
    sound = ~stamps.saturated & (stamps.coverage > _LEAST_COVERAGE)
    kept = np.flatnonzero(sound | (np.bincount(target, sound)[target] == 0))
    kept = kept[np.argsort(target[kept], kind="stable")]
    depth = np.bincount(target[kept])[target[kept]]
    for count in np.unique(depth):
        rows = kept[depth == count].reshape(-1, count)
        yield _mapped(lambda array, rows=rows: array[rows], cutouts)


def _fit(
    cutouts: _Cutouts,
    targets: np.ndarray,
    to_world: np.ndarray,
    exposures: list[Exposure],
) -> Table:
    owner, stamps = exposures[0], cutouts.stamps
    settings = owner.settings
    shape = to_shape(transformed(targets["covariance"], to_world))
    keywords = settings.fit | {
        "psf": cutouts.psf,
        "jacobian": cutouts.jacobian,
        "offset": stamps.center,
        "gain": cutouts.scale,
        "guess": np.hstack([stamps.center[:, 0], shape]),
        "psf_oversampling": _psf_oversampling(exposures),
    }
    table = egljax.fit(stamps.image, stamps.weight, **keywords).to_table()
    add_shot_noise(table, stamps, cutouts.jacobian, cutouts.scale, cutouts.counts_per_electron)

    moved = np.stack([table["x"], table["y"]], -1) - stamps.center[:, 0]
    moved = np.linalg.solve(to_world, cutouts.jacobian[:, 0] @ moved[..., None])[..., 0]
    xy = targets["xy"] + np.where(np.asarray(table["ok"])[:, None], moved, 0)
    wcs = owner.chip.ccd.wcs
    _add_columns(table, xy, wcs.to_sky(xy) if wcs else xy * np.nan, owner.chip.key)
    table["flags"] |= targets["flags"]
    table["flags"][stamps.blended.any(1)] |= Flag.Blended
    table["flags"][stamps.saturated.any(1)] |= Flag.Saturated
    table["id"] = targets["row"]
    table["exposures"][:] = cutouts.target.shape[1]
    table["star"][:] = np.isin(targets["label"], owner.stars["label"])
    return table


def no_rows(settings: Settings) -> Table:
    """The columns that ``measure`` saves, for a run that found nothing to fit."""
    nothing = np.zeros((0, SIDES[0], SIDES[0]), np.float32)
    table = egljax.fit(nothing, 1.0, psf=nothing, **settings.fit).to_table()
    _add_columns(table, np.zeros((0, 2)), np.zeros((0, 2)), (0, 0))
    return table


def _add_columns(table: Table, xy: np.ndarray, radec: np.ndarray, key: tuple[int, int]) -> None:
    table["x"], table["y"], table["ra"], table["dec"] = *xy.T, *radec.T
    for name, value in zip(("image", "hdu", "exposures"), (*key, 0), strict=True):
        table[name] = np.full(len(table), value, np.int32)
    table["star"] = np.zeros(len(table), bool)
