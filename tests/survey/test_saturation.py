"""Saturated stars that no header tells of."""

import galsim
import numpy as np
import pytest

from egljax.data.image import Image
from egljax.survey.extraction.extract import extract
from egljax.survey.settings import SurveySettings
from tests.survey.pictures import PSF, disc, extracted, nearest, noise, on_grid, star

LEVEL = 4000.0
PEAK = PSF.drawImage(nx=31, ny=31, scale=1).array.max()
BRIGHT = [star(times * LEVEL / PEAK) for times in np.geomspace(2, 40, 12)]
SOUND = [star(share * LEVEL / PEAK) for share in np.geomspace(0.05, 0.7, 12)] + [disc(6e4)] * 12
LIGHT, XY = on_grid(BRIGHT + SOUND)
COUNTS = LIGHT + 500 + 5 * noise(LIGHT.shape)


def clipped():
    return np.minimum(COUNTS, LEVEL)


def flat_fielded():
    return clipped() * (1 + 0.01 * noise(LIGHT.shape, 4) * (COUNTS > LEVEL))


def bleeding():
    counts = clipped()
    for x, y in np.rint(XY[: len(BRIGHT)]).astype(int):
        for column in range(x - 4, x + 5):
            spilt = int(np.sum((COUNTS - counts)[y - 20 : y + 20, column]) / LEVEL)
            if half := min(spilt // 2, 20):
                counts[y - half - 1 : y + half + 1, column] = LEVEL
    return counts


def hollow():
    return np.where(COUNTS > LEVEL, 500, COUNTS)


@pytest.mark.parametrize("fault", [clipped, flat_fielded, bleeding, hollow])
def test_each_saturated_star_is_one_flagged_object(fault):
    found, frame, notes = extracted(fault())
    objects = found.objects[found.objects["snr"] > 20]
    rows, distance = nearest(objects["xy"], XY)
    assert objects["saturated"][rows].tolist() == [True] * len(BRIGHT) + [False] * len(SOUND)
    assert len(objects) == len(XY)
    assert distance.max() < 3
    assert "12 of its objects look saturated" in notes[0]
    assert not frame.good[frame.saturated].any()


@pytest.mark.parametrize("profile", [star(1e6), disc(1e7, radius=8), disc(1e6, e1=0.9, radius=6)])
def test_bright_objects_that_are_all_alike_are_not_saturated(profile):
    light, _ = on_grid([profile] * 16, cell=96)
    found, _, notes = extracted(light + 5 * noise(light.shape))
    assert not found.objects["saturated"].any()
    assert not notes


def test_a_hot_patch_that_the_mask_calls_saturated_is_no_object():
    counts, (x, y) = clipped(), np.rint(XY[-1] + 22).astype(int)
    counts[y - 1 : y + 2, x - 1 : x + 2] = LEVEL
    saturated = counts >= LEVEL
    image = Image(np.float32(counts), ~saturated, saturated)
    objects = extract(image, SurveySettings())[0].objects
    assert np.hypot(*(objects["xy"] - (x, y)).T).min() > 5
    assert np.count_nonzero(objects["saturated"]) == len(BRIGHT)


def test_copies_of_one_star_among_fainter_galaxies_are_not_saturated():
    stamps = [
        galsim.Convolve(one, PSF).drawImage(nx=48, ny=48, scale=1) for one in (star(1e5), disc(2e4))
    ]
    light = np.block([[stamps[row > 0].array] * 4 for row in range(4)])
    assert not extracted(light + noise(light.shape))[0].objects["saturated"].any()


def test_stars_that_just_reach_one_ceiling_are_saturated():
    light, xy = on_grid([star(times * LEVEL / PEAK) for times in np.linspace(1.1, 1.4, 6)] + SOUND)
    objects = extracted(np.minimum(light + 5 * noise(light.shape), LEVEL))[0].objects
    assert objects["saturated"][nearest(objects["xy"], xy)[0]].tolist() == [True] * 6 + [False] * 24
