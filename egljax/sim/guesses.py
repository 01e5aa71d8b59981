"""Starting guesses: each object's true observed ellipse, displaced at random."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.geometry import Ellipse, eta_to_e
from egljax.geometry.ellipse import congruent, inverse
from egljax.geometry.shear import Matrix, matrix
from egljax.sim.pixels import over_objects

_STEPS = 8
_PIXEL_VARIANCE = 1 / 12


def _observed_moments(clean: Float[Array, "H W"], center: Float[Array, " 2"]) -> Matrix:
    """The covariance of the Gaussian that best matches a noise-free image, to a few per cent."""
    clean = clean / jnp.max(clean)
    x = jnp.arange(clean.shape[1], dtype=clean.dtype) - center[0]
    y = jnp.arange(clean.shape[0], dtype=clean.dtype) - center[1]
    unit = jnp.eye(2, dtype=clean.dtype)

    def step(_: int, covariance: Matrix) -> Matrix:
        (a, b), (_, c) = inverse(covariance)
        r2 = a * x**2 + (2 * b * x + c * y[:, None]) * y[:, None]
        weighted = clean * jnp.exp(-jnp.minimum(r2, 60) / 2)
        sums = jnp.stack([y**0, y, y**2]) @ weighted @ jnp.stack([x**0, x, x**2], -1)
        moments = 2 * matrix(sums[0, 2], sums[1, 1], sums[1, 1], sums[2, 0]) / sums[0, 0]
        # M C⁻¹ M takes the step twice over; the floor keeps an unresolved object finite.
        twice = congruent(moments, inverse(covariance))
        return twice + unit * jnp.maximum(_PIXEL_VARIANCE - jnp.min(jnp.diag(twice)), 0)

    return jax.lax.fori_loop(0, _STEPS, step, unit * (1 + jnp.sum(clean) / (2 * jnp.pi)))


@jax.jit
def displaced_guesses(
    key: Array,
    clean: Float[Array, "n H W"],
    center: Float[Array, "n 2"],
    jacobian: Matrix,
    scatter: Array,
) -> Float[Array, "n 5"]:
    """Rows of (x, y, sigma, e1, e2), off by ``scatter`` rms in x/σ, y/σ, ln σ, η₁ and η₂."""
    clean, center, jacobian = jax.lax.stop_gradient((clean, center, jacobian))
    moments = over_objects(
        lambda one: _observed_moments(*one), (clean, center), clean.shape[:1], clean[0].size
    )
    change = scatter * jax.random.normal(key, (len(clean), 5), clean.dtype)
    in_pixels = Ellipse.from_covariance(center, moments).step(change)
    in_world = Ellipse.from_covariance(center, congruent(jacobian, in_pixels.covariance))
    return jnp.column_stack([in_pixels.center, in_world.sigma, eta_to_e(in_world.eta)])
