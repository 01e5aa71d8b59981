import galsim
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from egljax import geometry
from egljax.geometry.numerics import cos_sin, power_of_two_below
from egljax.geometry.shear import shear_matrix

etas = st.tuples(st.floats(-2, 2), st.floats(-2, 2))
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def shear(eta):
    return galsim.Shear(eta1=eta[0], eta2=eta[1])


@quick
@given(etas)
def test_conversions_match_galsim(eta):
    s = shear(eta)
    e, g = (s.e1, s.e2), (s.g1, s.g2)
    with jax.enable_x64(True):
        for convert, given_as, expected in [
            (geometry.eta_to_e, eta, e),
            (geometry.eta_to_g, eta, g),
            (geometry.e_to_eta, e, eta),
            (geometry.g_to_eta, g, eta),
            (geometry.e_to_g, e, g),
            (geometry.g_to_e, g, e),
            (geometry.shear_matrix, eta, s.getMatrix()),
        ]:
            np.testing.assert_allclose(convert(given_as), expected, atol=1e-10)


@quick
@given(etas, etas)
def test_addition_matches_galsim(second, first):
    total = shear(second) + shear(first)
    with jax.enable_x64(True):
        added = geometry.add_shears(second, first)
        mapped = geometry.shear_shape(geometry.eta_to_e(first), geometry.eta_to_e(second))
    np.testing.assert_allclose(added, (total.eta1, total.eta2), atol=1e-8)
    np.testing.assert_allclose(mapped, (total.e1, total.e2), atol=1e-10)


@pytest.mark.parametrize(
    ("convert", "slope"), [(geometry.eta_to_e, 1), (geometry.g_to_eta, 2), (geometry.e_to_g, 0.5)]
)
def test_derivatives_are_finite_at_zero(convert, slope):
    np.testing.assert_allclose(jax.jacrev(convert)(jnp.zeros(2)), slope * np.eye(2))


def test_a_step_composes_in_the_ellipses_own_frame(x64):
    ellipse = geometry.Ellipse(jnp.array([1.0, 2.0]), jnp.array(0.4), jnp.array([0.7, -0.3]))
    change = jnp.array([0.2, -0.1, 0.3, -0.2, 0.4])
    composed = ellipse.matrix @ geometry.Ellipse(change[:2], change[2], change[3:]).matrix
    stepped = ellipse.step(change)
    np.testing.assert_allclose(stepped.covariance, composed @ composed.T, atol=1e-12)
    np.testing.assert_allclose(stepped.center, ellipse.center + ellipse.matrix @ change[:2])
    again = geometry.Ellipse.from_covariance(stepped.center, stepped.covariance)
    np.testing.assert_allclose([again.mu, *again.eta], [stepped.mu, *stepped.eta])


def test_the_float32_series_for_cos_and_sin():
    angle = np.linspace(-10, 10, 2001, dtype="float32")
    np.testing.assert_allclose(
        cos_sin(jnp.asarray(angle)), [np.cos(angle), np.sin(angle)], atol=2e-6
    )


def test_power_of_two_below():
    assert power_of_two_below(jnp.array([0.3, 1.0, 1023.0])).tolist() == [0.25, 1.0, 512.0]


@pytest.mark.parametrize("eta", [0, 1e-3, 0.3, 0.999, 1.001, 6.0])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 3e-7), ("f8", 1e-15)])
def test_the_shear_matrix_is_right_to_rounding(x64, eta, dtype, tolerance):
    cosh, sinh = np.cosh(eta / 2), np.sinh(eta / 2)
    found = shear_matrix(np.array([0, eta], dtype))
    np.testing.assert_allclose(found, [[cosh, sinh], [sinh, cosh]], rtol=tolerance)
