"""Where a band is blank, the other bands measure the sky."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import egljax
from egljax import sim

SHAPE = (330, 470)
Y, X = np.indices(SHAPE)


@pytest.fixture(scope="module")
def field():
    return sim.scene(7, SHAPE, shear=(0.04, -0.01), fwhm=[0.93, 0.71], stars=0)


def measured(field, bands=slice(None), blank=(False, False), **keywords):
    weight = np.where(np.array([np.broadcast_to(b, SHAPE) for b in blank]), 0, field.weight)
    return egljax.calibrate_image(
        field.image[bands], weight[bands], psf=field.psf[bands], clean=False, **keywords
    )


def assert_same_rows(found, expected, where):
    found, expected = (rows[where(*rows.centroid.T)] for rows in (found, expected))
    assert len(found) == len(expected) > 30
    for name in ("centroid", "e", "weight", "response", "snr", "size_dg"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 2e-3, 2e-3)
    return found, expected


def test_each_part_has_the_rows_and_responses_of_the_bands_that_cover_it(field):
    steps = []
    rows = measured(field, blank=(False, X + 0.3 * Y > 230), progress=lambda *s: steps.append(s))
    both, alone = measured(field), measured(field, slice(1))
    found, _ = assert_same_rows(rows, both, lambda x, y: x + 0.3 * y < 180)
    assert np.isfinite(found.band_flux).all()
    found, expected = assert_same_rows(rows, alone, lambda x, y: x + 0.3 * y > 222)
    np.testing.assert_allclose(found.band_flux[:, :1], expected.band_flux, 1e-4)
    for missing in (found.band_flux, found.band_flux_err, found.band_flux_dg):
        assert np.isnan(missing[:, 1]).all()
    assert steps == [(done + 1, len(steps)) for done in range(len(steps))]

    # Along the border too, each bright object has one row, and that row has its weight.
    bright = alone[(alone.snr > 25) & (alone.weight > 0.2)]
    twins = KDTree(rows.centroid).query_ball_point(bright.centroid, 1.5)
    assert [len(found) for found in twins] == [1] * len(bright)
    assert rows.weight[np.concatenate(twins)].min() > 0.02


def test_bands_that_barely_overlap_lose_no_sky(field):
    rows, alone = measured(field, blank=(X > 262, X < 208)), measured(field, slice(1))
    bright = alone[(alone.snr > 25) & (alone.weight > 0.2)]
    assert KDTree(rows.centroid[rows.weight > 0]).query(bright.centroid)[0].max() < 1.5


def test_a_wholly_blank_band_is_left_out(field):
    rows = measured(field, blank=(True, False))
    found, _ = assert_same_rows(rows, measured(field, slice(1, 2)), lambda x, y: x > -1)
    assert np.isnan(found.band_flux[:, 0]).all()


def test_small_holes_and_what_is_blank_in_every_band_keep_all_the_bands(field):
    everywhere, small = X < 90, (np.hypot(X - 300, Y - 100) < 11) | (X % 8 == 2) & (X > 400)
    rows = measured(field, blank=(everywhere, everywhere | small))
    assert np.isfinite(rows.band_flux).all()
    assert np.hypot(*(rows.centroid[rows.weight > 0] - [300, 100]).T).min() > 11
