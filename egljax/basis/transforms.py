"""Transformations, their generators and convolution, as matrices that act on b.

Each element of a finite one is the integral of a Gaussian times a polynomial, so Gauss-Hermite
quadrature gives it exactly.
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from egljax.basis.expansion import evaluate, fourier_transform
from egljax.basis.hermite import powers, to_laguerre
from egljax.basis.packing import labels, order_of, size
from egljax.geometry.ellipse import Ellipse, apply, inverse
from egljax.geometry.numerics import contract


def transformation_matrix(order: int, change: Ellipse, out_order: int | None = None) -> Array:
    """T, such that T b is the image b shifted, dilated and sheared by ``change``, flux kept.

    Both are expanded on the unit circle. Equally, T b re-expands on the unit circle an image
    whose coefficients on the ellipse ``change`` are b. It is truncated at ``out_order``.
    """
    out_order = order if out_order is None else out_order
    precision = inverse(change.covariance)
    overlap = inverse(precision + jnp.eye(2, dtype=precision.dtype))
    center = apply(overlap, apply(precision, jnp.asarray(change.center)))
    points, weights = _quadrature(order + out_order, Ellipse.from_covariance(center, overlap))
    overlaps = contract(
        "k,ki,kj->ij", weights, evaluate(out_order, points), evaluate(order, points, change)
    )
    return overlaps / _square_norms(out_order, overlaps.dtype)[:, None]


def translation_matrix(order: int, shift: ArrayLike, out_order: int | None = None) -> Array:
    """The matrix that moves an image by (x, y), in units of the basis size."""
    shift = jnp.asarray(shift) * 1.0
    return transformation_matrix(order, Ellipse(shift, 0 * shift[0], 0 * shift), out_order)


def dilation_matrix(order: int, mu: ArrayLike, out_order: int | None = None) -> Array:
    """The matrix that enlarges an image by e^μ and keeps its flux."""
    mu = jnp.asarray(mu) * 1.0
    zero = jnp.zeros(2, mu.dtype)
    return transformation_matrix(order, Ellipse(zero, mu, zero), out_order)


def shearing_matrix(order: int, eta: ArrayLike, out_order: int | None = None) -> Array:
    """The matrix that shears an image by (η₁, η₂)."""
    eta = jnp.asarray(eta) * 1.0
    return transformation_matrix(order, Ellipse(0 * eta, 0 * eta[0], eta), out_order)


def convolution_matrix(
    order: int, source: Ellipse, psf_b: ArrayLike, psf: Ellipse
) -> tuple[Float[Array, "observed source"], Ellipse]:
    """C and E_o, such that C b on E_o is exactly b on ``source`` convolved with the PSF.

    The second moments of E_o are the sum of the two ellipses', whatever their shapes, and the
    order of C b is the sum of the two orders.
    """
    psf_b = jnp.asarray(psf_b)
    psf_order = order_of(len(psf_b))
    total = order + psf_order
    observed = Ellipse.from_covariance(
        jnp.asarray(source.center) + jnp.asarray(psf.center), source.covariance + psf.covariance
    )
    envelope = Ellipse.from_covariance(0 * observed.center, inverse(2 * observed.covariance))
    k, weights = _quadrature(2 * total, envelope)
    kernel = contract("kj,j->k", fourier_transform(psf_order, k, psf), psf_b)
    overlaps = contract(
        "k,ki,kj->ij",
        weights * kernel,
        fourier_transform(total, k, observed).conj(),
        fourier_transform(order, k, source),
    ).real
    norms = _square_norms(total, overlaps.dtype) * (2 * math.pi / observed.sigma) ** 2
    return overlaps / norms[:, None], observed


def _square_norms(order: int, dtype: np.dtype) -> Array:
    """∫ ψ_i² on the unit circle."""
    return jnp.asarray(np.where(labels(order).m > 0, 2, 1) / (4 * math.pi), dtype)


def _quadrature(degree: int, envelope: Ellipse) -> tuple[Array, Array]:
    """Points and weights that integrate a polynomial times the Gaussian ``envelope``."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(degree // 2 + 1)
    weights = weights * np.exp(nodes**2 / 2)
    dtype = envelope.center.dtype
    grid = jnp.asarray(np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2), dtype)
    area = jnp.asarray(np.outer(weights, weights).ravel(), dtype) * envelope.sigma**2
    return envelope.center + apply(envelope.matrix, grid), area


def generators(order: int) -> np.ndarray:
    """G[k, i, j], with dψ_i/dE_k = Σ_j G_kij ψ_j. Index j runs to order + 2.

    E_k is (x, y, μ, η₁, η₂), in the frame in which the basis ellipse is the unit circle.
    """
    return generators_with_rotation(order)[:5].copy()


@cache
def generators_with_rotation(order: int) -> np.ndarray:
    """The five generators, and last that of a rotation, u ∂v − v ∂u."""
    lower = np.diag(np.sqrt(np.arange(1, order + 4)), 1)
    # Row n of each holds the expansion of the operator applied to h_n.
    times, slope = (lower + lower.T) / np.sqrt(2), (lower.T - lower) / np.sqrt(2)
    same, stretch = np.eye(order + 4), slope @ times
    a, b = powers(order + 2)

    def pair(along_u: np.ndarray, along_v: np.ndarray) -> np.ndarray:
        return along_u[np.ix_(a, a)] * along_v[np.ix_(b, b)]

    cartesian = np.stack(
        [
            -pair(slope, same),
            -pair(same, slope),
            -pair(stretch, same) - pair(same, stretch) - 2 * pair(same, same),
            -(pair(stretch, same) - pair(same, stretch)) / 2,
            -(pair(times, slope) + pair(slope, times)) / 2,
            pair(times, slope) - pair(slope, times),
        ]
    )
    convert = to_laguerre(order + 2)
    polar = (convert @ cartesian @ np.linalg.inv(convert))[:, : size(order)]
    return np.where(abs(polar) < 1e-12, 0.0, polar)
