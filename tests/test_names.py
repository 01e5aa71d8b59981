"""Each name means one thing, and has one home."""

import numpy as np
import pytest

import egljax
from egljax import sim
from egljax.cli import main
from tests.galaxies import draw, exponential, psf_profile

PSF = draw(psf_profile())
CLEAN = 2e3 * draw(exponential(1.5, (0.3, -0.2)), psf_profile())
IMAGES, NOISE = np.random.default_rng(0).normal(size=(2, 4, 48, 48)).astype(np.float32)
IMAGES = np.float32(IMAGES + CLEAN)


def test_the_names_of_a_fit():
    plain = egljax.fit(IMAGES, 1.0, psf=PSF)
    scaled = egljax.fit(IMAGES, 1.0, psf=PSF, flux_scale=3.7)
    np.testing.assert_allclose(scaled.flux, plain.flux / 3.7, rtol=1e-4)
    np.testing.assert_array_equal(plain.distortion, plain.e)
    np.testing.assert_array_equal(plain.matched_snr, plain.snr)


def test_the_names_of_a_calibration():
    rows = egljax.calibrate(IMAGES, psf=PSF, noise_image=NOISE)
    np.testing.assert_array_equal(rows.window_e, rows.e)
    np.testing.assert_array_equal(rows.window_snr, rows.snr)
    cut = np.sort(rows.snr)[:2].mean()
    np.testing.assert_array_equal(
        rows.mean_shear(lambda c: c["window_snr"] > cut), rows.mean_shear(lambda c: c["snr"] > cut)
    )


@pytest.mark.parametrize("name", ["gain", "noise"])
def test_an_ambiguous_name_is_refused(name, tmp_path):
    path = tmp_path / "image.fits"
    sim.scene(0, 200).hdu().writeto(path)
    for function in (egljax.fit, egljax.fit_stamp, egljax.calibrate, egljax.calibrate_image):
        with pytest.raises(TypeError, match=name):
            function(IMAGES[0], psf=PSF, **{name: 2.0})
    for function in (egljax.survey.measure_field, egljax.survey.measure_shear):
        with pytest.raises((TypeError, egljax.InputError), match=name):
            function(path, **{name: 2.0})
    for command in ("fit", "field", "shear"):
        assert main([command, str(path), f"--{name}", "2"]) == 2


def test_no_public_name_has_two_homes():
    parts = [getattr(egljax, name) for name in set(dir(egljax)) - set(egljax.__all__)]
    things = [getattr(part, name) for part in (egljax, *parts) for name in part.__all__]
    assert len(set(map(id, things))) == len(things) > 60
