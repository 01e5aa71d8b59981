"""Every call has 48×48 stamps, with a weight image and a PSF for each, to compile only once."""

from functools import cache

import galsim
import jax
import numpy as np
import pytest
from astropy.io import fits

import egljax
from egljax import Flag, InputError, InputWarning
from tests.galaxies import SIDE, draw, psf_profile

SHEAR = np.array([0.012, -0.016])
MOFFAT = psf_profile(e1=0.08, e2=0.06)
GALAXY = galsim.Exponential(half_light_radius=2.2).shear(g1=0.3, g2=0.1) + galsim.Gaussian(
    sigma=0.8, flux=0.3
).shift(0.7, -0.4)


def calibrate(images, weight, psf, **keywords):
    images = np.asarray(images, np.float32)
    psfs = np.broadcast_to(psf, (len(images), *np.shape(psf)[-2:]))
    return egljax.calibrate(images, np.broadcast_to(weight, images.shape), psf=psfs, **keywords)


def ring(psf, shift=(0.3, -0.4), **options):
    """Six orientations of a lopsided galaxy, sheared."""
    turned = (GALAXY.rotate(30 * k * galsim.degrees) for k in range(6))
    sheared = (galaxy.shear(g1=SHEAR[0], g2=SHEAR[1]) for galaxy in turned)
    return np.array([draw(galaxy, psf, shift=shift, **options) for galaxy in sheared])


@cache
def noisy():
    images = 200 * np.tile(ring(MOFFAT), (4, 1, 1))
    return (images + np.random.default_rng(0).normal(size=images.shape)).astype(np.float32)


def assert_same(left, right, tolerance=0.0):
    for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("psf", "jacobian", "shift"),
    [
        (MOFFAT, np.eye(2), (0.3, -0.4)),
        (psf_profile("airy"), np.eye(2), (0.3, -0.4)),
        (galsim.Kolmogorov(fwhm=2.6).shear(e2=0.2).shift(0.8, -0.5), np.eye(2), (-7.2, 6.1)),
        (galsim.Gaussian(fwhm=7).shear(e1=-0.1), np.eye(2), (0, 0)),
        (MOFFAT, np.array([[-0.8, 0.55], [0.7, 0.75]]), (0.3, -0.4)),
    ],
)
def test_a_bright_ring_gives_its_shear(psf, jacobian, shift):
    images = ring(psf, shift, jacobian=jacobian)
    result = calibrate(images, 1e14, draw(psf, jacobian=jacobian), jacobian=jacobian)
    assert result.ok.all()
    np.testing.assert_allclose(result.mean_shear()[0], SHEAR, atol=1e-5)


def test_the_window_grows_until_it_fits_within_an_airy_cutoff():
    psf = psf_profile("airy")
    result = calibrate(ring(psf), 1e14, draw(psf), window=1.5)
    np.testing.assert_allclose(result.mean_shear()[0], SHEAR, atol=1e-5)


def test_an_oversampled_psf_gives_what_a_plain_one_does():
    psf = galsim.Gaussian(sigma=1.6).shear(e1=0.1).shift(0.4, 0)
    fine = draw(psf, galsim.Pixel(1), jacobian=np.eye(2) / 2, method="no_pixel")
    plain = calibrate(ring(psf), 1e14, draw(psf))
    result = calibrate(ring(psf), 1e14, fine, psf_oversampling=2)
    # The two windows differ a little in size, which moves a lopsided galaxy's centroid.
    np.testing.assert_allclose(result.centroid, plain.centroid, atol=0.01)
    np.testing.assert_allclose(result.mean_shear()[0], SHEAR, atol=1e-5)


def test_a_gaussian_has_its_own_values_and_they_respond_as_they_do_to_a_real_shear():
    psf, galaxy = (
        galsim.Gaussian(sigma=1.8),
        galsim.Gaussian(sigma=2, flux=7).shear(e1=0.2, e2=-0.1),
    )
    steps = [(0, 0), (0.005, 0), (0, 0.005), (-0.005, 0), (0, -0.005)]
    images = [draw(galaxy.shear(g1=g1, g2=g2), psf, shift=(1.2, -0.7)) for g1, g2 in steps]
    result = calibrate(images, 1e12, draw(psf))
    one = result[0]
    np.testing.assert_allclose(one.e, [0.2, -0.1], rtol=0.03)
    np.testing.assert_allclose(one.centroid, [24.7, 22.8], atol=1e-3)
    np.testing.assert_allclose(one.flux, 7, rtol=0.01)
    np.testing.assert_allclose(one.size, (2 / 1.8) ** 2, rtol=0.06)
    matched = np.sqrt(1e12 * np.sum(images[0] ** 2))
    assert 0.95 * matched < one.snr < matched

    def slope(values):
        return (values[1:3] - values[3:]).T / 0.01

    weighted = result.weight[:, None] * result.e
    np.testing.assert_allclose(slope(weighted), one.weight * one.response, atol=2e-3)
    for name in ("snr", "size", "flux"):
        kept, scale = getattr(one, f"{name}_dg"), getattr(one, name)
        np.testing.assert_allclose(slope(getattr(result, name)), kept, atol=5e-4 * scale)


def noise_correlations(weight, psf, count):
    """Between what is measured of a round galaxy, bright enough for all to be linear in noise."""
    noise = np.random.default_rng(4).standard_normal((count, SIDE, SIDE), np.float32)
    image = 3000 * draw(galsim.Gaussian(sigma=2), psf) + noise / np.maximum(weight, 1e-3) ** 0.5
    result = calibrate(image, weight, draw(psf), guess=(23.5, 23.5))
    assert result.ok.all()
    rows = [*result.e.T, result.snr, result.size, *result.snr_dg.T]
    return np.corrcoef(rows) * np.sqrt(count)


@pytest.mark.parametrize("bad_column", [False, True])
def test_the_noise_of_shapes_prefers_no_direction(bad_column):
    """If it went with the noise of flux or size, weights and cuts would give c."""
    weight = np.ones((SIDE, SIDE))
    weight[:, 24] = not bad_column
    psf = psf_profile() if bad_column else psf_profile(e1=0.4, e2=0.3)
    assert abs(noise_correlations(weight, psf, 4000)[:2, 2:4]).max() < 3.5


def test_the_noise_of_responses_is_independent_under_any_weights():
    """If it went with the noise of shapes, it would give m."""
    random = np.random.default_rng(5)
    weight = random.uniform(0.2, 2, (SIDE, SIDE)) * (random.random((SIDE, SIDE)) > 0.03)
    assert abs(noise_correlations(weight, MOFFAT, 4000)[:2, 4:6]).max() < 3.5


def test_masked_pixels_and_a_column_are_filled_whatever_they_hold():
    images, weight = ring(MOFFAT), np.full((6, SIDE, SIDE), 1e14)
    clean = calibrate(images, weight, draw(MOFFAT))
    weight[:, :, 26] = weight[:, 22, 21] = 0
    images[:, :, 26], images[:, 25, 23] = 1e6, np.nan
    result = calibrate(images, weight, draw(MOFFAT))
    np.testing.assert_allclose(result.e, clean.e, atol=3e-3)
    np.testing.assert_allclose(result.mean_shear()[0], SHEAR, atol=1e-3)


def test_flags_name_the_cause_and_spare_the_other_objects():
    images, weight = noisy()[:8].copy(), np.ones((8, SIDE, SIDE))
    psfs, guess = np.array([draw(MOFFAT)] * 8), np.full((8, 2), 23.5)
    clean = calibrate(images, weight, psfs, guess=guess, ids=np.arange(8))
    weight[1, 20:24, 26:30] = weight[7, 2:8, 2:8] = 0
    guess[2], guess[3], images[4], psfs[5], images[6] = (3, 24), (-30, 24), -images[4], 0, np.nan
    with pytest.warns(InputWarning, match="PSF"):
        result = calibrate(images, weight, psfs, guess=guess, ids=np.arange(8))
    causes = [0, Flag.Edge, Flag.Edge | Flag.OutOfBounds, Flag.NoSource, Flag.BadInput, 0]
    assert list(result.flags) == [0, *(Flag.Uncalibrated | cause for cause in causes), 0]
    assert list(result.ok) == list(result.weight > 0) == list(np.isfinite(result.e[:, 0]))
    assert_same(result[0], clean[0])
    np.testing.assert_allclose(result.e[7], clean.e[7], atol=1e-4)


def test_holes_are_flagged_alike_at_any_shear():
    galaxies = [GALAXY.shear(g1=g) for g in (0.3, -0.3)]
    weight, noise = (
        np.ones((18, SIDE, SIDE)),
        np.random.default_rng(3).normal(size=(18, SIDE, SIDE)),
    )
    for k in range(18):
        weight[k, 22:26, 27 + k : 31 + k] = 0
    plus, minus = (calibrate(300 * draw(g, MOFFAT) + noise, weight, draw(MOFFAT)) for g in galaxies)
    assert 3 < plus.ok.sum() < 15
    assert list(plus.flags) == list(minus.flags)


@pytest.mark.parametrize(
    "ids", [None, 10**15 + np.arange(24), np.array(list("abcdefghijklmnopqrstuvwx"))]
)
def test_batches_and_order_change_nothing(ids):
    whole, which = calibrate(noisy(), 1.0, draw(MOFFAT), ids=ids), [17, 3, 9]
    part = calibrate(noisy()[which], 1.0, draw(MOFFAT), ids=None if ids is None else ids[which])
    assert_same(part, whole[which])
    assert (calibrate(noisy(), 1.0, draw(MOFFAT), ids=ids, seed=1).e != whole.e).all()


def test_padding_and_units_change_nothing():
    stamps, psf = [noisy()[0, 3:44, 5:43], noisy()[1]], draw(MOFFAT)
    weights = [np.ones_like(stamp) for stamp in stamps]
    ragged = egljax.calibrate(stamps, weights, psf=[psf, psf])
    scaled = calibrate(1e-9 * noisy()[:2] + 3e-9, 1e18, psf, sky=3e-9, flux_scale=1e-9)
    assert_same(scaled[1], ragged[1], 2e-3)
    assert_same(calibrate([stamps[0]] * 2, 1.0, psf)[0], ragged[0], 2e-3)


def test_real_galaxies_point_the_way_that_regauss_finds(data_dir):
    """A window of the PSF's scale sees only the cores of these large galaxies."""
    images, psfs = np.full((2, 2, SIDE, SIDE), np.nan, np.float32)
    for k, number in enumerate((0, 8)):
        for target, kind in ((images, "image"), (psfs, "psf")):
            pixels = fits.getdata(data_dir / f"sdss/{kind}.{number}.fits") - 1000.0
            y, x = np.unravel_index(pixels.argmax(), pixels.shape)
            target[k] = np.pad(pixels, SIDE // 2)[y : y + SIDE, x : x + SIDE]
    result = calibrate(images, 1 / 35, psfs)
    angles = np.angle((result.e @ [1, 1j]) / np.array([0.402 - 0.775j, 0.436 + 0.434j]))
    assert (abs(angles) < 0.5).all()


def test_no_objects_give_an_empty_table():
    result = egljax.calibrate(np.zeros((0, SIDE, SIDE)), 1.0, psf=draw(MOFFAT))
    assert len(result.to_table()) == 0
    assert result.to_table().colnames == calibrate(noisy(), 1.0, draw(MOFFAT)).to_table().colnames


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"psf": None}, "needs a PSF"),
        ({"window": 1.0}, "window must be"),
        ({"seed": -1}, "seed must be"),
        ({"ids": [1, 2]}, "there are 24 objects"),
        ({"ids": np.arange(24) / 2}, "whole numbers or names"),
        ({"noise_image": np.ones((9, 9)), "noise_power": np.ones((9, 9))}, "not both"),
    ],
)
def test_a_wrong_call_names_its_cause(keywords, message):
    with pytest.raises(InputError, match=message):
        egljax.calibrate(noisy(), 1.0, **{"psf": draw(MOFFAT)} | keywords)
