"""The correlations of an image's noise, from the sky between its objects or from a noise image."""

from typing import NamedTuple

import numpy as np

from egljax.errors import InputError
from egljax.noise.faint_galaxies import faint_galaxies

#: Correlations are measured out to so many pixels. Further out lies only the sky's unevenness.
MAX_LAG = 8
_FLOOR_LAG = 12
#: A spectrum is kept out to this lag, beyond which a measured one holds only its own scatter.
STATED_LAG = 16
_TILE, _MOST_TILES = 116, 64
#: Noise is taken as white if its nearest pixels are correlated by less than this.
_LEAST_CORRELATION = 0.02
_FAINTEST_KEPT = 0.005
_FEWEST_PIXELS, _FEWEST_FOR_GALAXIES = 400, 20_000
_LAGS = np.arange(-_FLOOR_LAG, _FLOOR_LAG + 1)
_RINGS = np.maximum(*np.abs(np.meshgrid(_LAGS, _LAGS)))


class SkyNoise(NamedTuple):
    """The noise between an image's objects, apart from the galaxies too faint to be found."""

    correlation: np.ndarray | None
    """Of two pixels at each lag, with 1 in the middle; or None for white noise."""
    share: float
    """The noise's part in the variance of a pixel."""


def measure_correlation(
    image: np.ndarray, inverse_rms: np.ndarray, free: np.ndarray
) -> np.ndarray | None:
    """That of two ``free`` pixels at each lag, with 1 in the middle; or None for white noise."""
    return measure_sky_noise(image, inverse_rms, free).correlation


def measure_sky_noise(
    image: np.ndarray, inverse_rms: np.ndarray, free: np.ndarray, *, pure: bool = False
) -> SkyNoise:
    """From the ``free`` pixels. A ``pure`` image of noise is known to hold no galaxies."""
    products, pairs = _lag_sums(image, inverse_rms, free)
    count, middle = pairs[_FLOOR_LAG, _FLOOR_LAG], (_FLOOR_LAG, _FLOOR_LAG)
    if count < _FEWEST_PIXELS or not products[middle] > 0:
        return SkyNoise(None, 1.0)
    whole = products / np.maximum(pairs, 1) * (count / products[middle])
    too_few = pairs.min() < _FEWEST_FOR_GALAXIES
    galaxies = None if pure or too_few else faint_galaxies(whole, (pairs.min() + count) / 2)
    covariance = whole if galaxies is None else whole - galaxies
    covariance = covariance - np.median(covariance[_RINGS > MAX_LAG])
    if not covariance[middle] > 0:
        return SkyNoise(None, 1.0)
    share = 1.0 if galaxies is None else float(covariance[middle])
    return SkyNoise(_significant(covariance / covariance[middle], count), share)


def _significant(correlation: np.ndarray, count: float) -> np.ndarray | None:
    """The lags that stand out of their own scatter; None if not even the nearest do."""
    error = np.sqrt(np.sum(correlation[_RINGS <= 3] ** 2) / count)
    # Galaxies are as wide as the PSF, so they add about as much at two pixels as at one.
    nearest, beyond = correlation[_RINGS == 1], max(np.mean(correlation[_RINGS == 2]), 0)
    if np.abs(nearest).max() < _LEAST_CORRELATION + min(beyond, 0.1) + 3 * error:
        return None
    rings = (np.abs(correlation[ring == _RINGS]).max() for ring in range(2, MAX_LAG + 1))
    faint = [peak < max(_FAINTEST_KEPT, 3.5 * error) for peak in rings]
    reach = 1 + [*faint, True].index(True)
    kept = slice(_FLOOR_LAG - reach, _FLOOR_LAG + reach + 1)
    return correlation[kept, kept]


def covariance_of_noise(noise: np.ndarray) -> np.ndarray:
    """That of two pixels of pure noise at each lag, out to where it is lost in its own scatter."""
    free = np.isfinite(noise)
    if free.sum() < _FEWEST_PIXELS:
        raise InputError(f"noise must be an image of at least {_FEWEST_PIXELS} finite pixels")
    unit = noise[free].std() or 1.0
    products, pairs = _lag_sums(noise, np.broadcast_to(1 / unit, noise.shape), free, noise.size)
    covariance = products / np.maximum(pairs, 1)
    # Each tile has lost its mean, and with it this much of every lag.
    covariance += covariance[_RINGS <= 3].sum() / min(free.sum(), _TILE**2)
    error = np.sqrt(np.sum(covariance[_RINGS <= 3] ** 2) / free.sum())
    faint = [abs(covariance[ring == _RINGS]).max() < 4 * error for ring in range(1, _FLOOR_LAG)]
    reach = 1 + [*faint, True].index(True)
    kept = slice(_FLOOR_LAG - reach, _FLOOR_LAG + reach + 1)
    return covariance[kept, kept] * unit**2


def covariance_of_power(power: np.ndarray) -> np.ndarray:
    """The same from a power spectrum in the layout of ``numpy.fft.fft2``, whose mean is σ²."""
    if not (power.size and np.all(power >= 0)):
        raise InputError("noise_power must be finite, and nowhere negative")
    reaches = (min((side - 1) // 2, STATED_LAG) for side in power.shape)
    lags = [np.arange(-reach, reach + 1) for reach in reaches]
    return np.fft.ifft2(power).real[np.ix_(*lags)]


def padded(correlation: np.ndarray | None, reach: int = MAX_LAG) -> np.ndarray:
    """The same out to a given lag. None is white noise."""
    correlation = np.ones((1, 1)) if correlation is None else correlation
    return np.pad(correlation, reach - len(correlation) // 2)


def noise_gain(correlation: np.ndarray | None, sigma: float) -> float:
    """The noise of a sum under a Gaussian of this σ, over what white noise would give."""
    if correlation is None:
        return 1.0
    overlap = np.exp(-((np.arange(len(correlation)) - len(correlation) // 2) ** 2) / (4 * sigma**2))
    return float(np.sqrt(max(overlap @ correlation @ overlap, 0.1)))


def _lag_sums(
    image: np.ndarray, inverse_rms: np.ndarray, free: np.ndarray, most: int = _MOST_TILES
) -> tuple[np.ndarray, np.ndarray]:
    """Of the products of two pixels, and of their number, over tiles spread across the image."""
    tiles = [
        np.s_[y : y + _TILE, x : x + _TILE]
        for y in range(0, free.shape[0], _TILE)
        for x in range(0, free.shape[1], _TILE)
    ]
    tiles = [tile for tile in tiles if free[tile][::4, ::4].any()]
    side = _TILE + _FLOOR_LAG
    power = np.zeros((2, side, side // 2 + 1))
    for tile in tiles[:: 1 + len(tiles) // most]:
        used = free[tile]
        values = np.where(used, image[tile] * inverse_rms[tile], 0)
        values -= used * values.sum() / used.sum()
        power += np.abs(np.fft.rfft2(np.array([values, used], np.float32), (side, side))) ** 2
    products, pairs = np.fft.irfft2(power, (side, side))[:, _LAGS[:, None], _LAGS]
    return products, np.rint(pairs)
