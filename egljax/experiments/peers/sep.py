"""sep, the library form of Source Extractor.

``python -m`` this module, with IMAGE PSF OUTPUT, is the peer of ``egljax field``: sep and REGAUSS.
It is handed the PSF, and works in pixel axes.
"""

import sys

import numpy as np
import sep
from astropy.io import fits
from astropy.table import Table

from egljax.experiments.peers import hsm

_HALF_SIDE = 24


def subtract_sky(image: np.ndarray, mesh: int = 64) -> float:
    """Take sep's background out of a float32 image, in place. Returns the σ of a pixel."""
    sky = sep.Background(image, bw=mesh, bh=mesh)
    sky.subfrom(image)
    return float(sky.globalrms)


def main(image_path: str, psf_path: str, output: str) -> None:
    """From an image to a table of shapes."""
    image, psf = (fits.getdata(path).astype(np.float32) for path in (image_path, psf_path))
    noise = subtract_sky(image)
    sep.set_extract_pixstack(image.size // 8)
    objects, labels = sep.extract(image, 1.5, err=noise, segmentation_map=True)
    options = {"sky_var": noise**2, "guess_sig_gal": 2.5, "guess_sig_PSF": 1.8}
    rows = []
    for label, (x, y) in enumerate(objects[["x", "y"]], 1):
        left, bottom = (max(round(value) - _HALF_SIDE, 0) for value in (x, y))
        box = np.s_[bottom : bottom + 2 * _HALF_SIDE, left : left + 2 * _HALF_SIDE]
        valid = (labels[box] == 0) | (labels[box] == label)
        shape = hsm.prepare(
            image[box], psf, valid=valid, center=(x - left, y - bottom), **options
        )()
        rows.append((x, y, shape.corrected_e1, shape.corrected_e2, not shape.error_message))
    Table(rows=rows, names=["x", "y", "e1", "e2", "ok"]).write(output, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
