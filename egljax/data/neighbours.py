"""The pixels of a stamp that belong to its object's neighbours, from a segmentation map."""

import math

import numpy as np

#: A neighbour whose segment comes within two pixels of the object's makes a blend.
_WITHIN_TWO = np.hypot(*np.ogrid[-2:3, -2:3]) <= 2


def neighbour_mask(
    segments: np.ndarray, center: np.ndarray, own: int | None, reach: float = math.inf
) -> tuple[np.ndarray, bool]:
    """The pixels nearer to another segment than to the object's, and whether one touches it.

    This is the 'überseg' mask of Jarvis et al. (2016), out to ``reach`` pixels from the others.
    The object's segment is the one labelled ``own`` or, where the map has none such, the one
    under its ``center``.
    """
    x, y = np.clip(np.rint(np.nan_to_num(center)), 0, np.array(segments.shape[::-1]) - 1)
    middle = int(y), int(x)
    label = own if own and (segments == own).any() else segments[middle]
    mine = (segments == label) & (segments > 0)
    mine[middle] = True
    others = (segments > 0) & ~mine
    if not others.any():
        return others, False
    from scipy import ndimage

    to_mine, to_others = (ndimage.distance_transform_edt(~part) for part in (mine, others))
    return (to_others < to_mine) & (to_others <= reach), bool(touching(mine, others))


def touching(mine: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether two sets of pixels make a blend, in each of the stamps along any leading axes."""
    from scipy import ndimage

    structure = _WITHIN_TWO.reshape((1,) * (mine.ndim - 2) + _WITHIN_TWO.shape)
    return np.any(ndimage.binary_dilation(mine, structure, mask=others) & others, (-2, -1))
