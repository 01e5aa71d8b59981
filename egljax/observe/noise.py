"""The noise of a stamp: its level from the pixels, and its correlations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from egljax.geometry.numerics import total
from egljax.observe.exposures import pixel_axes
from egljax.observe.lattice import Grid, Lattice
from egljax.observe.psf import middle

_CLIP, _CLIPPINGS = 3.0, 8
#: The variance of a Gaussian that is clipped at 3σ again and again.
_CLIPPED_VARIANCE = 0.9698
_FEWEST_PIXELS = 8
#: Correlations are kept out to this many pixels.
_LAGS = 8
#: No mode is taken to have less than this share of the noise power at k = 0.
_QUIETEST = 0.01


def estimate_variance(image: Array, valid: Bool[Array, "height width"], extent: Array) -> Array:
    """The variance of a pixel, or zero if it cannot be told.

    It is that of the stamp's border, which holds for correlated noise too. Where the border is
    one constant, as in a cut-out footprint, it comes from the curvature of the other pixels.
    """
    x, y = pixel_axes(image, (extent - 1) / 2)
    inner = extent / 2 - jnp.maximum(2, extent.min() / 12)
    border = valid & ((abs(x) > inner[0]) | (abs(y) > inner[1])[:, None])
    level, variance = _clipped(image, border)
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


def covariance_from_image(noise: Float[Array, "height width"]) -> Float[Array, "lags lags"]:
    """The covariance of two pixels at each small separation, from an image of pure noise."""
    valid = jnp.isfinite(noise)
    noise = jnp.where(valid, noise, 0)
    noise = jnp.where(valid, noise - noise.sum() / jnp.maximum(valid.sum(), 1), 0)
    padded = (noise.shape[0] + _LAGS, noise.shape[1] + _LAGS)
    sums, pairs = (
        _near_zero_lag(jnp.fft.irfft2((modes * modes.conj()).real, padded))
        for modes in jnp.fft.rfft2(jnp.stack([noise, valid.astype(noise.dtype)]), padded)
    )
    # The far lags are mostly scatter, so fade them out.
    lag = abs(np.arange(-_LAGS, _LAGS + 1))
    taper = np.cos(np.pi / 2 * np.clip((lag - 2) / (_LAGS - 2), 0, 1)) ** 2
    return sums / jnp.maximum(pairs, 1) * np.outer(taper, taper).astype(noise.dtype)


def covariance_from_power(power: Float[Array, "height width"]) -> Float[Array, "lags lags"]:
    """The same from a power spectrum in the layout of ``numpy.fft.fft2``; its mean is σ²."""
    lags = [np.arange(-((side - 1) // 2), (side - 1) // 2 + 1) for side in power.shape]
    return jnp.fft.ifft2(power).real[np.ix_(*lags)]


def _near_zero_lag(periodic: Array) -> Array:
    lags = np.arange(-_LAGS, _LAGS + 1)
    return periodic[np.ix_(lags % periodic.shape[0], lags % periodic.shape[1])]


def relative_power(correlation: Array, grid: Grid, lattice: Lattice) -> Array:
    """The noise power of each mode, over that at k = 0."""
    power = lattice.transform(grid, correlation, *pixel_axes(correlation, middle(correlation)))
    return jnp.maximum(power.real, _QUIETEST)
