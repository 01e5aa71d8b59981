"""Taking the bands' offsets out of a cell, with no resampling of its pixels.

Whole pixels are taken out by reading each band from another corner, so that its masks move too. The
rest moves the PSF's middle. What an offset changes by across the cell is taken out of the smooth,
filtered fields.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from egljax.batch.images.cells import CellCore
from egljax.cleaning.offsets import UNLIKE, lined_up
from egljax.data.image import Image
from egljax.errors import InputError

#: Across a cell's core an offset changes by at most so many pixels, unless the core is this short.
_MOST_CHANGE, _SHORTEST_CORE = 1.5, 48


class Placement(NamedTuple):
    """Each band's offset in one cell, in pixels (x, y)."""

    whole: np.ndarray
    rest: np.ndarray
    warp: np.ndarray | None
    """(bands, 2, 3), as ``Filters`` takes it; None if every offset is even."""

    @classmethod
    def of(cls, bands: Sequence[Image], core: CellCore, corner: np.ndarray) -> "Placement":
        """For the cell with this core, whose first pixel lies at ``corner``."""
        whole, rest = np.zeros((len(bands), 2), int), np.zeros((len(bands), 2), np.float32)
        warp, middle = np.zeros((len(bands), 2, 3), np.float32), np.array([core.middle])
        for k, offset in enumerate(band.offset for band in bands):
            if offset is not None:
                whole[k] = offset.whole_pixels(*core.middle)
                rest[k], slopes = offset.at(middle)[0] - whole[k], offset.slopes(middle)[0]
                warp[k] = np.column_stack([slopes, slopes @ (corner - middle[0])])
        return cls(whole, rest, warp if is_uneven(bands) else None)


def is_uneven(bands: Sequence[Image]) -> bool:
    """Whether any band's offset differs from place to place."""
    return any(band.offset.varies for band in bands if band.offset)


def longest_core(bands: Sequence[Image], longest: int) -> int:
    """The side of the longest core, up to ``longest``, over which the offsets change little."""
    for offset in (band.offset for band in bands if band.offset and band.offset.varies):
        steepest = abs(offset.slopes(np.array([offset.shape[::-1]]) / 2)).sum(-1).max()
        longest = min(longest, max(int(_MOST_CHANGE / (steepest + 1e-9)), _SHORTEST_CORE))
    return longest


def lined_up_or_refused(bands: Sequence[Image]) -> list[Image]:
    """The bands with their offsets. Raises InputError if one shows another sky."""
    found = lined_up(bands)
    for number, band in enumerate(found):
        if band is None:
            raise InputError(f"band {number}: {UNLIKE}; leave it out, or give clean=False")
    return [band for band in found if band is not None]
