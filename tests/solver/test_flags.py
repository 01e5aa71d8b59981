"""Each flag is raised by its true cause, and nothing unusable is marked ok."""

import galsim
import jax
import numpy as np
import pytest

import egljax
from egljax import Flag, sim
from egljax.solver.newton import Damping
from tests.galaxies import at_snr, draw, exponential, noisy, psf_profile, typical

IMAGE, PSF = at_snr(typical()[0], 200), typical()[1]
Y, X = np.mgrid[:48, :48] - 23.5


def flags_of(image, weight=1.0, psf=PSF, **options):
    fit = egljax.fit(image, weight, psf=psf, **options)
    return Flag(int(fit.flags)), fit


def test_a_plain_galaxy_has_no_flag():
    assert flags_of(IMAGE)[0] == 0


def test_edge():
    flags, fit = flags_of(np.roll(IMAGE, 17, 1) * (X > -6))
    assert flags == Flag.Edge
    np.testing.assert_allclose(fit.e, (0.3, -0.2), atol=0.02)


def test_out_of_bounds():
    flags, fit = flags_of(IMAGE, guess=(70, 20))
    assert Flag.OutOfBounds in flags
    assert not fit.ok
    assert np.isnan(fit.e).all()


def test_reduced_order_where_the_pixels_support_no_more():
    four_columns = np.where(abs(X) < 2, IMAGE, np.nan)
    flags, fit = flags_of(four_columns, psf=None)
    assert Flag.ReducedOrder in flags
    assert fit.order == 3
    assert not fit.b[10:].any()


def test_the_fallback_returns_the_lower_order_and_can_be_turned_off():
    images = noisy(typical((0, 0), 1.2)[0], 12, 400)
    fit, strict = (egljax.fit(images, 1.0, psf=PSF, fallback=on) for on in (True, False))
    rescued = fit.ok & ~strict.ok
    assert rescued.sum() > 10
    assert (fit.flags[rescued] & Flag.ReducedOrder).all()
    assert (fit.order[rescued] == 2).all()
    assert (strict.order[strict.ok] == 4).all()
    low = egljax.fit(images[rescued], 1.0, psf=PSF, order=2)
    assert np.median(abs(low.e - fit.e[rescued])) < 2e-3


def test_froze_dilation_on_an_object_too_small_to_have_a_size():
    flags, fit = flags_of((X == 0.5) * (Y == 0.5) * 100.0, psf=None, order=2)
    assert Flag.FrozeDilation in flags
    assert fit.sigma > 1


def test_raised_mu_enlarges_the_basis_in_steps_of_a_half():
    fit = egljax.fit(noisy(typical((0, 0), 1.2)[0], 15, 400), 1.0, psf=PSF)
    raised = fit[fit.ok & (fit.flags & Flag.RaisedMu != 0) & (fit.observed_sigma > fit.psf_sigma)]
    assert len(raised) > 3
    f_psf = (raised.sigma**2 - raised.observed_sigma**2) / raised.psf_sigma**2 + 1
    assert abs(f_psf[:, None] - [1.7, 2.2, 2.7, 3.2]).min(1).max() < 1e-3


def test_froze_shear_on_an_object_sharper_than_the_psf():
    flags, fit = flags_of(at_snr(draw(psf_profile().dilate(0.7)), 1000))
    assert Flag.FrozeShear in flags
    assert not fit.ok
    np.testing.assert_allclose(fit.centroid, 23.5, atol=0.01)


def test_did_not_converge():
    flags, fit = flags_of(IMAGE, psf=None, order=2, guess=(21, 25, 5), max_iterations=1)
    assert Flag.DidNotConverge in flags
    assert not fit.ok


def test_singularity():
    assert Flag.Singularity in flags_of(np.where((abs(X) < 1) & (abs(Y) < 1), IMAGE, np.nan))[0]
    assert Flag.Singularity in flags_of(IMAGE, 0.0)[0]


def test_coarse_failure():
    flags, fit = flags_of(IMAGE, psf=None, guess=(21, 25, 5), max_iterations=1)
    assert Flag.CoarseFailure in flags
    assert not fit.ok


def test_too_large():
    flags, fit = flags_of(IMAGE, max_mask_pixels=100)
    assert Flag.TooLarge in flags
    assert not fit.ok


def test_no_source():
    assert Flag.NoSource in flags_of(-IMAGE)[0]
    assert Flag.NoSource in flags_of(0 * IMAGE)[0]
    assert not flags_of(-draw(galsim.Gaussian(sigma=2), galsim.Gaussian(sigma=1.4)))[1].ok


@pytest.mark.parametrize(
    "spoil",
    [
        lambda image: np.where(abs(X - 2.5) < 0.1, np.nan, image),
        lambda image: np.roll(image, 17, 1) * (X > -6),
    ],
    ids=["column", "edge"],
)
def test_the_fourier_engine_hands_uneven_noise_to_the_pixel_engine(spoil):
    flags, fit = flags_of(spoil(IMAGE), engine="fourier")
    assert Flag.UnevenNoise in flags
    np.testing.assert_allclose(fit.e, flags_of(spoil(IMAGE))[1].e, atol=1e-3)


@pytest.mark.parametrize("engine", ["pixel", "fourier"])
def test_awkward_objects_give_a_finite_shape_or_a_flag(engine):
    sharp = galsim.Gaussian(sigma=0.3)
    tiny = galsim.Gaussian(sigma=0.4).shear(e1=0.5)
    hot = (X == 0.5) * (Y == 0.5) * 1.0
    scenes = [
        (PSF, PSF),
        (draw(tiny, psf_profile()), PSF),
        (draw(psf_profile().dilate(0.7)), PSF),
        (draw(exponential(1), sharp), draw(sharp)),
        (draw(tiny, sharp), draw(sharp)),
        (hot, PSF),
        (IMAGE, hot),
        (np.ones_like(PSF), PSF),
        (abs(X - Y) < 1, PSF),
    ]
    images = [noisy(1.0 * image, snr, 12) for image, _ in scenes for snr in (0, 10, 100, 1e5)]
    psfs = np.repeat([psf for _, psf in scenes], 48, 0)
    fit = egljax.fit(np.concatenate(images), 1.0, psf=psfs, engine=engine)
    good = fit[fit.ok]
    assert (fit.flags[~fit.ok] != 0).all()
    assert (np.linalg.norm(good.e, axis=1) < 1).all()
    assert (good.e_err > 0).all()
    for (key,), values in jax.tree.leaves_with_path(good):
        name = key.name
        assert np.isfinite(values).all() or name.startswith("observed"), name


def test_small_faint_galaxies_seldom_run_out_of_steps():
    """Their roots lie far from the start, so the mask moves with each step."""
    galaxy = sim.exponential(1.0, e=(0.5, 0.3))
    stamps = sim.simulate(0, galaxy, 48, psf=sim.moffat(3.5), count=1000, snr=11)
    fit = egljax.fit(stamps.image, stamps.weight, psf=stamps.psf)
    assert np.mean(fit.flags & Flag.RaisedMu > 0) > 0.2
    assert np.mean(fit.flags & Flag.DidNotConverge > 0) < 0.005


def test_damped_steps_find_the_roots_that_full_steps_circle():
    """Without damping, about 420 of the small galaxies and 66 of the native fits have no shape."""
    galaxy = sim.exponential(1.0, e=(0.5, 0.3))
    small = sim.simulate(0, galaxy, 48, psf=sim.moffat(3.5), count=1000, snr=11)
    assert np.sum(~egljax.fit(small.image, small.weight, psf=small.psf).ok) < 400
    faint = sim.simulate(0, sim.exponential(1.5), 48, count=2000, snr=8)
    assert np.sum(~egljax.fit(faint.image, faint.weight, fallback=False).ok) < 50


def test_damping_meets_a_root_whose_slope_is_five_times_the_one_assumed():
    slopes, place = np.float32([5, 1, 1, 3, 0.7]), np.full(5, 0.1, np.float32)
    off = Damping(np.float32(0), 0 * place)
    damping = off.switched(np.True_)
    np.testing.assert_array_equal(off.shorten(place, np.False_)[0], place)
    for count in range(20):
        step, damping = damping.shorten(-slopes * place, np.bool_(count == 0))
        place += step
    assert abs(place).max() < 3e-4
