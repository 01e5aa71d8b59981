"""``calibrate_image`` goes by the noise in its pixels, unless they agree with what was stated."""

import warnings

import galsim
import numpy as np
import pytest
from scipy.ndimage import convolve

from egljax import InputWarning, calibrate_image, sim
from tests.batch.images.fields import PSF, assert_same, blends, drawn

SIDE, SIGMA = 600, 0.53


@pytest.fixture(scope="module")
def deep():
    return sim.scene(11, SIDE, shear=(0.1, 0), faintest=29)


def with_noise(deep, spread):
    """The image, and the noise's true spectrum."""
    kernel = np.outer(*[[spread, 1, spread]] * 2) * SIGMA / (1 + 2 * spread**2)
    noise = convolve(np.random.default_rng(0).normal(size=(SIDE, SIDE)), kernel, mode="wrap")
    return deep.clean + noise, abs(np.fft.fft2(kernel, (32, 32))) ** 2


@pytest.mark.parametrize(
    ("spread", "stated", "named"),
    [
        (0, 1.05, False),
        (0, 0.87, True),
        (0, 271, True),
        (0, None, False),
        (0.03, 1, False),
        (0.03, None, False),
        (0.23, 1, True),
    ],
)
def test_a_wrong_noise_gives_the_rows_of_the_true_one(deep, spread, stated, named):
    image, power = with_noise(deep, spread)
    true = calibrate_image(image, psf=deep.psf, noise_power=power, exact_noise=True)
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as said:
        found = calibrate_image(image, stated and (stated * SIGMA) ** -2, psf=deep.psf)
    assert ["times what was stated" in str(one.message) for one in said] == [True] * named
    assert found.snr.max() == pytest.approx(true.snr.max(), rel=0.02 if spread else 0.008)
    assert len(found) == pytest.approx(len(true), rel=0.03)


@pytest.mark.parametrize("spread", [0, 0.23])
def test_a_true_noise_is_kept_as_it_is(deep, spread):
    image, power = with_noise(deep, spread)
    stated = {"noise_power": power} if spread else {"weight": SIGMA**-2}
    exact = calibrate_image(image, psf=deep.psf, exact_noise=True, **stated)
    assert_same(exact, calibrate_image(image, psf=deep.psf, **stated), 1e-7)


def test_a_wrong_spectrum_is_put_right_unless_it_is_called_exact(deep):
    image, power = with_noise(deep, 0.23)
    true, wrong = (
        calibrate_image(image, psf=deep.psf, noise_power=one, exact_noise=True).snr.max()
        for one in (power, with_noise(deep, 0.16)[1])
    )
    with pytest.warns(InputWarning, match="times what was stated"):
        found = calibrate_image(image, psf=deep.psf, noise_power=with_noise(deep, 0.16)[1])
    assert found.snr.max() == pytest.approx(true, rel=0.02) != wrong


def test_padding_is_not_taken_for_quiet_sky(deep):
    image = with_noise(deep, 0)[0]
    image[:, :370] = 0
    true = calibrate_image(image, SIGMA**-2, psf=deep.psf, exact_noise=True)
    found = calibrate_image(image, psf=deep.psf)
    assert found.snr.max() == pytest.approx(true.snr.max(), rel=0.012)


@pytest.mark.filterwarnings("error::egljax.InputWarning")
@pytest.mark.parametrize("weight", [1.37, 1.37e6])
def test_an_image_with_no_noise_keeps_the_stated(deep, weight):
    lone = galsim.Convolve(galsim.Exponential(2, flux=1e4), galsim.Moffat(3, fwhm=4))
    for image in (deep.clean, drawn(blends()), lone.drawImage(nx=128, ny=128, scale=1).array):
        found, exact = (
            calibrate_image(image, weight, psf=PSF, exact_noise=exact) for exact in (False, True)
        )
        np.testing.assert_array_equal(found.snr, exact.snr)
