"""Stripes are taken out, alike in both directions, and only where there are some."""

import galsim
import numpy as np
import pytest
from scipy import ndimage

from tests.cleaning.marks import PSF, RMS, SHAPE, axes, drawn, found_on, masked, stripes, trail

STRIPES = {
    "rows": {"rms": 0.17},
    "columns": {"rms": 0.17, "degrees": 90},
    "strong": {"rms": 1.3},
    "1/f": {"rms": 0.31, "pink": True},
    "amplifiers": {"rms": 0.33, "edges": (-131, 77)},
    "slanted": {"rms": 0.29, "degrees": 23.7},
    "barely slanted": {"rms": 0.29, "degrees": 90.8},
}


def taken_out(found):
    counts = np.zeros(SHAPE, np.float32)
    found.stripes.subtract(counts, np.s_[0 : SHAPE[0], 0 : SHAPE[1]], RMS)
    return -counts


def on_galaxy_scales(image):
    return ndimage.gaussian_filter(image, 1.5) - ndimage.gaussian_filter(image, 6)


@pytest.mark.parametrize("case", STRIPES.values(), ids=STRIPES)
def test_stripes_are_taken_out(case):
    light = stripes(**case)
    found = found_on(light)
    before, left = on_galaxy_scales(light), on_galaxy_scales(light - taken_out(found))
    assert abs(np.sum(left * before)) < 0.12 * np.sum(before**2)
    assert found.streaks is None


def test_what_is_left_has_no_direction():
    light = stripes(0.17)
    left = on_galaxy_scales(light - taken_out(found_on(light)))
    rows, columns = (np.var(left.mean(axis)) for axis in (1, 0))
    assert abs(rows - columns) < 0.1 * np.var(on_galaxy_scales(light))
    assert rows == pytest.approx(columns, rel=0.5)


def test_periodic_bands_are_taken_out():
    light = 0.23 * np.sin(axes(0)[1] / 2.83)
    assert np.sum(taken_out(found_on(light)) * light) / np.sum(light**2) == pytest.approx(
        1, abs=0.1
    )


def test_stripes_in_both_directions_and_a_trail_are_told_apart():
    both, line = stripes(0.27) + stripes(0.19, 90, seed=8), trail(1.5, 3.1)
    found = found_on(both + line)
    assert found.note == "masked 1 trail and subtracted stripes"
    assert masked(found)[line > 1].all()
    assert np.std((both - taken_out(found))[~masked(found)]) < 0.4 * both.std()


def test_the_stripes_of_exposures_that_are_barely_turned_are_told_apart():
    each = [stripes(0.27, 1.3), stripes(0.23, 3.2, seed=8)]
    left = on_galaxy_scales(sum(each) - taken_out(found_on(sum(each))))
    for before in map(on_galaxy_scales, each):
        assert abs(np.sum(left * before)) < 0.2 * np.sum(before**2)


def test_a_large_galaxy_keeps_its_light():
    profile = galsim.Sersic(1.5, half_light_radius=31, flux=1.1e5).shear(e1=0.5)
    galaxy, light = drawn(galsim.Convolve(profile, PSF)), stripes(0.17)
    lost = taken_out(found_on(light + galaxy)) - taken_out(found_on(light))
    assert abs(lost[galaxy > 0.5].sum()) < 0.005 * galaxy.sum()


@pytest.mark.parametrize("seed", [4, 5, 6])
def test_a_clean_image_has_no_correction(seed):
    assert not found_on(0.0, seed).corrections


def test_columns_that_are_only_noisier_are_no_stripes():
    extra = np.random.default_rng(2).standard_normal(SHAPE) * (np.arange(SHAPE[1]) % 53 < 9)
    assert not found_on(1.9 * extra).corrections
