"""Piff, with a grid of pixels whose values are polynomials in the position.

It is handed the stars' places, the sky and the noise.
"""

from pathlib import Path

import numpy as np
from astropy.table import Table

from egljax.errors import import_extra

#: The grid's side, in its own samples. The time of the fit grows as the sixth power of this.
_SIDE = 25


def fit(image: Path, xy: np.ndarray, variance: float, degree: int, oversampling: int) -> Path:
    """Write the model of an image with no sky beside it, and return its path."""
    piff = import_extra("piff", "piff")
    stars, path = image.with_name("stars.fits"), image.with_name("stars.piff")
    Table(xy + 1, names=("x", "y")).write(stars, overwrite=True)
    config = {
        "input": {
            "image_file_name": str(image),
            "cat_file_name": str(stars),
            "noise": variance,
            "stamp_size": _SIDE // oversampling + 2,
        },
        "select": {"max_snr": 300},
        "psf": {
            "model": {"type": "PixelGrid", "scale": 1 / oversampling, "size": _SIDE},
            "interp": {"type": "BasisPolynomial", "order": degree},
            "outliers": {"type": "Chisq", "nsigma": 4, "max_remove": 0.05},
            "max_iter": 5,
        },
    }
    piff.process(config, piff.config.setup_logger(verbose=0)).write(str(path))
    return path
