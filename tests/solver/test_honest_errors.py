"""No fit that is ok lies many errors from the truth, and no good fit pays for that."""

from functools import cache

import galsim
import jax
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import egljax
from egljax import Flag
from egljax.cli import main
from egljax.solver.errors import _flattening
from tests.galaxies import at_snr, draw, eta_of, exponential, noisy, psf_profile, typical

PSF = typical()[1]
Y, X = np.mgrid[:48, :48] - 23.5
SMALL_E = (0.47, -0.31)
HEAVY_MASKS = {
    "side": X > 2,
    "slant": X - 0.7 * Y > 3.1,
    "corner": (X > 0) & (Y < 1),
    "core": np.hypot(X - 1.1, Y) < 2.3,
    "outside": np.hypot(X, Y) > 4.2,
    "slit": abs(Y) > 3,
}
LIGHT_MASKS = {
    "column": X == 1.5,
    "scattered": np.random.default_rng(5).random(X.shape) < 0.04,
    "neighbour": np.hypot(X - 13, Y + 5) < 5,
}


@cache
def small():
    return typical(SMALL_E, 0.62)[0]


def pulls(fit, e):
    return (fit.e[fit.ok] - np.array(e)) / fit.e_err[fit.ok]


@pytest.mark.parametrize(
    ("snr", "options"),
    [
        (6.3, {"psf": PSF}),
        (11, {"psf": PSF}),
        (11, {"psf": PSF, "engine": "fourier"}),
        (5.4, {"order": 2}),
    ],
    ids=["faintest", "pixel", "fourier", "native"],
)
def test_faint_fits_that_end_as_needles_have_large_errors_and_little_weight(snr, options):
    e = (0.13, -0.07)
    image = typical(e, 0.8)[0] if "psf" in options else draw(exponential(1.7, e))
    fit = egljax.fit(noisy(image, snr, 1500), 1.0, **options)
    good = fit[fit.ok]
    needles = np.hypot(*good.e.T) > 0.93
    assert len(good) > 800 and needles.sum() > 20
    assert abs(pulls(fit, e)).max() < 5
    assert 0.7 < np.sqrt(np.mean(pulls(fit, e) ** 2)) < 1.2
    weight = good.e_err[:, 0] ** -2
    assert weight[needles].mean() < weight.mean()
    eta_err = np.sqrt(good.ellipse_cov[:, [3, 4], [3, 4]])
    assert abs((good.eta - eta_of(e)) / eta_err).max() < 6


def test_faint_sources_in_the_uv_plane_have_honest_errors():
    rng = np.random.default_rng(0)
    u, v = rng.normal(0, 0.06, (2, 200))
    source = galsim.Exponential(half_light_radius=1.9)
    clean = np.array([source.kValue(*k) for k in 2 * np.pi * np.transpose([u, v])])
    data = 7.3 * clean / np.linalg.norm(clean) + rng.normal(size=(300, 200, 2)) @ [1, 1j]
    fit = jax.device_get(jax.vmap(lambda x: egljax.fit_visibilities(u, v, x, 1.0, order=2))(data))
    assert np.sum(np.hypot(*fit.e.T) > 0.93) > 5
    assert abs(pulls(fit, (0, 0))).max() < 5


def test_a_thin_galaxy_keeps_its_small_errors():
    e = (0.74, 0.57)
    fit = egljax.fit(noisy(typical(e, 0.75)[0], 170, 1000), 1.0, psf=PSF)
    assert fit.ok.all()
    np.testing.assert_allclose(fit.e.std(0), np.median(fit.e_err, 0), rtol=0.1)


def test_a_slope_that_no_galaxy_has_does_not_shrink_the_errors():
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    for slopes, factor in {(0.3, 1.0): 1, (1.4, 1.4): 1, (0.9, 3.0): 4, (150, 0.5): 1e4}.items():
        per_test = np.linalg.inv(turn @ np.diag(slopes) @ turn.T)
        assert _flattening(per_test) == pytest.approx(factor, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("snr", [9, 37])
def test_ill_conditioned_fits_at_a_high_order_have_honest_errors(snr):
    e, psf = (0.83, -0.26), psf_profile("airy")
    image = draw(exponential(0.43, e), psf, shift=(0.2, 0.4))
    fit = egljax.fit(noisy(image, snr, 600), 1.0, psf=draw(psf), order=10)
    assert np.mean(fit.order[fit.ok] < 10) > 0.1
    assert abs(pulls(fit, e)).max() < 6


@pytest.mark.parametrize("engine", ["pixel", "fourier"])
@pytest.mark.parametrize("snr", [310, 2700])
def test_a_mask_near_the_core_is_in_the_errors_or_the_fit_is_not_ok(engine, snr):
    weights = np.float32([~mask for mask in HEAVY_MASKS.values()])
    images = np.array([at_snr(small(), snr)] * len(weights))
    whole = egljax.fit(images, 1.0, psf=PSF, engine=engine)[0]
    fit = egljax.fit(images, weights, psf=PSF, engine=engine)
    good = fit[fit.ok]
    assert len(good) >= 4
    assert abs((good.e - whole.e) / whole.e_err).max() > 6
    assert abs(pulls(fit, whole.e)).max() < 4
    assert abs((good.flux - whole.flux) / good.flux_err).max() < 4
    assert (good.flags & Flag.Masked).all()


def test_an_edge_and_a_very_low_weight_count_as_a_mask():
    image = at_snr(small(), 470)
    whole = egljax.fit(image, 1.0, psf=PSF)
    weights = [np.float32(X < 3), np.where(X < 3, 1, 1e-7), np.ones((48, 27))]
    fit = egljax.fit([image, image, image[:, :27]], weights, psf=PSF)
    assert fit.ok.all()
    assert (fit.e_err[:, 0] > 3 * whole.e_err[0]).all()
    np.testing.assert_allclose(fit.e_err, fit.e_err[[0, 0, 0]], rtol=0.02)


def test_a_native_fit_allows_for_its_mask_too():
    image = at_snr(draw(exponential(1.6, SMALL_E)), 930)
    whole = egljax.fit(image, 1.0, order=2)
    fit = egljax.fit([image] * 6, np.float32([~mask for mask in HEAVY_MASKS.values()]), order=2)
    assert fit.ok.sum() >= 5
    assert abs((fit.e[fit.ok] - whole.e) / whole.e_err).max() > 10
    assert abs(pulls(fit, whole.e)).max() < 4


def test_a_galaxy_that_is_mostly_hidden_is_not_ok():
    fit = egljax.fit(at_snr(small(), 400), np.float32(X < 2), psf=PSF)
    assert Flag.Obscured in Flag(int(fit.flags))
    assert not fit.ok and np.isnan(fit.e).all()


@pytest.mark.parametrize("name", LIGHT_MASKS)
def test_a_few_masked_pixels_cost_no_fit_and_no_precision(name):
    images = noisy(typical()[0], 83, 1000)
    fit = egljax.fit(images, np.float32(~LIGHT_MASKS[name]), psf=PSF)
    assert (fit.flags == 0).all()
    np.testing.assert_allclose(fit.e.std(0), fit.e_err.mean(0), rtol=0.1)


@pytest.mark.parametrize("band", [None, [["g", "r"]]], ids=["one band", "two"])
def test_another_exposure_makes_up_for_a_masked_one(band):
    images, hidden = np.array([[at_snr(small(), 210)] * 2] * 2), np.float32(X < 3)
    weights = np.array([[hidden, hidden], [hidden, 1 + 0 * hidden]])
    whole = egljax.fit(images, np.ones_like(weights), psf=PSF, band=band)[0]
    fit = egljax.fit(images, weights, psf=PSF, band=band)
    assert fit.ok.all()
    assert abs(pulls(fit, whole.e)).max() < 4
    assert fit.e_err[1, 0] < 0.6 * fit.e_err[0, 0]
    if band:
        assert abs((fit.band_flux - whole.band_flux) / fit.band_flux_err).max() < 4


def test_a_lowered_order_is_in_the_errors():
    """The thinnest of these have no root at order 4, and order 2 makes them too round."""
    shapes = [galsim.Shear(e=e, beta=20 * galsim.degrees) for e in np.linspace(0.93, 0.99, 12)]
    images = [draw(galsim.Gaussian(sigma=0.85).shear(s), psf_profile(), side=24) for s in shapes]
    fit = egljax.fit([at_snr(image, 1900) for image in images], 1.0, psf=PSF)
    lowered = fit.ok & (fit.order == 2)
    assert lowered.any()
    assert abs(pulls(fit[lowered], np.array([(s.e1, s.e2) for s in shapes])[lowered])).max() < 4


def test_fits_that_only_damping_found_are_flagged():
    fit = egljax.fit(noisy(small(), 9.1, 1000), 1.0, psf=PSF)
    damped = fit.flags & Flag.Damped > 0
    assert 5 < damped.sum() < 200
    assert fit.ok[damped].all()
    assert np.median(fit.e_err[damped]) > np.median(fit.e_err[fit.ok])


def test_fit_stamp_and_the_command_give_the_same_errors(tmp_path):
    images = np.concatenate([noisy(small(), 290, 3), noisy(small(), 12, 9)])
    images[:3, X > 3] = np.nan
    fit = egljax.fit(images, 1.0, psf=PSF)
    pure = jax.vmap(lambda image: egljax.fit_stamp(image, 1.0, psf=PSF))(images)
    np.testing.assert_allclose(pure.e_err, np.nan_to_num(fit.e_err), rtol=1e-3)
    stamps, psf, output = (str(tmp_path / f"{name}.fits") for name in ("stamps", "psf", "shapes"))
    fits.writeto(stamps, images)
    fits.writeto(psf, PSF)
    assert main(["fit", stamps, "--psf", psf, "--noise-rms", "1", "-o", output, "-q"]) == 0
    table = Table.read(output, mask_invalid=False)
    np.testing.assert_allclose(table["e1_err"], fit.e_err[:, 0], rtol=1e-3)
    assert (table["flags"][:3] == Flag.Masked).all()
