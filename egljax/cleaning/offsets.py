"""Lining up the bands of one pixel grid, by the objects that they share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from egljax.cleaning.deconvolved import Window
from egljax.cleaning.landmarks import Picture
from egljax.cleaning.matching import FARTHEST, are_unlike, counterparts, offset_between
from egljax.data.image import Image
from egljax.data.offset import Offset

#: Why a band is not measured with the others.
UNLIKE = (
    f"its objects are not within {FARTHEST} pixels of the other bands', so it cannot be lined up"
)

#: In an image with sides of so many pixels, strips that hold this share of it are searched first.
_LARGE, _STRIPS = 800, 0.3
#: They suffice if they have so many landmarks, whose mean place is known to so many pixels.
_PLENTY, _PRECISE = 80, 0.007
#: In choosing the band that stays where it is, offsets under so many pixels count as none: at
#: first, and then between equals.
_NEAR, _ALIGNED = 0.3, 0.025


def lined_up(bands: Sequence[Image]) -> list[Image | None]:
    """The bands, each with its ``offset`` if it has one; None for one that shows another sky.

    An ``offset`` that a band already has is kept, and what the objects show is added. The band
    that most others agree with stays where it is, and so does one with too few objects to tell.
    """
    if len(bands) < 2:
        return list(bands)
    pictures, shape = [Picture.of(band) for band in bands], bands[0].shape
    stated = [band.offset or Offset(shape) for band in bands]
    # In one window, a lopsided galaxy has the same peak in every band.
    usual = float(np.median([picture.typical.sigma for picture in pictures]))
    windows = [Window.for_psf(max(picture.typical.sigma, usual)) for picture in pictures]
    lists = _from_strips(pictures, windows) or list(map(Picture.landmarks, pictures, windows))
    for rows, offset in zip(lists, stated, strict=True):
        rows["xy"] = offset.on_grid(rows["xy"])
    order = sorted(range(len(bands)), key=lambda k: -np.sum(1 / lists[k]["variance"]))

    groups, left = [], order
    while left:
        groups.append(_joined(left, lists, shape))
        left = [k for k in left if k not in groups[-1]]
    found = max(groups, key=len)
    if any(offset.coefficients.any() for offset in found.values()):
        first = _steadiest(found, bands, pictures)
        again = _joined([first, *(k for k in order if k != first)], lists, shape)
        found = again if len(again) >= len(found) else found

    def result(k: int) -> Image | None:
        if k not in found and any(
            are_unlike(lists[k], lists[j], (pictures[k].covers, pictures[j].covers)) for j in found
        ):
            return None
        offset = stated[k].with_terms(found[k].coefficients) if k in found else stated[k]
        x, y = pictures[k].psf_peak.tolist()
        if not offset.coefficients.any() and max(abs(x), abs(y)) < 1:
            return bands[k]
        return replace(bands[k], offset=replace(offset, psf_peak=(x, y)))

    return [result(k) for k in range(len(bands))]


def _from_strips(pictures: list[Picture], windows: list[Window]) -> list[np.ndarray] | None:
    """Each band's landmarks in a part of a large image; None unless those are plenty."""
    lists, (height, width) = [], pictures[0].shape
    if min(height, width) < _LARGE:
        return None
    for picture, window in zip(pictures, windows, strict=True):
        lists.append(rows := picture.landmarks(window, _STRIPS))
        if len(rows) < _PLENTY or np.sum(1 / rows["variance"]) < _PRECISE**-2:
            return None
        # A band that covers only a part may meet the others between the strips.
        if np.any(np.ptp(rows["xy"], 0) < (width / 2, height / 2)):
            return None
    return lists


def _joined(order: list[int], lists: list[np.ndarray], shape: tuple[int, int]) -> dict[int, Offset]:
    """The offsets from the first band of all that match it, or match a band that does."""
    found, known, count = {order[0]: Offset(shape)}, lists[order[0]], 0
    while count < len(found):
        count = len(found)
        for k in order:
            if k not in found and (offset := offset_between(known, lists[k], shape)):
                found[k], rows = offset, lists[k].copy()
                rows["xy"] = offset.on_grid(rows["xy"])
                known = np.append(known, rows[counterparts(rows["xy"], known["xy"]) < 0])
    return found


def _steadiest(found: dict[int, Offset], bands: Sequence[Image], pictures: list[Picture]) -> int:
    """The band that most others agree with; of those, one whose PSF is centred.

    Then the name decides, so that neighbouring tiles choose alike; and then the depth.
    """
    probes = np.array([[0.2, 0.2], [0.2, 0.8], [0.8, 0.2], [0.8, 0.8]]) * bands[0].shape[::-1]
    moved = {k: offset.at(probes) for k, offset in found.items()}

    def rank(k: int) -> tuple[int, float, int, str]:
        apart = np.array([abs(moved[k] - other).max() for other in moved.values()])
        off_middle = np.hypot(*pictures[k].psf_peak) // _NEAR
        return sum(apart > _NEAR), off_middle, sum(apart > _ALIGNED), bands[k].band.lower()

    return min(found, key=rank)
