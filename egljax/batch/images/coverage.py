"""Where an image has no data, and which of its bands measure each place.

The maps have one value for each block of pixels. They follow from the masks alone, which a shear
does not change, so a choice that is made by them needs no response.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from egljax.batch.images.cells import CellCore

#: The side of a block, in pixels. The last block along each axis takes in the remainder.
BLOCK = 8
#: A block is blank if these pixels of its diagonal are. One bad column cannot hold both.
_PROBES = (2, 5)
#: A blank region of fewer blocks is only a hole, and not worth measuring its surroundings again.
_FEWEST_BLOCKS = 16


def blank_blocks(
    usable: Callable[[tuple[slice, slice]], np.ndarray], shape: Sequence[int]
) -> Bool[np.ndarray, "rows columns"]:
    """The blocks with no data. ``usable`` says which pixels of a slice of the image have some."""
    rows, columns = (side // BLOCK * BLOCK for side in shape)
    if not (rows and columns):
        return np.zeros((1, 1), bool)
    blank = np.ones((rows // BLOCK, columns // BLOCK), bool)
    for start in _PROBES:
        blank &= np.logical_not(usable(np.s_[start:rows:BLOCK, start:columns:BLOCK]))
    return blank


def gap_distance(blank: Bool[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
    """Pixels from each block to the nearest in a large blank region; [[inf]] if there is none."""
    if blank.all():
        return np.zeros((1, 1), np.float32)
    cores = blank[1:, 1:] & blank[1:, :-1] & blank[:-1, 1:] & blank[:-1, :-1]
    if cores.any() and blank.sum() >= _FEWEST_BLOCKS:
        from scipy import ndimage

        labels = ndimage.label(ndimage.binary_opening(blank, np.ones((2, 2))))[0]
        gaps = (labels > 0) & (np.bincount(labels.ravel()) >= _FEWEST_BLOCKS)[labels]
        if gaps.any():
            return BLOCK * ndimage.distance_transform_edt(~gaps).astype(np.float32)
    return np.full((1, 1), np.inf, np.float32)


def gap_distances(blanks: Sequence[np.ndarray]) -> Float[np.ndarray, "bands rows columns"]:
    """``gap_distance`` of each band, on one grid."""
    return np.array(np.broadcast_arrays(*map(gap_distance, blanks)))


def at(blocks: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """The values of a map (..., rows, columns) at (n, 2) pixel positions, or nearest to them."""
    last = np.array(blocks.shape[:-3:-1]) - 1
    x, y = np.clip(np.nan_to_num(xy + 0.5) / BLOCK, 0, last).astype(int).T
    return blocks[..., y, x]


def middles(blocks: Bool[np.ndarray, "rows columns"]) -> np.ndarray | None:
    """The (n, 2) pixel positions of the true blocks; None if they are the whole image."""
    return None if blocks.all() else (np.argwhere(blocks)[:, ::-1] + 0.5) * BLOCK - 0.5


@dataclass(frozen=True)
class BandSets:
    """The bands that measure each place: all but those that are blank there, or close by."""

    members: Bool[np.ndarray, "sets bands"]
    choice: np.ndarray
    """The number of each block's set. One value serves an image that has a single set."""

    @classmethod
    def whole(cls, count: int) -> "BandSets":
        """Every band, everywhere."""
        return cls(np.ones((1, count), bool), np.zeros((1, 1), int))

    @classmethod
    def of(cls, distances: Float[np.ndarray, "bands rows columns"], reach: float) -> "BandSets":
        """From each band's distance to its own gaps, within ``reach`` of which rows lose weight."""
        clear = distances >= np.minimum(reach + BLOCK, distances.max(0))
        codes = np.tensordot(np.uint64(1) << np.arange(len(clear), dtype=np.uint64), clear, 1)
        _, first, choice = np.unique(codes, return_index=True, return_inverse=True)
        return cls(clear.reshape(len(clear), -1)[:, first].T, choice.reshape(codes.shape))

    def __iter__(self) -> Iterator[list[int]]:
        """Each set's bands."""
        return (np.flatnonzero(members).tolist() for members in self.members)

    def is_near(self, number: int, core: CellCore) -> bool:
        """Whether a set measures any place within a block of a cell's core."""
        spans = ((core.bottom, core.top), (core.left, core.right))
        rows, columns = (
            slice(min(max(start // BLOCK - 1, 0), count - 1), stop // BLOCK + 2)
            for (start, stop), count in zip(spans, self.choice.shape, strict=True)
        )
        return bool(np.any(self.choice[rows, columns] == number))

    def pixels_of(self, band: int, shape: Sequence[int]) -> np.ndarray:
        """Whether a band helps to measure each pixel. One value serves if it is the same."""
        used = self.members[:, band]
        if used.all() or not used.any():
            return used[0]
        rows, columns = (
            np.minimum(np.arange(side) // BLOCK, count - 1)
            for side, count in zip(shape, self.choice.shape, strict=True)
        )
        return used[self.choice][rows][:, columns]
