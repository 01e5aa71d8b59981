"""Stamps that hold no galaxy, and PSFs that their pixels do not sample."""

import galsim
import numpy as np
import pytest

import egljax
from egljax import Flag
from egljax.batch.source import ChunkSource
from egljax.data import screening
from egljax.data.settings import FitSettings
from egljax.observe.exposures import Exposures, is_aliased
from tests.galaxies import at_snr, draw, noisy, psf_profile, typical

IMAGE, PSF = typical()
RNG = np.random.default_rng(0)


def star(peak, shift=(0.2, 0.3), psf=None):
    image = draw(psf or psf_profile(), shift=shift)
    return image * peak / image.max()


def clipped(stamps):
    stamps, sky = np.float32(stamps), np.zeros(len(stamps))
    return screening.blank_or_clipped(stamps, None, sky, screening.find_peaks(stamps, None, sky))[1]


def test_flat_tops_are_found():
    noise = np.random.default_rng(1).normal(size=(48, 48))
    bleeding = star(5000)
    bleeding[8:40, 24] = 1000
    stars = [np.minimum(star(1000 * times) + noise, 1000) for times in (1.6, 3, 30, 300)]
    stars += [np.minimum(bleeding + noise, 1000), np.rint(stars[1] + 500)]
    stars += [stars[1] * (1 + 0.005 * noise), np.minimum(star(3000), 1000)]
    assert clipped(stars).tolist() == [True] * 8


def test_sound_objects_are_not_taken_for_flat_tops():
    profiles = [galsim.Sersic(n, half_light_radius=r) for n in (0.5, 1, 4) for r in (0.5, 3, 8)]
    profiles += [galsim.TopHat(9), galsim.Box(20, 6)]
    shifts = [(0, 0), (0.5, 0.5), (0.5, 0), (0.3, 0.3)]
    models = np.array([draw(p, psf_profile(e1=0), shift=s) for p in profiles for s in shifts])
    models /= models.max((1, 2), keepdims=True)
    assert not clipped(models).any()
    for peak in (0, 3, 30, 100, 150, 300, 1e4):
        stamps = peak * models + np.random.default_rng(2).normal(size=(10, *models.shape))
        stamps = stamps.reshape(-1, 48, 48)
        assert not clipped(stamps).any() and not clipped(np.rint(stamps)).any(), peak


def test_only_an_object_s_own_flat_top_and_a_blank_are_left_out():
    galaxy = noisy(IMAGE, 200, 1)[0]
    stamps = [
        galaxy,
        np.minimum(galaxy + star(3000, (17, 17)), 1000),
        np.minimum(galaxy + star(3000), 1000),
        0 * galaxy,
        np.where(galaxy > 0, 7, np.nan),
    ]
    data = egljax.Observations(np.float32(stamps), 1.0, psf=PSF, guess=(23.8, 23.3))
    for result in (egljax.fit(data), calibrated := egljax.calibrate(data)):
        assert result.ok.tolist() == [True, True, False, False, False]
        assert np.isnan(result.e[2:]).all()
        assert result.flags[2] & Flag.Saturated and all(result.flags[3:] & Flag.NoSource)
    assert not calibrated.weight[2:].any()


def test_a_blank_exposure_is_left_out_and_the_user_s_array_is_not_touched():
    images = np.float32([[at_snr(IMAGE, 100), 0 * IMAGE]])
    source = ChunkSource(egljax.Observations(images, 1.0))
    given = source.chunk(0, np.arange(1), 2, FitSettings().rules, np.dtype("f")).pixels.image
    assert np.isnan(given[0, 1]).all() and not images[0, 1].any()
    np.testing.assert_array_equal(given[0, 0], images[0, 0])


def test_an_aliased_psf_is_flagged_and_a_fine_one_gives_the_shape():
    psf = galsim.Airy(lam_over_diam=1.35, obscuration=0.3).shear(e1=0.05)
    galaxy = galsim.Gaussian(sigma=1.0, flux=1e6).shear(e1=0.3)
    images = np.array([draw(galaxy, psf, shift=s) for s in RNG.uniform(-0.5, 0.5, (20, 2))])
    seen = galsim.Convolve(psf, galsim.Pixel(1))
    fine = draw(seen, jacobian=np.eye(2) / 2, method="no_pixel")
    for estimator in (egljax.fit, egljax.calibrate):
        coarse = estimator(images, 1.0, psf=draw(psf))
        assert coarse.ok.all() and np.all(coarse.flags == Flag.Undersampled)
        sound = estimator(images, 1.0, psf=fine, psf_oversampling=2)
        assert not sound.flags.any()
        np.testing.assert_allclose(sound.e, [(0.3, 0)] * 20, atol=0.01)


def test_an_object_that_its_pixels_alias_is_flagged_even_with_a_fine_psf():
    psf = galsim.Moffat(3, fwhm=0.5, trunc=5)
    fine = draw(psf, galsim.Pixel(1), jacobian=np.eye(2) / 4, method="no_pixel")
    images = [draw(galsim.Exponential(half_light_radius=r, flux=1e4), psf) for r in (0.6, 2)]
    data = egljax.Observations(np.array(images), 1.0, psf=fine, psf_oversampling=4)
    assert (egljax.fit(data).flags & Flag.Undersampled != 0).tolist() == [True, False]
    assert np.all(egljax.calibrate(data).flags & Flag.Undersampled)


@pytest.mark.parametrize(
    ("step", "sigma", "aliased"),
    [(0.5, 0.8, False), (0.5, 0.5, True), (3, 0.8, True), (3, 1.2, False)],
)
def test_only_dithers_by_part_of_a_pixel_undo_aliasing(step, sigma, aliased):
    offsets = step * np.float32([(0, 0), (1, 0), (0, 1), (1, 1)])
    frames = Exposures(None, None, np.float32([np.eye(2) / 5] * 4), offsets, np.ones((4, 2)))
    assert is_aliased(frames, np.float32([0.3, 0.1]), np.float32(sigma / 5)) == aliased
