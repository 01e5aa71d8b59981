"""The first task of a tile: from its files to all its rows, saved as a piece."""

import hashlib
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.table import Table, vstack

from egljax.batch.images.coverage import BandSets, gap_distances
from egljax.batch.images.foreground import faded
from egljax.batch.images.measuring import band_sets, calibrate_bands, fading_reach
from egljax.batch.images.setup import nearest_axes, read_frame
from egljax.errors import InputError, InputWarning
from egljax.survey.pieces import Arrays, Pieces, file_stamp, hashed_name
from egljax.survey.settings import ShearSettings
from egljax.survey.shear.bands import chromatic_psfs
from egljax.survey.shear.coadd import Coadd, read_coadd
from egljax.survey.shear.columns import Columns, by_band, magnitudes, to_local_frame, turn_and_shear
from egljax.survey.shear.preview import preview_arrays
from egljax.survey.shear.psf_moments import psf_columns, psf_moments
from egljax.survey.shear.seams import middle_jacobian
from egljax.survey.shear.tiles import Tile
from egljax.survey.star_table import star_table

#: A distortion of the pixels is taken out to first order, which errs by its square.
_MOST_DISTORTION = 0.03


@dataclass(frozen=True)
class Plan:
    """What all the tiles of a run share."""

    settings: ShearSettings
    bands: tuple[str, ...]
    zero_point: float | None
    mapped: bool
    """Whether any tile has a WCS."""


@dataclass(frozen=True)
class TileTask:
    """A tile, and the user's stars on it."""

    tile: Tile
    psf_stars: tuple[np.ndarray | None, ...]
    """The (x, y) of the PSF's stars in each band, if they are listed."""
    bright_stars: np.ndarray
    """(n, 3): x, y and the radius."""

    def piece_name(self, plan: Plan) -> str:
        """A name that changes with all that the piece depends on, such as a mended band."""
        tile = self.tile
        chips = [
            (chip.key, chip.ccd.place, chip.scale, [*map(file_stamp, chip.source.files)])
            for chip in tile.chips
        ]
        whole = (plan.bands, plan.zero_point, plan.mapped, plan.settings.frame)
        lists = (self.bright_stars, *self.psf_stars)
        stars = [None if xy is None else xy.tobytes() for xy in lists]
        return hashed_name("tile", tile.key, chips, tile.bands, whole, stars)


class Outcome(NamedTuple):
    """What became of a tile."""

    name: str | None
    """The name of its piece; None if it is blank in every band."""
    failures: list[str]
    """One line for each band that had to be left out."""


def measure_tile(task: TileTask, plan: Plan, pieces: Pieces, name: str) -> Outcome:
    """Save the piece ``name``. If a band fails it gets another, from which no run resumes."""
    coadd = read_coadd(
        task.tile, plan.settings, task.psf_stars, task.bright_stars, plan.settings.mask_snr
    )
    if coadd.failures and not coadd.bands:
        raise InputError("; ".join(coadd.failures))
    notes = coadd.notes
    if coadd.bands:
        name = name.replace("tile", "part") if coadd.failures else name
        piece = _measured(task.tile, coadd, plan)
        pieces.save(name, piece)
        notes = piece["notes"].tolist()
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    return Outcome(name if coadd.bands else None, coadd.failures)


def _measured(tile: Tile, coadd: Coadd, plan: Plan) -> Arrays:
    wcs = tile.wcs if plan.settings.frame == "sky" else None
    jacobian = np.eye(2) if wcs is None else middle_jacobian(wcs)
    frame, window = read_frame(jacobian, 1), plan.settings.window
    bands = [band.image for band in coadd.bands]
    sets = band_sets(bands, frame, window)
    seed, origin = noise_source(tile, plan.settings.seed, frame, separate=plan.settings.separate)
    exposures = [band.exposure for band in coadd.bands]
    chromatic = chromatic_psfs(exposures, bands) if plan.settings.clean else None
    rows = calibrate_bands(
        bands, frame, sets, window=window, seed=seed, origin=origin, chromatic=chromatic
    )
    rows = faded(rows, bands, [exposure.foreground for exposure in exposures])

    table, xy = rows.to_table(), np.asarray(rows.centroid, float)
    columns = {name: np.asarray(table[name]) for name in table.colnames if name != "id"}
    columns = by_band(columns, tuple(band.name for band in coadd.bands), plan.bands, coadd.unit)
    place = {"x": xy[:, 0], "y": xy[:, 1]}
    local = np.broadcast_to(np.eye(2), (len(xy), 2, 2))
    radec = xy * np.nan if tile.wcs is None else tile.wcs.to_sky(xy)
    if plan.mapped:
        place |= {"ra": radec[:, 0], "dec": radec[:, 1]}
    if wcs is not None:
        local = wcs.jacobian(xy, radec) @ np.linalg.inv(jacobian)
        columns = to_local_frame(columns, local)
    if plan.zero_point is not None:
        columns |= magnitudes(columns, plan.bands, plan.zero_point)
    columns |= psf_columns(_psf_moments(coadd, columns, jacobian, xy), local)

    notes = list(coadd.notes)
    if (distortion := abs(turn_and_shear(local)[1]).max(initial=0)) > _MOST_DISTORTION:
        notes.append(
            f"{tile.name}: the shear of its pixels varies by {distortion:.2g}, which is taken out "
            "to first order only: resample it, or cut it into smaller tiles"
        )
    good, weighted = _good_pixels(coadd, sets), columns["cal_weight"] > 0
    blanks = [band.blank for band in coadd.bands]
    degrees = (band.exposure.found.psf_degree for band in coadd.bands)
    return preview_arrays(coadd.bands, good, xy[weighted]) | {
        "rows": Table(place | columns | place, copy=False).as_array(),
        "xy": xy,
        "radec": radec,
        "weighted": weighted,
        "stars": _stars(coadd, plan).as_array(),
        "good": np.packbits(good, 1),
        "gaps": gap_distances(blanks).astype(np.float16),
        "reach": np.array(fading_reach(bands, blanks, frame, window)),
        "masked_stars": np.array(coadd.masked_stars),
        "psf_degrees": np.array([degree for degree in degrees if degree is not None], int),
        "notes": np.array(notes, str),
    }


def noise_source(
    tile: Tile, seed: int, frame: np.ndarray, *, separate: bool
) -> tuple[int, tuple[int, int]]:
    """The ``seed`` and the ``origin`` that ``calibrate_image`` gets for a tile with this Jacobian.

    Tiles cut from one projection share the added noise, so that they agree where they overlap. No
    others may, or it would add up in a stack of tiles. Each place on the sky has the same, however
    the pixels are turned or mirrored.
    """
    places = [(*chip.key, chip.ccd.place) for chip in tile.chips]
    identity: tuple[float, ...] = tuple(map(min, zip(*places, strict=True)))
    signs = nearest_axes(frame).sum(0)
    reference = np.where(signs > 0, 0, np.array(tile.shape[::-1]) - 1)
    if tile.wcs is not None and tile.wcs.reference is not None and not separate:
        reference, touch = tile.wcs.reference
        identity = tuple(round(float(angle), 7) for angle in touch)
    x, y = (-signs * np.floor(signs * reference + 0.25)).astype(int).tolist()
    digest = hashlib.sha256(repr((int(seed), identity)).encode()).digest()
    return int.from_bytes(digest[:4]), (x, y)


def _good_pixels(coadd: Coadd, sets: BandSets) -> np.ndarray:
    """The pixels that are unmasked in each of the bands that measure them, and in no glare."""
    good = np.ones(coadd.bands[0].image.shape, bool)
    for number, band in enumerate(coadd.bands):
        usable = band.image.noise.inverse_variance > 0
        if band.exposure.foreground is not None:
            usable &= ~band.exposure.foreground.hidden(good.shape)
        if band.image.offset:
            usable = band.image.offset.moved_back(usable)
        usable |= ~sets.pixels_of(number, good.shape)
        good &= usable
    return good


def _psf_moments(
    coadd: Coadd, columns: Columns, jacobian: np.ndarray, xy: np.ndarray
) -> np.ndarray:
    """At each row, the mean over the bands that measure it, weighted by their depths."""
    total, depth = np.zeros((len(xy), 6)), np.zeros((len(xy), 1))
    for band in coadd.bands:
        rows, (height, width) = ~np.isnan(columns[f"cal_band_flux_{band.name}"]), band.image.shape
        total[rows] += band.depth * psf_moments(
            band.image.psf_model, (height, width), jacobian, xy[rows]
        )
        depth[rows] += band.depth
    return total / depth


def _stars(coadd: Coadd, plan: Plan) -> Table:
    """Each band's stars."""
    parts = []
    for band in sorted(coadd.bands, key=lambda band: plan.bands.index(band.name)):
        stars = star_table(band.exposure.found.stars, band.exposure.chip, str(plan.settings.frame))
        stars["band"] = np.full(len(stars), band.name, f"U{max(map(len, plan.bands))}")
        parts.append(stars)
    return vstack(parts)
