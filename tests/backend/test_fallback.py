"""Plain ``jax.jit``, which serves without llvmlite, gives what the generated kernels give."""

from unittest import mock

import jax
import numpy as np
import pytest

import egljax
from egljax.backend import kernels
from egljax.backend.codegen import machine
from tests.galaxies import noisy, typical

pytest.importorskip("llvmlite")

IMAGE, PSF = typical()
IMAGES = noisy(IMAGE, 60, 20)
IMAGES[::2, :, 30] = np.nan


def both_ways(function):
    """Its result from the kernels, and then with no llvmlite."""
    generated = function()
    with (
        mock.patch.object(machine, "is_installed", lambda: False),
        mock.patch.object(kernels.Kernel, "__call__", side_effect=AssertionError),
    ):
        return generated, function()


@pytest.mark.parametrize(
    ("measure", "names"),
    [(egljax.fit, ["e_err"]), (egljax.calibrate, ["response", "weight"])],
)
def test_a_batch_is_the_same(measure, names):
    generated, plain = both_ways(lambda: measure(IMAGES, 1.0, psf=PSF))
    assert generated.ok.all() and (generated.flags == plain.flags).all()
    np.testing.assert_allclose(generated.e, plain.e, atol=1e-4)
    np.testing.assert_allclose(generated.flux, plain.flux, rtol=1e-4)
    for name in names:
        np.testing.assert_allclose(getattr(generated, name), getattr(plain, name), 2e-3, 1e-4)


@pytest.mark.slow
def test_a_gradient_is_the_same_and_matches_a_finite_difference():
    """Were an operation missing from the generator in this JAX, the warning would fail the test."""
    image, psf = noisy(IMAGE, 200, 1)[0], np.float32(PSF)

    def shape(image, psf):
        return egljax.fit_stamp(image, 1.0, psf=psf, engine="fourier").e[0]

    generated, plain = both_ways(
        lambda: jax.device_get(jax.jit(jax.grad(shape, (0, 1)))(image, psf))
    )
    for one, other in zip(generated, plain, strict=True):
        assert other.any()
        np.testing.assert_allclose(one, other, atol=1e-3 * abs(other).max())
    by_image = generated[0]
    step = 1e-2 * np.abs(image).max() * np.sign(by_image) * (image > 0.1 * image.max())
    difference = (shape(image + step, psf) - shape(image - step, psf)) / 2
    np.testing.assert_allclose(np.sum(by_image * step), difference, rtol=0.01)
