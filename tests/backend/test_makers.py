"""A whole fit is the same from our own kernels as from XLA's, which serve without llvmlite."""

import jax
import numpy as np
import pytest

import egljax
from egljax import sim

pytest.importorskip("llvmlite")


@pytest.mark.parametrize("measure", [egljax.fit, egljax.calibrate])
def test_both_makers_give_one_result(measure, monkeypatch):
    galaxy = sim.exponential(2.5, e=(0.3, -0.1))
    stamps = sim.simulate(0, galaxy, 48, psf=sim.moffat(3.5), count=20, snr=60)
    image = np.array(stamps.image)
    image[::2, :, 30] = np.nan
    found = []
    for maker in ("own", "xla"):
        monkeypatch.setenv("EGLJAX_KERNELS", maker)
        found.append(measure(image, stamps.weight, psf=stamps.psf))
    own, xla = found
    assert own.ok.all() and (own.flags == xla.flags).all()
    np.testing.assert_allclose(own.e, xla.e, atol=1e-4)
    np.testing.assert_allclose(own.flux, xla.flux, rtol=1e-4)


@pytest.mark.slow
def test_our_kernel_has_every_operation_of_a_gradient():
    """Were one missing from it in this JAX, the warning would fail the test."""
    galaxy = sim.exponential(2.5, e=(0.3, -0.1))
    stamps = sim.simulate(0, galaxy, 48, psf=sim.moffat(3.5), count=1, snr=200)
    image, psf = np.reshape(stamps.image, (48, 48)), np.squeeze(stamps.psf)

    def shape(image, psf):
        return egljax.fit_stamp(image, 1.0, psf=psf, engine="fourier").e[0]

    by_image, by_psf = jax.jit(jax.grad(shape, (0, 1)))(image, psf)
    step = 1e-2 * np.abs(image).max() * np.sign(by_image) * (image > 0.1 * image.max())
    difference = (shape(image + step, psf) - shape(image - step, psf)) / 2
    np.testing.assert_allclose(np.sum(by_image * step), difference, rtol=0.01)
    assert by_psf.any()
