"""The covariance of two pixels at each lag: from an image of noise, or from its power spectrum.

A covariance has odd sides, with zero lag in the middle. NumPy's and JAX's arrays both serve, with
any leading axes.
"""

from typing import Any

import numpy as np

#: A stamp's correlations are kept out to this lag, in pixels.
STAMP_LAG = 8
#: A whole image's are kept out to this one, beyond which a measured spectrum holds only scatter.
IMAGE_LAG = 16


def lag_sums(values: Any, reach: int, *, pooled: bool = False) -> Any:
    """Σ v(x) v(x + lag) over each image, out to ``reach`` pixels; over all if ``pooled``."""
    xp = values.__array_namespace__()
    shape = [side + reach + -(side + reach) % 8 for side in values.shape[-2:]]

    def power(images: Any) -> Any:
        modes = xp.fft.rfft2(images, shape)
        return modes.real**2 + modes.imag**2

    # One image at a time stays in the cache.
    total = np.asarray(sum(map(power, values)), float) if pooled else power(values)
    lags = np.arange(-reach, reach + 1)
    return xp.fft.irfft2(total, shape)[..., lags[:, None] % shape[0], lags % shape[1]]


def covariance_of_image(noise: Any, reach: int) -> Any:
    """The covariance of an image of pure noise, in its unit squared. NaN masks a pixel."""
    xp = noise.__array_namespace__()
    valid = xp.isfinite(noise)
    if xp is np and valid.all():  # the pairs are then counted once for all the images
        valid = np.ones(noise.shape[-2:], bool)
    noise, share = xp.where(valid, noise, 0), valid.astype(noise.dtype)
    count = xp.maximum(share.sum((-2, -1), keepdims=True), 1)
    noise = noise - share * (noise.sum((-2, -1), keepdims=True) / count)
    return lag_sums(noise, reach) / xp.maximum(lag_sums(share, reach), 1)


def covariance_of_power(power: Any, reach: int) -> Any:
    """The covariance of a spectrum laid out as by ``numpy.fft.fft2``, whose mean is σ²."""
    xp = power.__array_namespace__()
    reaches = (min((side - 1) // 2, reach) for side in power.shape[-2:])
    down, across = (np.arange(-own, own + 1) for own in reaches)
    return xp.fft.ifft2(power).real[..., down[:, None], across]


def faded(covariance: Any, start: float, end: float | None = None) -> Any:
    """A square covariance, tapered to zero from the lag ``start`` to ``end``, or to its last."""
    reach = covariance.shape[-1] // 2
    share = (abs(np.arange(-reach, reach + 1)) - start) / ((end or reach) - start)
    taper = np.cos(np.pi / 2 * np.clip(share, 0, 1)) ** 2
    return covariance * np.outer(taper, taper).astype(covariance.dtype)


def significant_lags(covariance: np.ndarray, pixels: float) -> np.ndarray:
    """A covariance from so many pixels, cut at the first ring that is lost in its scatter."""
    reach = len(covariance) // 2
    lags = abs(np.arange(-reach, reach + 1))
    rings = np.maximum(lags, lags[:, None])
    error = np.sqrt(np.sum(covariance[rings <= 3] ** 2) / pixels)
    lost = [abs(covariance[rings == ring]).max() < 4 * error for ring in range(1, reach)]
    return to_lags(covariance, 1 + [*lost, True].index(True))


def to_lags(correlation: np.ndarray | None, reach: int = STAMP_LAG) -> np.ndarray:
    """A correlation, padded or cropped to ``reach`` pixels each way. None is white noise."""
    padded = np.pad(np.ones((1, 1)) if correlation is None else correlation, reach)
    y, x = (side // 2 for side in padded.shape)
    return padded[y - reach : y + reach + 1, x - reach : x + reach + 1]


def aperture_factor(correlation: np.ndarray | None, sigma: float) -> float:
    """The σ of a sum under a Gaussian of this σ in pixels, over what white noise would give."""
    if correlation is None:
        return 1.0
    down, across = (
        np.exp(-((np.arange(side) - side // 2) ** 2) / (4 * sigma**2)) for side in correlation.shape
    )
    return float(np.sqrt(max(down @ correlation @ across, 0.1)))
