"""Tiles and bands that are blank in part, and images that are given twice."""

import warnings

import healsparse
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial import KDTree

from egljax import InputError, InputWarning
from egljax.survey import measure_field, measure_shear
from tests.survey.shear.conftest import SHAPE, SKY
from tests.survey.shear.test_measure_shear import SQUARE_ARCMIN, bright, matched, on_sky

AREA = np.prod(SHAPE) * SQUARE_ARCMIN
Y, X = np.indices(SHAPE)
LEFT, RIGHT = X + 0.4 * Y < 490, X + 0.4 * Y > 370


def only(covered, fill=np.nan, **cards):
    def change(hdu):
        hdu.data = np.where(covered, hdu.data, np.float32(fill))
        hdu.header.update(cards)

    return change


@pytest.fixture
def psfs(deep, tmp_path):
    for band, psf in zip("gri", deep.psf, strict=True):
        fits.writeto(tmp_path / f"psf-{band}.fits", psf)
    plain = {"bright_stars": None, "clean": False}
    return lambda bands: {"psf": [tmp_path / f"psf-{b}.fits" for b in bands]} | plain


def assert_each_once(found, whole):
    expected = bright(whole, 30)
    twins = KDTree(on_sky(found)).query_ball_point(on_sky(expected), 0.3)
    assert len(expected) > 100
    assert max(map(len, twins)) == 1
    # Other bands, or another sky, may join two peaks of one blend.
    assert np.sum(found["cal_weight"][np.concatenate(twins).astype(int)] > 0) > 0.97 * len(expected)
    assert found.meta["AREA"] == pytest.approx(AREA, rel=4e-3)


@pytest.mark.parametrize(("start", "name"), [(0, "i"), (0, ""), (37, "i")])
def test_padded_tiles_give_the_rows_of_the_whole(write, known, start, name):
    whole = measure_shear(write("whole.fits"), **known).catalog
    left = write("left.fits", change=only(LEFT, FILTER=name))
    right = write(
        "right.fits", columns=slice(start, None), change=only(RIGHT[:, start:], FILTER=name)
    )
    tiled = measure_shear([left, right], **known).catalog
    assert set(tiled["tile"]) == {0, 1}
    assert tiled.colnames[-7] == f"cal_mag_{name or 0}_dg2"
    assert_each_once(tiled, whole)
    ours, theirs = matched(tiled, whole, within=0.01)
    assert len(ours) > 0.99 * max(len(whole), len(tiled))
    for column in ("cal_e1", "cal_r11"):
        ours_sum, theirs_sum = (rows[column] @ rows["cal_weight"] for rows in (ours, theirs))
        assert ours_sum == pytest.approx(theirs_sum, rel=0.005)


def test_a_band_that_covers_part_of_a_tile_loses_none_of_it(write, tmp_path):
    """With each band's PSF from the stars that it has, and the footprint."""
    files = [write("g.fits", 0, change=only(X < 256, 0)), write("i.fits", 2)]
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        plain = {"bright_stars": None, "clean": False}
        alone = measure_shear(files[1], **plain).catalog
        both = measure_shear(files, **plain, footprint=tmp_path / "map.hsp").catalog
    assert_each_once(both, alone)
    assert np.isfinite(both["cal_mag_g"][both["x"] < 220]).all()
    ours, theirs = matched(both[both["x"] > 250], alone, within=0.02)
    assert len(ours) > 0.99 * np.sum(alone["x"] > 250)
    assert np.isnan(ours["cal_mag_g"]).all()
    for name in ("cal_e2", "cal_r22", "cal_mag", "cal_mag_i", "psf_sigma"):
        # The window follows the PSF of this part alone, and so differs a little.
        assert np.quantile(abs(ours[name] - theirs[name]), 0.9) < 0.02 * np.std(theirs[name]), name
    footprint = healsparse.HealSparseMap.read(str(tmp_path / "map.hsp"))
    places = WCS(fits.getheader(files[1])).all_pix2world(X[9:-9:7, 9:-9:7], Y[9:-9:7, 9:-9:7], 0)
    assert footprint.get_values_pos(*map(np.ravel, places)).all()


def test_the_parts_of_a_filter_each_join_the_other_bands(write, psfs):
    parts = [write(f"{k}.fits", 2, change=only(part)) for k, part in enumerate((RIGHT, LEFT))]
    whole = measure_shear([write("r.fits", 1), write("i.fits", 2)], **psfs("ri")).catalog
    found = measure_shear([parts[0], write("r.fits", 1), parts[1]], **psfs("iri")).catalog
    assert_each_once(found, whole)
    assert np.isfinite(found["cal_mag_r"] - found["cal_mag_i"]).all()


def test_a_blank_band_or_tile_is_no_failure(write, psfs):
    expected = measure_shear(write("i.fits"), **psfs("i")).catalog
    files = [write("g.fits", 0, change=only(False)), write("i.fits")]
    files.append(write("far.fits", change=only(False, 0, CRVAL1=151.0)))
    with pytest.warns(InputWarning) as said:
        result = measure_shear(files, **psfs("gii"))
    assert sum("no usable pixel" in str(warning.message) for warning in said) == 2
    assert not result.failures
    np.testing.assert_array_equal(result.catalog["cal_e1"], expected["cal_e1"])
    assert np.isnan(result.catalog["cal_mag_g"]).all()


def test_a_band_that_fails_is_named_and_can_be_mended(write, tmp_path):
    def only_noise(hdu):
        hdu.data = np.float32(np.random.default_rng(5).normal(SKY, 0.7, SHAPE))

    files = [write("g.fits", 0, change=only_noise), write("i.fits")]
    keywords = {"pieces": tmp_path / "work", "psf_degree": 0}
    with pytest.warns(InputWarning, match="left out"):
        result = measure_shear(files, **keywords)
    assert ["g.fits: no star" in line for line in result.failures] == [True]
    assert np.isfinite(result.catalog["cal_mag_i"]).sum() > 300
    write("g.fits", 0)
    mended = measure_shear(files, **keywords)
    assert not mended.failures
    assert np.isfinite(mended.catalog["cal_mag_g"]).all()


def test_a_neighbour_takes_the_sky_of_a_tile_that_fails(write, known):
    def as_mask(hdu):
        hdu.data = np.ones_like(hdu.data) * (hdu.shape[1] < SHAPE[1])

    files = [write("a.fits"), write("b.fits", columns=slice(300, 600))]
    masks = [
        write("ma.fits", change=as_mask),
        write("mb.fits", columns=slice(300, 600), change=as_mask),
    ]
    with pytest.warns(InputWarning, match="b.fits"):
        found = measure_shear(files, mask=masks, **known).catalog
    assert found.meta["AREA"] == pytest.approx(AREA, rel=1e-4)


def copied(path, kind):
    data, header = fits.getdata(path, header=True)
    copy = path.with_name({"gzip": "b.fits.gz", "fpack": "b.fits.fz"}.get(kind, "b.fits"))
    if kind == "symlink":
        copy.symlink_to(path)
    elif kind == "fpack":
        fits.CompImageHDU(data, header, quantize_level=2).writeto(copy)
    else:
        header.update({"renamed": {"FILTER": "z"}, "rescaled": {"MAGZERO": 27.1}}.get(kind, {}))
        data = {"rescaled": 0.069 * data - 3, "renamed": np.where(LEFT, data, np.nan)}.get(
            kind, data
        )
        fits.writeto(copy, data, header)
    return copy


@pytest.mark.parametrize("measure", [measure_shear, measure_field])
@pytest.mark.parametrize("kind", ["gzip", "fpack", "rescaled", "renamed", "symlink"])
def test_one_image_under_two_names_is_refused(write, known, measure, kind):
    first = write("a.fits")
    with pytest.raises(InputError, match=r"a\.fits and .*b\.fits.* same noise|listed twice"):
        measure([first, write("g.fits", 0), copied(first, kind)], psf=known["psf"])


@pytest.mark.parametrize("cards", [{}, {"FILTER": "i"}])
def test_a_copy_with_no_wcs_is_refused_unless_they_are_separate(deep, known, tmp_path, cards):
    files = [tmp_path / name for name in ("a.fits", "a.fits.gz")]
    for path in files:
        fits.writeto(path, deep.image[-1] + SKY, fits.Header(cards))
    with pytest.raises(InputError, match="same noise"), warnings.catch_warnings(action="ignore"):
        measure_shear(files, **known)
    assert set(measure_shear(files, separate=True, **known).catalog["tile"]) == {0, 1}


@pytest.mark.parametrize("noise", [0, 0.53])
def test_two_epochs_of_one_filter_are_bands_even_with_no_noise(deep, write, known, noise):
    def epoch(seed):
        def change(hdu):
            pixels = deep.clean[-1] + np.random.default_rng(seed).normal(SKY, noise, SHAPE)
            hdu.data = np.float32(pixels)

        return write(f"{seed}.fits", change=change)

    with warnings.catch_warnings(action="ignore", category=InputWarning):
        catalog = measure_shear([epoch(1), epoch(2)], **known).catalog
    assert set(catalog["tile"]) == {0}
    assert np.isfinite(catalog["cal_mag_i"] - catalog["cal_mag_i_1"]).all()
