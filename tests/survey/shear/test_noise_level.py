"""Each band's noise reaches the filters at its own level, in whatever unit it is given."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import convolve

import egljax
from egljax.survey import measure_shear
from tests.survey.shear.conftest import SHAPE

KERNEL = np.outer([0.21, 1, 0.21], [0.21, 1, 0.21]) / (1 + 2 * 0.21**2)


def resampled_noise(seed):
    """Of unit variance, with neighbours correlated by 0.39."""
    return convolve(np.random.default_rng(seed).normal(size=SHAPE), KERNEL, mode="wrap")


@pytest.mark.parametrize("unit", [1.0, 1.37])
def test_correlated_bands_keep_their_own_noise(deep, tmp_path, unit):
    sigmas = unit * np.array([1.83, 0.71, 0.47])
    images = [unit * deep.clean[k] + sigma * resampled_noise(k) for k, sigma in enumerate(sigmas)]
    for k, image in enumerate(images):
        fits.writeto(tmp_path / f"{k}.fits", np.float32(image), deep.hdu(k).header)
        fits.writeto(tmp_path / f"psf{k}.fits", deep.psf[k])
    files, psfs = ([tmp_path / f"{stem}{k}.fits" for k in range(3)] for stem in ("", "psf"))
    found = measure_shear(files, psf=psfs, bright_stars=None).catalog

    power = abs(np.fft.fft2(KERNEL, (32, 32))) ** 2
    truth = egljax.calibrate_image(images, psf=deep.psf, noise_power=[s**2 * power for s in sigmas])
    errors = [np.median(found[f"cal_band_flux_{band}_err"]) for band in "gri"]
    np.testing.assert_allclose(errors, np.median(truth.band_flux_err, 0), rtol=0.1)
    assert len(found) == pytest.approx(len(truth), rel=0.08)
