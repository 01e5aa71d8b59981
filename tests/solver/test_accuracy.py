"""Shapes and their errors, on galaxies drawn by GalSim."""

import galsim
import numpy as np
import pytest

import egljax
from tests.galaxies import at_snr, draw, eta_of, exponential, noisy, psf_profile, typical

ENGINES = ["pixel", "fourier"]
JACOBIANS = [
    [[1, 0], [0, 1]],
    [[0.8, -0.6], [0.6, 0.8]],
    [[0, 1], [1, 0]],
    [[-0.85, 0.2], [0.1, 1.05]],
]
SHAPES = [(0, 0), (0.3, 0), (-0.3, 0.52), (0, -0.8), (0.8, 0)]


@pytest.mark.parametrize("kind", ["airy", "moffat"])
@pytest.mark.parametrize(("r_b", "limit"), [(1, 0.012), (2, 0.003), (5, 0.001)])
def test_noise_free_shapes_are_right_under_any_jacobian(kind, r_b, limit):
    psf = psf_profile(kind)
    cases = [(e, jacobian) for e in SHAPES for jacobian in JACOBIANS]
    images = [draw(exponential(r_b, e), psf, side=192, jacobian=j) for e, j in cases]
    psfs = [draw(psf, side=128, jacobian=j) for _, j in cases]
    fit = egljax.fit(np.array(images), 1e10, psf=np.array(psfs), jacobian=[j for _, j in cases])
    assert fit.ok.all()
    assert (fit.order == 4).all()
    error = np.linalg.norm(fit.eta - [eta_of(e) for e, _ in cases], axis=1)
    assert error.max() <= limit


@pytest.mark.parametrize("engine", ENGINES)
def test_reported_errors_match_the_scatter(engine):
    image, psf = typical()
    fit = egljax.fit(noisy(image, 50, 4000), 1.0, psf=psf, engine=engine)
    assert fit.ok.all()
    np.testing.assert_allclose(fit.e.std(0), np.sqrt(np.mean(fit.e_err**2, 0)), rtol=0.05)
    reported = np.sqrt(np.diagonal(fit.ellipse_cov, axis1=1, axis2=2).mean(0))
    np.testing.assert_allclose(fit.centroid.std(0), reported[:2], rtol=0.05)
    np.testing.assert_allclose(fit.eta.std(0), reported[3:], rtol=0.05)
    assert np.mean(fit.snr) == pytest.approx(50, rel=0.02)
    assert np.mean(fit.chi2 / fit.dof) == pytest.approx(1, abs=0.03)


def test_a_native_fit_of_order_2_is_the_adaptive_moments_with_honest_errors():
    image, _ = typical()
    images = noisy(image, 50, 4000)
    fit = egljax.fit(images, 1.0, order=2)
    assert fit.ok.all()
    np.testing.assert_allclose(fit.e.std(0), np.sqrt(np.mean(fit.e_err**2, 0)), rtol=0.05)
    for one, stamp in zip(fit[:10], images, strict=False):
        moments = galsim.Image(stamp, scale=1, xmin=0, ymin=0).FindAdaptiveMom()
        shape, center = moments.observed_shape, moments.moments_centroid
        np.testing.assert_allclose(one.e, [shape.e1, shape.e2], atol=3e-3)
        np.testing.assert_allclose(one.centroid, [center.x, center.y], atol=3e-3)
        assert one.sigma == pytest.approx(moments.moments_sigma, rel=3e-3)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("r_b", [1.2, 2])
@pytest.mark.parametrize("e", [(0, 0), (0.3, -0.52)])
def test_faint_galaxies_get_a_shape_with_no_guess(engine, r_b, e):
    image, psf = typical(e, r_b)
    fit = egljax.fit(noisy(image, 15, 1000), 1.0, psf=psf, engine=engine)
    assert fit.ok.mean() >= 0.99
    assert np.linalg.norm(fit.e[fit.ok], axis=1).max() < 1


def test_an_object_far_from_the_middle_is_found():
    shifts = np.array([(-15, 14), (16, 0), (3, -16), (13.4, 12.7)])
    images = [draw(exponential(1.2, (0.2, 0.1)), psf_profile(), shift=shift) for shift in shifts]
    images = np.concatenate([noisy(image, 25, 50, seed) for seed, image in enumerate(images)])
    fit = egljax.fit(images, 1.0, psf=typical()[1])
    assert fit.ok.all()
    np.testing.assert_allclose(fit.centroid, np.repeat(23.5 + shifts, 50, 0), atol=1)


def test_a_guess_picks_the_fainter_of_two_objects():
    faint, bright = (draw(exponential(1), psf_profile(), shift=(x, x)) for x in (-11, 9))
    image = at_snr(faint, 60) + at_snr(bright, 200)
    assert egljax.fit(image, 1.0, psf=typical()[1]).centroid[0] == pytest.approx(32.5, abs=0.1)
    guided = egljax.fit(image, 1.0, psf=typical()[1], guess=(13, 12))
    assert guided.centroid[0] == pytest.approx(12.5, abs=0.1)


@pytest.mark.parametrize("engine", ENGINES)
def test_galsim_redraws_the_model_and_its_chi2(engine):
    image, psf = typical()
    image = noisy(image, 100, 1)[0]
    fit = egljax.fit(image, 1.0, psf=psf, engine=engine)
    galaxy = galsim.Shapelet(float(fit.sigma), 4, fit.b).shear(eta1=fit.eta[0], eta2=fit.eta[1])
    model = draw(galaxy, psf_profile(), shift=fit.centroid - 23.5)
    assert galaxy.flux == pytest.approx(fit.flux, rel=1e-5)
    assert np.sqrt(np.sum(model**2)) == pytest.approx(fit.snr, rel=2e-3)
    assert np.sum(image**2) - np.sum((image - model) ** 2) == pytest.approx(fit.snr**2, rel=2e-3)


@pytest.mark.parametrize("engine", ["pixel", pytest.param("fourier", marks=pytest.mark.slow)])
def test_exposures_with_their_own_frames_are_fitted_together(engine):
    e = (0.3, -0.2)
    psfs = [psf_profile(), psf_profile(e1=-0.1, e2=0.1).dilate(1.2), psf_profile().dilate(0.9)]
    shifts = np.array([(0.3, -0.2), (-1.4, 0.6), (2.1, 1.5)])
    sky, flux_scale = np.array([5.0, -2.0, 0.0]), np.array([1.0, 3.0, 0.5])
    frames = list(zip(psfs, JACOBIANS[1:], shifts, strict=True))
    images = np.array([draw(exponential(1.5, e), p, jacobian=j, shift=s) for p, j, s in frames])
    stamps = list(1000 * images * flux_scale[:, None, None] + sky[:, None, None])
    kernels = [draw(p, jacobian=j) for p, j, _ in frames]

    def for_each_count(values):
        return [list(values[:count]) for count in (1, 2, 3)]

    fit = egljax.fit(
        for_each_count(stamps),
        for_each_count(1 / flux_scale**2),
        psf=for_each_count(kernels),
        jacobian=for_each_count(JACOBIANS[1:]),
        offset=for_each_count(23.5 + shifts),
        sky=for_each_count(sky),
        flux_scale=for_each_count(flux_scale),
        engine=engine,
    )
    assert fit.ok.all()
    np.testing.assert_allclose(fit.e, [e] * 3, atol=4e-3)
    np.testing.assert_allclose(fit.centroid, [23.5 + shifts[0]] * 3, atol=0.01)
    np.testing.assert_allclose(fit.flux, 1000, rtol=0.06)
    np.testing.assert_allclose(fit.snr**2, np.cumsum(np.sum(1e6 * images**2, (1, 2))), rtol=0.01)
    sizes = [galsim.Image(k, scale=1).FindAdaptiveMom().moments_sigma for k in kernels]
    sizes *= np.sqrt(abs(np.linalg.det(JACOBIANS[1:])))
    assert fit.psf_sigma[2] == pytest.approx(3 / np.sum(1 / sizes), rel=1e-3)


@pytest.mark.slow
def test_a_native_fit_of_a_star_serves_as_the_psf():
    image, psf = typical()
    star = egljax.fit(psf, 1e10, order=8)
    fit = egljax.fit(image, 1e10, psf=star.expansion)
    np.testing.assert_allclose(fit.e, (0.3, -0.2), atol=5e-3)


@pytest.mark.slow
def test_blurring_mends_the_expansion_of_an_airy_psf():
    psf = psf_profile("airy", e1=0.0)
    image, kernel = draw(exponential(5, (0.6, 0)), psf, side=192), draw(psf, side=128)
    plain, blurred = (
        egljax.fit(image, 1e10, psf=kernel, psf_order=12, blur=blur).e[0] for blur in (False, True)
    )
    assert abs(blurred - 0.6) < 0.5 * abs(plain - 0.6)


def test_an_oversampled_psf_gives_the_same_shape():
    image, psf = typical()
    fine = draw(psf_profile(), galsim.Pixel(1), jacobian=np.eye(2) / 1.5, method="no_pixel")
    oversampled = egljax.fit(image, 1e10, psf=fine, psf_oversampling=1.5)
    np.testing.assert_allclose(oversampled.e, egljax.fit(image, 1e10, psf=psf).e, atol=3e-4)


@pytest.mark.slow
def test_the_optimal_test_is_unbiased_and_no_noisier():
    image, psf = typical()
    images = noisy(image, 100, 2000)
    plain, best = (egljax.fit(images, 1.0, psf=psf, optimal_test=on) for on in (False, True))
    assert best.ok.all()
    np.testing.assert_allclose(best.e.mean(0), (0.3, -0.2), atol=0.015)
    assert (best.e.std(0) < plain.e.std(0)).all()
    np.testing.assert_allclose(best.e.std(0), best.e_err.mean(0), rtol=0.06)
