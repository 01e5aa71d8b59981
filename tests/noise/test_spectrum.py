"""The noise's power under undetected galaxies, against kernels whose spectra are known."""

import numpy as np
import pytest
from scipy import fft

from egljax import sim
from egljax.noise.roughness import roughness
from egljax.noise.spectrum import measure_noise

SIDE = 1000
KX = 2 * np.pi * fft.fftfreq(SIDE)
KY = KX[:, None]
ONES = np.ones((SIDE, SIDE), np.float32)
WINDOWS = [k**2 * np.exp(-3.5 * (KX**2 + KY**2)) for k in (KX, KY)]


def lanczos(k, shift=0.37):
    taps = np.arange(-2, 4) - shift
    kernel = np.sinc(taps) * np.sinc(taps / 3)
    return abs(np.exp(1j * k[..., None] * taps) @ kernel / kernel.sum()) ** 2


POWERS = {
    "white": ONES,
    "faintly correlated": ((1 + 0.06 * np.cos(KX)) * (1 + 0.06 * np.cos(KY))) ** 2,
    "bilinear": (2 + np.cos(KX)) * (2 + np.cos(KY)) / 9,
    "Lanczos": lanczos(KX) * lanczos(KY),
    "along one axis": (1 + 0.45 * np.cos(KX)) * ONES,
}


@pytest.fixture(scope="module")
def deep():
    return sim.scene(5, SIDE, shear=(0.2, 0.1), faintest=29)


def noise_with(power, seed=0):
    white = np.random.default_rng(seed).normal(size=(SIDE, SIDE))
    return fft.ifft2(fft.fft2(white) * np.sqrt(power)).real


@pytest.mark.parametrize("kind", POWERS)
def test_the_power_at_the_scales_of_galaxies_is_the_noises_alone(deep, kind):
    image, good = deep.clean + 0.43 * noise_with(POWERS[kind]), ONES > 0
    good[:, 317::211] = False
    image[5::97, 11::89] += 30  # hot pixels
    found = measure_noise(np.float32(image), 1.9 * ONES, good, deep.psf, 1.0)
    assert (found.correlation is None) == (kind == "white") and not found.as_stated
    correlation = np.ones((1, 1)) if found.correlation is None else found.correlation
    power = abs(fft.fft2(correlation, (SIDE, SIDE))) * found.variance / (1.9 * 0.43) ** 2
    for window in WINDOWS:
        assert np.sum(window * power) / np.sum(window * POWERS[kind]) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize(("stated", "kept"), [(0.43, True), (0.437, False)])
def test_a_stated_level_is_kept_only_if_the_pixels_agree(deep, stated, kept):
    image = np.float32(deep.clean + 0.43 * noise_with(ONES))
    found = measure_noise(image, ONES / stated, ONES > 0, deep.psf, 1.0)
    assert found.as_stated == kept
    assert stated * found.variance**0.5 == pytest.approx(0.43, rel=0.004)


def test_too_little_sky_gives_no_answer(deep):
    image = np.float32(noise_with(ONES))
    assert measure_noise(image[:30], ONES[:30, :], ONES[:30] < 0, deep.psf, 1.0) is None
    assert measure_noise(image[:20], ONES[:20], ONES[:20] > 0, deep.psf, 1.0) is None
    assert measure_noise(image, ONES, ONES > 0, np.nan * deep.psf, 1.0) is None


@pytest.mark.parametrize("kind", POWERS)
def test_roughness_tells_white_noise_from_the_rest(deep, kind):
    image = 3 * deep.clean + 1.37 * noise_with(POWERS[kind])
    rms, white = roughness(image.__getitem__, image.shape, 8)
    assert white == (kind == "white")
    assert not white or rms == pytest.approx(1.37, rel=0.03)
