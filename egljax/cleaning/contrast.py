"""A binned image in units of its own scatter, in the forms in which lines and stripes stand out."""

from typing import NamedTuple

import numpy as np

from egljax.cleaning.binning import Binned

#: A bin counts for at most so many σ, so that a galaxy weighs no more than a piece of a trail.
CLIP = 2.5
#: Between the objects it counts for fewer, since what is left of the tail is faint galaxies.
_FAINT_CLIP = 1.8
#: A bin so many σ above its surroundings holds an object, and one so far below lies beside one.
_OBJECT, _BESIDE = 2.6, -3.5
#: A ridge has so many σ. Some steps away it keeps this share along it, and under this one across.
_LEAST_RIDGE, _LEVEL, _NARROW = 1.9, 0.6, 0.6
_DIRECTIONS = np.array([(2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (-1, 2), (-2, 2), (-2, 1)])
#: A hole is filled, so many bins deep, where its rim is so many σ bright.
_FILLED_DEPTH, _BRIGHT_RIM = 8, 20.0


class Contrast(NamedTuple):
    """Maps of bins, in units of the scatter of the sky's bins. Masked bins hold zero."""

    light: np.ndarray
    """All the light. A saturated core is filled in, so that it is brightest in the middle."""
    known: np.ndarray
    bright: np.ndarray
    """The light above its surroundings, clipped, and raised where it forms a ridge."""
    faint: np.ndarray
    """The light above its surroundings between the objects, clipped; and zero on them."""
    free: np.ndarray
    """The bins between the objects."""
    scatter: float
    """The maps' unit, over the σ that the bins' weights state."""

    @classmethod
    def of(cls, binned: Binned, *, fill: bool = True) -> "Contrast | None":
        """The maps, or None for an image that is blank or flat. ``fill`` fills saturated cores."""
        known = binned.weight > 0
        step = 1 + int(np.sqrt(known.size / 4000))
        if not (sample := binned.mean[::step, ::step][known[::step, ::step]]).size:
            return None
        light = (binned.mean - np.median(sample)) * np.sqrt(binned.weight)
        # Differences along a diagonal are free of gradients, but not of stripes.
        ahead, behind = np.s_[2::step, 2::step], np.s_[:-2:step, :-2:step]
        steps = abs(light[ahead] - light[behind])[known[ahead] & known[behind]]
        if not steps.size or not (scatter := np.median(steps) / 0.954) > 0:
            return None
        light /= scatter
        known = _fill_cores(light, known) if fill else known
        bright = (light - local_mean(light, known)) * known
        free = known & ~grown(bright > _OBJECT) & (bright > _BESIDE)
        # Without the objects in the mean, the sky beside them is free again, and their wings not.
        free = known & ~grown(light - local_mean(light, free) > _OBJECT)
        above = (light - local_mean(light, free)) * known
        faint = above * free
        if not (squares := np.einsum("yx,yx", *[faint.clip(-CLIP, CLIP)] * 2)) > 0:
            return None
        # Objects widened the first scatter.
        narrower = np.float32(np.sqrt(squares / np.count_nonzero(free)))
        for one in (light, bright, above, faint):
            one /= narrower
        bright = bright.clip(-CLIP / 5, CLIP) * np.float32(0.35)
        bright[_ridges(above) & known] = 1.6 * CLIP
        bright -= known * np.float32(bright.sum() / np.count_nonzero(known))
        return cls(
            light,
            known,
            bright,
            faint.clip(-_FAINT_CLIP, _FAINT_CLIP),
            free,
            float(scatter * narrower),
        )


def box_sum(values: np.ndarray, levels: int) -> np.ndarray:
    """The sum over the square of side 3 ** ``levels`` about each element."""
    for step in 3 ** np.arange(levels):
        for _ in range(2):
            total = values.copy(order="K")
            total[step:] += values[:-step]
            total[:-step] += values[step:]
            values = total.T
    return values


def local_mean(values: np.ndarray, used: np.ndarray, levels: int = 2) -> np.ndarray:
    """The mean of the ``used`` values in the square of side 3 ** ``levels``; zero with none."""
    count = box_sum(used.astype(np.uint8 if levels < 3 else np.uint16), levels)
    return box_sum(values * used, levels) / np.maximum(count, 1)


def grown(chosen: np.ndarray) -> np.ndarray:
    """A boolean map with the eight neighbours of each true element."""
    return box_sum(chosen, 1)


def _ridges(light: np.ndarray) -> np.ndarray:
    """Where the light falls off to both sides, but not along."""
    smooth = np.pad(light, 3, "edge")
    for _ in range(2):
        smooth = (smooth[:-2] + 2 * smooth[1:-1] + smooth[2:]).T / 4
    smooth, ridges = np.ascontiguousarray(smooth), np.zeros(light.shape, bool)
    y, x = np.nonzero(smooth[2:-2, 2:-2] > _LEAST_RIDGE)
    width = smooth.shape[1]
    at, (dx, dy) = (y + 2) * width + x + 2, _DIRECTIONS.T[..., None]
    middle = smooth.take(at)
    ahead, behind = (smooth.take(at + sign * (dy * width + dx)) for sign in (1, -1))
    low, high = np.minimum(ahead, behind), np.maximum(ahead, behind)
    base, aside = (np.roll(one, len(_DIRECTIONS) // 2, 0) for one in (low, high))
    low, high = np.minimum(low, middle) - base, np.maximum(high, middle) - base
    level = (low > _LEVEL * high) & (aside - base < _NARROW * low)
    ridges[y, x] = (level & (low > _LEAST_RIDGE)).any(0)
    return ridges


def _fill_cores(light: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Fill the holes in bright light, in place, and return the bins that then have a value."""
    if known.all():
        return known
    known, (height, width) = known.copy(), light.shape
    for _ in range(_FILLED_DEPTH):
        y, x = np.nonzero(grown(light > _BRIGHT_RIM) & ~known)
        if not len(y):
            break
        dy, dx = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)
        near = np.clip(y + dy, 0, height - 1), np.clip(x + dx, 0, width - 1)
        # Light must lie all round, or it would run along a bad column.
        rim = np.where(known[near], light[near], np.inf).min(0) > _BRIGHT_RIM / 2
        light[y[rim], x[rim]] = (1.2 * light[near].sum(0) / known[near].sum(0))[rim]
        known[y[rim], x[rim]] = True
    return known
