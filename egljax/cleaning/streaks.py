"""``Streaks``: the masks over an image's satellite trails, diffraction spikes and bleed trails."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from egljax.cleaning.binning import Binned
from egljax.noise.level import Region


class Kind(IntEnum):
    """What made a streak. The names are those that the user reads."""

    TRAIL = 0
    DIFFRACTION_SPIKE = 1
    BLEED_TRAIL = 2


class Streak(NamedTuple):
    """One streak, in bins."""

    kind: Kind
    points: np.ndarray
    """(n, 2): x and y along its middle, a bin apart."""
    radius: float


#: A straight piece of a mask: all within ``radius`` pixels of the line between its ends.
SEGMENT = np.dtype(
    [("start", float, 2), ("end", float, 2), ("radius", float), ("kind", int), ("streak", int)]
)
#: The length of a segment in bins. Short ones follow a curve, and have small bounding boxes.
_SEGMENT_BINS = 16


@dataclass(frozen=True)
class Streaks:
    """A ``Correction`` that masks."""

    segments: np.ndarray
    """SEGMENT rows."""

    @classmethod
    def of(cls, streaks: Sequence[Streak], binned: Binned | None = None) -> "Streaks":
        """The masks in the pixels of a ``binned`` image; or, with none, in the bins themselves."""
        rows = []
        for number, (kind, points, radius) in enumerate(streaks):
            ends = np.vstack([points[:-1:_SEGMENT_BINS], points[-1]])
            if binned is not None:
                ends, radius = binned.to_pixels(ends), radius * binned.side
            rows += [(*pair, radius, kind, number) for pair in itertools.pairwise(ends)]
        return cls(np.array(rows, SEGMENT))

    def without(self, kind: Kind) -> "Streaks":
        """The masks of the other kinds."""
        return Streaks(self.segments[self.segments["kind"] != kind])

    def count(self, kind: Kind) -> int:
        """The number of streaks of one kind."""
        return len(np.unique(self.segments["streak"][self.segments["kind"] == kind]))

    def subtract(self, counts: np.ndarray, region: Region, unit: float) -> None:
        """Nothing: no model follows a streak's light well enough."""

    def mask(self, good: np.ndarray, region: Region) -> None:
        """Clear a region's ``good`` under the streaks."""
        y, x = (np.arange(part.start, part.stop, part.step, dtype=np.float32) for part in region)
        start, end, radius = (self.segments[name] for name in ("start", "end", "radius"))
        low, high = np.minimum(start, end).T - radius, np.maximum(start, end).T + radius
        left, right = np.searchsorted(x, low[0]), np.searchsorted(x, high[0], "right")
        bottom, top = np.searchsorted(y, low[1]), np.searchsorted(y, high[1], "right")
        for k in np.flatnonzero((left < right) & (bottom < top)):
            rows, columns = slice(bottom[k], top[k]), slice(left[k], right[k])
            (x0, y0), (run, rise) = start[k].tolist(), (end[k] - start[k]).tolist()
            dx, dy = x[columns] - x0, y[rows, None] - y0
            along = ((dx * run + dy * rise) / (run**2 + rise**2 or 1)).clip(0, 1)
            good[rows, columns] &= (dx - along * run) ** 2 + (dy - along * rise) ** 2 > radius[
                k
            ] ** 2

    def clear(self, shape: Sequence[int]) -> np.ndarray:
        """The whole picture's pixels that lie under no streak."""
        good = np.ones(shape, bool)
        self.mask(good, np.s_[0 : shape[0], 0 : shape[1]])
        return good
