"""A coadd whose PSF jumps, through the commands."""

from functools import cache

import numpy as np
import pytest
from astropy.io import fits

import egljax
from egljax import Flag, InputWarning
from egljax.survey import measure_field, measure_shear
from tests.survey.pictures import PSF, disc, noise, on_grid, star

SIDE, CELL = 1008, 42
OTHER = PSF.dilate(1.083).shear(e1=0.057, e2=-0.031)
#: Pixels are 0.2″ wide, with x to the west.
CARDS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 500.0, "CRPIX2": 500.0}
CARDS |= {"CRVAL1": 150.0, "CRVAL2": 0.0, "CDELT1": -0.2 / 3600, "CDELT2": 0.2 / 3600}
IS_STAR = np.random.default_rng(3).random(23**2) < 0.31


def beyond_the_edge(x, y):
    return x + 0.43 * y > 870


def in_the_patch(x, y):
    return (abs(x - 357) < 84) & (abs(y - 588) < 63)


@cache
def light(psf):
    """Stars and round galaxies."""
    profiles = [
        star(2900 * 1.1 ** (k % 11)) if is_star else disc(2300, 0, 2.1)
        for k, is_star in enumerate(IS_STAR)
    ]
    return on_grid(profiles, psf, CELL)


def coadd(folder, region):
    y, x = np.indices((SIDE, SIDE))
    pixels = np.where(region(x, y), light(OTHER)[0], light(PSF)[0]) + noise(x.shape)
    fits.writeto(folder / "coadd.fits", np.float32(pixels), fits.Header(CARDS))
    return folder / "coadd.fits"


def drawn(psf):
    return psf.drawImage(nx=41, ny=41, scale=1)


def weighted(result):
    rows = result.catalog
    return rows[(rows["cal_weight"] > 0) & (rows["cal_snr"] > 30)]


def test_both_sides_of_an_edge_get_their_own_psf(tmp_path):
    with pytest.warns(InputWarning, match="PSF jumps"):
        result = measure_shear(coadd(tmp_path, beyond_the_edge))
    rows = weighted(result)
    beyond = beyond_the_edge(rows["x"], rows["y"])
    for own, psf in ((rows[beyond], OTHER), (rows[~beyond], PSF)):
        true = drawn(psf).FindAdaptiveMom()
        assert len(own) > 100
        np.testing.assert_allclose(own["psf_sigma"], 0.2 * true.moments_sigma, 0.004)
        np.testing.assert_allclose(own["psf_e1"], true.observed_e1, atol=0.006)
        # With the other side's PSF, g1 would be wrong by 0.03.
        np.testing.assert_allclose(egljax.mean_shear(own, "size > 0.5")[0], 0, atol=0.006)
    # Each cell of the grid has one object, so the area must be that of the rows.
    share = result.catalog.meta["AREA"] / (SIDE / 300) ** 2
    assert 0.7 < share < 0.95 and len(rows) / len(IS_STAR) == pytest.approx(share, abs=0.06)
    stars = result.stars
    assert len(stars) >= IS_STAR.sum() - 3
    held = stars[stars["reserved"] & beyond_the_edge(stars["x"], stars["y"])]
    assert len(held) > 5 and abs(np.median(held["sigma"] / held["model_sigma"]) - 1) < 0.003


def test_a_region_with_few_stars_has_no_weight(tmp_path):
    inside = np.count_nonzero(in_the_patch(*light(PSF)[1][IS_STAR].T))
    assert 2 < inside < 8
    with pytest.warns(InputWarning, match="PSF jumps"):
        result = measure_shear(coadd(tmp_path, in_the_patch))
    rows, stars = weighted(result), result.stars
    assert not in_the_patch(rows["x"], rows["y"]).any() and len(rows) > 0.8 * len(IS_STAR)
    own = stars[in_the_patch(stars["x"], stars["y"])]
    assert len(own) == inside and not own["used"].any()


def test_a_given_psf_holds_only_where_the_stars_agree(tmp_path):
    # It is that of the smaller region.
    fits.writeto(tmp_path / "psf.fits", drawn(OTHER).array)
    with pytest.warns(InputWarning, match="PSF jumps"):
        rows = weighted(measure_shear(coadd(tmp_path, beyond_the_edge), psf=tmp_path / "psf.fits"))
    assert len(rows) > 100 and beyond_the_edge(rows["x"], rows["y"]).all()


@pytest.mark.slow
def test_a_field_flags_the_objects_on_the_border(tmp_path):
    with pytest.warns(InputWarning, match="PSF jumps"):
        rows = measure_field(coadd(tmp_path, beyond_the_edge)).catalog
    unknown = rows["flags"] & Flag.UnknownPsf != 0
    assert 0.05 < unknown.mean() < 0.3 and not rows["weight"][unknown].any()
    rows = rows[rows["weight"] > 0]
    beyond = beyond_the_edge(rows["x"], rows["y"])
    for own in (rows[beyond], rows[~beyond]):
        assert len(own) > 60 and abs(np.mean(own["g1"])) < 0.006
