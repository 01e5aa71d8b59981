"""Gaussian and Poisson noise, and the level of each that gives a chosen signal-to-noise ratio.

Images here are (objects, exposures, H, W), and levels are one number for each object.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Images = Float[Array, "n X H W"]
PerObject = Float[Array, " n"]

_PIXELS = (1, 2, 3)
_POISSON_STEPS = 8
_MANY_PHOTONS = 1e3


def variance(clean: Images, sigma: PerObject, sky: Array | None) -> Array:
    """Each pixel's variance. ``sigma`` is the sky's noise, and ``sky`` its photons per pixel."""
    sigma = sigma[:, None, None, None]
    if sky is None:
        return sigma**2
    return sigma**2 + jnp.maximum(clean, 0) * sigma / jnp.sqrt(sky)


@jax.jit
def sigma_for_snr(clean: Images, snr: PerObject, sky: Array | None) -> PerObject:
    """The sky noise at which Σ I²/variance, over all exposures, is ``snr``²."""
    # Working in units of the peak keeps the squares inside float32's range.
    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(clean), _PIXELS))
    scaled = clean / peak[:, None, None, None]
    sigma = jnp.sqrt(jnp.sum(scaled**2, _PIXELS)) / snr
    if sky is None:
        return sigma * peak

    def newton_step(_: int, sigma: PerObject) -> PerObject:
        total = variance(scaled, sigma, sky)
        terms = scaled**2 / total
        snr2 = jnp.sum(terms, _PIXELS)
        slope = 1 + sigma**2 * jnp.sum(terms / total, _PIXELS) / snr2  # −d ln snr² / d ln σ
        return sigma * (snr2 / snr**2) ** (1 / slope)

    return jax.lax.fori_loop(0, _POISSON_STEPS, newton_step, sigma) * peak


@jax.jit
def add_noise(key: Array, clean: Images, sigma: PerObject, sky: Array | None) -> Images:
    """``clean`` with noise, and with the sky's mean taken off again."""
    if sky is None:
        return clean + sigma[:, None, None, None] * jax.random.normal(key, clean.shape, clean.dtype)
    per_photon = sigma[:, None, None, None] / jnp.sqrt(sky)
    mean = jax.lax.stop_gradient(sky + jnp.maximum(clean, 0) / per_photon)
    # JAX's Poisson sampler works in float32 and loses its accuracy at large means, where a normal
    # deviate with the same skewness is the better draw.
    normal = jax.random.normal(jax.random.fold_in(key, 1), clean.shape, clean.dtype)
    skewed = normal * jnp.sqrt(mean) + (normal**2 - 1) / 6
    drawn = jax.random.poisson(key, jnp.minimum(mean, _MANY_PHOTONS))
    counts = jnp.where(mean < _MANY_PHOTONS, drawn, jnp.round(mean + skewed))
    # Counts have no derivative, so the deviate is held fixed and its scale carries the gradient.
    deviate = jax.lax.stop_gradient((counts - mean) / jnp.sqrt(mean))
    return clean + deviate * jnp.sqrt(variance(clean, sigma, sky))
