"""The noise level of one stamp, in JAX, for a fit that was given no weights."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from egljax.geometry.numerics import total

_CLIP, _CLIPPINGS = 3.0, 8
#: The variance of a unit Gaussian that is clipped at 3σ again and again.
_CLIPPED_VARIANCE = 0.9698
_FEWEST_PIXELS = 8


def estimate_variance(
    image: Float[Array, "height width"],
    valid: Bool[Array, "height width"],
    extent: Float[Array, "2"],
) -> Float[Array, ""]:
    """The variance of a pixel, in the image's unit squared; or zero if it cannot be told.

    It is that of the stamp's border, which holds for correlated noise too. Where the border is
    one constant, as in a cut-out footprint, it comes from the curvature of the other pixels.
    ``extent`` is the stamp's (width, height) without its padding.
    """
    inner = extent / 2 - jnp.maximum(2, extent.min() / 12)
    x, y = (
        abs(jnp.arange(side, dtype=extent.dtype) - (extent[axis] - 1) / 2) > inner[axis]
        for axis, side in enumerate(image.shape[::-1])
    )
    level, variance = _clipped(image, valid & (x | y[:, None]))
    if min(image.shape) < 3:
        return variance
    varies = valid & (abs(image - level) > 1e-6 * abs(level))
    curvature = jnp.diff(jnp.diff(image, 2, axis=0), 2, axis=1) / 6
    varies = varies[:-2] & varies[1:-1] & varies[2:]
    _, rough = _clipped(curvature, varies[:, :-2] & varies[:, 1:-1] & varies[:, 2:])
    return jnp.where(variance > (1e-6 * level) ** 2, variance, rough)


def _clipped(values: Array, usable: Array) -> tuple[Array, Array]:
    """The mean and variance of the usable values, without outliers."""

    def statistics(values: Array, kept: Array) -> tuple[Array, Array]:
        count = total(kept)
        mean = total(jnp.where(kept, values, 0)) / jnp.maximum(count, 1)
        scatter = total(jnp.where(kept, (values - mean) ** 2, 0)) / jnp.maximum(count - 1, 1)
        return mean, jnp.where(count >= _FEWEST_PIXELS, scatter, 0)

    fixed = jax.lax.stop_gradient(values)

    def clip(_: int, kept: Array) -> Array:
        mean, variance = statistics(fixed, kept)
        return usable & ((fixed - mean) ** 2 <= _CLIP**2 * variance + (1e-6 * mean) ** 2)

    mean, variance = statistics(values, jax.lax.fori_loop(0, _CLIPPINGS, clip, usable))
    return mean, variance / _CLIPPED_VARIANCE
