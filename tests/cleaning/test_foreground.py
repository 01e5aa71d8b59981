"""Unlensed halos, drawn by GalSim, must make no rows and turn no galaxy."""

import dataclasses
import functools

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.spatial import KDTree

import egljax
from egljax import Flag
from egljax.batch.images.foreground import faded
from egljax.cleaning.foreground import Foreground
from egljax.cli import main
from egljax.data.image import Image
from egljax.noise.model import Noise

SIDE, SIGMA = 520, 0.73
PSF = galsim.Moffat(3, fwhm=3.7)
PSF_IMAGE = PSF.drawImage(nx=47, ny=47, scale=1).array
CENTER = np.array([251.3, 268.9])
GRID = np.stack(np.meshgrid(*[np.arange(31, SIDE - 20, 41)] * 2), -1).reshape(-1, 2)
ELLIPTICAL = galsim.DeVaucouleurs(half_light_radius=17, flux=2.1e5, trunc=240).shear(
    e1=0.23, e2=-0.3
)


@functools.cache
def drawn(profile):
    offset = CENTER - (SIDE - 1) / 2
    return galsim.Convolve(profile, PSF).drawImage(nx=SIDE, ny=SIDE, scale=1, offset=offset).array


@functools.cache
def background():
    """Round galaxies on a grid, and noise."""
    image = SIGMA * np.random.default_rng(8).standard_normal((SIDE, SIDE), np.float32)
    galaxy = galsim.Convolve(galsim.Exponential(half_light_radius=2.3, flux=430), PSF)
    stamp = galaxy.drawImage(nx=41, ny=41, scale=1).array
    for x, y in GRID - 20:
        image[y : y + 41, x : x + 41] += stamp
    return image


def spiral():
    place = np.subtract(np.indices((SIDE, SIDE))[::-1].T, CENTER).transpose(1, 0, 2) @ [1, 1j]
    arms = 1 + 0.8 * np.cos(2 * np.angle(place) - 6 * np.log(abs(place)))
    return drawn(galsim.Exponential(half_light_radius=19, flux=1.4e5)) * arms


def masked_star():
    light = drawn(galsim.Moffat(1.6, scale_radius=5, flux=9e5, trunc=400)).copy()
    light[np.hypot(*(np.indices(light.shape)[::-1] - CENTER[:, None, None])) < 23] = np.nan
    return light


def cluster_light():
    return drawn(galsim.Exponential(half_light_radius=110, flux=9e4).shear(e2=0.4))


def calibrated(light=0, **keywords):
    return egljax.calibrate_image(background() + light, SIGMA**-2, psf=PSF_IMAGE, **keywords)


def spurious_weight(xy, weight):
    """That of the rows which are no galaxy, over that of a galaxy."""
    real = KDTree([*GRID, CENTER]).query(np.nan_to_num(xy))[0] < 3
    return weight[~real].sum() / np.median(weight[real & (weight > 0)])


def turning(xy, e, weight, plain_xy, plain_e):
    """The mean tangential change of the weighted galaxies within 130 pixels, and their number."""
    apart, twin = KDTree(np.nan_to_num(plain_xy)).query(np.nan_to_num(xy))
    place = (xy - CENTER) @ [1, 1j]
    kept = (apart < 1) & (weight > 0) & np.isfinite(e[:, 0]) & (abs(place) > 5) & (abs(place) < 130)
    change = -((e - plain_e[twin]) @ [1, 1j] * np.exp(-2j * np.angle(place))).real
    return np.average(change[kept], weights=weight[kept]), kept.sum()


@pytest.mark.parametrize(
    "light",
    [lambda: drawn(ELLIPTICAL), spiral, masked_star, cluster_light],
    ids=lambda f: f.__name__,
)
def test_a_halo_makes_no_rows_and_turns_no_galaxy(light):
    plain, left, rows = calibrated(), calibrated(light(), clean=False), calibrated(light())
    assert spurious_weight(left.centroid, left.weight) > 1
    assert spurious_weight(rows.centroid, rows.weight) < 0.15
    change, count = turning(rows.centroid, rows.e, rows.weight, plain.centroid, plain.e)
    assert abs(change) < 0.003
    assert count >= 12
    assert np.all(rows.flags[~rows.ok] & Flag.Uncalibrated)


@pytest.mark.parametrize("command", ["shear", "field --calibrate"])
def test_so_it_is_with_the_commands(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("psf.fits", PSF_IMAGE)
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -5e-5, "CDELT2": 5e-5}

    # The noise that is added to a stamp changes with its pixels, so a change is seen in the fit.
    shapes = ("cal_e1", "cal_e2") if command == "shear" else ("g1", "g2")

    def run(name, light, *options):
        sky = 83.1 + 0.004 * np.arange(SIDE)
        fits.writeto(f"{name}.fits", background() + light + sky, fits.Header(cards))
        words = [f"{name}.fits", "--psf", "psf.fits", "-o", f"{name}-out.fits", *options]
        assert main([*command.split(), *words]) == 0
        table = Table.read(f"{name}-out.fits", mask_invalid=False)
        xy, e = (np.column_stack([table[k] for k in pair]) for pair in ("xy", shapes))
        return xy, e, np.asarray(table["cal_weight"]), table

    plain, rows = run("plain", 0), run("halo", drawn(ELLIPTICAL))
    change, count = turning(*rows[:3], *plain[:2])
    assert abs(change) < 0.003
    assert count >= 15
    assert spurious_weight(rows[0], rows[2]) < 0.15
    assert np.any(rows[3]["cal_flags"] & Flag.Foreground)
    if command == "shear":
        left = run("left", drawn(ELLIPTICAL), "--no-clean")
        assert spurious_weight(left[0], left[2]) > 1
        lost = (1 - rows[3].meta["AREA"] / plain[3].meta["AREA"]) * SIDE**2
        assert 40 < np.sqrt(lost / np.pi) < 75


@pytest.mark.parametrize("radius", [3.1, 6.3, 17])
def test_a_bright_galaxy_keeps_its_own_row(radius):
    light = drawn(
        galsim.DeVaucouleurs(half_light_radius=radius, flux=900 * radius**2, trunc=240).shear(
            e1=0.3
        )
    )
    left, rows = (calibrated(light, clean=clean) for clean in (False, True))
    assert np.any(rows.flags & Flag.Foreground) or not np.array_equal(rows.snr, left.snr)
    left, own = (one[one.snr.argmax()] for one in (left, rows))
    assert own.weight == pytest.approx(left.weight, rel=0.02)
    assert own.band_flux == pytest.approx(left.band_flux, rel=1e-3)
    np.testing.assert_allclose(own.e, left.e, atol=1e-3)


def test_an_image_with_no_halo_is_left_as_it_is():
    np.testing.assert_array_equal(calibrated().response, calibrated(clean=False).response)


def test_the_weight_that_a_rival_keeps_is_in_its_response():
    rows, step = calibrated(), 1e-3
    glare = np.full((SIDE // 4,) * 2, 4 * np.median(rows.snr), np.float32)
    foreground = [Foreground(0 * glare, 0 * glare + 0.2, glare, 4, 1.0)]
    bands = [Image.of(background(), Noise())]
    found = faded(rows, bands, foreground)
    assert np.sum((found.weight > 0.25 * rows.weight) & (found.weight < 0.95 * rows.weight)) > 50

    def factor(sign):
        moved = {
            name: getattr(rows, name) + sign * step * getattr(rows, f"{name}_dg")[:, 1]
            for name in ("snr", "size")
        }
        return faded(
            dataclasses.replace(rows, **moved, weight=1 + 0 * rows.weight), bands, foreground
        ).weight

    expected = rows.e * ((factor(1) - factor(-1)) / (2 * step) / factor(0))[:, None]
    assert abs(expected).max() > 0.01
    np.testing.assert_allclose(
        (found.response - rows.response)[..., 1], expected, atol=2e-4, rtol=0.02
    )
