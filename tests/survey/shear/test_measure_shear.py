"""``measure_shear`` on files: against the arrays, the truth, and itself on other pixel grids."""

import warnings

import healsparse
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy.spatial import KDTree

import egljax
from egljax.data import schema
from egljax.survey import measure_shear
from tests.survey.shear.conftest import SHAPE, SKY

SQUARE_ARCMIN = (0.2 / 60) ** 2
QUARTERS = [
    {"rows": rows, "columns": columns}
    for rows in (slice(0, 340), slice(180, 520))
    for columns in (slice(0, 400), slice(240, 640))
]


def on_sky(table):
    """In arcseconds, near the scenes' centre."""
    return 3600 * np.stack([(table["ra"] - 150) * np.cos(np.radians(2)), table["dec"] - 2], -1)


def pixels(table):
    return np.stack([table["x"], table["y"]], -1)


def matched(first, second, place=on_sky, within=0.2):
    distance, nearest = KDTree(place(second)).query(place(first))
    return first[distance < within], second[nearest[distance < within]]


def bright(table, snr=50):
    return table[(table["cal_snr"] > snr) & (table["cal_weight"] > 0.01)]


def test_an_image_alone_gives_what_the_true_sky_noise_and_psf_do(deep, write):
    result = measure_shear(write("i.fits"), bright_stars=None)
    catalog = result.catalog
    direct = egljax.calibrate_image(deep.image[-1], deep.weight[-1], psf=deep.psf[-1]).to_table()
    assert len(catalog) == pytest.approx(len(direct), rel=0.08)
    ours, theirs = matched(bright(catalog), direct, pixels, 0.5)
    assert len(ours) > 0.95 * len(bright(direct)) > 50
    assert np.median(ours["cal_snr"] / theirs["cal_snr"]) == pytest.approx(1, abs=0.03)
    for name in ("cal_e1", "cal_e2"):
        # The noise that is added differs, so the shapes scatter.
        difference = (ours[name] - theirs[name])[theirs["cal_size"] > 0.5]
        assert np.median(abs(difference)) < 0.04
        assert abs(np.mean(difference)) < 3 * np.std(difference) / np.sqrt(len(difference))
    assert np.mean(catalog["psf_e1"]) == pytest.approx(0.04, abs=0.003)
    assert np.mean(catalog["psf_e2"]) == pytest.approx(0.02, abs=0.003)
    # The glare of the brightest galaxies is left out.
    assert 0.92 < catalog.meta["AREA"] / (np.prod(SHAPE) * SQUARE_ARCMIN) < 0.98
    assert result.stars["reserved"].any()
    assert all(schema.find(name) for name in catalog.colnames)
    assert (catalog["psf_sigma"].unit, catalog["cal_mag"].unit) == ("arcsec", "mag")


def test_bands_give_true_colours_whatever_their_seeing_and_zero_points(deep, write):
    def other_units(hdu):
        hdu.data *= np.float32(1e-12)
        hdu.header["MAGZERO"] -= 30

    paths = [write("g.fits", 0), write("r.fits", 1, change=other_units), write("i.fits", 2)]
    catalog = measure_shear(paths, bright_stars=None).catalog
    assert set(catalog["tile"]) == {0}
    rows, truth = matched(bright(catalog, 100), deep.truth, pixels, 0.5)
    assert len(rows) > 40
    for place, band in enumerate("gr"):
        colour = -2.5 * np.log10(truth["flux"][:, place] / truth["flux"][:, 2])
        error = rows[f"cal_mag_{band}"] - rows["cal_mag_i"] - colour
        assert np.median(error) == pytest.approx(0, abs=0.02)
        assert np.median(abs(error)) < 0.03
    stars = truth["star"]
    assert np.median((rows["cal_mag_i"] - truth["mag"])[stars]) == pytest.approx(0, abs=0.05)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        egljax.mean_shear(catalog, lambda c: c["mag_g"] - c["mag_i"] < 1)


def test_overlapping_tiles_give_the_rows_of_the_whole_once(write, known):
    whole = measure_shear(write("whole.fits"), **known).catalog
    tiles = [write(f"{number}.fits", **part) for number, part in enumerate(QUARTERS)]
    tiled = measure_shear(tiles, **known).catalog
    assert set(tiled["tile"]) == {0, 1, 2, 3}
    assert tiled.meta["AREA"] == pytest.approx(whole.meta["AREA"], rel=3e-3)
    ours, theirs = matched(tiled, whole, within=0.01)
    assert len(set(theirs["id"])) == len(ours) > 0.99 * max(len(whole), len(tiled))
    for name in ("cal_e1", "cal_e2"):
        difference = ours[name] * ours["cal_weight"] - theirs[name] * theirs["cal_weight"]
        assert np.nanmax(abs(difference)) < 0.01 * np.nanstd(ours[name] * ours["cal_weight"])


def turned(hdu):
    """The same sky on pixels whose x and y are swapped, so with the other handedness."""
    hdu.data, header = hdu.data.T.copy(), hdu.header
    header["CRPIX1"], header["CRPIX2"] = header["CRPIX2"], header["CRPIX1"]
    header["CD1_2"], header["CD2_1"] = header.pop("CDELT1"), header.pop("CDELT2")
    header["CD1_1"] = header["CD2_2"] = 0.0


def test_shapes_are_on_the_sky_and_tiles_of_any_orientation_share_it_out(write):
    plain = measure_shear(write("plain.fits"), bright_stars=None).catalog
    left = write("left.fits", columns=slice(0, 400))
    right = write("right.fits", columns=slice(240, 640), change=turned)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", egljax.InputWarning)
        both = measure_shear([left, right], bright_stars=None, psf_degree=0).catalog
    ours, theirs = matched(bright(both), plain)
    assert len(set(theirs["id"])) == len(ours) > 0.95 * len(bright(plain))
    mirrored = (ours["tile"] == 1) & (ours["cal_size"] > 0.5)
    for name in ("cal_e1", "cal_e2"):
        assert np.corrcoef(ours[name][mirrored], theirs[name][mirrored])[0, 1] > 0.95
    assert np.mean(ours["psf_e1"][mirrored]) == pytest.approx(0.04, abs=0.005)


def test_bright_stars_are_masked_and_the_footprint_has_their_holes(deep, write, tmp_path):
    image = write("i.fits")
    result = measure_shear(image, footprint=tmp_path / "map.hsp", footprint_nside=2**19)
    footprint = healsparse.HealSparseMap.read(str(tmp_path / "map.hsp"))
    area = result.catalog.meta["AREA"]
    assert area < 0.995 * np.prod(SHAPE) * SQUARE_ARCMIN
    assert 3600 * footprint.get_valid_area() == pytest.approx(area, rel=0.004)
    truth, wcs = deep.truth, WCS(fits.getheader(image))
    inner = np.all((pixels(truth) > 10) & (pixels(truth) < np.subtract(SHAPE[::-1], 10)), 1)
    stars, galaxies = truth[inner & truth["star"] & (truth["mag"] < 19)], truth[~truth["star"]]
    assert len(stars) >= 3
    assert not footprint.get_values_pos(*wcs.all_pix2world(stars["x"], stars["y"], 0)).any()
    covered = footprint.get_values_pos(*wcs.all_pix2world(galaxies["x"], galaxies["y"], 0))
    assert covered.mean() > 0.9
    weighted = result.catalog[result.catalog["cal_weight"] > 0]
    assert KDTree(pixels(weighted)).query(pixels(stars))[0].min() > 10


@pytest.mark.parametrize(
    "listed",
    [
        Table({"ra": [150.0, 10.0], "dec": [2.0, 2.0], "radius": [12.0, 5.0]}),
        Table({"RA": [150.0], "Dec": [2.0], "radius": [0.2]}, units={"radius": "arcmin"}),
        Table({"x": [319.5], "y": [259.5], "radius": [60]}),
    ],
)
def test_listed_stars_are_masked_to_their_radii(write, known, listed):
    catalog = measure_shear(write("i.fits"), **known | {"bright_stars": listed}).catalog
    expected = (np.prod(SHAPE) - np.pi * 60**2) * SQUARE_ARCMIN
    assert catalog.meta["AREA"] == pytest.approx(expected, rel=3e-4)
    assert np.hypot(*on_sky(catalog[catalog["cal_weight"] > 0]).T).min() > 12


def test_with_no_wcs_it_works_in_pixels(deep, known, tmp_path):
    fits.writeto(tmp_path / "bare.fits", deep.image[-1] + SKY)
    catalog = measure_shear(tmp_path / "bare.fits", **known).catalog
    assert catalog.meta["FRAME"] == "pixel"
    assert not {"ra", "cal_mag"} & set(catalog.colnames)
    assert catalog["psf_sigma"].unit == "pix"
    with pytest.raises(egljax.InputError, match="WCS"):
        measure_shear(tmp_path / "bare.fits", footprint=tmp_path / "map.hsp", **known)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"psf": "none"}, "needs a PSF"),
        ({"window": -1}, "window"),
        ({"seed": 2**40}, "seed"),
        ({"footprint": "map.hsp", "footprint_nside": 1000}, "power of two"),
        ({"bright_stars": Table({"x": [1.0], "y": [2.0], "radius": [-3]})}, "negative"),
    ],
)
def test_bad_settings_are_named(write, keywords, words, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(egljax.InputError, match=words):
        measure_shear(write("i.fits"), **keywords)
