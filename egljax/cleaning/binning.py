"""An image in square bins, in which what is wide or long is cheap to find."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from egljax.noise.level import Region

#: Gives a region's counts and their σ, in one unit. σ may be one number, and is zero where masked.
Pixels = Callable[[Region], tuple[np.ndarray, np.ndarray]]

#: About so many pixels are read at a time, which stay in the cache.
_STRIP = 130_000


class Binned(NamedTuple):
    """Bin (j, i) holds the pixels from (j, i) × ``side`` on. The last ones may be partly empty."""

    mean: np.ndarray
    """The weighted mean of each bin's pixels, or 0 if all are masked."""
    weight: np.ndarray
    """The inverse variance of that mean, if the noise were white."""
    side: int

    @classmethod
    def of(cls, pixels: Pixels, shape: tuple[int, int], side: int) -> "Binned":
        """Read an image once, in strips."""
        height, width = shape
        total, weight = np.zeros((2, -(-height // side), -(-width // side)), np.float32)
        step = max(1, _STRIP // (side * width))
        for row in range(0, len(total), step):
            counts, rms = pixels(np.s_[row * side : min((row + step) * side, height), 0:width])
            if np.ndim(rms):
                each = np.divide(1, rms * rms, out=np.zeros_like(rms), where=rms > 0)
                sums = _sums(np.where(rms > 0, counts, 0) * each, side), _sums(each, side)
            else:
                down, across = (np.minimum(n - np.arange(0, n, side), side) for n in counts.shape)
                sums = _sums(counts, side) / rms**2, np.outer(down, across) / rms**2
            total[row : row + step], weight[row : row + step] = sums
        return cls(np.divide(total, weight, out=total, where=weight > 0), weight, side)

    def coarser(self, factor: int) -> "Binned":
        """In bins that are so many times as wide."""
        if factor < 2:
            return self
        total, weight = (_sums(one, factor) for one in (self.mean * self.weight, self.weight))
        return Binned(
            np.divide(total, weight, out=total, where=weight > 0), weight, factor * self.side
        )

    def to_pixels(self, places: np.ndarray) -> np.ndarray:
        """Positions that are counted in bins, as positions in pixels."""
        return (places + 0.5) * self.side - 0.5


def _sums(values: np.ndarray, side: int) -> np.ndarray:
    """Strided sums take a tenth of the time of a sum over a short axis."""
    for _ in range(2):
        total = values[::side].copy()
        for first in range(1, side):
            total[: len(values[first::side])] += values[first::side]
        values = total.T
    return values
