"""A segmentation map in two forms: to be worked on, and to be kept."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_NEAR = np.array(sorted(np.ndindex(5, 5), key=lambda step: np.hypot(step[0] - 2, step[1] - 2))) - 2


class Segments(NamedTuple):
    """A map of labels with a list of its pixels, so that work on it need not cross the sky."""

    labels: np.ndarray
    smooth: np.ndarray
    """The smoothed image, in units of a pixel's noise."""
    places: np.ndarray
    """The flat places of all the segments' pixels."""
    owner: np.ndarray
    """The segment of each, from 0."""
    peaks: np.ndarray
    """The flat place of each segment's highest pixel."""

    @classmethod
    def of(cls, labels: np.ndarray, smooth: np.ndarray) -> "Segments":
        """List the pixels of a map."""
        places = np.flatnonzero(labels.ravel() > 0)
        return cls(labels, smooth, places, places, places).relabelled(labels.ravel()[places] - 1)

    def relabelled(self, owner: np.ndarray) -> "Segments":
        """With other owners, numbered anew without gaps. The map changes in place."""
        owner = (np.cumsum(np.bincount(owner) > 0) - 1)[owner]
        self.labels.ravel()[self.places] = owner + 1
        values = self.smooth.ravel()[self.places]
        heights = np.full(owner.max(initial=-1) + 1, -np.inf, values.dtype)
        np.maximum.at(heights, owner, values)
        peaks, highest = np.zeros(len(heights), int), values == heights[owner]
        peaks[owner[highest]] = self.places[highest]
        return self._replace(owner=owner, peaks=peaks)

    def joined(self, parent: np.ndarray) -> "Segments":
        """With each segment given to its ``parent``, and that one to its own in turn."""
        while (parent[parent] != parent).any():
            parent = parent[parent]
        return self.relabelled(parent[self.owner])

    @property
    def heights(self) -> np.ndarray:
        """Of the peaks."""
        return self.smooth.ravel()[self.peaks]

    def yx(self, places: np.ndarray) -> np.ndarray:
        """(n, 2) rows and columns."""
        return np.stack(np.divmod(places, self.labels.shape[1]), -1)

    def linked(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For each segment, the first of all those that these pairs link it to."""
        root = np.arange(len(self.peaks))
        while (root[first] != root[second]).any():
            for side in (first, second):
                np.minimum.at(root, side, np.minimum(root[first], root[second]))
        return root

    def contacts(self) -> tuple[np.ndarray, np.ndarray]:
        """The two segments, from 0, at each place where two lie side by side."""
        flat, width, pairs = self.labels.ravel(), self.labels.shape[1], []
        for step in (1, width):
            other = flat.take(self.places + step, mode="clip") - 1
            meets = np.flatnonzero((other >= 0) & (other != self.owner))
            beside = self.places[meets] + step
            meets = meets[(beside < flat.size) & ((step > 1) | (beside % width > 0))]
            pairs.append((self.owner[meets], other[meets]))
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
        """Pack a map."""
        flat = labels.ravel()
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        return cls(starts, flat[starts].astype(np.int32), (labels.shape[0], labels.shape[1]))

    def rows(self, first: int, count: int) -> np.ndarray:
        """Part of the map."""
        width = self.shape[1]
        edges = np.append(self.starts, self.shape[0] * width)
        lengths = np.diff(np.clip(edges, first * width, (first + count) * width))
        return np.repeat(self.labels, lengths).reshape(count, width)

    def nearest(self, xy: np.ndarray) -> np.ndarray:
        """The label under each position, or else the nearest within two pixels, or else 0."""
        height, width = self.shape
        x, y = (np.rint(xy).astype(int)[:, None] + _NEAR).transpose(2, 0, 1)
        places = np.clip(y, 0, height - 1) * width + np.clip(x, 0, width - 1)
        found = self.labels[np.searchsorted(self.starts, places, "right") - 1]
        return found[np.arange(len(xy)), np.argmax(found > 0, -1)]
