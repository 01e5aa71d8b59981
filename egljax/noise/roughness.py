"""The noise from pixel to pixel, to which even bright objects' wings add next to nothing."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_ROWS, _COLUMNS = 20, 2048
_FEWEST = 500
#: Noise is white if it is as strong across a stroke of three pixels as along it, to this share.
_WHITE = 0.025
#: The variance of a Gaussian that is clipped at 3σ again and again.
_CLIPPED_VARIANCE = 0.9698

Region = tuple[slice, slice]


class Roughness(NamedTuple):
    """The noise at the highest wavenumbers."""

    rms: float
    """Of the white noise that has their power. NaN if there are too few pixels to tell."""
    white: bool
    """False if neighbouring pixels are clearly correlated."""


def roughness(
    pixels: Callable[[Region], np.ndarray], shape: Sequence[int], strips: int
) -> Roughness:
    """From so many strips of an image. ``pixels`` gives a region, not finite where it is masked."""
    found = [np.zeros((4, 0), np.float32)]
    for row in range(0, shape[0] - 4, max(_ROWS - 4, shape[0] // strips)):
        with np.errstate(all="ignore"):
            found.append(_filtered(pixels(np.s_[row : row + _ROWS, :_COLUMNS])))
    values = np.hstack(found)
    values = values[:, np.isfinite(values).all(0)]
    if values.shape[1] < 2 * _FEWEST:
        return Roughness(np.nan, True)
    # The filters add up to zero, so this choice of the darker places does not bias white noise.
    light = values[0]
    sharp, *strokes = map(_clipped_scatter, values[1:, light <= np.median(light[::5])])
    allowed = _WHITE + 8 / np.sqrt(len(light))
    return Roughness(sharp, all(abs(stroke - sharp) <= allowed * sharp for stroke in strokes))


def _filtered(image: np.ndarray) -> np.ndarray:
    """At each pixel: the light around it, and three filters that give white noise its own rms."""
    if min(image.shape) < 5:
        return np.zeros((4, 0), np.float32)

    def summed(values: np.ndarray, count: int) -> np.ndarray:
        return np.sum([values[k : len(values) - count + 1 + k] for k in range(count)], 0)

    along, across = np.diff(image, 4, 1)[1:-1], np.diff(image, 4, 0)[:, 1:-1]
    each = (
        summed(summed(image, 5).T, 5).T,
        np.diff(np.diff(image[1:-1, 1:-1], 2, 0), 2, 1) / 6,
        summed(along, 3) / 210**0.5,
        summed(across.T, 3).T / 210**0.5,
    )
    return np.array(each, np.float32).reshape(4, -1)


def _clipped_scatter(values: np.ndarray) -> float:
    squares = values.astype(float) ** 2
    variance = 2.198 * np.median(squares[::5])
    for _ in range(3):
        variance = np.mean(squares[squares <= 9 * variance]) / _CLIPPED_VARIANCE
    return float(np.sqrt(variance))
