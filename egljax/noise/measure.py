"""``measure_noise``: the level and the correlations of an image's noise, from its own sky."""

import math
from collections.abc import Sequence

import numpy as np

from egljax.noise.lags import sky_lags
from egljax.noise.level import Roughness, Whitened, roughness
from egljax.noise.spectrum import NoiseFit, fit_spectrum
from egljax.psf.size import TypicalPsf

#: A σ that is wrong by more than this share is misstated, and the user is told.
_TOLERANCE = 0.12
#: The most pixels that are filtered for a fit's errors, and for a shear. A spectrum takes twice.
_ROUGH, _CLOSE = 300_000, 1_600_000
#: With no PSF, the galaxies' light is taken to be at least as smooth as a Gaussian of this σ.
_SHARPEST_SIGMA = 1.55
#: Undetected galaxies do not raise the sky's σ by this factor, but bright objects' wings do.
_CROWDED = 1.25
#: Unseen correlations leave the roughness this many of its errors from the level that matters.
_LEVER = 5.0


def measure_noise(
    pixels: Whitened,
    shape: Sequence[int],
    psf: TypicalPsf | None = None,
    stated: np.ndarray | None = None,
) -> NoiseFit | None:
    """The noise of an image, over its stated σ. None if it shows too little sky, or no noise.

    With the ``psf``, it is measured to the per cent that a shear needs. A ``stated`` correlation
    is kept if the pixels agree with it, and so is white noise.
    """
    most = _ROUGH if psf is None else min(max(_ROUGH, math.prod(shape) // 2), _CLOSE)
    rough = roughness(pixels, shape, most)
    if rough is None or not rough.noisy:
        return None
    agrees = stated is None and abs(math.log(rough.rms)) < 3 * rough.error
    white = NoiseFit(rough.rms, None, agrees)
    # These tests cost a fifth of the fit, which most images then do not need.
    if rough.is_white() if psf is None else agrees and rough.is_white(0):
        return white
    sigma = _SHARPEST_SIGMA if psf is None else psf.sigma
    lags = sky_lags(pixels, shape, sigma, 2 * (_ROUGH if psf is None else _CLOSE))
    if lags is None:
        return _of_little_sky(rough)
    if rough.is_white() and lags.covariance.max() > (_CROWDED * rough.rms) ** 2:
        return white
    fit = None if stated is None else fit_spectrum(lags, psf, stated)
    return fit or fit_spectrum(lags, psf)


def misstated(ratio: float, error: float = 0.0) -> bool:
    """Whether a σ of ``ratio`` times the stated one, with this error in its log, refutes it."""
    return bool(abs(np.log(ratio)) > _TOLERANCE + 3 * error)


def _of_little_sky(rough: Roughness) -> NoiseFit | None:
    """Too few pixels to show correlations can refute only a level that is far off."""
    if not rough.is_white():
        return None
    return NoiseFit(rough.rms, None, not misstated(rough.rms, _LEVER * rough.error))
