"""Small files for the readers' tests."""

import numpy as np
from astropy.io import fits


def write(path, *planes, **primary):
    """Each plane is (pixels, its EXTNAME or its cards), or an HDU."""

    def hdu(pixels, cards=""):
        cards = {"EXTNAME": cards} if isinstance(cards, str) else cards
        return fits.ImageHDU(pixels, fits.Header({k: v for k, v in cards.items() if v != ""}))

    hdus = [hdu(*plane) if isinstance(plane, tuple) else plane for plane in planes]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *hdus]).writeto(path)
    return str(path)


def tan(scale=0.2, crpix=(10.0, 10.0), ra=150.0):
    """North up and east left."""
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": crpix[0], "CRPIX2": crpix[1]}
    return axes | {"CRVAL1": ra, "CRVAL2": 2.0, "CD1_1": -scale / 3600, "CD2_2": scale / 3600}


def gaussian(sigma, side=21):
    y, x = np.indices((side, side)) - (side - 1) / 2
    image = np.exp(-(x**2 + y**2) / (2 * sigma**2))
    return image / image.sum()


def width(image):
    """The r.m.s. distance from the middle, along one axis."""
    y, x = np.indices(image.shape) - (np.array(image.shape)[:, None, None] - 1) / 2
    return float(np.sqrt((image * (x**2 + y**2)).sum() / image.sum() / 2))
