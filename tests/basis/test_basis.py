import galsim
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from egljax import Expansion, InputError, basis
from egljax.basis.hermite import hermite_table
from egljax.geometry import Ellipse

pytestmark = pytest.mark.usefixtures("x64")


def coefficients(order, seed=0):
    b = np.random.default_rng(seed).normal(size=basis.size(order)) * 0.1
    b[0] = 1
    return b


def shapelet(b, ellipse):
    profile = galsim.Shapelet(float(ellipse.sigma), Expansion(b, 1.0).order, np.asarray(b))
    eta1, eta2 = map(float, ellipse.eta)
    return profile.shear(eta1=eta1, eta2=eta2).shift(*map(float, ellipse.center))


def ellipse(x, y, mu, eta1, eta2):
    return Ellipse(jnp.array([x, y]), jnp.array(mu), jnp.array([eta1, eta2]))


POINTS = np.random.default_rng(1).normal(size=(30, 2)) * 1.5
CIRCLE = ellipse(0.0, 0.0, 0.0, 0.0, 0.0)


@pytest.mark.parametrize("order", [0, 3, 16, 20])
def test_functions_match_galsim(order):
    b, frame = coefficients(order), ellipse(0.3, -0.2, 0.3, 0.5, -0.4)
    profile = shapelet(b, frame)
    real = jax.jit(basis.evaluate, static_argnums=0)(order, POINTS, frame) @ b
    fourier = jax.jit(basis.fourier_transform, static_argnums=0)(order, POINTS, frame) @ b
    np.testing.assert_allclose(real, [profile.xValue(*p) for p in POINTS], atol=1e-11)
    np.testing.assert_allclose(fourier, [profile.kValue(*p) for p in POINTS], atol=1e-10)


def test_an_expansion_draws_as_galsim_does():
    b, jacobian = coefficients(6), np.array([[0.1, 0.25], [0.2, -0.05]])
    expansion = Expansion(b, 0.7, (0.2, 0.4))
    expected = shapelet(b, expansion.ellipse).drawImage(
        nx=30, ny=25, wcs=galsim.JacobianWCS(*jacobian.ravel()), method="no_pixel", dtype=float
    )
    np.testing.assert_allclose(expansion.draw((25, 30), None, jacobian), expected.array, atol=1e-12)
    assert expansion.flux == pytest.approx(shapelet(b, expansion.ellipse).flux)


def test_generators_match_autodiff():
    slopes = jax.jit(jax.jacfwd(lambda d: basis.evaluate(5, POINTS, CIRCLE.step(d))))(jnp.zeros(5))
    expected = np.einsum("kij,pj->pik", basis.generators(5), basis.evaluate(7, POINTS))
    np.testing.assert_allclose(slopes, expected, atol=1e-13)


@pytest.mark.parametrize(
    ("build", "amount", "change"),
    [
        (basis.translation_matrix, (0.3, -0.2), (0.3, -0.2, 0.0, 0.0, 0.0)),
        (basis.dilation_matrix, 0.1, (0.0, 0.0, 0.1, 0.0, 0.0)),
        (basis.shearing_matrix, (0.15, -0.1), (0.0, 0.0, 0.0, 0.15, -0.1)),
    ],
)
def test_finite_transformations_match_galsim(build, amount, change):
    b = coefficients(4)
    moved = jax.jit(build, static_argnums=(0, 2))(4, amount, 24) @ b
    ours, theirs = shapelet(moved, CIRCLE), shapelet(b, ellipse(*change))
    np.testing.assert_allclose(
        [ours.xValue(*p) for p in POINTS], [theirs.xValue(*p) for p in POINTS], atol=1e-9
    )


def test_convolution_is_exact_for_ellipses_of_different_shapes():
    b, psf_b = coefficients(4), coefficients(6, seed=2)
    source, psf = ellipse(0.2, 0.1, 0.2, 0.9, 0.3), ellipse(-0.1, 0.0, -0.3, -0.2, 0.3)
    matrix, observed = jax.jit(basis.convolution_matrix, static_argnums=0)(4, source, psf_b, psf)
    ours = shapelet(matrix @ b, observed)
    theirs = galsim.Convolve(shapelet(b, source), shapelet(psf_b, psf))
    np.testing.assert_allclose(
        [ours.kValue(*k) for k in POINTS], [theirs.kValue(*k) for k in POINTS], atol=1e-11
    )


def test_a_wrong_number_of_coefficients_is_named():
    with pytest.raises(InputError, match="not 7"):
        Expansion(np.ones(7), 1.0).draw((4, 4))


@pytest.mark.parametrize("order", [0, 1, 7, 10, 42])
def test_the_table_of_hermite_functions_holds_in_float32(order):
    u = np.append(np.linspace(-12, 12, 97), [-900, 900])
    norms = np.cumprod(np.sqrt(np.maximum(2.0 * np.arange(order + 1), 1)))
    expected = np.polynomial.hermite.hermvander(u, order) / norms * np.exp(-u * u / 2)[:, None]
    table = hermite_table(order, jnp.asarray(u, jnp.float32))
    np.testing.assert_allclose(table[:, : order + 1], expected, atol=1e-5)
    assert not table[:, order + 1 :].any()
