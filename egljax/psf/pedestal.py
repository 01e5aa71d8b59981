"""Finding a constant level under a stamp, and telling it from the wings of the object.

Wings fall off outward and a pedestal does not, so the level of the stamp's border is compared
with that of a ring further in.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

#: The inner ring lies between these fractions of the way from the centre to the edge.
_RING = (0.6, 0.85)
_MOST_PIXELS = 1000
_SMALLEST_SIDE = 8
#: The level must be this many standard errors from zero.
_SIGNIFICANCE = 6
#: And, over the whole stamp, hold this share of the object's flux.
_FLUX_SHARE = 1e-3


class Pedestals(NamedTuple):
    """For each stamp: the level of its border, and what to make of it."""

    level: np.ndarray
    #: The level is flat and well above the noise of a pixel: it is a pedestal.
    certain: np.ndarray
    #: The level is real, but faint or sloping enough to be the object's own light.
    suspected: np.ndarray


def find_pedestals(stamps: np.ndarray, usable: np.ndarray | None = None) -> Pedestals:
    """Judge each (H, W) stamp by its own pixels. ``usable`` marks those with a weight."""
    *leading, height, width = stamps.shape
    if min(height, width) < _SMALLEST_SIDE:
        return Pedestals(np.zeros(leading), np.zeros(leading, bool), np.zeros(leading, bool))
    pixels = stamps if usable is None or usable.all() else np.where(usable, stamps, np.nan)
    pixels = pixels.reshape(-1, height * width)
    outer, inner = _rings(height, width)
    certain, suspected = np.zeros((2, len(pixels)), bool)
    with np.errstate(all="ignore"):
        border = pixels.take(outer, -1)
        level, scatter, error = _level(border)
        size = np.abs(level)
        # Noise takes a faint level below zero somewhere; the rings of a PSF model do not.
        real = (size > _SIGNIFICANCE * error) & ((size > 2 * scatter) | (border < 0).any(-1))
        # Few stamps pass each test, so the next is paid for only by them.
        rows = np.flatnonzero(real)
        rows = rows[_matters(level[rows], pixels[rows])]
        size, scatter = size[rows], scatter[rows]
        inner_level, inner_scatter, _ = _level(pixels[rows].take(inner, -1))
        # An Airy pattern's rings can match in level by chance, but not in scatter too.
        fall = np.abs(inner_level - level[rows]) + np.maximum(inner_scatter - 1.2 * scatter, 0)
        certain[rows] = (size > 3 * scatter) & (fall < size / 5)
        # No object has negative wings.
        doubtful = (fall < size / 2) | (level[rows] < -scatter / 2)
        suspected[rows] = ~certain[rows] & doubtful
    return Pedestals(*(x.reshape(leading) for x in (np.nan_to_num(level), certain, suspected)))


def _matters(level: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Whether the level, over the whole stamp, is a fair share of the object's flux."""
    good = np.isfinite(pixels)
    count: np.ndarray | int = pixels.shape[-1]
    if not good.all():
        count, pixels = np.count_nonzero(good, -1), np.where(good, pixels, 0)
    return np.abs(level * count) > _FLUX_SHARE * np.abs(pixels.sum(-1) - level * count)


@lru_cache(maxsize=64)
def _rings(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices of the border, which is a pixel or two thick, and of the inner ring."""
    y, x = (np.abs(axis - (axis.size - 1) / 2) for axis in np.ogrid[:height, :width])
    thickness = 1 if min(height, width) < 16 else 2
    border = (y > height / 2 - thickness) | (x > width / 2 - thickness)
    outward = np.maximum(2 * y / height, 2 * x / width)
    ring = (outward >= _RING[0]) & (outward <= _RING[1]) & ~border
    outer, inner = (np.flatnonzero(pixels) for pixels in (border, ring))
    return outer[:: 1 + outer.size // _MOST_PIXELS], inner[:: 1 + inner.size // _MOST_PIXELS]


def _level(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A clipped mean along the last axis, a robust σ and the mean's error, leaving out NaN."""
    known = np.isfinite(pixels)
    ordered = np.sort(pixels if known.all() else np.where(known, pixels, np.nan), -1)
    count = np.count_nonzero(known, -1)
    ranks = np.rint(np.maximum(count - 1, 0)[..., None] * np.array([0.25, 0.5, 0.75])).astype(int)
    low, median, high = np.moveaxis(np.take_along_axis(ordered, ranks, -1).astype(float), -1, 0)
    scatter = (high - low) / 1.349
    # Integer pixels have an integer median; the mean of those near it is finer.
    offsets = ordered - median[..., None].astype(ordered.dtype)
    near = np.abs(offsets) <= 3 * scatter[..., None]
    level = median + np.where(near, offsets, 0).sum(-1) / np.count_nonzero(near, -1)
    return np.where(count >= 8, level, np.nan), scatter, scatter / np.sqrt(count)
