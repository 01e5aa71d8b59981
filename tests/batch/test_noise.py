"""Errors and shapes where the noise is not white, or not the sky's alone."""

import galsim
import numpy as np
import pytest
from scipy import ndimage, signal

import egljax
from egljax import Flag, Observations
from tests.galaxies import at_snr, draw, exponential, psf_profile, typical

IMAGE, PSF = typical()
KERNEL = np.array([[0, 0.3, 0.1], [0.5, 1, 0.5], [0.1, 0.3, 0]]) / 1.7**0.5
CORRELATION = signal.correlate2d(KERNEL, KERNEL)


def coloured(*shape):
    """Of unit variance."""
    white = np.random.default_rng(shape).normal(size=shape)
    return ndimage.convolve(white, KERNEL, mode="wrap", axes=(-2, -1)).astype(np.float32)


def test_the_pixel_engine_s_errors_allow_for_correlations():
    rms = np.where(np.arange(48) < 22, 1.0, 2.0) * np.ones((48, 1))
    images = np.float32(at_snr(IMAGE, 300) + rms * coloured(3000, 48, 48))
    white = Observations(images, rms**-2, psf=PSF)
    data = white.replace(correlation=7 * CORRELATION)
    fit = egljax.fit(data)
    with pytest.warns(egljax.InputWarning, match="the noise is correlated"):
        naive = egljax.fit(white)
    assert fit.ok.all()
    np.testing.assert_allclose(fit.e.std(0), np.sqrt(np.mean(fit.e_err**2, 0)), rtol=0.05)
    assert fit.flux.std() == pytest.approx(fit.flux_err.mean(), rel=0.1)
    misfit = egljax.fit(data[:2].replace(image=np.array([at_snr(IMAGE, 300)] * 2))).chi2[0]
    assert fit.chi2.mean() - misfit == pytest.approx(fit.dof.mean(), rel=0.02)
    np.testing.assert_array_equal(fit.e, naive.e)
    assert np.all(fit.e_err > 1.5 * naive.e_err)
    matched = np.sum(images * at_snr(IMAGE, 1) / rms**2, (1, 2))
    assert fit.snr.mean() == pytest.approx(matched.mean() / matched.std(), rel=0.05)


def test_white_noise_given_as_a_correlation_changes_no_error():
    images = np.float32(at_snr(IMAGE, 100) + np.random.default_rng(0).normal(size=(50, 48, 48)))
    white = Observations(images, np.ones((48, 48)), psf=PSF)
    fit, plain = egljax.fit(white.replace(correlation=np.ones((1, 1)))), egljax.fit(white)
    for name in ("e_err", "flux_err", "snr", "chi2", "dof"):
        np.testing.assert_allclose(getattr(fit, name), getattr(plain, name), 0.01, err_msg=name)
    with pytest.raises(egljax.InputError, match="correlation"):
        egljax.fit(white.replace(correlation=np.zeros((3, 3))))


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("noise_image", {"engine": "fourier"}),
        pytest.param("noise_power", {"engine": "fourier"}, marks=pytest.mark.slow),
        pytest.param("noise_image", {"psf": None, "order": 2}, marks=pytest.mark.slow),
    ],
)
def test_a_noise_image_or_spectrum_gives_honest_errors_in_any_unit(form, options):
    images = np.float32(at_snr(IMAGE, 100)) + coloured(3000, 48, 48)
    for unit in (1e-30, 1):
        power = abs(np.fft.fft2(KERNEL, (48, 48))) ** 2 * unit**2
        model = {"noise_image": coloured(512, 512) * np.float32(unit), "noise_power": power}[form]
        fit = egljax.fit(images * np.float32(unit), **{"psf": PSF, form: model} | options)
        assert fit.ok.all()
        np.testing.assert_allclose(fit.e.std(0), np.sqrt(np.mean(fit.e_err**2, 0)), rtol=0.05)


@pytest.mark.parametrize("engine", ["pixel", pytest.param("fourier", marks=pytest.mark.slow)])
@pytest.mark.parametrize("from_data", [False, True])
def test_shot_noise_in_the_weights_moves_no_shape_and_counts_in_the_errors(engine, from_data):
    bulge = galsim.Exponential(half_light_radius=1.0, flux=1e5)
    model = draw(exponential(1.5, (0.5, 0)) * 2e5 + bulge, psf_profile())
    counts = np.random.default_rng(1).poisson(model + 100, (3000, 48, 48)).astype(np.float32)
    weight = 1 / counts if from_data else 1 / (model + 100)
    fit = egljax.fit(counts, weight, sky=100, psf=PSF, engine=engine)
    sky_only = egljax.fit(counts, np.full((48, 48), 0.01), sky=100, psf=PSF)
    np.testing.assert_allclose(fit.e, sky_only.e, atol=3e-4)
    np.testing.assert_allclose(fit.e.std(0), np.sqrt(np.mean(fit.e_err**2, 0)), rtol=0.05)
    assert np.all(fit.e_err > 2 * sky_only.e_err)
    assert np.all((fit.flags & Flag.UnevenNoise != 0) == (engine == "fourier"))


def test_shot_noise_in_one_object_changes_no_other():
    images = np.float32(at_snr(IMAGE, 100) + np.random.default_rng(0).normal(size=(9, 48, 48)))
    weights = np.ones_like(images)
    plain = egljax.fit(images, weights, psf=PSF)
    weights[0] /= 1 + at_snr(IMAGE, 100)
    mixed = egljax.fit(images, weights, psf=PSF)
    assert np.all(mixed.e_err[0] > 2 * plain.e_err[0])
    np.testing.assert_array_equal(mixed.e[1:], plain.e[1:])
    np.testing.assert_allclose(mixed.e_err[1:], plain.e_err[1:], rtol=1e-6)
