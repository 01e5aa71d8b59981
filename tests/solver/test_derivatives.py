"""The analytic db/dE against autodiff, and the operators against sums that GalSim draws."""

import galsim
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from egljax.geometry import Ellipse
from egljax.observe.exposures import Exposures, PixelEllipse, pixel_axes
from egljax.observe.fourier import FourierOperator
from egljax.observe.native import NativeOperator
from egljax.observe.pixel import PixelOperator
from egljax.observe.psf import PsfExpansion, PsfImage
from egljax.observe.scene import StampScene
from egljax.solver import fit_linear
from egljax.solver.linear import linear_fit
from tests.galaxies import draw, exponential, noisy, psf_profile, quick_jit

pytestmark = pytest.mark.usefixtures("x64")

JACOBIANS = np.array([[[0.8, -0.6], [0.6, 0.8]], [[-0.85, 0.2], [0.1, 1.05]]])
SHIFTS = np.array([(0.3, -0.2), (-1.4, 0.6)])
ELLIPSE = Ellipse(np.array([0.2, -0.3]), np.log(2.6), np.array([0.35, -0.2]))
SHAPELET = galsim.Shapelet(1.5, 4, [1, 0, 0, 0.04, -0.02, -0.1, 0.01, 0, 0, 0.02, 0, 0, 0, 0, 0.1])
PSFS = {"native": None, "image": psf_profile(), "expansion": SHAPELET}


def scene_of(kind, uneven):
    """Two exposures in different frames."""
    galaxy = exponential(1.5, (0.3, -0.2))
    frames = zip(JACOBIANS, SHIFTS, strict=True)
    images = [noisy(draw(galaxy, psf_profile(), jacobian=j, shift=s), 50, 1)[0] for j, s in frames]
    weight = np.ones((2, 48, 48))
    if uneven:
        weight = np.random.default_rng(1).uniform(0.5, 2, weight.shape)
        weight[0, :, 25] = weight[1, 20:23, 19:22] = 0
    exposures = Exposures(
        np.double(images), weight, JACOBIANS, 23.5 + SHIFTS, np.full((2, 2), 48.0)
    )
    star = Ellipse(np.zeros((2, 2)), np.log([1.5, 1.5]), np.zeros((2, 2)))
    psf = None
    if kind == "image":
        stars = np.array([draw(psf_profile(), jacobian=j) for j in JACOBIANS])
        psf = PsfImage(stars, np.full((2, 2), 23.5), np.ones(2))
    elif kind == "expansion":
        psf = PsfExpansion(np.tile(SHAPELET.bvec, (2, 1)), star, None)
    return StampScene(exposures, psf, psf and star, None)


def operator_of(scene, engine):
    if engine == "fourier":
        return FourierOperator.prepare(scene, ELLIPSE, order=4, radius=4.0, masked=False)
    if scene.psf is None:
        return NativeOperator.prepare(scene.exposure, ELLIPSE, order=4, radius=4.0)
    return PixelOperator.prepare(scene, ELLIPSE, order=4, radius=4.0)


CASES = [*((kind, "pixel") for kind in PSFS), ("image", "fourier"), ("expansion", "fourier")]


@pytest.mark.parametrize(("kind", "engine"), CASES)
def test_analytic_db_dE_equals_autodiff(kind, engine):
    @quick_jit
    def both(scene):
        operator = operator_of(scene, engine)

        def fit_after(step):
            ellipse = ELLIPSE.step(step)
            linear = linear_fit(operator.sums(ellipse), ellipse.eta)
            return linear.b, linear.db_dE

        return jax.jacfwd(fit_after, has_aux=True)(jnp.zeros(5))

    automatic, analytic = both(scene_of(kind, uneven=True))
    assert abs(analytic).max() > 100
    np.testing.assert_allclose(analytic, automatic, atol=1e-8, rtol=0)


@pytest.mark.parametrize(("kind", "engine"), CASES)
def test_the_sums_are_those_over_pixels_of_galsims_basis(kind, engine):
    scene = scene_of(kind, uneven=engine == "pixel")
    alpha, beta = np.zeros((15, 15)), np.zeros(15)
    for k, jacobian in enumerate(JACOBIANS):
        exposure = jax.tree.map(lambda leaf, k=k: leaf[k], scene.exposure)
        weight = exposure.weight
        if engine == "pixel":
            mask = PixelEllipse.of(ELLIPSE, exposure)
            weight = weight * mask.share(*pixel_axes(exposure.image, mask.center), 4.0)
        design = []
        for b in np.eye(15):
            # GalSim sizes its transforms by the flux, so each function rides on a Gaussian.
            function = galsim.Shapelet(2.6, 4, b + np.eye(15)[0])
            function = function.shear(eta1=0.35, eta2=-0.2).shift(0.2, -0.3)
            parts = [function] if kind == "native" else [function, PSFS[kind]]
            method = "auto" if kind == "image" else "no_pixel"
            design.append(draw(*parts, jacobian=jacobian, shift=SHIFTS[k], method=method).ravel())
        design = np.array(design) - design[0] / 2
        alpha += design * np.ravel(weight) @ design.T
        beta += design @ np.ravel(weight * exposure.image)
    sums = quick_jit(lambda scene: operator_of(scene, engine).sums(ELLIPSE))(scene)
    np.testing.assert_allclose(sums.alpha[:15], alpha, atol=3e-4 * alpha[0, 0])
    np.testing.assert_allclose(sums.beta[:15], beta, atol=3e-4 * beta[0])


@pytest.mark.parametrize("psf", [None, psf_profile()])
def test_fit_linear_recovers_the_coefficients_that_galsim_drew(psf):
    b = 1e-9 * (np.eye(15)[0] + np.random.default_rng(4).normal(0, 0.1, 15))
    galaxy = galsim.Shapelet(2.6, 4, b).shear(eta1=0.35, eta2=-0.2).shift(0.2, -0.3)
    frame = {"jacobian": JACOBIANS[1]}
    image = draw(galaxy, psf, **frame) if psf else draw(galaxy, method="no_pixel", **frame)
    given = frame | {"offset": (23.5, 23.5), "psf": psf and draw(psf, **frame)}

    def after(step):
        fit = fit_linear(image, 1e22, ellipse=ELLIPSE.step(step), **given)
        return fit.b, fit

    automatic, fit = quick_jit(jax.jacfwd(after, has_aux=True))(jnp.zeros(5))
    assert fit.ok
    np.testing.assert_allclose(fit.b, b, atol=1e-12)
    np.testing.assert_allclose(fit.db_dE, automatic, atol=1e-17)
    assert b @ np.linalg.solve(fit.b_cov, b) == pytest.approx(1e22 * np.sum(image**2), rel=0.02)
