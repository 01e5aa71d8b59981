"""Reading a CCD into an ``Image``."""

import warnings
import zlib

import numpy as np

from egljax.data.image import Image
from egljax.errors import InputWarning
from egljax.io.blank_pixels import find_blanks
from egljax.io.ccd import Ccd, Plane
from egljax.io.fits_file import OpenFiles
from egljax.io.pixel_maps import flagged, inverse_rms
from egljax.io.psf import read_psf
from egljax.noise.model import Noise

_ALL_ROWS = slice(None)
#: The blank pixels of each image that was read, as deflated bits: some kilobytes at most.
_blanks: dict[tuple[Plane, int, int], bytes] = {}


def read_image(ccd: Ccd, rows: slice | None = None, *, alone: bool = False) -> Image:
    """The whole of a CCD; or, for cutting stamps, some ``rows`` without its PSF and noise image.

    Rows have the blank pixels that they have in the whole image, which is read once in a process
    to find them. ``alone`` saves that, and judges the rows by themselves.
    """
    whole = rows is None
    psf = read_psf(ccd) if whole else None
    rows = rows or _ALL_ROWS
    with OpenFiles() as files:
        counts = _counts(ccd.image, files, rows)
        blank: np.ndarray | None
        if alone:
            blank = find_blanks(counts, ccd.image.steps(files, rows))
        else:
            blank = _blanks_of_whole(ccd, files, rows, counts)
        counts, good = _finite(counts, blank)
        saturated = counts >= ccd.saturation
        good &= ~saturated
        if ccd.mask is not None:
            mask, bits = _native(ccd.mask.read_map(files, rows)), ccd.mask_bits
            good &= ~flagged(mask, bits.bad)
            if bits.saturated:
                saturated |= ~good & flagged(mask, bits.saturated)
            if bits.saturated_codes:
                saturated |= ~good & np.isin(mask, bits.saturated_codes)
        precision = None
        if ccd.weight is not None:
            weights = _native(ccd.weight.read_map(files, rows))
            precision = inverse_rms(weights, ccd.weight_type, counts)
            if blank is not None:
                precision[blank] = 0
            good &= precision > 0
        noise = _finite(_counts(ccd.noise, files, rows))[0] if whole and ccd.noise else None
    if noise is not None and noise.min() >= 0:
        message = f"{ccd.name}: {ccd.noise} is never negative, so it is no image of pure noise"
        advice = "if it holds the RMS, say so with --plane or --weight"
        warnings.warn(f"{message}, and is not used: {advice}", InputWarning, stacklevel=2)
        noise = None
    return Image(
        counts,
        good,
        saturated,
        Noise() if precision is None else Noise.from_inverse_rms(precision),
        noise_image=noise,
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
        return _native(ccd.segmentation.read(files, _ALL_ROWS)) if ccd.segmentation else None


def _blanks_of_whole(
    ccd: Ccd, files: OpenFiles, rows: slice, counts: np.ndarray
) -> np.ndarray | None:
    """The blank pixels among the ``counts`` of these rows; None if the image has none."""
    status, (height, width) = ccd.image.path.stat(), ccd.shape
    key = ccd.image, status.st_mtime_ns, status.st_size
    if counts.shape == ccd.shape or key not in _blanks:
        whole = counts if counts.shape == ccd.shape else _counts(ccd.image, files, _ALL_ROWS)
        blank = find_blanks(whole, ccd.image.steps(files, _ALL_ROWS))
        _blanks[key] = zlib.compress(np.packbits(blank, 1).tobytes(), 1) if blank.any() else b""
    if not _blanks[key]:
        return None
    bits = np.frombuffer(zlib.decompress(_blanks[key]), np.uint8).reshape(height, -1)
    return np.unpackbits(bits[rows], 1, width).view(bool)


def _native(values: np.ndarray) -> np.ndarray:
    return values.astype(values.dtype.newbyteorder("="), copy=not values.flags.writeable)


def _counts(plane: Plane, files: OpenFiles, rows: slice) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(_native(plane.read(files, rows)), np.float32)


def _finite(values: np.ndarray, blank: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The values with 0 for what is blank or not finite, and a mask of the rest."""
    known = np.isfinite(values)
    if blank is not None:
        known &= ~blank
    return values if known.all() else np.where(known, values, np.float32(0)), known
