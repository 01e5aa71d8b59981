"""Each unambiguous name does what its short name does."""

import numpy as np
import pytest

import egljax
from egljax import sim
from egljax.survey import measure_field
from tests.galaxies import draw, exponential, psf_profile

PSF = draw(psf_profile())
CLEAN = 2e3 * draw(exponential(1.5, (0.3, -0.2)), psf_profile())
IMAGES, NOISE = np.random.default_rng(0).normal(size=(2, 4, 48, 48)).astype(np.float32)
IMAGES = np.float32(IMAGES + CLEAN)


def test_the_names_of_a_fit():
    plain = egljax.fit(IMAGES, 1.0, psf=PSF)
    for name in ("flux_scale", "gain"):
        scaled = egljax.fit(IMAGES, 1.0, psf=PSF, **{name: 4.0})
        np.testing.assert_allclose(scaled.flux, plain.flux / 4, rtol=1e-4)
    np.testing.assert_array_equal(plain.distortion, plain.e)
    np.testing.assert_array_equal(plain.matched_snr, plain.snr)


def test_the_names_of_a_calibration():
    new, old = (egljax.calibrate(IMAGES, psf=PSF, **{n: NOISE}) for n in ("noise_image", "noise"))
    np.testing.assert_array_equal(new.window_e, old.e)
    np.testing.assert_array_equal(new.window_snr, old.snr)
    cut = np.sort(old.snr)[:2].mean()
    np.testing.assert_array_equal(
        new.mean_shear(lambda c: c["window_snr"] > cut), old.mean_shear(lambda c: c["snr"] > cut)
    )


@pytest.mark.parametrize(
    "both", [{"flux_scale": 2.0, "gain": 3.0}, {"noise_image": NOISE, "noise": NOISE}]
)
def test_a_fit_refuses_both_names(both):
    with pytest.raises(egljax.InputError, match=next(iter(both))):
        egljax.fit(IMAGES, psf=PSF, **both)


def test_the_names_of_a_field(tmp_path):
    path = tmp_path / "image.fits"
    sim.scene(0, 200).hdu().writeto(path)
    new, old = (
        measure_field([path], psf="none", order=2, **given).catalog["e1_err"]
        for given in ({"noise_rms": 2.0, "electrons_per_count": 0.5}, {"noise": 2.0, "gain": 0.5})
    )
    assert len(new) > 3
    np.testing.assert_array_equal(new, old)
    with pytest.raises(egljax.InputError, match="noise_rms"):
        measure_field([path], noise_rms=1.0, noise=2.0)
