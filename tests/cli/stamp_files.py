"""Files of stamps for the command, all of one size so that they share a compilation."""

import galsim
import numpy as np
from astropy.io import fits

SIDE, NOISE = 48, 0.1
SHAPES = np.array([(0.3, 0.0), (0.0, -0.4), (-0.2, 0.2), (0.1, 0.5), (-0.5, -0.1), (0.0, 0.0)])


def drawn():
    """Gaussian galaxies with noise, and a PSF for each."""
    images, psfs = [], []
    for number, (e1, e2) in enumerate(SHAPES):
        psf = galsim.Moffat(3.5, fwhm=3 + 0.1 * number).shear(e1=0.1, e2=-0.02 * number)
        galaxy = galsim.Gaussian(sigma=2.5, flux=2000).shear(e1=e1, e2=e2).shift(1, -2)
        images.append(galsim.Convolve(galaxy, psf).drawImage(nx=SIDE, ny=SIDE, scale=1).array)
        psfs.append(psf.drawImage(nx=SIDE, ny=SIDE, scale=1).array)
    noise = np.random.default_rng(0).normal(0, NOISE, np.shape(images))
    return np.float32(images + noise), np.array(psfs)


def write_hdus(path, images, header=None):
    """One stamp for each HDU."""
    hdus = [fits.PrimaryHDU(), *(fits.ImageHDU(image, header) for image in images)]
    fits.HDUList(hdus).writeto(path, overwrite=True)


def write(path, pixels, header=None):
    fits.writeto(path, pixels, header, overwrite=True)
