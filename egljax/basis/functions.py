"""The Gauss-Laguerre functions on a basis ellipse, in real and in Fourier space."""

import math

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from egljax.basis.hermite import hermite_functions, products, to_laguerre
from egljax.basis.packing import labels
from egljax.geometry.ellipse import Ellipse, apply, inverse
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
