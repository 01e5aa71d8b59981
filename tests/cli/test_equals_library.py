"""Each command gives what its library function gives for the same pixels."""

import re
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from egljax import InputWarning, calibrate, calibrate_image, fit, sim
from egljax.survey import measure_field, measure_shear
from egljax.survey.inputs import list_chips
from egljax.survey.settings import SurveySettings
from egljax.survey.shear.coadd import read_coadd
from egljax.survey.shear.task import noise_source
from egljax.survey.shear.tiles import Tile
from tests.survey.shear.conftest import SHAPE
from tests.survey.shear.test_noise_level import KERNEL, resampled_noise

#: In the order of their names, which is the one in which the command adds its noise.
BANDS = {"g": 0, "i": 2, "r": 1}
SIGMAS = {"g": 2.51, "i": 0.644, "r": 0.973}
UNIT, SKY = 1.37, 83.1


def assert_equal(found, expected, names=None, tolerance=0.0):
    assert len(found) == len(expected) > 3
    for name in names or expected.colnames:
        size = np.nanmedian(abs(np.asarray(expected[name], float)))
        np.testing.assert_allclose(
            found[name], expected[name], tolerance, tolerance * size, err_msg=name
        )


def read(name):
    return Table.read(name, mask_invalid=False)


@pytest.fixture
def coadds(egljax):
    """Bands of unlike seeing and depth, with correlated noise. Gives the scene."""
    scene = sim.scene(5, SHAPE, shear=(0.021, -0.037), fwhm=[0.97, 0.83, 0.71], stars=12)
    for name, band in BANDS.items():
        hdu = scene.hdu(band)
        hdu.data = np.float32(UNIT * scene.clean[band] + SIGMAS[name] * resampled_noise(band) + SKY)
        hdu.writeto(f"{name}.fits")
        fits.writeto(f"{name}.psf.fits", scene.psf[band])
    return scene


@pytest.mark.parametrize(
    ("options", "keywords"),
    [("", {}), ("--window 1.23 --seed 7 --sky-box 90", {"window": 1.23, "seed": 7, "sky_box": 90})],
)
def test_shear_equals_measure_shear(egljax, coadds, options, keywords):
    assert egljax(f"shear g.fits r.fits i.fits {options} -o out.fits").status == 0
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        expected = measure_shear(["g.fits", "r.fits", "i.fits"], **keywords)
    assert read("out.fits").colnames == expected.catalog.colnames
    assert_equal(read("out.fits"), expected.catalog)
    assert_equal(read("out.stars.fits"), expected.stars, ["x", "flux", "model_e1"])
    assert read("out.fits").meta["AREA"] == pytest.approx(expected.area)


def test_shear_equals_calibrate_image(egljax, coadds):
    options = f"--psf {{stem}}.psf.fits --sky {SKY} --bright-stars none --frame pixel"
    assert egljax(f"shear r.fits g.fits i.fits {options} --no-clean -o out.fits").status == 0
    settings = SurveySettings(sky=SKY, psf="{stem}.psf.fits", clean=False)
    files = settings.image_files([f"{name}.fits" for name in BANDS])
    chips = [chip for file in files for chip in list_chips(file, settings)]
    tile = Tile(0, tuple(chips), tuple(BANDS))
    seed, origin = noise_source(tile, 0, np.eye(2), separate=False)
    given = {"psf": coadds.psf[list(BANDS.values())], "seed": seed, "origin": origin}
    images = [fits.getdata(f"{name}.fits") - np.float32(SKY) for name in BANDS]

    # Told the noise that the command has measured, it gives the same rows.
    coadd = read_coadd(tile, settings, [None] * 3, np.zeros((0, 3)), None)
    bands = [band.image for band in coadd.bands]
    weights = [band.noise.inverse_variance for band in bands]
    powers = [
        power_of(band.noise.correlation) * (band.typical_rms * coadd.unit) ** 2 for band in bands
    ]
    expected = calibrate_image(images, weights, noise_power=powers, clean=False, **given).to_table()
    for place, name in enumerate(BANDS):
        for part in ("", "_err", "_dg1", "_dg2"):
            expected.rename_column(f"cal_band_flux_{place}{part}", f"cal_band_flux_{name}{part}")
    found = read("out.fits")
    # Rounding moves a maximum that is about to meet a saddle, but such a row has next to no weight.
    for name in (name for name in expected.colnames if re.search(r"_(r[12]|dg)[12]$", name)):
        for rows in (found, expected):
            rows[name] *= rows["cal_weight"]
    assert_equal(found, expected, tolerance=5e-3)

    # Told the true noise, it gives them to within the error of that measurement.
    powers = [abs(np.fft.fft2(KERNEL * sigma, (32, 32))) ** 2 for sigma in SIGMAS.values()]
    true = calibrate_image(images, noise_power=powers, clean=False, **given).to_table()
    for name in ("cal_r11", "cal_r22", "cal_snr"):
        ours, theirs = (rows["cal_weight"] @ rows[name] for rows in (read("out.fits"), true))
        assert ours == pytest.approx(theirs, rel=0.025), name


def power_of(correlation):
    """The power spectrum of noise of unit variance."""
    centred = np.pad(correlation, 20 - len(correlation) // 2)
    return np.fft.fft2(np.fft.ifftshift(centred)).real


def test_field_equals_measure_field(egljax):
    scene = sim.scene(2, 260, fwhm=[0.91, 0.77], stars=25, faintest=23)
    for band, name in enumerate("ab"):
        hdu = scene.hdu(band)
        hdu.data = UNIT * hdu.data + np.float32(SKY)
        hdu.writeto(f"{name}.fits")
    options = "--psf none --order 2 --threshold 2.3"
    assert egljax(f"field a.fits b.fits {options} -o out.fits").status == 0
    expected = measure_field(["a.fits", "b.fits"], psf=None, order=2, threshold=2.3).catalog
    assert read("out.fits").colnames == expected.colnames
    assert_equal(read("out.fits"), expected)


def test_fit_equals_fit_and_calibrate(egljax, stamps):
    images, psfs, weights = stamps
    line = "fit galaxies.fits --psf psfs.fits --weight weights.fits --calibrate --seed 3"
    assert egljax(f"{line} -o out.fits").status == 0
    found = read("out.fits")
    fitted = fit(images, weights, psf=psfs).to_table()
    assert_equal(found, fitted, ["e1", "e2", "e1_err", "sigma", "flux", "snr", "flags"], 1e-5)
    calibrated = calibrate(images, weights, psf=psfs, seed=3).to_table()
    assert_equal(found, calibrated, ["cal_e1", "cal_e2", "cal_weight", "cal_r11", "cal_r22"], 1e-3)
