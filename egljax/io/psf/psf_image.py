"""PSFs that are images: one, one for each cell, or a grid across a detector (STPSF, STDPSF)."""

import math
import re
import warnings

import numpy as np
from astropy.io import fits

from egljax.data.limits import MAX_STAMP_SIDE
from egljax.errors import InputError, InputWarning
from egljax.io.cards import Cards
from egljax.io.ccd import Ccd, PsfFile
from egljax.io.fits_file import read_pixels
from egljax.io.hdus import FileLayout, HduInfo, Role
from egljax.io.psf.choosing import Candidate, choose_psf
from egljax.psf.model import BilinearPsf, GridPsf, PolynomialPsf, PsfModel, with_pixel_response
from egljax.psf.pedestal import find_pedestals

_STDPSF_OVERSAMPLING = 4.0
#: ACS/WFC and WFC3/UVIS have one grid for two chips, of which CCDCHIP 1 lies so many rows up.
_TWO_CHIPS, _UPPER_CHIP = (56, 90), 2048
#: WFPC2's and NIRCam's files for all their detectors at once.
_MANY_CHIPS = (36, 200)


def read_psf_image(hdus: fits.HDUList, file: PsfFile, ccd: Ccd) -> PsfModel | None:
    """A CCD's PSF from a file with one image, or one grid of cells, for all CCDs or for each."""
    planes = FileLayout(hdus, file.path, ccd.settings.plane).select(Role.PSF, file.key)
    if not planes:
        return None
    own = len(planes) == 1 and file.key is not None
    candidates = [
        Candidate(p.label, p.cards.number("CCDNUM", above=-1), band=p.band) for p in planes
    ]
    plane = planes[0 if own else choose_psf(candidates, file, ccd)]
    shape, name = plane.hdu.shape, str(file)
    layers = math.prod(shape[:-2])
    if layers > 1 and len(shape) == 4 and not np.any(np.mod(ccd.shape, shape[:2])):
        return _of_equal_cells(plane, file, ccd)
    of_bands = len(shape) == 3 and layers == ccd.siblings and bool(ccd.band)
    if len(shape) < 2 or (layers > 1 and not of_bands and ccd.band not in plane.layer_bands):
        raise InputError(f"{name} is not a 2-D image, as a PSF must be")
    if max(shape) > MAX_STAMP_SIDE:
        raise InputError(f"{name} is too large for a PSF: the limit is {MAX_STAMP_SIDE} a side")
    images = np.asarray(read_pixels(plane.hdu, slice(None), name), float).reshape(-1, *shape[-2:])
    layer = plane.layer_bands.index(ccd.band) if ccd.band in plane.layer_bands else ccd.place
    image = _normalised(images[layer if layers > 1 else 0], name, ccd.settings.psf_sky)
    oversampling = ccd.settings.psf_oversampling or plane.psf_oversampling(ccd.pixel_scale)
    if plane.psf_lacks_pixel(ccd.settings.psf_pixel):
        image = with_pixel_response(image, oversampling)
    return PolynomialPsf.constant(image, oversampling)


def _of_equal_cells(plane: HduInfo, file: PsfFile, ccd: Ccd) -> GridPsf:
    """A cube of (rows, columns, H, W), whose cells divide the image evenly."""
    images = read_pixels(plane.hdu, slice(None), plane.where)
    cell = np.divide(ccd.shape, images.shape[:2])[::-1]
    return grid_of(
        images.reshape(-1, *images.shape[2:]), cell_centers(images.shape[:2], cell), file, ccd
    )


def cell_centers(counts: tuple[int, ...], cell: np.ndarray) -> np.ndarray:
    """The (x, y) of so many rows and columns of cells, each of this width and height."""
    return (np.indices(counts).reshape(2, -1)[::-1].T + 0.5) * cell - 0.5


def grid_of(images: np.ndarray, xy: np.ndarray, file: PsfFile, ccd: Ccd) -> GridPsf:
    """A pipeline's PSFs at these places, less those that it left empty."""
    usable = images.sum((1, 2)) > 0
    if not usable.any():
        raise InputError(f"every PSF in {file} is empty, negative or holds NaN")
    return GridPsf(
        unit_sums(images[usable], str(file)), xy[usable], ccd.settings.psf_oversampling or 1.0
    )


def unit_sums(images: np.ndarray, name: str) -> np.ndarray:
    """Images of any leading shape, each with a flux of 1."""
    sums = images.sum((-2, -1), keepdims=True, dtype=float)
    if not ((sums > 0) & (sums < np.inf)).all():
        raise InputError(f"{name} is an unusable PSF: it is empty, negative or holds NaN")
    return (images / sums).astype(np.float32)


def _normalised(image: np.ndarray, name: str, sky: float | None) -> np.ndarray:
    if sky is None:
        level, certain, suspected = find_pedestals(image)
        sky = float(level) if certain else 0.0
        if certain or suspected:
            outcome = "it is removed" if certain else "give --psf-sky if it is not the PSF's wings"
            message = f"{name} sits on a level of {level:.6g}: {outcome}"
            warnings.warn(message, InputWarning, stacklevel=2)
    return unit_sums(image - sky, name)


def read_detector_grid(hdus: fits.HDUList, file: PsfFile, ccd: Ccd) -> BilinearPsf | None:
    """A cube of PSFs across a detector, from STPSF or STDPSF. They include the pixel response."""
    planes = FileLayout(hdus, file.path, ccd.settings.plane).select(Role.PSF, file.key)
    if not planes or not any(key in planes[0].cards for key in ("DET_YX1", "NXPSFS")):
        return None
    plane, header = planes[0], planes[0].cards
    if ccd.resampled:
        raise InputError(
            f"{file} has PSFs in a detector's pixels, but {ccd.name} is resampled: give a PSF "
            "made for it, or --psf stars"
        )
    images = read_pixels(plane.hdu, slice(None), plane.where).reshape(-1, *plane.hdu.shape[-2:])
    try:
        if "NXPSFS" in header:
            (xy, images), oversampling = _of_stdpsf(header, images, file, ccd), _STDPSF_OVERSAMPLING
        else:
            places = (header.text(f"DET_YX{k}").strip("()").split(",") for k in range(len(images)))
            xy = np.array([[float(x), float(y)] for y, x in places])
            oversampling = ccd.settings.psf_oversampling or plane.psf_oversampling(ccd.pixel_scale)
        x, y = (np.unique(axis) for axis in xy.T)
        nodes = images[np.lexsort(xy.T)].reshape(len(y), len(x), *images.shape[1:])
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        raise InputError(f"the cards of {file} do not put its PSFs on a grid") from error
    return BilinearPsf(
        unit_sums(nodes, str(file)), x, y, ccd.settings.psf_oversampling or oversampling
    )


def _of_stdpsf(
    header: Cards, images: np.ndarray, file: PsfFile, ccd: Ccd
) -> tuple[np.ndarray, np.ndarray]:
    def nodes(prefix: str, count: str) -> np.ndarray:
        keys = sorted(match[0] for match in header.matching(rf"{prefix}\w\d"))
        numbers = re.findall(r"-?\d+\.?\d*", " ".join(map(header.text, keys)))
        return np.array(numbers[: int(header.number(count) or 0)], float) - 1

    if len(images) in _MANY_CHIPS:
        raise InputError(f"{file} has the PSFs of many detectors: give the file for one")
    xy = np.stack(np.meshgrid(nodes("IPSFX", "NXPSFS"), nodes("JPSFY", "NYPSFS")), -1).reshape(
        -1, 2
    )
    if len(images) not in _TWO_CHIPS:
        return xy, images
    chip = int(told) if (told := str(ccd.settings.psf_chip)).isdecimal() else ccd.number
    if chip not in (1, 2):
        raise InputError(f"{file} is for two chips, and {ccd.name} has no CCDCHIP: give --psf-chip")
    half = slice(len(images) // 2, None) if chip == 1 else slice(len(images) // 2)
    return xy[half] - (0, _UPPER_CHIP * (chip == 1)), images[half]
