"""Telling neighbours apart, and taking their light out of each other's stamps."""

import galsim
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from egljax.data.neighbours import nearer_to_others, touching
from egljax.psf.moments import adaptive_moments
from egljax.survey.extraction.deblending import near_pairs, split_shared
from egljax.survey.extraction.overlap_models import model_overlaps
from egljax.survey.extraction.stamps import Segmented, cut_stamps
from tests.survey.pictures import disc, extracted, nearest, noise, on_grid

PSF_MOMENTS = 2.6 * np.eye(2)


def pairs(ratio, apart, count=25):
    """The image of faint discs beside brighter ones, the same without those, and their (x, y)."""
    shifts = apart * np.exp(2j * np.pi * np.arange(count) / count)
    faint, xy = on_grid([disc(800)] * count)
    bright, _ = on_grid([disc(800 * ratio, e1=0).shift(s.real, s.imag) for s in shifts])
    faint += noise(faint.shape)
    return faint + bright, faint, xy


def shapes(scene, xy, own):
    covariance = np.tile(6 * np.eye(2), (len(xy), 1, 1))
    stamps = cut_stamps(scene, xy, covariance, own, 48, uniform=True)
    guess = np.tile([2.5, 0, 0], (len(xy), 1))
    return adaptive_moments(stamps.image, stamps.weight, stamps.center, guess), stamps


@pytest.mark.parametrize(("ratio", "apart"), [(1, 8), (4, 10), (20, 14)])
def test_a_companion_is_found_and_keeps_its_shape(ratio, apart):
    both, alone, xy = pairs(ratio, apart)
    found, frame, _ = extracted(both)
    rows, distance = nearest(found.objects["xy"], xy)
    assert distance.max() < 2
    models = model_overlaps(frame, found.objects, PSF_MOMENTS, 3.5)
    labels, masked = found.segmentation.rows(0, len(both)), np.zeros(len(found.objects) + 1, bool)
    blended, stamps = shapes(Segmented(frame, labels, models, masked), xy, rows + 1)
    isolated, _ = shapes(Segmented(extracted(alone)[1], 0 * labels), xy, 0 * rows)
    assert stamps.blended.all()
    assert np.sqrt(np.mean((blended.shape - isolated.shape)[:, 1:] ** 2)) < 0.04
    assert np.mean(blended.flux / isolated.flux) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("flux", [1500, 1e4, 1e6])
def test_a_large_galaxy_is_not_broken_up(flux):
    light, xy = on_grid([disc(flux, e1=0.7, radius=7)] * 16, cell=96)
    objects = extracted(light + noise(light.shape))[0].objects
    assert np.count_nonzero(nearest(xy, objects["xy"])[1] < 20) <= len(xy) + 1


def test_a_segment_is_shared_among_the_objects_known_to_be_in_it():
    light, xy = on_grid([disc(3000).shift(-2, 0) + disc(3000).shift(2, 0)])
    found, _, _ = extracted(light + noise(light.shape))
    known = np.zeros(3, found.objects.dtype)
    known["xy"], known["covariance"] = xy + np.array([[-2, 0], [2, 0], [2.3, 0]]), PSF_MOMENTS
    labels, under = found.segmentation.rows(0, len(light)), found.segmentation.nearest(known["xy"])
    assert len(set(under)) == 1
    objects, own = split_shared(labels, 0, found.objects, known, under)
    assert own[0] != own[1] == own[2]
    assert len(objects) == len(found.objects) + 1
    assert labels[47, [42, 53]].tolist() == own[:2].tolist()


def test_near_pairs_are_those_of_a_tree():
    random = np.random.default_rng(1)
    points, reach = random.uniform(-50, 300, (400, 2)), random.lognormal(2, 1, 400)
    near = KDTree(points).query_ball_point(points, reach)
    expected = {(i, j) for i, found in enumerate(near) for j in found if i != j}
    assert sorted(zip(*near_pairs(points, reach), strict=True)) == sorted(expected)


def test_the_mask_within_a_reach_is_that_of_the_distance_transform():
    mine, others = np.random.default_rng(2).random((2, 30, 20, 24)) < 0.006
    mine[:, 10, 10], others[:, 3, 3] = True, True
    to_mine, to_others = ([*map(ndimage.distance_transform_edt, ~part)] for part in (mine, others))
    expected = np.less(to_others, to_mine) & np.less_equal(to_others, 3)
    np.testing.assert_array_equal(nearer_to_others(mine, others, 3), expected)
    gaps = np.min(to_others, (1, 2), where=mine, initial=np.inf)
    np.testing.assert_array_equal(touching(mine, others), gaps <= 2)


def test_adaptive_moments_are_galsims():
    profile = galsim.Moffat(2.5, fwhm=3.3, flux=1e4).shear(e1=0.2, e2=-0.3)
    image = profile.drawImage(nx=40, ny=32, scale=1, offset=(0.3, -0.6))
    theirs, stamps = image.FindAdaptiveMom(), np.stack([image.array, -image.array])
    guess = np.tile([19.0, 16.0], (2, 1)), np.tile([2.5, 0, 0], (2, 1))
    ours = adaptive_moments(stamps, np.ones_like(stamps), *guess)
    shape, center = theirs.observed_shape, theirs.moments_centroid
    np.testing.assert_allclose(ours.shape[0], [theirs.moments_sigma, shape.e1, shape.e2], atol=1e-4)
    np.testing.assert_allclose(ours.centroid[0], [center.x - 1, center.y - 1], atol=1e-4)
    assert ours.flux[0] == pytest.approx(theirs.moments_amp, rel=1e-4)
    assert np.isnan(ours.shape[1]).all()


def test_no_companion_is_found_in_masked_pixels():
    light, xy = on_grid([disc(8000, e1=0.5, radius=1.1)] * 49)
    good = np.ones(light.shape, bool)
    for x, y in np.rint(xy).astype(int):
        good[y - 20 : y + 20, x + 4 : x + 20] = False
    found, _, _ = extracted(light + noise(light.shape), good)
    assert np.count_nonzero(nearest(xy, found.objects["xy"])[1] < 10) == 49
