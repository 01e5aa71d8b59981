"""Reading rows of a CCD: its counts, their noise and its bad pixels."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from egljax.io.fits_file import open_fits, read_pixels
from egljax.io.images.ccd import Ccd, Plane

_ALL_ROWS = slice(None)
#: SExtractor and SWarp mark the bad pixels of a variance or RMS map with this value.
_NO_DATA = 1e30


class Pixels(NamedTuple):
    """Rows of a CCD. ``counts`` is finite everywhere."""

    counts: np.ndarray
    good: np.ndarray
    saturated: np.ndarray
    inverse_rms: np.ndarray | None
    """From the weight map. Unlike a weight, it fits in float32 in any units."""


def read_ccd(ccd: Ccd, rows: slice = _ALL_ROWS) -> Pixels:
    """Read rows of a CCD. Saturated, masked, zero-weight, blank and NaN pixels are not good."""
    planes = read_planes([ccd.image, ccd.weight, ccd.mask], rows)
    with np.errstate(over="ignore"):
        counts = np.asarray(planes[ccd.image], np.float32)
    good = np.isfinite(counts)
    if not good.all():
        counts = np.where(good, counts, np.float32(0))
    saturated = counts >= ccd.saturation
    good &= ~saturated
    if ccd.mask is not None:
        good &= _unmasked(planes[ccd.mask], ccd.mask_bits)
    inverse_rms = None
    if ccd.weight is not None:
        inverse_rms = _inverse_rms(planes[ccd.weight], ccd.weight_type)
        good &= inverse_rms > 0
    return Pixels(counts, good, saturated, inverse_rms)


def read_planes(planes: Iterable[Plane | None], rows: slice = _ALL_ROWS) -> dict[Plane, np.ndarray]:
    """Rows of HDUs, scaled, in this machine's byte order, with NaN for BLANK."""
    found = {}
    for path, in_file in itertools.groupby(sorted(filter(None, planes)), lambda plane: plane.path):
        with open_fits(path) as hdus:
            for plane in in_file:
                hdu = hdus[plane.hdu]
                where: Any = (*[0] * (len(hdu.shape) - 2), rows)
                values = read_pixels(hdu, where, f"{path}[{plane.hdu}]", raw=True)
                values = values.reshape(-1, hdu.shape[-1])
                native = values.dtype.newbyteorder("=")
                found[plane] = values.astype(native, copy=not values.flags.writeable)
    return found


def _unmasked(mask: np.ndarray, bits: int) -> np.ndarray:
    if bits == -1:
        return mask == 0
    if mask.dtype.kind == "f":
        mask = np.nan_to_num(mask, nan=-1, posinf=-1, neginf=-1).astype(np.int64)
    unsigned = mask.view(f"u{mask.itemsize}")
    return unsigned & (bits & np.iinfo(unsigned.dtype).max) == 0


def _inverse_rms(values: np.ndarray, weight_type: str) -> np.ndarray:
    values = values if values.dtype.kind == "f" else values.astype(np.float32)
    usable = (values > 0) & (values < (np.inf if weight_type == "ivar" else 0.999 * _NO_DATA))
    with np.errstate(all="ignore"):
        root = values if weight_type == "rms" else np.sqrt(values)
        inverse_rms = root if weight_type == "ivar" else 1 / root
        return np.where(usable, inverse_rms, 0).astype(np.float32, copy=False)
