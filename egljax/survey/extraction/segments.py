"""A segmentation map in two forms: as a list of pixels to work on, and run-length coded to save."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_NEAR = np.array(sorted(np.ndindex(5, 5), key=lambda step: np.hypot(step[0] - 2, step[1] - 2))) - 2


class Segments(NamedTuple):
    """A map of labels with a list of its pixels, so that work on it need not cross the sky."""

    labels: np.ndarray
    smooth: np.ndarray
    """The smoothed image, in units of a pixel's noise."""
    indices: np.ndarray
    """The flat indices of all the segments' pixels."""
    segment: np.ndarray
    """The segment of each of those pixels: its label less 1."""
    peaks: np.ndarray
    """The flat index of each segment's highest pixel."""

    @classmethod
    def of(cls, labels: np.ndarray, smooth: np.ndarray) -> "Segments":
        """List the pixels of a map."""
        indices = np.flatnonzero(labels.ravel() > 0)
        return cls(labels, smooth, indices, indices, indices).relabelled(
            labels.ravel()[indices] - 1
        )

    def relabelled(self, segment: np.ndarray) -> "Segments":
        """Give each pixel a new segment, and renumber without gaps. The map changes in place."""
        segment = (np.cumsum(np.bincount(segment) > 0) - 1)[segment]
        self.labels.ravel()[self.indices] = segment + 1
        values = self.smooth.ravel()[self.indices]
        heights = np.full(segment.max(initial=-1) + 1, -np.inf, values.dtype)
        np.maximum.at(heights, segment, values)
        peaks, highest = np.zeros(len(heights), int), values == heights[segment]
        peaks[segment[highest]] = self.indices[highest]
        return self._replace(segment=segment, peaks=peaks)

    def merged(self, parent: np.ndarray) -> "Segments":
        """Merge each segment into its ``parent``, and that one into its own in turn."""
        while (parent[parent] != parent).any():
            parent = parent[parent]
        return self.relabelled(parent[self.segment])

    @property
    def heights(self) -> np.ndarray:
        """The smoothed image at each segment's peak, in units of a pixel's noise."""
        return self.smooth.ravel()[self.peaks]

    def yx(self, indices: np.ndarray) -> np.ndarray:
        """The (n, 2) rows and columns of flat indices."""
        return np.stack(np.divmod(indices, self.labels.shape[1]), -1)

    def components(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For each segment, the first of all those to which these pairs connect it."""
        # SciPy's connected_components takes 0.14 s to import, which is longer than this ever runs.
        root = np.arange(len(self.peaks))
        while (root[first] != root[second]).any():
            for side in (first, second):
                np.minimum.at(root, side, np.minimum(root[first], root[second]))
        return root

    def contacts(self) -> tuple[np.ndarray, np.ndarray]:
        """The two segments, from 0, at each pixel where two lie side by side."""
        flat, width, pairs = self.labels.ravel(), self.labels.shape[1], []
        for step in (1, width):
            other = flat.take(self.indices + step, mode="clip") - 1
            meets = np.flatnonzero((other >= 0) & (other != self.segment))
            beside = self.indices[meets] + step
            meets = meets[(beside < flat.size) & ((step > 1) | (beside % width > 0))]
            pairs.append((self.segment[meets], other[meets]))
        first, second = map(np.concatenate, zip(*pairs, strict=True))
        return first, second


@dataclass(frozen=True)
class Segmentation:
    """A map of labels, 0 for sky, stored as runs along its rows."""

    starts: np.ndarray
    labels: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, labels: np.ndarray) -> "Segmentation":
        """Run-length code a map of labels."""
        flat = labels.ravel()
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        return cls(starts, flat[starts].astype(np.int32), (labels.shape[0], labels.shape[1]))

    def rows(self, first: int, count: int) -> np.ndarray:
        """The labels of ``count`` rows of the image, from the row ``first``."""
        width = self.shape[1]
        edges = np.append(self.starts, self.shape[0] * width)
        lengths = np.diff(np.clip(edges, first * width, (first + count) * width))
        return np.repeat(self.labels, lengths).reshape(count, width)

    def nearest(self, xy: np.ndarray) -> np.ndarray:
        """The label under each position, or else the nearest within two pixels, or else 0."""
        height, width = self.shape
        x, y = (np.rint(xy).astype(int)[:, None] + _NEAR).transpose(2, 0, 1)
        indices = np.clip(y, 0, height - 1) * width + np.clip(x, 0, width - 1)
        found = self.labels[np.searchsorted(self.starts, indices, "right") - 1]
        return found[np.arange(len(xy)), np.argmax(found > 0, -1)]
