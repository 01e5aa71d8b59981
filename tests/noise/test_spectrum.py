"""The noise's power under undetected galaxies, against kernels whose spectra are known."""

import numpy as np
import pytest
from scipy import fft
from scipy.signal import fftconvolve

from egljax import sim
from egljax.data.image import Image
from egljax.noise.covariance import aperture_factor
from egljax.noise.level import roughness
from egljax.noise.measure import measure_noise
from egljax.noise.model import Noise
from egljax.psf.model import PolynomialPsf
from egljax.psf.size import TypicalPsf, psf_sigma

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


def measured(pulls, psf, stated=None):
    psf = None if psf is None else TypicalPsf(psf, 1.0, psf_sigma(psf))
    return measure_noise(pulls.__getitem__, pulls.shape, psf, stated)


def noise_with(power, seed=0):
    white = np.random.default_rng(seed).normal(size=(SIDE, SIDE))
    return fft.ifft2(fft.fft2(white) * np.sqrt(power)).real


@pytest.mark.parametrize("kind", POWERS)
@pytest.mark.parametrize(("with_psf", "tolerance"), [(True, 0.025), (False, 0.08)])
def test_the_power_at_the_scales_of_galaxies_is_the_noises_alone(deep, kind, with_psf, tolerance):
    image = deep.clean + 0.43 * noise_with(POWERS[kind])
    image[:, 317::211] = np.nan
    image[5::97, 11::89] += 30  # hot pixels
    found = measured(1.9 * image, deep.psf if with_psf else None)
    assert (found.correlation is None) == (kind == "white") and not found.as_stated
    correlation = np.ones((1, 1)) if found.correlation is None else found.correlation
    power = abs(fft.fft2(correlation, (SIDE, SIDE))) * found.rms**2 / (1.9 * 0.43) ** 2
    for window in WINDOWS:
        assert np.sum(window * power) / np.sum(window * POWERS[kind]) == pytest.approx(
            1, abs=tolerance
        )


@pytest.mark.parametrize(("stated", "kept"), [(0.43, True), (0.437, False)])
def test_a_stated_level_is_kept_only_if_the_pixels_agree(deep, stated, kept):
    image = np.float32(deep.clean + 0.43 * noise_with(ONES))
    given = Image.of(image, Noise(np.array(stated**-2)), PolynomialPsf.constant(deep.psf, 1.0))
    found = given.with_measured_noise()
    assert (found is given) == kept
    assert found.typical_rms == pytest.approx(0.43, rel=0.004)


@pytest.mark.parametrize("kind", ["white", "bilinear"])
@pytest.mark.parametrize("density", [0.004, 0.011])
def test_confused_stars_are_not_taken_for_noise(deep, kind, density):
    points = 61 * (np.random.default_rng(1).random((SIDE, SIDE)) < density)
    power = POWERS[kind] / POWERS[kind].mean()
    found = measured(1.1 * (fftconvolve(points, deep.psf, "same") + noise_with(power)), deep.psf)
    true = aperture_factor(Noise().with_power(power).correlation, 2)
    assert found.rms * aperture_factor(found.correlation, 2) == pytest.approx(1.1 * true, rel=0.03)


def test_a_stated_noise_is_kept_though_its_smooth_part_could_be_light(deep):
    power = 1 + 40 * np.exp(-4.3 * (KX**2 + KY**2))
    stated = Noise().with_power(power)
    found = measured(noise_with(power) / stated.unit, deep.psf, stated.correlation)
    assert found.correlation is stated.correlation and found.rms == pytest.approx(1, abs=0.01)


def test_too_little_sky_gives_no_answer(deep):
    image = np.float32(noise_with(ONES))
    assert measured(np.nan * image, deep.psf) is None
    assert measured(image[:20, :40], deep.psf) is None


@pytest.mark.parametrize("kind", list(POWERS)[2:])
def test_a_stated_correlation_is_kept_only_if_the_pixels_agree(deep, kind):
    image = (deep.clean + 0.43 * noise_with(POWERS[kind] / POWERS[kind].mean())) / 0.43
    for other in list(POWERS)[1:]:
        stated = Noise().with_power(POWERS[other]).correlation
        found = measured(image, deep.psf, stated)
        assert (found.correlation is stated) == found.as_stated == (other == kind)
        assert found.rms == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("kind", POWERS)
def test_roughness_tells_white_noise_from_the_rest(deep, kind):
    image = 3 * deep.clean + 1.37 * noise_with(POWERS[kind])
    rough = roughness(image.__getitem__, image.shape)
    rms, white = rough.rms, rough.is_white()
    assert white == (kind == "white")
    assert not white or rms == pytest.approx(1.37, rel=0.03)
