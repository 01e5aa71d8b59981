import numpy as np
import pytest
from astropy.io import fits

from egljax import sim

SHAPE = (520, 640)
SKY = 100.0


@pytest.fixture(scope="session")
def deep():
    """Three bands of different seeing, with stars enough for the PSF."""
    return sim.scene(3, SHAPE, shear=(0.03, -0.02), fwhm=[0.9, 0.8, 0.7], stars=12)


@pytest.fixture
def write(deep, tmp_path):
    """Writes a band of the scene, or a tile of it, and gives the path."""

    def written(name, band=-1, *, change=None, **part):
        hdu = deep.hdu(band, **part)
        hdu.data += np.float32(SKY)
        if change:
            change(hdu)
        hdu.writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return written


@pytest.fixture
def known(deep, tmp_path):
    """The keywords that leave nothing to be found on the last band."""
    fits.writeto(tmp_path / "psf.fits", deep.psf[-1])
    given = {"psf": tmp_path / "psf.fits", "sky": SKY, "noise_rms": 0.5}
    return given | {"bright_stars": None, "clean": False}
