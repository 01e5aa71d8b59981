"""What the first pass makes of an image's noise and of its weight map."""

import numpy as np
import pytest
from scipy import ndimage, signal

from egljax.noise.covariance import aperture_factor, to_lags
from tests.survey.pictures import disc, extracted, noise, on_grid, star

LIGHT, XY = on_grid([disc(1500), star(20000), disc(30000)] * 27)
WHITE = noise(LIGHT.shape)
STRIPES = np.where(np.arange(len(LIGHT)) % 60 < 20, 6.0, 2.0) + 0 * LIGHT


def filtered(values, kernel):
    """Noise of unit variance, and its true correlation."""
    kernel = np.divide(kernel, np.linalg.norm(kernel))
    return ndimage.convolve(values, kernel, mode="wrap"), signal.correlate2d(kernel, kernel)


KERNELS = {
    "bilinear": np.outer([0.3, 1, 0.3], [0.3, 1, 0.3]),
    "oblique": [[0.5, 0, 0], [0, 1, 0], [0, 0, 0.5]],
    "lanczos": [[0, -0.15, 0], [-0.15, 1, -0.15], [0, -0.15, 0]],
    "upsampled": np.outer(*[np.exp(-(np.arange(-3, 4) ** 2) / 3)] * 2),
}


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_correlations_are_measured_between_the_objects(kernel):
    pixels, truth = filtered(WHITE, kernel)
    found, frame, _ = extracted(100 + LIGHT + 3 * pixels)
    np.testing.assert_allclose(to_lags(found.correlation), to_lags(truth), atol=0.04)
    assert np.median(frame.inverse_rms) == pytest.approx(1 / 3, rel=0.02)
    assert len(XY) <= len(found.objects) < 1.15 * len(XY)


def test_white_noise_under_galaxies_is_white():
    assert extracted(LIGHT + WHITE)[0].correlation is None


def test_a_noise_image_gives_the_correlations():
    other, truth = filtered(noise(LIGHT.shape, 4), KERNELS["oblique"])
    found, _, _ = extracted(LIGHT + WHITE, noise_image=other)
    np.testing.assert_allclose(to_lags(found.correlation), to_lags(truth), atol=0.015)


@pytest.mark.parametrize(
    ("inverse_rms", "words"),
    [
        (1 / STRIPES, None),
        (40 / STRIPES, "taken as relative"),
        (STRIPES, "inverse of what it was taken for"),
        (STRIPES**0.5, "holds an RMS"),
    ],
)
def test_a_weight_map_is_held_to_the_noise(inverse_rms, words):
    _, frame, notes = extracted(LIGHT + STRIPES * WHITE, inverse_rms=inverse_rms)
    np.testing.assert_allclose(frame.inverse_rms * STRIPES, 1, atol=0.03)
    assert [words in note for note in notes] == ([True] if words else [])


@pytest.mark.parametrize("unit", [1.0, 1e-30, 1e30])
@pytest.mark.parametrize("sky", [1 + 0 * STRIPES, STRIPES], ids=["even", "striped"])
def test_shot_noise_is_taken_out_of_the_weights_and_kept_for_the_errors(unit, sky):
    rms = np.sqrt(sky**2 + 0.5 * LIGHT)
    found, frame, notes = extracted(unit * (LIGHT + rms * WHITE), inverse_rms=1 / (unit * rms))
    cores = LIGHT > 100
    assert np.median((frame.inverse_rms * unit * sky)[cores]) == pytest.approx(1, abs=0.05)
    # Quiet pixels beside a noisy stripe keep their weight.
    assert np.percentile((frame.inverse_rms * unit * sky)[LIGHT < 0.1], 5) > 0.9
    assert found.sky.counts_per_electron / unit == pytest.approx(0.5, rel=0.1)
    assert not notes


@pytest.mark.parametrize("width", [1, 2, 3])
def test_noisy_columns_split_no_object(width):
    rms = np.where(np.arange(len(LIGHT)) % 8 < width, 6.0, 2.0) + 0 * LIGHT
    objects = extracted(LIGHT + rms * WHITE, inverse_rms=1 / rms)[0].objects
    assert np.count_nonzero(objects["snr"] > 10) == len(XY)


@pytest.mark.parametrize("side", [110, 600])
@pytest.mark.parametrize("order", [1, 3])
def test_noise_on_far_finer_pixels_is_not_taken_for_light(side, order):
    """As in a ground-based band on a space telescope's grid."""
    pixels = ndimage.zoom(noise((round(side / 2.7),) * 2), 2.7, order=order)
    found, frame, _ = extracted(1.37 * pixels)
    true = 1.37 * ndimage.gaussian_filter(pixels, 2).std() * np.sqrt(16 * np.pi)
    measured = aperture_factor(found.correlation, 2) / np.median(frame.inverse_rms)
    assert measured == pytest.approx(true, rel=0.1)
