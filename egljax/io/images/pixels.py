"""Reading a CCD into an ``Image``."""

import warnings

import numpy as np

from egljax.data.image import Image
from egljax.errors import InputWarning
from egljax.io.ccd import Ccd, Plane
from egljax.io.fits_file import OpenFiles
from egljax.io.pixel_maps import flagged, inverse_rms
from egljax.io.psf import read_psf

_ALL_ROWS = slice(None)


def read_image(ccd: Ccd, rows: slice | None = None) -> Image:
    """The whole of a CCD; or, for cutting stamps, some ``rows`` without its PSF and noise image."""
    whole = rows is None
    psf = read_psf(ccd) if whole else None
    rows = rows or _ALL_ROWS
    with OpenFiles() as files:
        counts, good = _finite(_read(ccd.image, files, rows))
        saturated = counts >= ccd.saturation
        good &= ~saturated
        if ccd.mask is not None:
            mask, bits = _read(ccd.mask, files, rows), ccd.mask_bits
            good &= ~flagged(mask, bits.bad)
            if bits.saturated:
                saturated |= ~good & flagged(mask, bits.saturated)
            if bits.saturated_codes:
                saturated |= ~good & np.isin(mask, bits.saturated_codes)
        precision = None
        if ccd.weight is not None:
            precision = inverse_rms(_read(ccd.weight, files, rows), ccd.weight_type, counts)
            good &= precision > 0
        noise = _finite(_read(ccd.noise, files, rows))[0] if whole and ccd.noise else None
    if noise is not None and noise.min() >= 0:
        message = f"{ccd.name}: {ccd.noise} is never negative, so it is no image of pure noise"
        advice = "if it holds the RMS, say so with --plane or --weight"
        warnings.warn(f"{message}, and is not used: {advice}", InputWarning, stacklevel=2)
        noise = None
    return Image(
        counts,
        good,
        saturated,
        precision,
        noise=noise,
        psf=psf,
        wcs=ccd.wcs,
        band=ccd.band,
        zero_point=ccd.zero_point,
        name=ccd.name,
        first_row=rows.indices(ccd.shape[0])[0],
    )


def read_segmentation(ccd: Ccd) -> np.ndarray | None:
    """The segmentation map that came with a CCD, if one did."""
    with OpenFiles() as files:
        return _read(ccd.segmentation, files, _ALL_ROWS) if ccd.segmentation else None


def _read(plane: Plane, files: OpenFiles, rows: slice) -> np.ndarray:
    values = plane.read(files, rows)
    return values.astype(values.dtype.newbyteorder("="), copy=not values.flags.writeable)


def _finite(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As float32 with 0 for what is not a number, and where it is one."""
    with np.errstate(over="ignore"):
        values = np.asarray(values, np.float32)
    known = np.isfinite(values)
    return values if known.all() else np.where(known, values, np.float32(0)), known
