"""The peer of the field benchmark: a plain script of sep and REGAUSS that imports no egljax.

Usage: python field_peer.py IMAGE PSF OUTPUT. It is handed the PSF, and works in pixel axes.
"""

import sys

import galsim
import numpy as np
import sep
from astropy.io import fits
from astropy.table import Table

HALF_SIDE = 24


def main(image_path: str, psf_path: str, output: str) -> None:
    """From an image to a table of shapes."""
    image = fits.getdata(image_path).astype(np.float32)
    psf = galsim.Image(fits.getdata(psf_path).astype(np.float32))
    sky = sep.Background(image)
    sky.subfrom(image)
    sep.set_extract_pixstack(image.size // 8)
    objects, labels = sep.extract(image, 1.5, err=sky.globalrms, segmentation_map=True)
    rows = []
    for label, (x, y) in enumerate(objects[["x", "y"]], 1):
        left, bottom = (max(round(value) - HALF_SIDE, 0) for value in (x, y))
        box = np.s_[bottom : bottom + 2 * HALF_SIDE, left : left + 2 * HALF_SIDE]
        neighbours = (labels[box] != 0) & (labels[box] != label)
        shape = galsim.hsm.EstimateShear(
            galsim.Image(image[box].copy()),
            psf,
            badpix=galsim.Image(neighbours.astype(np.int32)),
            sky_var=sky.globalrms**2,
            guess_sig_gal=2.5,
            guess_sig_PSF=1.8,
            guess_centroid=galsim.PositionD(x - left + 1, y - bottom + 1),
            strict=False,
        )
        rows.append((x, y, shape.corrected_e1, shape.corrected_e2, not shape.error_message))
    Table(rows=rows, names=["x", "y", "e1", "e2", "ok"]).write(output, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
