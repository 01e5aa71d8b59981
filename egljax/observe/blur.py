"""The paper's remedy for Airy wings: blur the image and its PSF by the same Gaussian."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from egljax.geometry.ellipse import determinant
from egljax.geometry.numerics import contract, each
from egljax.observe.exposures import Exposures
from egljax.observe.operator import take
from egljax.observe.psf import PsfImage


def blur(exposures: Exposures, psf: PsfImage, sigma: Array) -> tuple[Exposures, PsfImage]:
    """Both, smoothed by a Gaussian of world size ``sigma``. The weights stay as they are."""

    def one(exposure: Exposures, psf: PsfImage) -> tuple[Exposures, PsfImage]:
        width = sigma / jnp.sqrt(abs(determinant(exposure.jacobian)))
        valid = (exposure.weight > 0).astype(exposure.image.dtype)
        # Dividing by the blurred mask keeps a hole from dimming its neighbours.
        share = jnp.maximum(_smooth(valid, width), 1e-6)
        image = valid * _smooth(exposure.image, width) / share
        margin = min(exposure.image.shape) // 8
        kernel = _smooth(jnp.pad(psf.image, margin), width * psf.oversampling)
        return exposure._replace(image=image), psf._replace(
            image=kernel, origin=psf.origin + margin
        )

    return each(one)(exposures, psf)


def _smooth(image: Array, width: Array) -> Array:
    """Convolve with a band-limited Gaussian, which is right also when narrower than a pixel."""

    def along(side: int) -> Array:
        pixels = np.arange(side)
        k = np.pi * (pixels + 0.5) / side
        transfer = jnp.exp(-((k.astype(image.dtype) * width) ** 2) / 2)
        kernel = contract("xk,k->x", np.cos(np.outer(pixels, k)) / side, transfer)
        return take(kernel, abs(pixels[:, None] - pixels))

    return contract("ay,yx,bx->ab", along(image.shape[0]), image, along(image.shape[1]))
