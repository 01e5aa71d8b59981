"""The noise and the PSF of a deep image, whose sky is full of galaxies too faint to be found."""

import numpy as np
import pytest
from scipy import ndimage

from egljax import sim
from egljax.data.image import Image
from egljax.noise.covariance import aperture_factor
from egljax.psf.model import resample
from egljax.survey.extraction import extract
from egljax.survey.settings import SurveySettings

WINDOW = 2.3
FILTERS = {
    "white": lambda noise: noise,
    "smoothed": lambda noise: ndimage.gaussian_filter(noise, 0.45),
    "bilinear": lambda noise: ndimage.uniform_filter(noise, 2),
    "Lanczos": lambda noise: resample(noise, 0.9, noise.shape),
}


@pytest.fixture(scope="module")
def deep():
    return sim.scene(7, 1024, stars=10)


def extracted(counts):
    good = np.ones(counts.shape, bool)
    return extract(Image(counts=counts, good=good, saturated=~good), SurveySettings(), lean=True)


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("galaxies", [True, False])
def test_the_noise_is_that_of_the_noise_alone(deep, kind, galaxies):
    noise = FILTERS[kind](deep.image - deep.clean)
    found = extracted(noise + galaxies * deep.clean)[0]
    variance = np.mean(found.sky.precision**-2.0)
    power = 4 * np.pi * WINDOW**2 * ndimage.gaussian_filter(noise, WINDOW)[9:-9, 9:-9].var()
    assert (found.correlation is None) == (kind == "white")
    assert variance == pytest.approx(noise.var(), rel=0.015)
    # With the galaxies left in, this would be 1.8 times too large.
    found_power = variance * aperture_factor(found.correlation, WINDOW) ** 2
    assert found_power == pytest.approx(power, rel=0.1 if galaxies else 0.04)


def test_the_psf_has_none_of_their_light_in_its_wings(deep):
    found, frame, _ = extracted(deep.image)
    model = found.with_star_psf(frame, SurveySettings(psf_degree=0), None)[0].star_psf

    def core(image):
        radius = np.hypot(*np.indices(image.shape) - (len(image) - 1) / 2)
        return np.sum(image * np.exp(-((radius / 4) ** 2) / 2)) / image.sum()

    assert core(model.draw(np.zeros((1, 2)))[0]) == pytest.approx(core(deep.psf), rel=0.004)
