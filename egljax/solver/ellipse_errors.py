"""The errors of a fitted ellipse, from those of its coefficients.

To first order they are J⁻¹ M C Mᵀ J⁻ᵀ, at the root that was found. That misleads in two ways when
the root is noisy. Noise or rounding can steepen J, which shrinks the errors. And noise can draw the
root out to a thin ellipse, where de/dη is small, though the galaxy is not thin. Both remedies leave
the errors of a well measured shape as they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.geometry.ellipse import determinant, inverse, product
from egljax.geometry.numerics import contract, invert
from egljax.geometry.shear import eta_to_e, response_to_own_shear
from egljax.solver.errors import Errors
from egljax.solver.newton import System, null_tests, shape_test_variance
from egljax.solver.observation import Units
from egljax.solver.search import Search

#: The slope of the shape test is 1 for a Gaussian, and at the most this, for a thin ring.
_STEEPEST = 1.5
#: With this error of η in its own frame, half of a measured shape is taken to be noise.
_HALF_NOISE = 0.35
#: Near this S/N a fit can settle on a peak of the noise, whatever its errors say.
_SPURIOUS_SNR = 4.7
#: Each component's variance is at least this share of the squared distance to the likelier shape.
_SHARE = 0.5


class EllipseErrors(NamedTuple):
    """The covariance of a fitted ellipse, and the standard errors of its distortion."""

    covariance: Float[Array, "5 5"]  # of x and y in pixels, ln σ, η₁ and η₂
    e_err: Float[Array, "2"]

    @classmethod
    def of(cls, found: Search, errors: Errors, units: Units, optimal: bool) -> "EllipseErrors":
        """The errors of a finished search, in the user's units."""
        linear, ellipse, noise = found.linear, found.ellipse, units.noise
        tests = jnp.where(found.free[:, None], null_tests(linear, optimal) / linear.b[0], 0)
        per_test = invert(System.of(linear, optimal, found.free).slope)[0]
        per_b = contract("kl,li->ki", per_test, tests)
        shear = per_b[3:] * _flattening(per_test[3:, 3:])
        to_eta, to_e = response_to_own_shear(ellipse.eta)
        to_pixels = product(inverse(units.jacobian), ellipse.matrix)
        rows = jnp.concatenate(
            [product(to_pixels, per_b[:2]), per_b[2:3], product(to_eta, shear), shear]
        )
        covariance = contract("kj,lj->kl", contract("ki,ij->kj", rows, errors.covariance), rows)
        own = covariance[5:, 5:]

        plain = shape_test_variance(errors.covariance) / linear.b[0] ** 2
        doubt = jnp.maximum(jnp.trace(own) / 2, plain) * noise * noise
        doubt += (_SPURIOUS_SNR**2 * noise * noise / errors.signal) ** 2
        # Faint galaxies are rarely thin, so a noisy shape is likelier to be rounder than it looks.
        kept = _HALF_NOISE**4 / (_HALF_NOISE**4 + doubt**2)
        by_eta = _SHARE * jnp.sum((ellipse.eta * (1 - kept)) ** 2)
        by_e = _SHARE * jnp.sum((eta_to_e(ellipse.eta) - eta_to_e(kept * ellipse.eta)) ** 2)

        e_variance = jnp.maximum(jnp.sum(product(to_e, own) * to_e, 1), by_e / noise / noise)
        more = jnp.maximum(by_eta / noise / noise - jnp.trace(covariance[3:5, 3:5]) / 2, 0)
        covariance = covariance[:5, :5] + jnp.diag(more * (jnp.arange(5) >= 3))
        e_err = jnp.sqrt(jnp.where(found.ok, e_variance, 1)) * noise
        return cls(covariance * noise * noise, e_err)


def _flattening(per_test: Float[Array, "2 2"]) -> Array:
    """The factor on the errors of a shape whose slope, the inverse of ``per_test``, is too steep.

    It is the square of the excess: such a slope is noise, and the true one may be far lower.
    """
    mean, area = jnp.sum(per_test**2) / 2, determinant(per_test) ** 2
    steepest = (mean + jnp.sqrt(jnp.maximum(mean**2 - area, 1e-12))) / area
    return jnp.maximum(steepest / _STEEPEST**2, 1)
