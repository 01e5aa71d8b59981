"""The first pass, as far as it needs no fit: sky, noise, segments and stamps."""

import galsim
import numpy as np
import pytest

from egljax import InputError
from egljax.psf.moments import to_covariance, to_shape
from egljax.survey.extraction import extract
from egljax.survey.extraction.segments import Segmentation
from egljax.survey.extraction.stamps import Segmented, cut_stamps
from egljax.survey.extraction.stars import candidates
from egljax.survey.settings import SurveySettings
from tests.survey.pictures import image_of

SIDE = 520
Y, X = np.mgrid[:SIDE, :SIDE]
NOISE = np.random.default_rng(3).standard_normal((SIDE, SIDE))


def blob(x, y, sigma=2.5, peak=50.0):
    return peak * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * sigma**2))


def first_pass(pixels):
    found, frame, _ = extract(pixels, SurveySettings())
    return frame, found.segmentation.rows(0, SIDE), found.objects


@pytest.mark.parametrize("unit", [1.0, 1e-18, 1e12])
def test_a_sloping_sky_is_found_under_many_objects(unit):
    light = sum(blob(x, y) for x in range(30, SIDE, 50) for y in range(30, SIDE, 50))
    frame, _, objects = first_pass(image_of(unit * (3000 + 0.01 * X - 0.005 * Y + light + NOISE)))
    left = frame.image / unit - light - NOISE
    assert abs(left.mean()) < 0.01
    assert left.std() < 0.03
    assert np.mean(frame.inverse_rms * unit) == pytest.approx(1, abs=0.01)
    assert np.count_nonzero(objects["snr"] > 20) == 100


def test_faint_photon_counts_keep_their_zeros():
    frame, _, _ = first_pass(image_of(np.random.default_rng(4).poisson(2.0, (SIDE, SIDE))))
    assert frame.good.all()
    assert abs(frame.image.mean()) < 0.02


@pytest.mark.parametrize("counts", [np.full((SIDE, SIDE), 7.0), 5 + blob(200, 200)])
def test_an_image_without_noise_says_so(counts):
    with pytest.raises(InputError, match="no noise to measure"):
        first_pass(image_of(counts))


def test_a_bad_column_does_not_split_an_object():
    counts = np.where(X // 2 == 50, 9e4, NOISE + blob(100, 200, sigma=4))
    _, _, objects = first_pass(image_of(counts, X // 2 != 50))
    np.testing.assert_allclose(objects["xy"][objects["snr"] > 10], [[100, 200]], atol=0.2)


@pytest.mark.parametrize(("flux", "tolerance"), [(1e5, 0.01), (300, 0.15)])
def test_the_rough_ellipse_is_the_adaptive_one(flux, tolerance):
    galaxy = galsim.Gaussian(sigma=3, flux=flux).shear(e1=0.3, e2=-0.4)
    image = galaxy.drawImage(nx=SIDE, ny=SIDE, scale=1, method="no_pixel").array
    _, _, objects = first_pass(image_of(image + NOISE))
    shape = to_shape(objects["covariance"])[[np.argmax(objects["snr"])]]
    np.testing.assert_allclose(shape / [3, 1, 1], [[1, 0.3, -0.4]], atol=tolerance)
    np.testing.assert_allclose(to_shape(to_covariance(shape)), shape)


def test_a_segmentation_unpacks_to_itself():
    labels = np.random.default_rng(5).integers(0, 3, (9, 7)).astype(np.int32)
    np.testing.assert_array_equal(Segmentation.of(labels).rows(2, 5), labels[2:7])


def test_neighbours_are_masked_and_close_ones_flagged():
    places = np.array([[100.0, 100], [120, 100], [300, 300], [310, 300], [2, 400]])
    frame, labels, _ = first_pass(image_of(NOISE + sum(blob(*place) for place in places)))
    own = Segmentation.of(labels).nearest(places)
    covariance = np.tile(2.5**2 * np.eye(2), (5, 1, 1))
    stamps = cut_stamps(Segmented(frame, labels), places, covariance, own, 48, uniform=True)
    assert stamps.blended.tolist() == [False, False, True, True, False]
    np.testing.assert_array_equal(stamps.center, np.full((5, 2), 23))
    assert (stamps.weight[:, 23, 23] > 0).all()
    assert (stamps.weight[0, 19:28, 38:] == 0).all()
    assert (stamps.weight[0, 14:33, 14:31] > 0).all()
    assert (stamps.weight[4, :, :21] == 0).all()


def test_cosmic_rays_are_no_candidates_for_stars():
    counts = NOISE + sum(blob(x, 100, sigma=1.0, peak=x) for x in (100, 200, 300))
    for x in range(20, SIDE, 20):
        counts[300:303, x : x + 3] += 40 + x
    _, _, objects = first_pass(image_of(counts))
    np.testing.assert_allclose(objects["xy"][candidates(objects, None), 1], [100] * 3, atol=0.1)
