"""Whether pixels sample what falls on them finely enough for its shape."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool

from egljax.geometry.ellipse import apply, determinant, inverse
from egljax.geometry.numerics import contract, cos_sin
from egljax.observe.exposures import Exposures

#: In pixels: 2.5 in FWHM. An image with a smaller σ has a shape that moves by over 0.01 with its
#: place within a pixel.
NARROWEST_SAMPLED = 1.12
#: That error grows e times for each so many pixels less.
_E_FOLD = 0.18


def is_aliased(frames: Exposures, center: Array, sigma: Array) -> Bool[Array, ""]:
    """For an image of this place and size in the world frame. Dithers cancel part of the error."""
    share = frames.used.astype(sigma.dtype) / jnp.maximum(frames.used.sum(), 1)
    places = frames.offset + apply(inverse(frames.jacobian), center)
    real, imag = (contract("x,xi->i", share, part) for part in cos_sin(2 * math.pi * places))
    left = jnp.max(real**2 + imag**2)
    # Even dithers by half a pixel leave the next alias.
    least = jnp.maximum(NARROWEST_SAMPLED + _E_FOLD * jnp.log(left) / 2, NARROWEST_SAMPLED / 2)
    area = jnp.where(frames.used, abs(determinant(frames.jacobian)), jnp.inf).min()
    return frames.used.any() & (sigma < least * jnp.sqrt(area))
