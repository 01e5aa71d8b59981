"""``Stripes``: offsets that are constant along a detector's rows, or along each amplifier's part.

An offset is the mean of the sky on its line, so it also holds some noise and some faint galaxies'
light. Taking those away along one direction alone would itself be a shear. So the same is taken
away at right angles, where there may be no stripes, and the two effects cancel.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from egljax.cleaning.binning import Binned, Pixels
from egljax.cleaning.contrast import Contrast, box_sum, grown, local_mean
from egljax.noise.level import Region

#: An amplifier is at least so many pixels wide, and its edges are sought at so many places.
_NARROWEST, _MOST_BLOCKS = 48, 256
#: A line is split where that explains this many times the noise, and so many errors more.
_SPLIT, _SPLIT_ERRORS = 1.1, 5.0
#: An offset that rests on few pixels is drawn to zero, as if by so many more.
_PRIOR_PIXELS = 2.0
#: A bin so many σ bright is left out, with its neighbours. An object that is left out gains the
#: offset's noise, and one that is kept loses some of its own light. Here their biases balance.
_OBJECT = 5.0
#: So is light of so many σ all over 9 × 9 bins, which is a large galaxy's.
_WING = 1.5
#: Offsets are taken from their mean over about so many pixels to each side.
_BROAD = 24
_STRIP = 65_000


class Lines(NamedTuple):
    """Parallel lines over a picture of this ``shape``, at ``angle`` radians from its rows."""

    angle: float
    shape: tuple[int, ...]

    @property
    def is_slanted(self) -> bool:
        """Whether they follow neither the rows nor the columns."""
        return abs(math.sin(2 * self.angle)) > 1e-9

    @property
    def size(self) -> tuple[int, int]:
        """The number of lines, and the pixels along them. Slanted ones are half a pixel apart."""
        cos, sin = abs(math.cos(self.angle)), abs(math.sin(self.angle))
        height, width = (side - 1 for side in self.shape)
        across = (1 + self.is_slanted) * (height * cos + width * sin)
        return round(across) + 1 + self.is_slanted, round(
            width * cos + height * sin
        ) + 1 + self.is_slanted

    def places(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's line, and its place along that. They broadcast to the region."""
        y, x = (np.arange(part.start, part.stop, part.step) for part in region)
        if not self.is_slanted:
            return (y[:, None], x) if abs(math.cos(self.angle)) > 0.5 else (x, y[:, None])

        def projected(cos: float, sin: float) -> np.ndarray:
            least = min(cos * (self.shape[1] - 1), 0) + min(sin * (self.shape[0] - 1), 0)
            return np.add(cos * x - least + 0.5, sin * y[:, None], dtype=np.float32).astype(int)

        cos, sin = math.cos(self.angle), math.sin(self.angle)
        return projected(-2 * sin, 2 * cos), projected(cos, sin)


@dataclass(frozen=True)
class Stripes:
    """A ``Correction`` for the stripes of one direction."""

    angle: float
    shape: np.ndarray
    """The whole picture's."""
    parts: np.ndarray
    """For each place along the lines, the number of its amplifier."""
    offsets: np.ndarray
    """(lines, amplifiers), in multiples of ``unit`` counts."""
    unit: float
    crossing: "Stripes | None" = None
    """Those at right angles."""
    others: "Stripes | None" = None
    """Those of another direction, in a coadd of turned exposures."""

    def subtract(self, counts: np.ndarray, region: Region, unit: float) -> None:
        """Take the stripes, in multiples of ``unit``, from a region's ``counts``."""
        line, place = Lines(self.angle, tuple(self.shape)).places(region)
        index = line * self.offsets.shape[1]
        if self.offsets.shape[1] > 1:
            index = index + self.parts[place]
        counts -= self.offsets.take(index) * counts.dtype.type(self.unit / unit)
        for more in (self.crossing, self.others):
            if more is not None:
                more.subtract(counts, region, unit)

    def mask(self, good: np.ndarray, region: Region) -> None:
        """Nothing: stripes hide no sky."""


class SkyPixels(NamedTuple):
    """An image's pixels between its objects, less its smooth light."""

    pixels: Pixels
    shape: tuple[int, int]
    smooth: np.ndarray
    free: np.ndarray
    side: int

    @classmethod
    def of(
        cls, pixels: Pixels, shape: tuple[int, int], binned: Binned, contrast: Contrast
    ) -> "SkyPixels":
        """With the objects that these bins show, which may have had stripes taken out."""
        above = (contrast.light - local_mean(contrast.light, contrast.free, 3)) * contrast.known
        wings = box_sum(np.minimum(above, 2 * _WING), 2) > 81 * _WING
        free = contrast.known & ~grown(above > _OBJECT) & ~wings
        return cls(pixels, shape, local_mean(binned.mean, free, 3), free, binned.side)

    def sums(self, directions: Sequence[Lines], block: int) -> list[np.ndarray]:
        """For each direction, (2, lines, blocks of pixels along them): Σ w × counts, and Σ w."""
        sizes = (lines.size for lines in directions)
        tables = [np.zeros((2, -(-length // block), count), np.float32) for count, length in sizes]
        for region, counts, weight in self._strips():
            for lines, table in zip(directions, tables, strict=True):
                line, place = lines.places(region)
                if lines.is_slanted:
                    index = (line + place // block * table.shape[2]).ravel()
                    for total, values in zip(table, (counts * weight, weight), strict=True):
                        np.add.at(total.ravel(), index, values.ravel())
                    continue
                blocks, starts = np.unique(place // block, return_index=True)
                member = np.float32(place.reshape(1, -1) // block == blocks[:, None])
                for total, values in zip(table, (counts * weight, weight), strict=True):
                    sums = (
                        member @ values if line.ndim == 1 else np.add.reduceat(values, starts, 1).T
                    )
                    total[blocks[0] : blocks[-1] + 1, line.min() : line.max() + 1] += sums
        return [table.swapaxes(1, 2) for table in tables]

    def _strips(self) -> Iterator[tuple[Region, np.ndarray, np.ndarray]]:
        (height, width), side = self.shape, self.side
        step = max(1, _STRIP // (side * width))
        for row in range(0, len(self.free), step):
            region = np.s_[row * side : min((row + step) * side, height), 0:width]
            counts, rms = self.pixels(region)
            smooth, free = (
                bins[row : row + step].repeat(side, 1).repeat(side, 0)[: len(counts), :width]
                for bins in (self.smooth, self.free)
            )
            free = free & (rms > 0)
            weight = np.divide(1, rms * rms, out=np.zeros_like(counts), where=free)
            yield region, np.where(free, counts - smooth, np.float32(0)), weight


def fit_stripes(sky: SkyPixels, angle: float, unit: float) -> Stripes:
    """The stripes along an angle and at right angles to it. The pixels' σ is about one ``unit``."""
    both = Lines(angle, sky.shape), Lines(angle + np.pi / 2, sky.shape)
    block = sky.side * -(-max(lines.size[1] for lines in both) // (sky.side * _MOST_BLOCKS))
    tables = sky.sums(both, block)
    edges = [_amplifiers(table, block) for table in tables]
    # The direction that has the shorter parts sets the length of the other's.
    length = min(own[-1] / (len(own) - 1) for own in edges)
    found = []
    for lines, table, own in zip(both, tables, edges, strict=True):
        cuts = (
            np.linspace(low, high, max(round((high - low) / length), 1), endpoint=False)
            for low, high in itertools.pairwise(own)
        )
        starts = np.concatenate([*cuts]).round().astype(int)
        total, weight = np.add.reduceat(table, starts, 2)
        parts = np.searchsorted(starts, np.arange(lines.size[1]) // block, "right") - 1
        total = total - weight * _broad(total, weight, 1 + lines.is_slanted)
        offsets = np.ascontiguousarray(total / (weight + _PRIOR_PIXELS), np.float32)
        found.append(Stripes(lines.angle, np.array(sky.shape), parts, offsets, unit))
    return replace(found[0], crossing=found[1])


def _broad(total: np.ndarray, weight: np.ndarray, per_pixel: int) -> np.ndarray:
    """The offsets' mean over many lines. It may be a galaxy's light, and is left to the sky."""
    sums, reach = np.array([total, weight], float), _BROAD * per_pixel
    for _ in range(2):
        running = np.cumsum(np.pad(sums, ((0, 0), (reach + 1, reach), (0, 0))), 1)
        sums = running[:, 2 * reach + 1 :] - running[:, : -2 * reach - 1]
    return sums[0] / (sums[1] + _PRIOR_PIXELS)


def _amplifiers(table: np.ndarray, block: int) -> list[int]:
    """The blocks at which the offsets change, with both ends: the partition of most likelihood."""
    total, weight = table
    count, least = total.shape[1], -(-_NARROWEST // block)
    if count < 2 * least:
        return [0, count]
    # Differences between lines are nearly free of the faint galaxies.
    total = total - weight * (total.sum(1) / (weight.sum(1) + _PRIOR_PIXELS))[:, None]
    running = np.pad(np.cumsum(total[2:] - total[:-2], 1), ((0, 0), (1, 0)))
    products = (running.T @ running).astype(float)
    power = np.diag(products) + np.diag(products)[:, None] - 2 * products
    weights = np.append(0, np.cumsum(weight.sum(0, float)))
    explained = power / np.maximum(weights - weights[:, None], _PRIOR_PIXELS * len(total))
    # What a split explains by chance is what most splits of the narrowest two parts do.
    k = np.arange(count + 1 - 2 * least)
    gains = (
        explained[k, k + least] + explained[k + least, k + 2 * least] - explained[k, k + 2 * least]
    )
    cost = np.percentile(gains, 25) * (_SPLIT + _SPLIT_ERRORS * math.sqrt(3 / len(total)))
    best, previous = np.full(count + 1, -np.inf), np.zeros(count + 1, int)
    best[0] = 0
    for end in range(least, count + 1):
        options = best[: end - least + 1] + explained[: end - least + 1, end]
        previous[end], best[end] = options.argmax(), options.max() - cost
    edges = [count]
    while edges[0]:
        edges.insert(0, int(previous[edges[0]]))
    return edges
