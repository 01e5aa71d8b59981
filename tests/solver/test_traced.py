"""``fit``, ``calibrate`` and ``fit_stamp`` in the CPU's kernels. CI runs these on two JAXes."""

import re

import jax
import numpy as np
import pytest

import egljax
from tests.galaxies import at_snr, draw, exponential, noisy, psf_profile, typical

IMAGE, PSF = typical()
IMAGES = np.concatenate([noisy(IMAGE, 60, 11), -IMAGE[None].astype("f")])


def fit_stamp(image):
    return egljax.fit_stamp(image, 1.0, psf=np.float32(PSF))


@pytest.mark.parametrize("engine", ["pixel", "fourier"])
def test_the_kernels_find_a_known_shape(engine):
    fit = egljax.fit(np.float32([IMAGE] * 2), 1.0, psf=PSF, engine=engine)
    np.testing.assert_allclose(fit.e, [(0.3, -0.2)] * 2, atol=3e-3)


def test_the_kernels_calibrate_a_known_shear():
    ring = [exponential(1.2, e).shear(g1=0.02) for e in ((0.3, 0), (0, 0.3), (-0.3, 0), (0, -0.3))]
    images = np.float32([1e6 * draw(galaxy, psf_profile()) for galaxy in ring])
    found = egljax.calibrate(images, np.ones_like(images), psf=np.float32([PSF] * 4))
    weight = found.weight
    shear = np.linalg.solve(np.einsum("k,kij", weight, found.response), weight @ found.e)
    np.testing.assert_allclose(shear, (0.02, 0), atol=1e-4)


def test_under_any_vmaps_fit_stamp_is_fit_to_the_last_bit():
    expected = egljax.fit(IMAGES, 1.0, psf=PSF)
    assert expected.ok.sum() == 11
    nested = jax.jit(jax.vmap(jax.vmap(fit_stamp)))(IMAGES.reshape(3, 4, 48, 48))
    np.testing.assert_array_equal(nested.ok.ravel(), expected.ok)
    np.testing.assert_array_equal(nested.e.reshape(12, 2), np.nan_to_num(expected.e))
    cropped = jax.vmap(fit_stamp)(IMAGES[:, 2:45, 3:44])
    np.testing.assert_allclose(cropped.e, np.nan_to_num(expected.e), atol=1e-4)
    assert jax.vmap(fit_stamp)(IMAGES[:0]).e.shape == (0, 2)


def test_an_exported_fit_needs_no_kernels():
    program = jax.export.export(jax.jit(fit_stamp))(IMAGES[0]).mlir_module()
    assert not re.search(r"custom_call @\w*callback", program) and "stablehlo.while" in program


@pytest.mark.parametrize("engine", ["pixel", "fourier"])
def test_the_shape_does_not_jump_as_the_galaxy_grows_and_turns(engine):
    """In 1,000 steps the mask's edge crosses hundreds of pixels. A hard edge jumps by 1e-4."""
    other = at_snr(draw(exponential(1, (-0.6, 0.4)), psf_profile(), shift=(-0.8, 0.7)), 100)
    path = noisy(IMAGE, 100, 1) + np.linspace(0, 1, 1000)[:, None, None] * (
        other - at_snr(IMAGE, 100)
    )
    fit = egljax.fit(np.float32(path), 1.0, psf=PSF, engine=engine)
    assert not fit.flags.any() and np.ptp(fit.e[:, 0]) > 0.8
    assert abs(np.diff(fit.e, 2, axis=0)).max() < 2e-5
