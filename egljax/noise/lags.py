"""The covariance of the pixels between an image's objects, at each lag."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from egljax.noise.weights import robust_scatter

_TILE, _MOST_TILES = 224, 64
#: An object is so many σ of the smoothed sky high, and a cosmic ray so many σ of a pixel.
_OBJECT, _HIT = 4.5, 7.0
#: The objects' mask is smoothed by this many σ of the PSF, since a sharp edge has power at all k.
_FEATHER, _EDGE = 1.5, 5.0
#: Lags are measured out to this many σ of the PSF, within this range of pixels.
_REACH, _REACH_RANGE = 9.0, (14, 48)
_FEWEST_PIXELS = 1500


class SkyLags(NamedTuple):
    """The sky's covariance, in units of the rms that was stated for each pixel."""

    covariance: np.ndarray
    """Square, with zero lag in the middle."""
    pixels: float
    """The effective number that it was measured on."""
    sigma: float
    """The PSF's, in pixels."""
    lit: float
    """The share of the image at which objects stand out of the noise."""

    @property
    def steps(self) -> np.ndarray:
        """The lags along each axis."""
        return np.arange(len(self.covariance)) - len(self.covariance) // 2

    def wavenumbers(self) -> np.ndarray:
        """kx + i ky of ``spectrum``'s modes, in radians a pixel."""
        along = 2 * np.pi * np.fft.fftfreq(len(self.covariance))
        return along + 1j * along[:, None]

    def spectrum(self, covariance: np.ndarray) -> np.ndarray:
        """The power of covariances on these lags, of which the outer half fade out."""
        radius = np.hypot(self.steps, self.steps[:, None]) / self.steps[-1]
        taper = np.cos(np.pi * np.clip(radius - 0.5, 0, 0.5)) ** 2
        return np.fft.fft2(np.fft.ifftshift(covariance * taper, (-2, -1))).real


def sky_lags(
    image: np.ndarray, inverse_rms: np.ndarray, good: np.ndarray, sigma: float
) -> SkyLags | None:
    """Of an image with no sky level, under a PSF of this σ. None if too little of it is sky."""
    from scipy import fft

    values, usable = _tiles(image, inverse_rms, good)
    if np.count_nonzero(usable) < _FEWEST_PIXELS:
        return None
    weight, lit = _between_objects(values, usable, sigma)
    squares = weight * weight
    total = squares.sum((1, 2), keepdims=True)
    values -= np.einsum("tyx,tyx->t", values, squares)[:, None, None] / np.maximum(total, 1)
    values *= weight

    reach = min(int(np.clip(round(_REACH * sigma), *_REACH_RANGE)), min(values.shape[1:]) // 3)
    shape = [fft.next_fast_len(side + reach, real=True) for side in values.shape[1:]]
    steps = np.arange(-reach, reach + 1)

    def lag_sums(tiles: np.ndarray) -> np.ndarray:
        modes = (fft.rfft2(tile, shape) for tile in tiles)
        power = sum((each.real**2 + each.imag**2).astype(float) for each in modes)
        return fft.irfft2(power, shape)[steps[:, None], steps]

    products, pairs = lag_sums(values), lag_sums(weight)
    pixels = float(total.sum()) ** 2 / max(float(np.vdot(squares, squares)), 1)
    if reach < 8 or pixels < _FEWEST_PIXELS or not products[reach, reach] > 0:
        return None
    return SkyLags(products / np.maximum(pairs, 1), pixels, sigma, lit)


def _tiles(
    image: np.ndarray, inverse_rms: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Equal tiles from all over the image, in units of its rms; and their usable pixels."""
    sides = [side // math.ceil(side / _TILE) for side in good.shape]
    starts = (
        range(0, length - side + 1, side) for length, side in zip(good.shape, sides, strict=True)
    )
    tiles = [np.s_[y : y + sides[0], x : x + sides[1]] for y, x in itertools.product(*starts)]
    tiles = [tile for tile in tiles if good[tile][::4, ::4].any()]
    chosen = np.linspace(0, len(tiles) - 1, min(len(tiles), _MOST_TILES)).round().astype(int)
    values = np.zeros((len(chosen), *sides), np.float32)
    usable = np.zeros(values.shape, bool)
    for place, tile in enumerate(tiles[number] for number in chosen):
        usable[place] = good[tile]
        np.multiply(image[tile], inverse_rms[tile], out=values[place], where=usable[place])
    return values, usable


def _between_objects(
    values: np.ndarray, usable: np.ndarray, sigma: float
) -> tuple[np.ndarray, float]:
    """A weight that falls smoothly to zero on every object, and the share that those light."""
    step = max(int(sigma + 0.25), 1)

    def gaussians(width: float) -> list[np.ndarray]:
        """For each axis, from the pixels to every ``step``-th of them."""
        each = (np.arange(side) - np.arange(0, side, step)[:, None] for side in values.shape[1:])
        profiles = (
            np.exp(-0.5 * (apart / width) ** 2) * (abs(apart) < 5 * width) for apart in each
        )
        return [np.float32(one / (math.sqrt(2 * math.pi) * width)) for one in profiles]  # type: ignore[misc]

    down, across = gaussians(sigma)
    smooth = down @ values @ across.T
    sample = smooth[usable[:, ::step, ::step]]
    middle = np.median(sample[:: 1 + sample.size // 100_000])
    lit = abs(smooth - middle) > _OBJECT * robust_scatter(sample)
    down, across = gaussians(_FEATHER * sigma)
    clear = np.maximum(1 - 4 * step**2 * (down.T @ lit.astype(np.float32) @ across), 0)
    # An object just beyond a tile's edge cannot be seen, so the edges are feathered too.
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in values.shape[1:])
    clear *= np.float32(np.outer(*(np.minimum(d / (_EDGE * sigma), 1) for d in (rows, columns))))
    sharp = np.diff(values, 2, 2, prepend=values[..., 1:2], append=values[..., -2:-1])
    usable = usable & (sharp > -_HIT * robust_scatter(sharp[usable]))
    return clear * clear * (3 - 2 * clear) * usable, float(lit.sum() / sample.size)
