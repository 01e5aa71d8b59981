"""A light profile as Gauss-Laguerre coefficients: a fitted galaxy, or a PSF."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from egljax.basis.functions import evaluate
from egljax.basis.packing import flux_weights, order_of
from egljax.geometry.ellipse import Ellipse, apply, determinant
from egljax.geometry.numerics import contract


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
