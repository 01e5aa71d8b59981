"""Derivatives of ``fit_stamp``."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import egljax
from egljax import sim
from tests.galaxies import at_snr, draw, exponential, noisy, psf_profile, quick_jit, typical

IMAGE, PSF = typical()
ARGUMENTS = ("image", "weight", "psf", "jacobian", "sky")
each_engine = pytest.mark.parametrize(
    "engine", ["pixel", pytest.param("fourier", marks=pytest.mark.slow)]
)


def given(seed=0):
    weight = np.random.default_rng(seed).uniform(0.97, 1.03, IMAGE.shape)
    image = noisy(IMAGE, 60, 1, seed)[0].astype(float) + 0.5
    jacobian = np.array([[0.21, 0.02], [-0.03, 0.19]])
    return dict(zip(ARGUMENTS, (image, weight, PSF, jacobian, np.array(0.5)), strict=True))


def summary(fit):
    return jnp.sum(fit.e * jnp.array([1, 0.5])) + fit.sigma + 1e-3 * fit.flux + fit.e_err[0]


@cache
def value_and_gradient(engine):
    def loss(arguments):
        fit = egljax.fit_stamp(**arguments, engine=engine)
        return summary(fit), fit

    compiled = quick_jit(jax.value_and_grad(loss, has_aux=True))
    return lambda arguments: jax.device_get(compiled(arguments))


@each_engine
@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_gradient_agrees_with_finite_differences(x64, engine, name):
    at, function = given(), value_and_gradient(engine)
    (_, fit), gradient = function(at)
    assert fit.flags == 0
    step = 1e-6 * np.random.default_rng(2).normal(size=at[name].shape) * at[name].max()
    above, below = (function(at | {name: at[name] + sign * step})[0][0] for sign in (1, -1))
    assert np.sum(gradient[name] * step) == pytest.approx((above - below) / 2, rel=1e-5, abs=0)


@each_engine
@pytest.mark.parametrize("name", ["image", "weight", "psf"])
def test_large_steps_agree_with_the_gradient_while_the_mask_sweeps_over_pixels(x64, engine, name):
    """The galaxy grows, turns and moves, to a shape that moves the mask from its first place."""
    start, function = given(), value_and_gradient(engine)
    other = draw(exponential(0.8, (-0.93, 0.1)), psf_profile(), shift=(-0.9, 0.8))
    growth = at_snr(other, 300) - at_snr(IMAGE, 60)
    pattern = np.random.default_rng(4).normal(size=IMAGE.shape) * (0.01 * IMAGE.max() < IMAGE)
    shapes = []
    for t in np.linspace(0, 1, 12):
        at = start | {"image": start["image"] + t * growth}
        (_, fit), gradient = function(at)
        step = 1e-3 * pattern / np.linalg.norm(pattern)
        step *= {"image": np.sum(at["image"] - 0.5), "weight": 10, "psf": 0.1}[name]
        above, below = (function(at | {name: at[name] + sign * step})[0][0] for sign in (1, -1))
        typical_change = np.linalg.norm(gradient[name] * step)
        assert fit.ok
        assert abs(np.sum(gradient[name] * step) - (above - below) / 2) < 2e-3 * typical_change
        shapes.append(fit.e)
    assert np.ptp(shapes, axis=0)[0] > 1.1


@each_engine
def test_fit_stamp_agrees_with_fit(x64, engine):
    at = given()
    (_, one), _ = value_and_gradient(engine)(at)
    batch = egljax.fit(**at, engine=engine)
    for (key,), values in jax.tree.leaves_with_path(batch):
        name = key.name
        # float32 keeps the errors of its last linear fit, one small step before the root.
        scale = (1e-2 if name.endswith(("err", "cov")) else 1e-4) * np.max(np.abs(values * 1.0))
        np.testing.assert_allclose(getattr(one, name), values, atol=scale, err_msg=name)


@each_engine
@pytest.mark.parametrize(
    "spoilt",
    [
        {"image": np.full((48, 48), np.nan)},
        {"image": np.full((48, 48), 0.5)},
        {"psf": np.zeros((48, 48))},
        {"weight": -np.ones((48, 48))},
        {"jacobian": np.zeros((2, 2))},
    ],
    ids=lambda spoilt: next(iter(spoilt)),
)
def test_a_failed_object_has_a_zero_gradient(x64, engine, spoilt):
    (value, fit), gradient = value_and_gradient(engine)(given() | spoilt)
    assert not fit.ok
    assert np.isfinite(value)
    assert not any(np.any(part) for part in gradient.values())


def test_masked_pixels_have_a_zero_gradient(x64):
    at = given()
    at["image"][:, 25], at["image"][20, 20] = np.nan, np.inf
    (_, fit), gradient = value_and_gradient("pixel")(at)
    assert fit.ok
    assert all(np.isfinite(part).all() for part in gradient.values())
    assert not gradient["image"][:, 25].any()


def test_the_errors_that_a_mask_adds_have_their_gradient(x64):
    at, function = given(), value_and_gradient("pixel")
    at["weight"][:, 28:] = 0
    (_, fit), gradient = function(at)
    assert fit.flags == egljax.Flag.Masked
    step = 1e-5 * np.random.default_rng(2).normal(size=IMAGE.shape)
    above, below = (function(at | {"image": at["image"] + sign * step})[0][0] for sign in (1, -1))
    assert np.sum(gradient["image"] * step) == pytest.approx((above - below) / 2, rel=1e-5, abs=0)


def test_noise_carried_through_a_batchs_gradient_gives_the_reported_errors():
    images = noisy(IMAGE, 200, 4)
    images[2] = np.nan

    def shape(image):
        fit = egljax.fit_stamp(image, 1.0, order=2)
        return fit.e, fit

    slopes, fit = quick_jit(jax.vmap(jax.jacrev(shape, has_aux=True)))(images)
    assert fit.ok.tolist() == [True, True, False, True]
    np.testing.assert_allclose(np.sqrt(np.sum(slopes**2, (2, 3))), fit.e_err, rtol=0.02)


@pytest.mark.parametrize("psf", [None, PSF])
@pytest.mark.slow
def test_second_derivatives_agree_with_finite_differences(x64, psf):
    image = given()["image"] - 0.5
    direction = np.random.default_rng(3).normal(size=image.shape)

    def shape(t):
        return egljax.fit_stamp(image + t * direction, 1.0, psf=psf, order=2).e[0]

    both = quick_jit(lambda t: jax.jvp(jax.grad(shape), (t,), (1.0,)))
    difference = float(both(1e-4)[0] - both(-1e-4)[0]) / 2e-4
    assert float(both(0.0)[1]) == pytest.approx(difference, rel=1e-5, abs=0)


@pytest.mark.slow
def test_gradient_descent_through_simulator_and_fit_finds_a_shear_and_a_psf_size():
    def measured(parameters):
        psf = sim.gaussian(1.5)
        galaxy = sim.exponential(2.0).shear(2 * parameters[:2])
        image = sim.draw(galaxy, 32, psf=psf.dilate(parameters[2]))
        fit = egljax.fit_stamp(image, 1e8, psf=sim.draw(psf, 32), order=2, engine="fourier")
        return jnp.append(fit.g, jnp.log(fit.sigma))

    def loss(parameters, target):
        values = measured(parameters)
        return jnp.sum((values - target) ** 2 * jnp.array([1, 1, 8])), values

    step = quick_jit(jax.value_and_grad(loss, has_aux=True))
    truth, parameters = np.float32([0.05, -0.03, 1.08]), np.float32([0, 0, 1])
    target = step(truth, 0 * truth)[0][1]
    for _ in range(40):
        parameters = parameters - 0.4 * step(parameters, target)[1]
    np.testing.assert_allclose(parameters, truth, atol=1e-4)
