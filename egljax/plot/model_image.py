"""A fitted model as pixels: by itself, and through the PSF."""

import math
from functools import partial

import jax
import numpy as np

from egljax.basis import fourier_transform
from egljax.basis.expansion import Expansion
from egljax.plot.fitted import Stamp, own_image
from egljax.solver.result import FitResult

_MOST_FOLDS = 3


def galaxy(stamp: Stamp, result: FitResult, exposure: int, fine: int = 1) -> np.ndarray:
    """The model without the PSF, in an exposure's units, with ``fine`` samples to a pixel."""
    height, width = stamp.images[exposure].shape
    center = (stamp.place(result.centroid, exposure) + 0.5) * fine - 0.5
    drawn = jax.jit(Expansion.draw, static_argnums=1)(
        result.expansion, (height * fine, width * fine), center, stamp.jacobian[exposure] / fine
    )
    return np.asarray(drawn) * fine**2 * stamp.flux_scale(result, exposure)


def observed(stamp: Stamp, result: FitResult, exposure: int) -> np.ndarray:
    """The model as an exposure shows it."""
    psf = stamp.observations.psf
    oversampling = float(stamp.observations.psf_oversampling[0, exposure])
    if psf is None:
        return galaxy(stamp, result, exposure)
    height, width = stamp.images[exposure].shape
    # A finely sampled PSF has modes past the image's Nyquist limit, which fold back.
    folds = 2 if isinstance(psf, Expansion) else min(math.ceil(oversampling), _MOST_FOLDS)
    k = 2 * np.pi * np.fft.fftfreq(2 * max(height, width) * folds, 1 / folds)
    k_pixel = np.stack(np.meshgrid(k, k), -1)
    k_world = k_pixel @ np.linalg.pinv(stamp.jacobian[exposure])
    modes = np.asarray(_transform(int(result.expansion.order), result.expansion, k_world))
    modes = modes * np.exp(-1j * k_pixel @ stamp.place(result.centroid, exposure))
    if isinstance(psf, Expansion):
        own = Expansion(*(np.asarray(member)[0, exposure] for member in psf))
        transfer = np.asarray(_transform(own.order, own, k_world))
    else:
        image = np.nan_to_num(own_image(psf, exposure))
        y, x = ((np.arange(side) - (side - 1) / 2) / oversampling for side in image.shape)
        sampled = (np.abs(k) < np.pi * oversampling)[:, None]
        rows, columns = (np.exp(-1j * np.outer(k, axis)) * sampled for axis in (y, x))
        transfer = rows @ image @ columns.T
    model = np.fft.ifft2(modes * transfer / transfer[0, 0]).real[::folds, ::folds] * folds**2
    return model[:height, :width] * stamp.flux_scale(result, exposure)


@partial(jax.jit, static_argnums=0)
def _transform(order: int, expansion: Expansion, k: np.ndarray) -> jax.Array:
    return (fourier_transform(order, k, expansion.ellipse) * expansion.b).sum(-1)
