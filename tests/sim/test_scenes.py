"""Whole scenes, against GalSim and against the counts that they claim."""

import galsim
import numpy as np
import pytest
from astropy.wcs import WCS

from egljax import InputError, sim

SIDE, SCALE = 256, 0.2


def swirl(xy):
    return 0.2 * np.stack([np.cos(xy[:, 0] / 50), np.sin(xy[:, 1] / 70)], -1)


def by_galsim(truth, band, fwhm, psf_e):
    image = galsim.ImageD(SIDE, SIDE, scale=SCALE)
    fine = galsim.GSParams(folding_threshold=1e-3)
    for row in truth:
        e1, e2 = psf_e(np.array([[row["x"], row["y"]]]))[0]
        profile = galsim.Moffat(3.5, fwhm=fwhm).shear(e1=e1, e2=e2)
        if not row["star"]:
            galaxy = galsim.Exponential(half_light_radius=row["radius"], flux=1 - row["bulge"])
            galaxy += galsim.DeVaucouleurs(half_light_radius=row["radius"] / 2, flux=row["bulge"])
            galaxy = galaxy.shear(g1=row["own_g1"], g2=row["own_g2"])
            profile = galsim.Convolve(galaxy.shear(g1=row["g1"], g2=row["g2"]), profile)
        profile = profile.withFlux(row["flux"][band]).withGSParams(fine)
        profile.drawImage(image, center=(row["x"] + 1, row["y"] + 1), add_to_image=True)
    return image.array


@pytest.mark.parametrize("shear", [(0.05, -0.08), swirl])
def test_the_pixels_are_galsims(shear):
    def psf_e(xy):
        return swirl(xy[:, ::-1]) / 2

    scene = sim.scene(3, SIDE, shear=shear, fwhm=[1.0, 0.8], psf_e=psf_e, faintest=25, stars=10)
    assert scene.truth["star"].any()
    assert scene.truth["bulge"].max() > 0.3
    # Objects beyond the edge shine in, and are not in the truth.
    inner = np.s_[30:-30, 30:-30]
    for band, fwhm in enumerate([1.0, 0.8]):
        expected = by_galsim(scene.truth, band, fwhm, psf_e)[inner]
        assert expected.max() > 10
        np.testing.assert_allclose(scene.clean[band][inner], expected, rtol=1e-3, atol=0.05)

        e1, e2 = psf_e(np.array([[20.0, 90.0]]))[0]
        psf = galsim.Moffat(3.5, fwhm=fwhm).shear(e1=e1, e2=e2).drawImage(nx=48, ny=48, scale=SCALE)
        np.testing.assert_allclose(scene.psf[band](20, 90), psf.array, atol=2e-4 * psf.array.max())


def test_counts_sizes_and_noise_are_as_stated():
    scene = sim.scene(0, (1200, 900), noise=0.7)
    galaxies, area = scene.truth[~scene.truth["star"]], 12.0
    for limit in (24, 25, 27):
        expected = 46 * 10 ** (0.31 * (limit - 25)) * area
        assert abs(np.sum(galaxies["mag"] < limit) - expected) < 4 * np.sqrt(expected)
    scaled = galaxies["radius"] * 10 ** (0.12 * (galaxies["mag"] - 23))
    assert np.median(scaled) == pytest.approx(0.55, rel=0.04)
    assert np.mean((scene.image - scene.clean) ** 2 * scene.weight) == pytest.approx(1, abs=0.01)
    assert scene.clean.sum() == pytest.approx(scene.truth["flux"].sum(), rel=0.03)


def test_a_constant_shear_moves_the_same_objects_under_the_same_noise():
    plain, sheared = (sim.scene(5, 256, shear=g) for g in ((0, 0), (0.06, -0.03)))
    _, before, after = np.intersect1d(plain.truth["mag"], sheared.truth["mag"], return_indices=True)
    assert len(before) > 0.85 * len(plain.truth)
    places = [np.stack([s.truth["x"], s.truth["y"]]) - 127.5 for s in (plain, sheared)]
    matrix = galsim.Shear(g1=0.06, g2=-0.03).getMatrix()
    np.testing.assert_allclose(places[1][:, after], matrix @ places[0][:, before], atol=1e-9)
    np.testing.assert_allclose(plain.image - plain.clean, sheared.image - sheared.clean, atol=1e-3)


def test_a_tile_keeps_its_place_on_the_sky():
    scene = sim.scene(0, 64, fwhm=[0.9, 0.8, 0.7])
    whole, tile = scene.hdu(0), scene.hdu(0, rows=slice(10, 40), columns=slice(20, None))
    assert tile.header["FILTER"] == "g"
    assert tile.data[3, 4] == whole.data[13, 24]
    here = WCS(tile.header).pixel_to_world_values(4, 3)
    np.testing.assert_allclose(here, WCS(whole.header).pixel_to_world_values(24, 13), atol=1e-10)
    assert here[0] > 150
    assert here[1] < 2


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"shear": (1.0, 0.2)}, "below 1"),
        ({"shear": lambda xy: xy[:, 0]}, "one for each position"),
        ({"psf_e": (np.nan, 0)}, "below 1"),
        ({"fwhm": 0.3}, "in pixels"),
        ({"noise": [1, 2]}, "each band"),
        ({"shape": 10**6}, "at most"),
        ({"shape": 16_000, "pixel_scale": 2, "fwhm": 8}, "at most"),
    ],
)
def test_bad_arguments_are_named(keywords, words):
    with pytest.raises(InputError, match=words):
        sim.scene(0, **{"shape": 64} | keywords)
