"""Weights and correlations, judged by the sky around the objects."""

import galsim
import numpy as np
import pytest
from scipy import ndimage, signal

from egljax import Observations
from egljax.data.stamp_noise import StampNoise
from egljax.noise.covariance import aperture_factor, to_lags
from tests.galaxies import at_snr, draw, typical

IMAGE, PSF = typical()
MODELS = np.array([at_snr(IMAGE, snr) for snr in np.geomspace(10, 3000, 60)])
WHITE = np.random.default_rng(0).normal(size=MODELS.shape)
STRIPES = np.where(np.arange(48) % 16 < 8, 2.0, 6.0) * np.ones((48, 1))
LEVELS = np.geomspace(1, 10, 60)[np.random.default_rng(1).permutation(60), None, None]
KERNEL = np.outer([0.3, 1, 0.3], [0.2, 1, 0.2]) / (1.18 * 1.08) ** 0.5
COLOURED = ndimage.convolve(WHITE, KERNEL, mode="wrap", axes=(1, 2))


def said(data, quick=False):
    noise = StampNoise.of(data, quick=quick)
    return "; ".join([*noise.faults(), *noise.correlations()])


@pytest.mark.parametrize(
    ("images", "weight"),
    [
        (MODELS + WHITE, 1.0),
        (MODELS + WHITE, None),
        (MODELS + 1.05 * WHITE + 300, 1.0),
        (MODELS + STRIPES * WHITE, STRIPES**-2),
        (MODELS + LEVELS * WHITE, LEVELS**-2),
        (MODELS + np.sqrt(1 + MODELS) * WHITE, 1 / (1 + MODELS)),
        (np.rint(MODELS + 2 * WHITE), 0.25),
        (np.where(np.arange(48) < 12, 0, MODELS + WHITE), 1.0),
        (draw(galsim.Sersic(4, 6, flux=3e4)) + WHITE, 1.0),
        (MODELS, 1.0),
        (
            np.array(
                [draw(galsim.Exponential(1, flux=1e6), galsim.Airy(1.35, obscuration=0.3))] * 60
            ),
            1,
        ),
        (np.float32(MODELS), 1e6),
        (np.full_like(MODELS, np.nan), 1.0),
    ],
)
def test_sound_weights_and_white_noise_are_left_alone(images, weight):
    data = Observations(images, weight)
    assert said(data) == said(data, quick=True) == ""
    assert not any(said(data[row]) for row in range(0, 60, 6))
    assert data.with_measured_noise() is data


@pytest.mark.parametrize("unit", [1e-30, 1e30])
@pytest.mark.parametrize(
    ("rms", "given", "words"),
    [
        (5.0, lambda rms: 10.0, "times what the weights say"),
        (5.0, lambda rms: np.full((48, 48), rms**2), "times what the weights say"),
        (STRIPES, lambda rms: 7 * STRIPES**-2, "times what the weights say"),
        (STRIPES, lambda rms: rms**2, "as a variance is of a weight"),
        (STRIPES, lambda rms: rms, "holds an RMS"),
        (LEVELS, lambda rms: np.ones((48, 48)), " to "),
        (3.0, lambda rms: abs(PSF), "looks like a PSF"),
    ],
)
def test_wrong_weights_are_named_and_put_right(rms, given, words, unit):
    data = Observations(np.float32(unit * (MODELS + rms * WHITE)), given(rms * unit))
    assert words in said(data) and said(data, quick=True)
    ratio = np.sqrt(data.with_measured_noise().weight[:, 0]) * rms * unit
    assert np.median(ratio) == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(ratio, 1, atol=0.15)


def test_masked_pixels_stay_masked_in_stamps_of_mixed_sizes():
    images = [image[: 48 - row % 3] for row, image in enumerate(MODELS + 5 * WHITE)]
    weights = [np.ones_like(image) * (np.arange(48) != 7) for image in images]
    mended = Observations(images, weights).with_measured_noise()
    np.testing.assert_allclose(mended.weight[1][0], weights[1] / 25, rtol=0.04)


@pytest.mark.parametrize("weight", [None, 1.0])
def test_correlations_are_measured(weight):
    data = Observations(MODELS + COLOURED, weight)
    assert "correlated" in said(data, quick=True) and "weights" not in said(data)
    found, true = data.with_measured_noise().correlation, signal.correlate2d(KERNEL, KERNEL)
    np.testing.assert_allclose(found[5, 0], to_lags(true), atol=0.02)
    assert found[5, 0].sum() == pytest.approx(true.sum(), rel=0.06)
    assert said(data.replace(correlation=true)) == said(data.replace(noise_image=COLOURED[0])) == ""


def test_galaxies_that_fill_their_stamps_are_not_taken_for_correlations():
    data = Observations(draw(galsim.Sersic(4, 6, flux=3e4)) + COLOURED, 1.0).with_measured_noise()
    assert data.correlation[0, 0].sum() == pytest.approx(KERNEL.sum() ** 2, rel=0.15)


@pytest.mark.parametrize("sigma", [0.345, 1.2])
def test_the_power_under_a_galaxy_is_found_for_faint_and_for_wide_correlations(sigma):
    kernel = np.exp(-(np.arange(-5, 6) ** 2) / (2 * sigma**2))
    kernel = np.outer(kernel, kernel) / (kernel @ kernel)
    white = np.random.default_rng(2).normal(size=(128, 48, 48))
    noise = ndimage.convolve(white, kernel, mode="wrap", axes=(1, 2))
    data = Observations(MODELS[10] + 3 * noise, 1.0, psf=PSF).with_measured_noise()
    found = aperture_factor(data.correlation[0, 0], 3) / data.weight[0, 0, 0, 0] ** 0.5
    assert found == pytest.approx(3 * aperture_factor(signal.correlate2d(kernel, kernel), 3), 0.02)


def test_each_band_has_its_own_verdict():
    images = np.stack([MODELS + WHITE, MODELS + 3 * COLOURED], 1)
    data = Observations(images, 1.0, band=["g", "r"])
    assert said(data).count("(band r)") == 2 and "(band g)" not in said(data)
    mended = data.with_measured_noise()
    np.testing.assert_allclose(mended.weight[3].ravel(), [1, 1 / 9], rtol=0.04)
    np.testing.assert_allclose(mended.correlation[3, :, 9, 8], [0, 0.6 / 1.18], atol=0.02)


def test_unlike_stamps_get_their_own_correlations():
    noise = np.where(np.arange(60)[:, None, None] % 2, COLOURED, WHITE)
    found = Observations(MODELS[:1] + noise, 1.0).with_measured_noise().correlation[:, 0, 9, 8]
    np.testing.assert_allclose(found, np.arange(60) % 2 * 0.6 / 1.18, atol=0.13)


def test_a_glance_clears_plain_stamps_of_bright_galaxies(monkeypatch):
    monkeypatch.setattr("egljax.data.stamp_noise.read_sky", pytest.fail)
    assert not said(Observations(MODELS[:30] + WHITE[:30], 1.0), quick=True)
