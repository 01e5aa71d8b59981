"""Euclid's PSFs: many small images laid out in a large one."""

import numpy as np
from astropy.io import fits

from egljax.errors import InputError
from egljax.io.ccd import Ccd, PsfFile
from egljax.io.fits_file import has_columns, read_pixels
from egljax.io.hdus import VIS_GRID, FileLayout, HduInfo, Role
from egljax.io.psf.choosing import Candidate, choose_psf
from egljax.io.psf.psf_image import grid_of, unit_sums
from egljax.io.wcs import project
from egljax.psf.model import BilinearPsf, PsfModel

#: The (x, y) size of the quadrant that a VIS grid covers.
_QUADRANT = (2048, 2066)
#: A mosaic has a PSF for each of its objects. Past so many pixels, only some are kept.
_MOST_PIXELS = 2**25
_ROWS_AT_ONCE = 1024
#: The pixels beyond the image within which a PSF is kept, and past which it is another tile's.
_MARGIN, _FARTHEST = 300, 3000


def read_euclid_psf(hdus: fits.HDUList, file: PsfFile, ccd: Ccd) -> PsfModel | None:
    """A mosaic's CATALOG-PSF or GRID-PSF, or the GRD-PSF of VIS exposures."""
    planes = FileLayout(hdus, file.path, ccd.settings.plane).select(Role.PSF, file.key)
    if planes and "STMPSIZE" in planes[0].cards and planes[0].hdu.shape[-1] > _side(planes[0]):
        tables = [hdu for hdu in hdus if has_columns(hdu, "x_center", "y_center")]
        if not tables:
            raise InputError(f"{file} is a sheet of PSFs without the table that places them")
        return _of_mosaic(planes[0], tables[0], file, ccd)
    if not planes or not all(plane.is_vis_grid for plane in planes):
        return None
    plane = planes[choose_psf([Candidate(plane.label, named=True) for plane in planes], file, ccd)]
    count, side = VIS_GRID
    sheet = read_pixels(plane.hdu, slice(None), plane.where)
    images = unit_sums(sheet.reshape(count, side, count, side).swapaxes(1, 2), plane.where)
    x, y = ((np.arange(count) + 0.5) * length / count - 0.5 for length in _QUADRANT)
    return BilinearPsf(images, x, y, ccd.settings.psf_oversampling or 1.0)


def _side(plane: HduInfo) -> int:
    return int(plane.cards.number("STMPSIZE") or 1)


def _of_mosaic(plane: HduInfo, table: fits.BinTableHDU, file: PsfFile, ccd: Ccd) -> PsfModel:
    side, xy = _side(plane), _places(table, file, ccd)
    kept = _worth_keeping(xy, ccd.shape, _MOST_PIXELS // side**2)
    centers = np.stack([table.data[f"{axis}_center"][kept] for axis in "xy"], -1)
    # With a pixel to spare, since it is the light that tells whether the table counts from 1.
    corners = np.rint(centers).astype(int) - side // 2 - 1
    wide = np.zeros((len(kept), side + 1, side + 1), np.float32)
    strips = corners[:, 1] // _ROWS_AT_ONCE
    for strip in np.unique(strips):
        rows = np.flatnonzero(strips == strip)
        low, high = corners[rows, 1].min(), corners[rows, 1].max() + side + 1
        pixels = read_pixels(plane.hdu, slice(max(int(low), 0), int(high)), plane.where)
        pixels = np.pad(pixels, ((max(-low, 0), side + 1), (1, side + 1)))
        for row, (x, y) in zip(rows, corners[rows] - (-1, low), strict=True):
            part = pixels[y : y + side + 1, max(x, 0) : x + side + 1]
            wide[row] = part if part.shape == wide.shape[1:] else np.nan
    middle = np.nansum(wide, 0).diagonal()[side // 2 : side // 2 + 2]
    shift = int(middle.argmax())
    return grid_of(wide[:, shift : shift + side, shift : shift + side], xy[kept], file, ccd)


def _places(table: fits.BinTableHDU, file: PsfFile, ccd: Ccd) -> np.ndarray:
    """The PSFs' pixel positions: from the sky if possible, as the image may be a cutout."""
    if ccd.wcs is not None and has_columns(table, "ra", "dec"):
        middle = (np.array([ccd.shape[::-1]]) - 1) / 2
        offsets = project(
            np.stack([table.data["ra"], table.data["dec"]], -1), ccd.wcs.to_sky(middle)
        )
        return middle + offsets @ np.linalg.inv(ccd.wcs.jacobian(middle)[0]).T
    if not has_columns(table, "x", "y"):
        raise InputError(f"{file} places its PSFs on the sky, and {ccd.name} has no WCS")
    return np.stack([table.data["x"], table.data["y"]], -1) - 1.0


def _worth_keeping(xy: np.ndarray, shape: tuple[int, int], most: int) -> np.ndarray:
    """The rows on or near the image, thinned evenly to at most so many."""
    size = np.array(shape[::-1])
    outside = np.nan_to_num(np.maximum(-xy, xy - size).max(-1).clip(0), nan=np.inf)
    if not len(xy) or outside.min() > _FARTHEST:
        raise InputError("none of the mosaic's PSFs lies near the image: are they of one tile?")
    rows = np.flatnonzero(outside <= outside.min() + _MARGIN)
    if len(rows) <= most:
        return rows
    box = np.sqrt(np.prod(size + 2 * _MARGIN) / most)
    return rows[np.unique(xy[rows] // box, axis=0, return_index=True)[1]]
