"""One task: from a tile's files to its rows, saved as a piece."""

import hashlib
import warnings
from dataclasses import dataclass

import numpy as np
from astropy.table import Table, vstack

from egljax.errors import InputWarning
from egljax.survey.pieces import Pieces, file_stamp
from egljax.survey.settings import SurveySettings
from egljax.survey.shear.coadd import Coadd, read_coadd
from egljax.survey.shear.footprint import own_area, own_pixels
from egljax.survey.shear.local_frame import Columns, to_local_frame, turn_and_shear
from egljax.survey.shear.photometry import by_band, magnitudes
from egljax.survey.shear.psf_moments import psf_columns, psf_moments
from egljax.survey.shear.seams import SEAM_WIDTH, lead, middle_jacobian, seam_rows
from egljax.survey.shear.settings import ShearSettings
from egljax.survey.shear.tiles import Tile
from egljax.survey.star_table import star_table

#: A distortion of the pixels is taken out to first order, which errs by its square.
_MOST_DISTORTION = 0.03


@dataclass(frozen=True)
class Plan:
    """What all the tiles of a run share."""

    survey: SurveySettings
    shear: ShearSettings
    bands: tuple[str, ...]
    zero_point: float | None
    mapped: bool
    """Whether any tile has a WCS."""


@dataclass(frozen=True)
class TileTask:
    """A tile, and the user's stars on it."""

    tile: Tile
    psf_stars: tuple[np.ndarray | None, ...]
    """Their positions in each band, if they are listed."""
    bright_stars: np.ndarray
    """(n, 3): x, y and the radius."""

    def piece_name(self, plan: Plan) -> str:
        """It changes with all that the piece depends on, such as a neighbour that was mended."""
        tile = self.tile
        chips = [
            (chip.key, chip.ccd.place, chip.scale, [*map(file_stamp, chip.source.files)])
            for chip in tile.chips
        ]
        outlines = [
            (number < tile.number, wcs.shape, wcs.circle) for number, wcs in tile.neighbours
        ]
        whole = (plan.bands, plan.zero_point, plan.mapped, plan.survey.frame)
        text = repr((chips, outlines, tile.bands, whole))
        digest = hashlib.sha256(text.encode() + self.bright_stars.tobytes()).hexdigest()
        return "tile-{}-{}-{}".format(*tile.chips[0].key, digest[:16])


def seam_name(name: str) -> str:
    """The piece with the rows near a tile's seams, which its neighbours read too."""
    return f"{name}-seam"


def measure_tile(task: TileTask, plan: Plan, pieces: Pieces, name: str) -> None:
    """Save the piece ``name``, and that of its seams."""
    from egljax.batch.images.bands import Band
    from egljax.batch.images.calibrating import calibrate_bands
    from egljax.batch.images.psfs import read_psfs
    from egljax.batch.images.setup import read_frame

    tile = task.tile
    coadd = read_coadd(tile, plan.survey, task.psf_stars, task.bright_stars, plan.shear.mask_snr)
    wcs = tile.wcs if plan.survey.frame == "sky" else None
    jacobian = np.eye(2) if wcs is None else middle_jacobian(wcs)
    seed, origin = _noise_source(tile, plan)
    correlations = (exposure.found.correlation for exposure in coadd.exposures)
    table = calibrate_bands(
        list(map(Band.of, coadd.image, coadd.weight, correlations)),
        read_psfs(coadd.psfs, 1.0, len(coadd.psfs), tile.shape),
        read_frame(jacobian, 1),
        window=plan.shear.window,
        seed=seed,
        origin=origin,
    ).to_table()

    xy = np.stack([table["x"], table["y"]], -1).astype(float)
    leads = lead(tile, xy)
    near = leads > -SEAM_WIDTH
    xy, leads = xy[near], leads[near]
    columns = {name: np.asarray(table[name])[near] for name in table.colnames if name != "id"}
    columns = by_band(columns, tile.bands, plan.bands, coadd.unit)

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
    columns |= _psf(coadd, jacobian, xy, local)

    notes = [note for exposure in coadd.exposures for note in exposure.notes]
    if (distortion := abs(turn_and_shear(local)[1]).max(initial=0)) > _MOST_DISTORTION:
        notes.append(
            f"{tile.name}: the shear of its pixels varies by {distortion:.2g}, which is taken out "
            "to first order only: resample it, or cut it into smaller tiles"
        )
    pieces.save(seam_name(name), {"seam": seam_rows(tile, xy, leads)})
    degrees = (exposure.found.psf_degree for exposure in coadd.exposures)
    piece = {
        "rows": Table(place | columns | place, copy=False).as_array(),
        "stars": _stars(tile, coadd, plan).as_array(),
        "area": np.array(own_area(tile, coadd.good)),
        "footprint": own_pixels(tile, coadd.good, plan.shear.footprint_nside),
        "masked_stars": np.array(coadd.masked_stars),
        "psf_degrees": np.array([degree for degree in degrees if degree is not None], int),
        "notes": np.array(notes, str),
    }
    pieces.save(name, piece)
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)


def _noise_source(tile: Tile, plan: Plan) -> tuple[int, tuple[int, int]]:
    """The seed and the origin of the noise that is added.

    Tiles cut from one projection share it, so that they agree where they overlap. No others may,
    or it would add up in a stack of tiles.
    """
    identity: tuple[float, ...] = (*tile.chips[0].key, tile.chips[0].ccd.place)
    origin = (0, 0)
    if tile.wcs is not None and tile.wcs.reference is not None and not plan.survey.separate:
        (x, y), touch = tile.wcs.reference
        identity = tuple(round(float(angle), 7) for angle in touch)
        origin = (-int(np.floor(x + 0.25)), -int(np.floor(y + 0.25)))
    digest = hashlib.sha256(repr((int(plan.shear.seed), identity)).encode()).digest()
    return int.from_bytes(digest[:4]), origin


def _psf(coadd: Coadd, jacobian: np.ndarray, xy: np.ndarray, local: np.ndarray) -> Columns:
    shape = coadd.good.shape
    moments = [psf_moments(psf, (shape[0], shape[1]), jacobian, xy) for psf in coadd.psfs]
    return psf_columns(np.tensordot(coadd.shares, moments, 1), local)


def _stars(tile: Tile, coadd: Coadd, plan: Plan) -> Table:
    """Each band's stars, but for those that another tile has too."""
    parts = []
    for chip, band, exposure in zip(tile.chips, tile.bands, coadd.exposures, strict=True):
        stars = exposure.found.stars
        own = lead(tile, np.stack([stars["x"], stars["y"]], -1)) >= 0
        parts.append(star_table(stars[own], chip, str(plan.survey.frame)))
        parts[-1]["band"] = np.full(own.sum(), band, f"U{max(map(len, plan.bands))}")
    return vstack(parts)
