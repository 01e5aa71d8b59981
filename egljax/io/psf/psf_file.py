"""A CCD's PSF from a file: a PSFEx model, a Piff model or an image."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from egljax.batch.limits import MAX_STAMP_SIDE
from egljax.batch.pedestal import find_pedestals
from egljax.data.psf_model import PolynomialPsf, PsfModel
from egljax.errors import InputError, InputWarning
from egljax.io.fits_file import image_hdus, open_fits, read_pixels, select_hdu, split_hdu
from egljax.io.images.ccd import Ccd
from egljax.io.psf.piff_file import is_piff, read_piff
from egljax.io.psf.psfex import is_psfex, read_psfex


def read_psf(
    spec: str | Path, ccd: Ccd, *, oversampling: float = 1.0, sky: float | None = None
) -> PsfModel:
    """The PSF of one CCD. The file has one model or image for all its CCDs, or one for each.

    ``oversampling`` and ``sky``, the level under it, describe a PSF that is an image.
    """
    path, key = split_hdu(spec)
    with open_fits(path) as hdus:
        if is_piff(hdus):
            return read_piff(path, ccd)
        images = image_hdus(hdus)
        found = [hdu for hdu in hdus if is_psfex(hdu)]
        found = found or [hdu for hdu in images if hdu.name.upper() == "PSF"] or images
        if key is not None:
            found = [select_hdu(hdus, key, path)]
        if not found or not (is_psfex(found[0]) or found[0] in images):
            raise InputError(f"{spec} holds no PSFEx model, Piff model or image")
        if len(found) not in (1, ccd.siblings):
            raise InputError(
                f"{spec} holds {len(found)} PSFs, but the file of {ccd.name} has {ccd.siblings} "
                f"CCDs: pick one as in {path.name}[1]"
            )
        hdu = found[ccd.place if len(found) > 1 else 0]
        if is_psfex(hdu):
            return read_psfex(hdu, str(spec))
        return PolynomialPsf.constant(_psf_image(hdu, str(spec), sky), oversampling)


def _psf_image(hdu: Any, name: str, sky: float | None) -> np.ndarray:
    if np.prod(hdu.shape[:-2]) != 1 or len(hdu.shape) < 2:
        raise InputError(f"{name} is not a 2-D image, as a PSF must be")
    if max(hdu.shape) > MAX_STAMP_SIDE:
        raise InputError(f"{name} is too large for a PSF: the limit is {MAX_STAMP_SIDE} a side")
    image = np.asarray(read_pixels(hdu, slice(None), name), float).reshape(hdu.shape[-2:])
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
