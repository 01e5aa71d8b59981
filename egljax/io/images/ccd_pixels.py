"""The former calls, until ``survey`` has switched to ``egljax.io.images.read_image``."""

from dataclasses import replace

import numpy as np

from egljax.data.image import Image
from egljax.io.ccd import Ccd, Plane
from egljax.io.fits_file import OpenFiles
from egljax.io.images import read_image
from egljax.io.mask_bits import MaskBits

Pixels = Image


def read_ccd(ccd: Ccd, rows: slice = slice(None)) -> Image:
    """Read rows of a CCD."""
    if isinstance(ccd.mask_bits, int):
        ccd = replace(ccd, mask_bits=MaskBits(bad=ccd.mask_bits))
    return read_image(ccd, rows)


def read_planes(planes: list[Plane]) -> dict[Plane, np.ndarray]:
    """Whole HDUs."""
    with OpenFiles() as files:
        found = {plane: plane.read(files, slice(None)) for plane in planes}
    return {plane: v.astype(v.dtype.newbyteorder("=")) for plane, v in found.items()}
