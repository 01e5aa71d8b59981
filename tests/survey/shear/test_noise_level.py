"""Each band's noise reaches the filters at its own level, in whatever unit it is given."""

import numpy as np
import pytest
from astropy.io import fits
from drizzle.resample import Drizzle
from scipy.ndimage import convolve

import egljax
from egljax.survey import measure_shear
from tests.survey import pictures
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
    np.testing.assert_allclose(errors, np.median(truth.band_flux_err, 0), rtol=0.02)
    assert len(found) == pytest.approx(len(truth), rel=0.08)


@pytest.mark.filterwarnings("error::egljax.InputWarning")
@pytest.mark.parametrize(("flux", "radius"), [(2.3e5, 2.4), (1.7e7, 2.4), (2.3e5, 5.1)])
def test_a_grid_of_bright_galaxies_keeps_its_true_weights(flux, radius, tmp_path):
    light, _ = pictures.on_grid([pictures.disc(flux, radius=radius)] * 81)
    image, psf = light + 1.37 * pictures.noise(light.shape), pictures.PSF.drawImage(scale=1).array
    for name, plane in (("a", image), ("weight", 0 * image + 1.37**-2), ("psf", psf)):
        fits.writeto(tmp_path / f"{name}.fits", np.float32(plane))
    true = np.median(egljax.calibrate_image(image, 1.37**-2, psf=psf).band_flux_err)
    found = [egljax.calibrate_image(image, psf=psf).band_flux_err]
    for weight in (tmp_path / "weight.fits", None):
        given = {"weight": weight, "psf": tmp_path / "psf.fits", "bright_stars": None}
        found.append(measure_shear(tmp_path / "a.fits", **given).catalog["cal_band_flux_0_err"])
    np.testing.assert_allclose([np.median(errors) for errors in found], true, rtol=0.025)


@pytest.mark.filterwarnings("error::egljax.InputWarning")
def test_drizzles_weights_are_read_as_a_depth(tmp_path):
    """Small drops make the weights beat, and the pixels of most weight are not the quietest."""
    random, side, step = np.random.default_rng(0), 900, 1.43
    coadd, grid = Drizzle(out_shape=(side, side)), np.indices((660, 660))[::-1].transpose(1, 2, 0)
    for shift in random.uniform(-9, -3, (3, 2)):
        noise = random.normal(0, 1.37, grid.shape[:2]).astype(np.float32)
        coadd.add_image(noise, 1.0, step * grid + shift, pixfrac=0.6)
    psf = pictures.PSF.dilate(step).drawImage(scale=1).array
    image = coadd.out_img.copy()
    image[400 : 400 + len(psf), 400 : 400 + len(psf)] += 900 * psf
    planes = [fits.ImageHDU(image, name="SCI"), fits.ImageHDU(coadd.out_wht, name="WHT")]
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(tmp_path / "a.fits")
    fits.writeto(tmp_path / "psf.fits", psf)
    found = measure_shear(tmp_path / "a.fits", psf=tmp_path / "psf.fits").catalog
    true = egljax.calibrate_image(
        image, psf=psf, noise_power=abs(np.fft.fft2(coadd.out_img)) ** 2 / side**2
    )
    errors = found["cal_band_flux_0_err"], true.band_flux_err
    assert np.median(errors[0]) == pytest.approx(np.median(errors[1]), rel=0.02)
