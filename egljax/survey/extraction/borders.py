"""From the stars of each region to a map of the regions, and of where the PSF is not known."""

from dataclasses import dataclass

import numpy as np

from egljax.errors import InputError
from egljax.noise.level import Region
from egljax.survey.extraction.jumps import Regions

#: The side in pixels of the blocks of the mask, and that in blocks of a cell with one region's PSF.
_BLOCK, _CELL = 16, 10
#: A place belongs to a region if so many of its nearest stars all do. Even on a straight border,
#: that is then wrong once in 128 times. Faint stars cannot tell a small step, so the nearest few
#: that can must agree too.
_WITNESSES, _CLEAR_WITNESSES = 7, 3
_UNKNOWN = -1


@dataclass(frozen=True)
class RegionMap:
    """Each block's region. As a ``Correction``, it masks the blocks that have none."""

    blocks: np.ndarray

    @classmethod
    def of(
        cls, regions: Regions, xy: np.ndarray, shape: tuple[int, ...], usable: np.ndarray
    ) -> "RegionMap":
        """From candidates at ``xy`` on an image of this shape. Only ``usable`` regions are kept."""
        from scipy.spatial import KDTree

        rows, columns = (-(-side // _BLOCK) for side in shape)
        places = (np.indices((rows, columns))[::-1].reshape(2, -1).T + 0.5) * _BLOCK - 0.5

        def labels_near(stars: np.ndarray, count: int) -> np.ndarray:
            ranks = 1 + np.arange(min(count, stars.sum()))
            return regions.labels[stars][KDTree(xy[stars]).query(places, ranks)[1]]

        votes = labels_near(regions.is_star, _WITNESSES)
        if regions.is_clear.any():
            votes = np.hstack([votes, labels_near(regions.is_clear, _CLEAR_WITNESSES)])
        known = np.all(votes == votes[:, :1], 1) & usable[votes[:, 0]]
        half = np.array(shape[::-1]) / 2
        for strip in regions.strips:
            within = np.unique(regions.labels[regions.is_clear & strip.holds(xy / half - 1)])
            if len(within) == 1:
                known &= ~strip.holds(places / half - 1) | (votes[:, 0] == within[0])
        return cls(np.where(known, votes[:, 0], _UNKNOWN).astype(np.int8).reshape(rows, columns))

    def in_cells(self) -> tuple["RegionMap", np.ndarray, int]:
        """The map with only one region left in each square cell; those regions; and a cell's side.

        A shear is measured with one PSF for each cell, so two regions cannot share one.
        """
        rows, columns = (np.arange(side) // _CELL for side in self.blocks.shape)
        counts = np.zeros((rows[-1] + 1, columns[-1] + 1, max(self.blocks.max(), 0) + 1))
        np.add.at(counts, (rows[:, None], columns, self.blocks.clip(0)), self.blocks >= 0)
        cells = counts.argmax(-1)
        blocks = np.where(self.blocks == cells[rows][:, columns], self.blocks, np.int8(_UNKNOWN))
        return RegionMap(blocks), cells, _CELL * _BLOCK

    def note(self) -> str:
        """What the user should know of it. An image with no place left is refused."""
        if self.lost == 1:
            raise InputError(
                "its PSF jumps, and its stars are too few to say where; give --psf FILE"
            )
        return (
            f"its PSF jumps from one region to another, and is not known on {self.lost:.0%} of the "
            "image, which gets no weight"
        )

    @property
    def lost(self) -> float:
        """The share of the image in which the PSF is not known."""
        return float(np.mean(self.blocks == _UNKNOWN))

    def places(self, label: int) -> np.ndarray:
        """The (n, 2) pixel positions of a region's blocks."""
        return (np.argwhere(self.blocks == label)[:, ::-1] + 0.5) * _BLOCK - 0.5

    def is_unknown(self, xy: np.ndarray) -> np.ndarray:
        """Whether the PSF is not known at each of (n, 2) pixel positions."""
        x, y = np.clip((xy + 0.5) // _BLOCK, 0, np.array(self.blocks.shape[::-1]) - 1).astype(int).T
        return self.blocks[y, x] == _UNKNOWN

    def subtract(self, counts: np.ndarray, region: Region, unit: float) -> None:
        """It has no light."""

    def mask(self, good: np.ndarray, region: Region) -> None:
        """Clear a region's ``good`` where the PSF is not known."""
        rows, columns = (np.arange(part.start, part.stop) // _BLOCK for part in region)
        good &= (self.blocks != _UNKNOWN)[rows][:, columns]
