"""Recognising saturated objects by their pixels, whatever the header says."""

import numpy as np

from egljax.survey.extraction.segments import Segments
from egljax.survey.extraction.sky import CleanImage

#: No detector fills up at fewer times its sky noise than this.
_LEAST_PEAK = 50.0
#: A flat top is so many pixels this near the peak, and this share of those above half of it.
#: A Gaussian's share is 0.07, and that of one clipped at half its height 0.5.
_FEWEST_FLAT, _FLATNESS, _FLAT_SHARE = 5, 0.95, 0.3
#: A cosmic ray or a hot patch may be flat too, but has no such wings.
_FEWEST_IN_WINGS = 8
#: The pixels around a saturated source are, on average, at least so many σ above the sky.
_LIT_RIM = 3.0
#: Flat fields and amplifiers spread the level, so light this near to it counts as saturated.
_NEAR_LEVEL = 0.9
_CROSS = np.array([(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)])


def clipped_pixels(frame: CleanImage, segments: Segments, *, noisy: bool) -> np.ndarray:
    """The flat indices of flat tops, bleed trails and hollow cores, and of all light as bright."""
    count, heights = len(segments.peaks), segments.heights
    high = heights > _LEAST_PEAK / 10
    usable = high[segments.segment] & frame.good.ravel()[segments.indices]
    # The rim of a hollow core is detected in fragments of much the same height.
    first, second = segments.contacts()
    alike = np.minimum(heights[first], heights[second])
    alike = (alike > _LEAST_PEAK) & (alike > np.maximum(heights[first], heights[second]) / 2)
    indices = segments.indices[usable]
    segment = segments.components(first[alike], second[alike])[segments.segment[usable]]
    light = frame.image.ravel()[indices]
    peak, significance = np.zeros((2, count), np.float32)
    np.maximum.at(peak, segment, light)
    np.maximum.at(significance, segment, light * frame.inverse_rms.ravel()[indices])

    def above(share: float) -> np.ndarray:
        return np.bincount(segment, light > share * peak[segment], count)

    top, half = above(_FLATNESS), above(0.5)
    bright = (significance > _LEAST_PEAK) & (above(0.05) - half >= _FEWEST_IN_WINGS)
    if not bright.any():
        return indices[:0]
    highest = peak[bright].max()
    flat = bright & (top >= _FEWEST_FLAT) & (top >= _FLAT_SHARE * half)
    level = peak[flat & (peak > highest / 2)].min(initial=np.inf)
    if noisy:
        level = min(
            level, _shared_ceiling(peak[bright], np.bincount(segment, light, count)[bright])
        )

    upper = light > peak[segment] / 2
    sums = [
        np.bincount(segment[upper], axis, count) for axis in segments.yx(indices[upper]).T[::-1]
    ]
    xy = np.stack(sums, -1) / np.maximum(half, 1)[:, None]
    x, y = np.rint(xy[:, None] + _CROSS).astype(int).T
    core = np.clip(y, 0, len(frame.image) - 1), np.clip(x, 0, frame.image.shape[1] - 1)
    sunk = (frame.image[core] * frame.good[core] < peak / 4).all(0)
    hollow = bright & sunk & (peak > highest / 3) & (significance > 4 * _LEAST_PEAK)
    hollow &= _encircled(frame, xy, peak, hollow)
    limit = np.minimum(np.select([hollow, flat], [peak / 2, peak], np.inf), level)
    return indices[light >= _NEAR_LEVEL * limit[segment]]


def _shared_ceiling(peaks: np.ndarray, fluxes: np.ndarray) -> float:
    """The peak that the brightest objects all stop at, even if each has only a pixel there."""
    at_top = peaks > 0.998 * peaks.max()
    just_below = np.count_nonzero(peaks > 0.9 * peaks.max()) - at_top.sum()
    # Copies of one object, as a simulation has, share their flux as well.
    unlike = fluxes[at_top].max() > 1.15 * fluxes[at_top].min()
    return float(peaks.max()) if unlike and at_top.sum() >= 3 + 2 * just_below else np.inf


def _encircled(
    frame: CleanImage, xy: np.ndarray, peak: np.ndarray, which: np.ndarray
) -> np.ndarray:
    """Whether each position has bright light on all four sides, as a bad column has not."""
    found = np.zeros(len(xy), bool)
    steps = _CROSS[1:, None] * np.arange(1, 25)[:, None]
    x, y = np.moveaxis(np.rint(xy[which]).astype(int)[:, None, None] + steps, -1, 0)
    rays = np.clip(y, 0, len(frame.image) - 1), np.clip(x, 0, frame.image.shape[1] - 1)
    found[which] = (frame.image[rays] * frame.good[rays]).max(-1).min(-1) > peak[which] / 3
    return found


def within_light(indices: np.ndarray, significance: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Which of these saturated pixels may be a source's. A hot patch has plain sky around it."""
    if not len(indices):
        return np.zeros(0, bool)
    from scipy import ndimage

    saturated = np.zeros(good.shape, bool)
    saturated.ravel()[indices] = True
    patch = ndimage.label(saturated, np.ones((3, 3)))[0].ravel()[indices]
    y, x = np.unravel_index(indices, good.shape)
    steps = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])[..., None]
    rim = np.ravel_multi_index((y + steps[0], x + steps[1]), good.shape, mode="clip")
    usable = good.ravel()[rim]
    light = np.bincount(patch, np.where(usable, significance.ravel()[rim], 0).sum(0))
    return (light >= _LIT_RIM * np.bincount(patch, usable.sum(0)))[patch]
