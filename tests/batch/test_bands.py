"""One shape, and a flux for each band."""

import jax
import numpy as np
import pytest

import egljax
from egljax import Observations
from tests.galaxies import draw, exponential, psf_profile, quick_jit

pytestmark = pytest.mark.slow

E = (0.3, -0.2)
PSFS = [psf_profile(e1=0.2), psf_profile(e1=-0.2).dilate(1.3), psf_profile(e1=0, e2=0.2)]
PSF = np.array([draw(psf) for psf in PSFS])


def unit_images(shear=(0, 0)):
    galaxy = exponential(1.5, E).shear(g1=shear[0], g2=shear[1])
    return np.array([draw(galaxy, psf, shift=(0.3, -0.2)) for psf in PSFS])


def observed(fluxes, count, weight=1.0, shear=(0, 0)):
    noise = np.random.default_rng(0).normal(size=(count, 3, 48, 48)) / np.sqrt(weight)
    images = unit_images(shear) * np.reshape(fluxes, (-1, 3, 1, 1)) + noise
    return Observations(np.float32(images), weight, psf=PSF[None], band=[["g", "r", "i"]])


@pytest.mark.filterwarnings("error::egljax.InputWarning")
def test_colour_moves_no_shape():
    fluxes = np.array([(1, 1, 1), (0.3, 1, 3), (3, 1, 0.3), (2, 2, 2)]) * 1e3
    data = observed(fluxes, 4, weight=1e6)
    fit = egljax.fit(data)
    np.testing.assert_allclose(fit.e, [E] * 4, atol=6e-3)
    np.testing.assert_allclose(fit.e, [fit.e[0]] * 4, atol=2e-3)
    colours = fit.band_flux / fit.band_flux[:, 1:2]
    np.testing.assert_allclose(colours, fluxes / fluxes[:, 1:2], rtol=0.01)
    np.testing.assert_allclose(fit.flux[[0, 3]], fit.band_flux[[0, 3], 0], rtol=0.01)
    table = fit.to_table()
    assert table.meta["BAND2"] == "i"
    np.testing.assert_array_equal(table["band_flux_2_err"], fit.band_flux_err[:, 2])


def test_errors_are_honest_and_a_dark_band_adds_no_noise():
    data = observed((0, 700, 2000), 2000)
    fit = egljax.fit(data)
    assert fit.ok.all()
    np.testing.assert_allclose(fit.e.std(0), fit.e_err.mean(0), rtol=0.06)
    np.testing.assert_allclose(fit.band_flux.std(0), fit.band_flux_err.mean(0), rtol=0.08)
    assert abs(fit.band_flux[:, 0].mean()) < 0.1 * fit.band_flux_err[:, 0].mean()
    images = np.array(data.image[:100])
    images[:, 0] = np.nan
    without = egljax.fit(data[:100].replace(image=images))
    assert without.ok.all() and np.isnan(without.band_flux[:, 0]).all()
    assert np.std(without.e - fit.e[:100]) < 0.2 * fit.e_err.mean()


def test_calibrated_colours_their_errors_and_their_response():
    fluxes = np.array([300.0, 1000, 3000])
    result = egljax.calibrate(observed(fluxes, 2000))
    mean, scatter = result.band_flux.mean(0), result.band_flux[:, 0].std()
    np.testing.assert_allclose(mean / mean[1], fluxes / fluxes[1], rtol=0.01)
    assert scatter == pytest.approx(result.band_flux_err[:, 0].mean(), rel=0.06)
    up, down = (egljax.calibrate(observed(fluxes, 1, 1e8, (g, 0))) for g in (0.01, -0.01))
    slope = (up.band_flux - down.band_flux) / 0.02
    np.testing.assert_allclose((up.band_flux_dg + down.band_flux_dg)[..., 0] / 2, slope, rtol=0.03)
    assert "cal_band_flux_1_dg2" in result.to_table().colnames


def test_the_fourier_engine_agrees_and_hands_over_with_every_band():
    data = observed((500, 1000, 3000), 200)
    images = np.array(data.image)
    images[::2, 1, 24, 25] = np.nan
    pixel, fourier = (
        egljax.fit(data.replace(image=images), engine=e) for e in ("pixel", "fourier")
    )
    assert (fourier.flags & egljax.Flag.UnevenNoise != 0).tolist() == [True, False] * 100
    assert np.std(fourier.e - pixel.e) < 0.3 * pixel.e_err.mean()
    np.testing.assert_allclose(fourier.band_flux, pixel.band_flux, rtol=0.02)
    np.testing.assert_allclose(fourier.band_flux_err, pixel.band_flux_err, rtol=0.1)


def test_gradients_are_right_though_a_band_has_no_data():
    images = np.array(observed((500, 1000, 3000), 1).image[0])
    images[0] = np.nan

    @quick_jit
    @jax.value_and_grad
    def measured(images):
        fit = egljax.fit_stamp(images, 1.0, order=2, band=["g", "r", "i"])
        return fit.e[0] + fit.band_flux[1] / 1000 + fit.band_flux_err.sum() / 100

    gradient = measured(images)[1]
    step = np.float32(2 * gradient / np.linalg.norm(gradient))
    change = (measured(images + step)[0] - measured(images - step)[0]) / 2
    assert float(change) == pytest.approx(float(np.sum(gradient * step)), rel=2e-3)
