"""PSFs that are images."""

import math
import warnings

import numpy as np
from astropy.io import fits

from egljax.data.limits import MAX_STAMP_SIDE
from egljax.data.pedestal import find_pedestals
from egljax.data.psf_model import PolynomialPsf, with_pixel_response
from egljax.errors import InputError, InputWarning
from egljax.io.ccd import Ccd, PsfFile
from egljax.io.fits_file import read_pixels
from egljax.io.hdus import FileLayout, Role
from egljax.io.psf.choosing import Candidate, choose


def read_psf_image(hdus: fits.HDUList, file: PsfFile, ccd: Ccd) -> PolynomialPsf | None:
    """The file has one image for all CCDs, or one for each."""
    planes = FileLayout(hdus, file.path, ccd.settings.plane).select(Role.PSF, file.key)
    if not planes:
        return None
    own = len(planes) == 1 and file.key is not None
    candidates = [
        Candidate(p.label, p.cards.number("CCDNUM", above=-1), band=p.band) for p in planes
    ]
    plane = planes[0 if own else choose(candidates, file, ccd)]
    shape, name = plane.hdu.shape, str(file)
    layers = math.prod(shape[:-2])
    if len(shape) < 2 or (layers > 1 and len(plane.layer_bands) != ccd.siblings):
        raise InputError(f"{name} is not a 2-D image, as a PSF must be")
    if max(shape) > MAX_STAMP_SIDE:
        raise InputError(f"{name} is too large for a PSF: the limit is {MAX_STAMP_SIDE} a side")
    images = np.asarray(read_pixels(plane.hdu, slice(None), name), float).reshape(-1, *shape[-2:])
    image = _normalised(images[ccd.place if layers > 1 else 0], name, ccd.settings.psf_sky)
    oversampling = ccd.settings.psf_oversampling or plane.psf_oversampling(ccd.pixel_scale)
    if plane.psf_lacks_pixel(ccd.settings.psf_pixel):
        image = with_pixel_response(image, oversampling)
    return PolynomialPsf.constant(image, oversampling)


def _normalised(image: np.ndarray, name: str, sky: float | None) -> np.ndarray:
    if sky is None:
        level, certain, suspected = find_pedestals(image)
        sky = float(level) if certain else 0.0
        if certain or suspected:
            outcome = "it is removed" if certain else "give --psf-sky if it is not the PSF's wings"
            message = f"{name} sits on a level of {level:.6g}: {outcome}"
            warnings.warn(message, InputWarning, stacklevel=2)
    image = image - sky
    if not np.isfinite(image).all() or not image.sum() > 0:
        raise InputError(f"{name} is an unusable PSF: it is empty, negative or holds NaN")
    return image / image.sum()
