"""``Foreground``: the light of bright galaxies, stars and clusters, which no shear has touched.

Left in, it lifts noise over the threshold, and its curvature makes every peak point at it. So it is
subtracted where a smooth model can be trusted, and elsewhere rows lose their weight.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from egljax.cleaning.binning import Binned
from egljax.cleaning.diffuse import CELL, cell_levels, smooth_levels
from egljax.cleaning.halo_search import find_halos
from egljax.cleaning.halos import Halos, smoothed
from egljax.cleaning.ridges import sample
from egljax.noise.level import Region, robust_scatter

#: Bins suit a window whose σ is about this share of their side.
_WIDTH = 0.53
#: In units of the σ of the window that detects: the least radius of a core, within which its own
#: row is measured, and the distances from a core at which other rows have no weight and all of it.
_LEAST_CORE, _FADE = 5.5, (3.0, 5.7)
#: In units of that window's noise: diffuse light is left below the first level, and all taken
#: above the second.
_DIFFUSE = (1.2, 2.4)
#: An object is so many times brighter at its peak than at its core's edge.
_PEAKED = 2.0
#: A cell that the models miss by so much has all of its weight, and none.
_MISFIT = (5.0, 8.0)
#: So has a place that is left so far below the sky, beyond this share of a bin's noise.
_HOLLOW, _HOLLOW_NOISE = (2.5, 4.0), 1.0
#: The least brightness to which a row's own is compared, in that unit.
_LEAST_GLARE = 400.0
#: A row in the glare has no weight of its own right, and all of it, at these shares of that.
RIVAL = (0.1, 0.25)
#: So many pixels stay in the cache.
_PIXELS_AT_ONCE = 2**17


@dataclass(frozen=True)
class Foreground:
    """Maps of an image's bins. It is a ``Correction``."""

    light: np.ndarray
    """What is subtracted, in multiples of ``unit`` counts. An object's core is left as it is."""
    clear: np.ndarray
    """The factor on the weight of an ordinary row."""
    glare: np.ndarray
    """Where that is under 1, the S/N of the object that lowers it; but 0 at its own peak."""
    side: int
    """The side of a bin, in pixels."""
    unit: float

    def subtract(self, counts: np.ndarray, region: Region, unit: float) -> None:
        """Take the light, in multiples of ``unit``, from a region's ``counts``."""
        rows, columns = (np.arange(part.start, part.stop, part.step) for part in region)
        step, factor = _PIXELS_AT_ONCE // max(len(columns), 1) + 1, self.unit / unit
        for strip in (slice(start, start + step) for start in range(0, len(rows), step)):
            counts[strip] -= _enlarged(self.light, rows[strip], columns, self.side, factor)

    def mask(self, good: np.ndarray, region: Region) -> None:
        """Nothing: a core keeps its pixels, for the object's own row."""

    def hidden(self, shape: tuple[int, ...]) -> np.ndarray:
        """The pixels of the whole image at which an ordinary row has no weight."""
        bins = (self.clear == 0) & (self.glare > 0)
        return bins.repeat(self.side, 1)[:, : shape[1]].repeat(self.side, 0)[: shape[0]]

    def at(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``clear`` and ``glare`` at (n, 2) pixel positions."""
        last = np.array(self.clear.shape[::-1]) - 1
        places = np.clip((np.nan_to_num(xy) + 0.5) / self.side - 0.5, 0, last).T
        x, y = np.rint(places).astype(int)
        return sample(self.clear, places) * (self.clear[y, x] > 0), self.glare[y, x]


def find_foreground(
    binned: Binned, unit: float, window: float, sky: Callable[[Binned], np.ndarray] | None = None
) -> Foreground | None:
    """The foreground of an image, if it has any.

    Args:
        binned: The image, in multiples of ``unit`` counts.
        unit: About the noise of a pixel.
        window: The σ of the window that detects, in pixels.
        sky: The counts in each bin that were subtracted as sky, but may be halos.
    """
    binned = binned.coarser(round(window / (_WIDTH * binned.side)))
    known, width = binned.weight > 0, window / binned.side
    if min(known.shape) < 3 or not known.any():
        return None
    typical = float(np.median(binned.weight[known][:: 1 + known.size // 10_000]))
    correlated = _bin_noise(binned)
    noise = correlated / np.sqrt(4 * np.pi * width**2 * typical)
    variance = np.float32((correlated / noise) ** 2) / np.where(known, binned.weight, typical)
    light = np.where(known, binned.mean / np.float32(noise), np.float32(np.nan))
    under = np.zeros_like(light) if sky is None else (sky(binned) / (unit * noise)).astype("f4")

    left = light + under
    maps = _Maps(light.shape, width)
    for halos, peak in find_halos(light, left, variance, _LEAST_CORE * width):
        maps.add(halos, peak)
    maps.add_diffuse(np.where(maps.clear > 0, left, np.nan), under, variance)
    maps.fade_hollows(light - maps.light, variance)
    if not maps.light.any() and maps.clear.all():
        return None
    return Foreground(maps.light, maps.clear, maps.glare, binned.side, unit * float(noise))


def _bin_noise(binned: Binned) -> float:
    """The bins' noise over that of white pixels, from a chequer pattern in the darker half."""
    step = 1 + binned.mean.size // 40_000
    mean, weight = (np.stack([one[:-1:step], one[1::step]]) for one in binned[:2])
    least = np.minimum(weight[..., 1:], weight[..., :-1]).min(0)
    chequer = (np.diff(mean[1] - mean[0]) * np.sqrt(least) / 2)[least > 0]
    light = (mean[..., 1:] + mean[..., :-1]).sum(0)[least > 0]
    scatter = robust_scatter(chequer[light <= np.median(light)]) if light.size else 1.0
    # It only sets thresholds. In steps, it is the same for a tile, or for the image turned.
    return float(1.25 ** np.floor(np.log(max(scatter, 1)) / np.log(1.25) + 0.3))


class _Maps:
    """A ``Foreground``'s maps as they are built. ``width`` is the window's σ in bins."""

    def __init__(self, shape: tuple[int, ...], width: float) -> None:
        self.light, self.glare = np.zeros((2, *shape), np.float32)
        self.clear, self.width = np.ones(shape, np.float32), width

    def add(self, halos: Halos, peaks: np.ndarray) -> None:
        """Subtract halos beyond their cores, and fade the weights about those."""
        least, distance = _LEAST_CORE * self.width, np.sqrt(halos.dx**2 + halos.dy**2)
        core, rough, peak = (
            one.astype(np.float32)[:, None, None]
            for one in (halos.outlines.core, halos.rough, peaks)
        )
        # Diffuse light has no peak of its own, and so no row to keep.
        peaked = peak > _PEAKED * halos.edge
        begun = np.where(peaked, rise(halos.radius / core, 0.5, 1) * (distance > 0.92 * least), 1)
        # Binning and enlarging blur a map, by as much as `smoothed` does but for half.
        light = halos.light + (halos.light - smoothed(halos.light)) / 2 * (halos.light > 0.1)
        light = begun * np.clip(light, 0, halos.edge)
        # The distance from an ellipse, to first order, is the radius over its gradient.
        across, down = halos.outlines.pull(halos.dx, halos.dy)
        beyond = (halos.radius - rough) * halos.radius / np.sqrt(across**2 + down**2 + 1e-6)
        clear = rise(np.minimum(beyond, distance - least) / self.width, *_FADE)
        glare = np.maximum(peak, _LEAST_GLARE) * (
            (clear < 1) & ~(peaked & (distance < 0.5 * least))
        )
        for k, box in enumerate(halos.boxes()):
            if not halos.edge[k]:
                continue
            self.light[box] += light[k]
            np.minimum(self.clear[box], clear[k], out=self.clear[box])
            np.maximum(self.glare[box], glare[k], out=self.glare[box])

    def add_diffuse(self, left: np.ndarray, under: np.ndarray, variance: np.ndarray) -> None:
        """Subtract what is smooth in ``left``, but was not taken with ``under``; fade the rest."""
        levels = cell_levels(left, variance)
        if not np.isfinite(levels).any():
            return
        surface, (rows, columns) = smooth_levels(levels, _DIFFUSE[1]), map(np.arange, left.shape)
        excess = _enlarged(surface, rows, columns, CELL) - under
        # Faint galaxies raise every cell a little, which does no harm.
        some = excess[np.isfinite(left)]
        excess -= np.clip(np.median(some[:: 1 + len(some) // 10_000]), -_DIFFUSE[1], _DIFFUSE[1])
        self.light += excess * rise(abs(excess), *_DIFFUSE)
        if (missed := np.nan_to_num(abs(levels - surface))).max() > _MISFIT[0]:
            self._fade(rise(_enlarged(missed, rows, columns, CELL), *_MISFIT[::-1]))

    def fade_hollows(self, left: np.ndarray, variance: np.ndarray) -> None:
        """Fade the weights where too much was taken. No galaxy can make the sky darker."""
        left = np.where(self.clear > 0, np.nan_to_num(left), 0)
        depth = -smoothed(smoothed(left[None]))[0] - np.sqrt(variance) * _HOLLOW_NOISE
        if depth.max() > _HOLLOW[0]:
            self._fade(1 - smoothed(rise(2 * smoothed(rise(depth, *_HOLLOW)[None]), 0, 1))[0])

    def _fade(self, clear: np.ndarray) -> None:
        self.glare[(clear < 0.98) & (self.clear == 1)] = _LEAST_GLARE
        np.minimum(self.clear, rise(clear, 0.02, 0.98), out=self.clear)


def rise(value: np.ndarray, zero: float, full: float) -> np.ndarray:
    """A smooth step from 0 to 1."""
    part = np.clip((value - zero) / (full - zero), 0, 1)
    return part * part * (3 - 2 * part)


def _enlarged(
    bins: np.ndarray, rows: np.ndarray, columns: np.ndarray, side: int, factor: float = 1.0
) -> np.ndarray:
    """A map of bins, times a factor, at rising rows and columns of pixels. It is bilinear."""
    lows, shares = [], []
    for pixels, count in zip((rows, columns), bins.shape, strict=True):
        place = (pixels + 0.5) / side - 0.5
        lows.append(np.clip(np.floor(place), 0, max(count - 2, 0)).astype(int))
        shares.append((place - lows[-1]).astype(np.float32))
    if not all(map(len, lows)):
        return np.zeros(tuple(map(len, lows)), np.float32)
    values = bins[lows[0][0] : lows[0][-1] + 2, lows[1][0] : lows[1][-1] + 2].astype(np.float32)
    values *= np.float32(factor)
    for axis, share in ((1, shares[1]), (0, shares[0][:, None])):
        low = lows[axis] - lows[axis][0]
        steps = np.diff(values, axis=axis, append=values.take([-1], axis)).take(low, axis)
        steps *= share
        values = np.add(values.take(low, axis), steps, out=steps)
    return values
