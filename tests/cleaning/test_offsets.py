"""The offsets that are measured between bands, beside those with which GalSim drew them."""

import itertools

import numpy as np
import pytest

from egljax.batch.images.arguments import read_images
from egljax.cleaning.offsets import lined_up
from tests.misaligned import LOPSIDED, MOFFAT, NOISE, WIDE, drawn, moved, objects, psf_image

XY = objects()[0]


def offsets(images, psfs=None, levels=None, oversampling=None):
    """Each band's offset at the objects; None for one that is left out."""
    weights = [level**-2 for level in levels or [NOISE] * len(images)]
    known = {"psf_oversampling": oversampling, "noise_image": None, "noise_power": None}
    bands = lined_up(read_images(images, weights, psf=psfs or psf_image(), **known))
    return [band and (band.offset.at(XY) if band.offset else 0 * XY) for band in bands]


def assert_within(found, expected, pixels=0.02):
    assert np.sqrt(np.mean(np.sum((found - expected) ** 2, 1))) < pixels


@pytest.mark.parametrize("stars", [0.25, 0])
@pytest.mark.parametrize(
    "offset",
    [
        moved((0.04, -0.03)),
        moved((-0.51, 0.49)),
        moved((7.3, -8.6)),
        moved((-21.7, 13.2)),
        moved((0.3, 0.1), turn=1.7e-3),
        moved((-4.2, 2.9), turn=-0.013, scale=0.004),
        moved((1.1, 0), bend=0.6),
    ],
)
def test_the_odd_band_of_three_is_moved_to_the_others(offset, stars):
    each = zip((None, offset, None), itertools.count())
    found = offsets([drawn(MOFFAT, own, noise=k, stars=stars) for own, k in each])
    assert_within(found[1], offset(XY))
    assert_within(found[0], 0, 0.015)
    assert_within(found[2], 0, 0.015)


@pytest.mark.parametrize("stars", [0.25, 0])
def test_aligned_bands_are_left_alone_whatever_their_psfs(stars):
    kinds, touched = (MOFFAT, LOPSIDED, WIDE), 0
    for noise in range(0, 30, 3):
        images = [drawn(psf, noise=noise + k, stars=stars) for k, psf in enumerate(kinds)]
        touched += sum(one.any() for one in offsets(images, [*map(psf_image, kinds)]))
    assert touched <= 1


def test_a_shallow_band_of_poor_seeing():
    offset = moved((-2.63, 1.19))
    images = [drawn(LOPSIDED), drawn(WIDE, offset, noise=2, level=2.9)]
    first, second = offsets(images, [psf_image(LOPSIDED), psf_image(WIDE)], [NOISE, 2.9])
    assert_within(second - first, offset(XY))


@pytest.mark.parametrize(
    ("off", "oversampling"), [((0.5, 0.5), 1), ((-6.3, 8.2), 1), ((1.3, 0), 3)]
)
def test_a_psf_off_its_middle_moves_only_its_own_band(off, oversampling):
    psfs = [psf_image(MOFFAT, at, oversampling) for at in (off, (0, 0))]
    first, second = offsets([drawn(), drawn(noise=2)], psfs, oversampling=oversampling)
    assert_within(first, np.negative(off))
    assert not second.any()


def test_bands_that_do_not_meet_are_joined_by_one_that_meets_both():
    shifts = [moved((0, 0)), moved((1.4, -0.7)), moved((-3.1, 2.2))]
    images = [drawn(MOFFAT, shift, noise=k) for k, shift in enumerate(shifts)]
    images[0][:, 250:] = images[2][:, :250] = images[1][:, :90] = images[1][:, 410:] = np.nan
    found = offsets(images)
    for k in (1, 2):
        assert_within(found[k] - found[0], shifts[k](XY))


def test_the_order_does_not_matter():
    shifts = [moved((0, 0)), moved((1.4, -0.7), turn=1e-3), moved((-3.1, 2.2))]
    images = [drawn(MOFFAT, shift, noise=k) for k, shift in enumerate(shifts)]
    expected = np.array(offsets(images))
    for order in itertools.permutations(range(3)):
        np.testing.assert_allclose(
            offsets([images[k] for k in order]), expected[[*order]], atol=1e-9
        )


def test_cosmic_rays_and_stars_that_have_moved_do_not_count():
    def offset(xy):
        return moved((0.83, 0.27))(xy) + (np.arange(len(xy))[:, None] % 9 == 8) * [0.9, 0.4]

    image = drawn(MOFFAT, offset, noise=2)
    image.ravel()[np.random.default_rng(5).choice(image.size, 60)] += 900
    first, second = offsets([drawn(), image])
    assert_within(second - first, (0.83, 0.27))


@pytest.mark.parametrize("other", [{"offset": moved((3, 55.5))}, {"seed": 7}])
def test_a_band_of_another_sky_is_left_out_even_if_it_is_the_deepest(other):
    # Flipped, its objects keep none of the others' lattice.
    stranger = drawn(level=0.2, **other)[::-1, ::-1]
    found = offsets([stranger, drawn(), drawn(noise=2)], levels=[0.2, NOISE, NOISE])
    assert [one is None for one in found] == [True, False, False]


def test_a_band_that_shows_nothing_stays_where_it_is():
    found = offsets([drawn(), drawn(noise=2, level=400)], levels=[NOISE, 400])
    assert not np.any(found)


def test_a_large_image_with_a_blank_corner_and_a_psf_function_of_several_sizes():
    psf = psf_image()
    images = np.tile([drawn(), drawn(MOFFAT, moved((-1.37, 0.62)), noise=2)], (1, 3, 3))
    images[1, :600, :700] = np.nan
    first, second = offsets(images, lambda x, y: psf if x < 700 else psf[3:-3, 3:-3])
    assert_within(second - first, (-1.37, 0.62))
