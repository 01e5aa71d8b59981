"""``measure_noise``: the level and the correlations of an image's noise, from its own sky."""

import math
from collections.abc import Sequence

import numpy as np

from egljax.noise.covariance import significant_lags
from egljax.noise.lags import sky_lags
from egljax.noise.level import Whitened, roughness
from egljax.noise.spectrum import NoiseFit, fit_spectrum
from egljax.psf.size import TypicalPsf

#: A σ that is wrong by more than this share is misstated, and the user is told.
_TOLERANCE = 0.12
#: The most pixels that are filtered for a fit's errors, and for a shear. A spectrum takes twice.
_ROUGH, _CLOSE = 300_000, 1_600_000
#: With no PSF, the galaxies' light is taken to be at least as smooth as a Gaussian of this σ.
_SHARPEST_SIGMA = 1.55
#: It is also so many times wider than the noise, and it takes so many pixels to tell the two apart.
_WIDER, _FEWEST_FOR_GALAXIES = 2.0, 40_000
#: A stated noise gives way to a measurement on no fewer pixels of sky.
_FEWEST_FOR_A_SHEAR = 1500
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
    # These tests cost a fifth of a spectrum's fit, which most images then do not need.
    if psf is None:
        return white if rough.is_white() else _without_psf(pixels, shape)
    if agrees and rough.is_white(0):
        return white

    lags = sky_lags(pixels, shape, psf.sigma, 2 * _CLOSE)
    if lags is None or lags.pixels < _FEWEST_FOR_A_SHEAR:
        if stated is not None:
            return None
        if rough.is_white():
            return white._replace(as_stated=not misstated(rough.rms, _LEVER * rough.error))
        # A wide PSF leaves a small image no sky, but a rough measure is better than white noise.
        return _without_psf(pixels, shape, _FEWEST_FOR_A_SHEAR)
    if stated is not None and (fit := fit_spectrum(lags, psf, stated)):
        return fit
    if rough.is_white() and lags.covariance.max() > (_CROWDED * rough.rms) ** 2:
        return white
    return fit_spectrum(lags, psf)


def misstated(ratio: float, error: float = 0.0) -> bool:
    """Whether a σ of ``ratio`` times the stated one, with this error in its log, refutes it."""
    return bool(abs(np.log(ratio)) > _TOLERANCE + 3 * error)


def _without_psf(pixels: Whitened, shape: Sequence[int], fewest: int = 0) -> NoiseFit | None:
    """The noise, taken to be all that is narrower than a galaxy could be."""
    lags = sky_lags(pixels, shape, _SHARPEST_SIGMA, 2 * _ROUGH)
    if lags is None or lags.pixels < fewest:
        return None
    reach = len(lags.covariance) // 2
    if lags.pixels < _FEWEST_FOR_GALAXIES:
        far = np.maximum(abs(lags.steps), abs(lags.steps[:, None])) > 2 * reach // 3
        covariance = lags.covariance - np.median(lags.covariance[far])
        correlation = significant_lags(covariance / covariance.max(), lags.pixels)
        return NoiseFit(float(covariance.max()) ** 0.5, correlation, False)
    # Noise that was smoothed by a Gaussian of σ correlates adjacent pixels by exp(−1 / 4σ²).
    own, *adjacent = lags.covariance[[reach, reach, reach + 1], [reach, reach + 1, reach]]
    smoothing = (-4 * np.log(np.clip(np.mean(adjacent) / own, 0.1, 0.95))) ** -0.5
    return fit_spectrum(lags._replace(sigma=max(lags.sigma, _WIDER * smoothing)), None)
