"""Cubes of PSFs across a detector: STPSF's grids, and the STDPSF files of HST and JWST."""

import re

import numpy as np
from astropy.io import fits

from egljax.errors import InputError
from egljax.io.cards import Cards
from egljax.io.ccd import Ccd, PsfFile
from egljax.io.fits_file import read_pixels
from egljax.io.hdus import FileLayout, Role
from egljax.io.psf.psf_image import unit_sums
from egljax.psf.model import BilinearPsf

_STDPSF_OVERSAMPLING = 4.0
#: ACS/WFC and WFC3/UVIS have one grid for two chips, of which CCDCHIP 1 lies so many rows up.
_TWO_CHIPS, _UPPER_CHIP = (56, 90), 2048
#: WFPC2's and NIRCam's files for all their detectors at once.
_MANY_CHIPS = (36, 200)


def read_detector_grid(hdus: fits.HDUList, file: PsfFile, ccd: Ccd) -> BilinearPsf | None:
    """These PSFs have the response of a pixel in them."""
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
