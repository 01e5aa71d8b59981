"""``calibrate_image`` gives bands that are apart the rows that they would have had in line."""

import numpy as np
import pytest

import egljax
from tests.misaligned import LOPSIDED, MOFFAT, assert_same_shapes, drawn, moved, psf_image

pytestmark = pytest.mark.usefixtures("no_spikes")


def measured(offset=None, off=(0, 0), change=None, **keywords):
    """Two bands with next to no noise, of which the second is moved and has the less weight."""
    images = np.array([drawn(MOFFAT, level=1e-3), drawn(LOPSIDED, offset, level=1e-3)])
    if change:
        change(images)
    images.flags.writeable = False
    known = {"psf": [psf_image(MOFFAT), psf_image(LOPSIDED, off)], "exact_noise": True}
    return egljax.calibrate_image(images, [1.9, 0.83], **known, **keywords).to_table()


@pytest.fixture(scope="module")
def in_line():
    return measured()


@pytest.mark.parametrize(
    "apart",
    [
        {"offset": moved((0.93, 0.41))},
        {"offset": moved((-9.6, 3.5))},
        {"off": (5.4, -7.7)},
        {"offset": moved((2.2, -1.3), turn=0.006, scale=-0.003, shear=0.005)},
    ],
)
def test_the_rows_are_those_of_bands_in_line(in_line, apart):
    # The band has a third of the weight, so a third of its offset would show in the positions.
    found = measured(**apart)
    assert_same_shapes(found, in_line, ("cal_e1", "cal_e2", "cal_size"), places=0.02 / 3)
    assert np.sum(found["cal_band_flux_1"]) == pytest.approx(
        np.sum(in_line["cal_band_flux_1"]), 1e-3
    )


def test_clean_switches_it_off(in_line):
    with pytest.raises(AssertionError, match="cal_e1"):
        assert_same_shapes(measured(moved((0.93, 0.41)), clean=False), in_line)


def test_a_hole_moves_with_its_band(in_line):
    row = in_line[np.argmax(in_line["cal_snr"])]
    x, y = round(row["x"]) + 14, round(row["y"]) - 11

    def hole(images):
        images[1, y - 2 : y + 3, x - 2 : x + 3] = np.nan

    found = measured(moved((14, -11)), change=hole)
    near = np.hypot(found["x"] - row["x"], found["y"] - row["y"]) < 4
    assert near.any() and not found["cal_weight"][near].any()


def test_a_band_of_another_sky_is_refused_by_its_number():
    def flip(images):
        images[1] = images[1, ::-1, ::-1].copy()

    with pytest.raises(egljax.InputError, match=r"band [01]: .* cannot be lined up"):
        measured(change=flip)
