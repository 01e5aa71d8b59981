"""``fit`` as a whole: its input, and what a result must not depend on."""

import jax
import numpy as np
import pytest

import egljax
from egljax import Flag, InputError, InputWarning
from egljax.data import limits
from egljax.experiments.bench.stamps import plain
from tests.galaxies import at_snr, noisy, typical

IMAGE, PSF = typical()
IMAGES = np.concatenate([noisy(IMAGE, snr, 20, seed=snr) for snr in (8, 20, 100)])


def assert_identical(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.mark.parametrize("factor", [1e-30, 1e-18, 3e-7, 1e12, 1e30])
@pytest.mark.parametrize("estimated", [False, True])
def test_no_result_depends_on_the_unit_of_flux(factor, estimated):
    plain, scaled = (
        egljax.fit(IMAGES[40:] * np.float32(f), None if estimated else f**-2.0, psf=PSF * f)
        for f in (1, factor)
    )
    assert scaled.ok.all()
    np.testing.assert_allclose(scaled.e, plain.e, atol=1e-5)
    for name, power in {"e_err": 0, "snr": 0, "flux": 1, "flux_err": 1, "b_cov": 2}.items():
        found, expected = np.float64(getattr(scaled, name)) / factor**power, getattr(plain, name)
        np.testing.assert_allclose(found, expected, atol=1e-4 * expected.max(), err_msg=name)


@pytest.mark.parametrize("flux_scale", [1e-30, 1e30])
def test_nor_on_a_unit_that_the_gain_sets(flux_scale):
    plain, scaled = (egljax.fit(IMAGES[40:], 1.0, psf=PSF, flux_scale=g) for g in (1, flux_scale))
    np.testing.assert_allclose(scaled.e, plain.e, atol=1e-5)
    np.testing.assert_allclose(
        scaled.b_cov[:, 0, 0] * flux_scale**2, plain.b_cov[:, 0, 0], rtol=1e-4
    )


@pytest.mark.parametrize("engine", ["pixel", "fourier"])
def test_a_result_does_not_depend_on_the_batch(engine):
    whole = egljax.fit(IMAGES, 1.0, psf=PSF, engine=engine)
    assert_identical(egljax.fit(IMAGES[7], 1.0, psf=PSF, engine=engine), whole[7])
    crowd = np.concatenate([np.full((700, 48, 48), np.nan, "f"), IMAGES[::-1], -IMAGES])
    assert_identical(egljax.fit(crowd, 1.0, psf=PSF, engine=engine)[759:699:-1], whole)


def test_bad_input_flags_its_own_object_alone():
    psfs, weights = np.tile(PSF, (60, 1, 1)), np.ones(60)
    clean = egljax.fit(IMAGES, weights, psf=psfs)
    psfs[50], psfs[51, 24, 24], weights[52] = 0, np.nan, -1
    with pytest.warns(InputWarning) as caught:
        fit = egljax.fit(IMAGES, weights, psf=psfs)
    assert [("(52)" in str(w.message), "(50, 51)" in str(w.message)) for w in caught] == [
        (True, False),
        (False, True),
    ]
    assert (fit.flags[50:53] == Flag.BadInput).all()
    others = np.r_[:50, 53:60]
    assert_identical(fit[others], clean[others])


def test_zero_weight_nan_and_infinite_pixels_are_left_out():
    hole = np.zeros((48, 48), bool)
    hole[:, 25] = hole[20:22, 21:23] = True
    image = at_snr(IMAGE, 1000)
    images = [np.where(hole, value, image) for value in (np.nan, np.inf, -np.inf, 1e30)]
    fit = egljax.fit(images, [np.ones((48, 48))] * 3 + [1.0 * ~hole], psf=PSF)
    np.testing.assert_allclose(fit.e, [fit.e[0]] * 4, atol=1e-6)
    np.testing.assert_allclose(fit.e[0], (0.3, -0.2), atol=0.01)


def test_the_noise_is_estimated_or_said_to_be_unknown():
    fit, known = (egljax.fit(3 * IMAGES[40:], weight, psf=PSF) for weight in (None, 1 / 9))
    assert np.mean(fit.snr / known.snr) == pytest.approx(1, abs=0.03)
    with pytest.warns(InputWarning, match="give a weight"):
        assert not egljax.fit(np.ones((48, 48)), psf=PSF).ok


def test_stamps_of_unequal_size_keep_their_order():
    image = at_snr(IMAGE, 1000)
    stamps = [image, image[4:-3, 7:-7], image[:, 2:], image[9:-9, 9:-9]]
    fit = egljax.fit(stamps, 1.0, psf=[PSF, PSF[4:-4, 6:-6], PSF, PSF])
    np.testing.assert_allclose(
        fit.centroid - fit.centroid[0], [(0, 0), (-7, -4), (-2, 0), (-9, -9)], atol=1e-3
    )
    np.testing.assert_allclose(fit.e, [fit.e[0]] * 4, atol=1e-3)


@pytest.mark.parametrize(
    "options", [{"order": 2}, pytest.param({"psf": PSF}, marks=pytest.mark.slow)]
)
def test_float32_agrees_with_float64(options):
    images = noisy(IMAGE, 40, 3000)
    single, double = (egljax.fit(images, 1.0, dtype=dtype, **options) for dtype in ("f4", "f8"))
    assert double.e.dtype == np.float64
    assert not jax.config.jax_enable_x64
    assert single.ok.all()
    assert np.mean(abs(single.e - double.e).max(1) < 1e-4) >= 0.999
    assert abs(np.mean(single.e - double.e, 0)).max() < 1e-5


def test_rounding_seldom_decides_where_a_hard_fit_ends():
    stamps = plain(256).repeated(60)
    images = np.float32(stamps.image + np.random.default_rng(0).normal(0, 0.5, stamps.image.shape))
    one, other = (egljax.fit(images * unit, 1.0, psf=stamps.psf) for unit in (1.0, 1.3))
    assert np.mean(one.flags & Flag.RaisedMu != 0) > 0.01
    assert np.mean(abs(one.e - other.e).max(1) < 1e-4) >= 0.999


def test_the_table_has_a_row_for_each_object():
    fit = egljax.fit(IMAGES, 1.0, psf=PSF)
    table = fit.to_table()
    fixed = "id x y e1 e2 e1_err e2_err g1 g2 sigma flux flux_err nu snr order flags ok"
    assert table.colnames[:17] == fixed.split()
    np.testing.assert_array_equal(table["e2"], fit.e[:, 1])
    assert "e1" in repr(fit)
    assert "<table" in fit._repr_html_()
    assert len(egljax.fit(IMAGES[:0], 1.0, psf=PSF).to_table()) == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"psf": np.ones((3, 9, 9))}, "psf has 3 entries, but there are 60 objects"),
        ({"weight": np.ones((40, 48))}, "is 40×48 pixels, but its image is 48×48"),
        ({"weight": -1.0}, "negative weight"),
        ({"psf": np.zeros((48, 48))}, "empty PSF"),
        ({"jacobian": np.zeros((2, 2))}, "singular"),
        ({"order": limits.MAX_ORDER + 1}, "order must be"),
        ({"engine": "fft"}, "engine must be"),
        ({"guess": (1, 2, 3, 4)}, "guess must be"),
        ({"noise_image": np.ones((48, 48)), "noise_power": np.ones((8, 8))}, "not both"),
        ({"image": np.zeros(5)}, "image must be"),
        ({"image": "galaxy.fits"}, "image must be"),
        ({"image": np.broadcast_to(0.0, (5000, 5000))}, "the limit is 1024"),
        ({"image": np.broadcast_to(0.0, (1, 2000, 9, 9))}, "2000 exposures"),
    ],
)
def test_a_wrong_call_names_its_cause(arguments, words):
    with pytest.raises(InputError, match=words):
        egljax.fit(**{"image": IMAGES, "weight": 1.0, "psf": PSF} | arguments)
