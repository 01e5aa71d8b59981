"""The basis ellipse E: a displacement, a dilation and a shear."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.geometry.shear import Matrix, shear_matrix, sinh_eta_to_eta


class Ellipse(NamedTuple):
    """The image of the unit circle under x = center + e^μ S_η u. Leading axes are allowed."""

    center: Float[Array, "... 2"]
    mu: Float[Array, "..."]
    eta: Float[Array, "... 2"]

    @property
    def sigma(self) -> Float[Array, "..."]:
        """The size e^μ: the geometric mean of the two semi-axes."""
        return jnp.exp(self.mu)

    @property
    def matrix(self) -> Matrix:
        """e^μ S_η, which takes the ellipse's own frame to the sky."""
        return self.sigma[..., None, None] * shear_matrix(self.eta)

    @property
    def covariance(self) -> Matrix:
        """The second moments of the Gaussian whose 1σ contour this is."""
        return jnp.exp(2 * self.mu)[..., None, None] * shear_matrix(2 * jnp.asarray(self.eta))

    @classmethod
    def from_covariance(cls, center: Float[Array, "... 2"], covariance: Matrix) -> "Ellipse":
        """The 1σ contour of a Gaussian."""
        xx, xy, yy = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
        area = jnp.sqrt(xx * yy - xy**2)
        sinh_eta = jnp.stack([(xx - yy) / 2, xy], -1) / area[..., None]
        return cls(center, jnp.log(area) / 2, sinh_eta_to_eta(sinh_eta))

    def step(self, change: Float[Array, "... 5"]) -> "Ellipse":
        """Compose with a small ellipse (δx, δy, δμ, δη₁, δη₂) given in this one's own frame."""
        shape = shear_matrix(self.eta)
        moments = product(product(shape, shear_matrix(2 * change[..., 3:])), shape)
        sinh_eta = jnp.stack(
            [(moments[..., 0, 0] - moments[..., 1, 1]) / 2, moments[..., 0, 1]], -1
        )
        center = self.center + self.sigma[..., None] * apply(shape, change[..., :2])
        return Ellipse(center, self.mu + change[..., 2], sinh_eta_to_eta(sinh_eta))


# 2×2 algebra is written out: it fuses with its neighbours, and no device rounds it to TF32.
def product(left: Matrix, right: Matrix) -> Matrix:
    """left @ right."""
    return left[..., :, :1] * right[..., :1, :] + left[..., :, 1:] * right[..., 1:, :]


def apply(linear: Matrix, vector: Float[Array, "... 2"]) -> Float[Array, "... 2"]:
    """linear @ vector."""
    return linear[..., :, 0] * vector[..., :1] + linear[..., :, 1] * vector[..., 1:]


def determinant(linear: Matrix) -> Float[Array, "..."]:
    """det(linear)."""
    return linear[..., 0, 0] * linear[..., 1, 1] - linear[..., 0, 1] * linear[..., 1, 0]


def transpose(linear: Matrix) -> Matrix:
    """linearᵀ."""
    return jnp.swapaxes(linear, -1, -2)


def inverse(linear: Matrix) -> Matrix:
    """linear⁻¹."""
    signs = jnp.array([[1, -1], [-1, 1]], linear.dtype)
    return signs * transpose(linear[..., ::-1, ::-1]) / determinant(linear)[..., None, None]


def congruent(linear: Matrix, covariance: Matrix) -> Matrix:
    """The covariance after a linear map."""
    return product(product(linear, covariance), transpose(linear))
