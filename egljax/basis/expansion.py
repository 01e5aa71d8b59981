"""The Gauss-Laguerre functions on a basis ellipse, and a light profile as their coefficients."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from egljax.basis.hermite import hermite_functions, products, to_laguerre
from egljax.basis.packing import flux_weights, labels, order_of
from egljax.geometry.ellipse import Ellipse, apply, determinant, inverse
from egljax.geometry.numerics import contract


def on_unit_circle(order: int, points: Float[Array, "... 2"]) -> Float[Array, "... n"]:
    """2π ψ_i at points of the basis's own frame."""
    along = hermite_functions(order, points)
    return contract("ij,j...->...i", to_laguerre(order), products(along[..., 0], along[..., 1]))


def evaluate(order: int, points: ArrayLike, ellipse: Ellipse | None = None) -> Array:
    """The real functions ψ^E_i at points (x, y), on a new last axis: I = Σ b_i ψ^E_i.

    Each of those with p = q has unit flux. Without an ellipse, the basis is the unit circle.
    """
    points = jnp.asarray(points) * 1.0
    if ellipse is None:
        return on_unit_circle(order, points) / (2 * math.pi)
    own = apply(inverse(ellipse.matrix), points - jnp.asarray(ellipse.center))
    return on_unit_circle(order, own) / (2 * math.pi * ellipse.sigma**2)


def fourier_transform(order: int, k: ArrayLike, ellipse: Ellipse) -> Complex[Array, "... n"]:
    """∫ ψ^E_i(x) exp(−i k·x) d²x at wave vectors (kx, ky). The basis is its own transform."""
    k = jnp.asarray(k) * 1.0
    shift = jnp.exp(-1j * jnp.sum(k * jnp.asarray(ellipse.center), -1, keepdims=True))
    phases = jnp.asarray(np.array([1, -1j, -1, 1j])[labels(order).n % 4], shift.dtype)
    return on_unit_circle(order, apply(ellipse.matrix, k)) * phases * shift


class Expansion(NamedTuple):
    """Coefficients ``b`` on a basis of size ``sigma`` and shape ``eta``, in the world frame.

    In GalSim it is ``Shapelet(sigma, order, b).shear(eta1=eta[0], eta2=eta[1])``. The fields
    may have leading axes, over objects and then exposures.
    """

    b: ArrayLike
    sigma: ArrayLike
    eta: ArrayLike = (0.0, 0.0)  # type: ignore[assignment]

    @property
    def order(self) -> int:
        """The highest p + q."""
        return order_of(jnp.asarray(self.b).shape[-1])

    @property
    def flux(self) -> Array:
        """Σ b_pp."""
        return contract("...i,i->...", jnp.asarray(self.b), flux_weights(self.order))

    @property
    def ellipse(self) -> Ellipse:
        """The basis ellipse, centred on the origin."""
        eta = jnp.asarray(self.eta) * 1.0
        return Ellipse(jnp.zeros_like(eta), jnp.log(jnp.asarray(self.sigma)), eta)

    def draw(
        self,
        shape: tuple[int, int],
        center: ArrayLike | None = None,
        jacobian: ArrayLike | None = None,
    ) -> Float[Array, "height width"]:
        """One profile sampled at pixel centres, as flux per pixel, with no PSF.

        ``center`` is (x, y) in pixels, by default the middle of the image.
        """
        height, width = shape
        middle = ((width - 1) / 2, (height - 1) / 2)
        to_world = jnp.eye(2) if jacobian is None else jnp.asarray(jacobian) * 1.0
        pixels = jnp.stack(jnp.meshgrid(jnp.arange(width), jnp.arange(height)), -1)
        points = apply(to_world, pixels - jnp.asarray(middle if center is None else center))
        functions = evaluate(self.order, points, self.ellipse)
        return contract("yxi,i->yx", functions, jnp.asarray(self.b)) * abs(determinant(to_world))
