"""Masking the neighbours in a MEDS cutout, from its segmentation map."""

import numpy as np

#: A neighbour whose segment comes this close to the object's, in pixels, makes a blend.
_BLEND_DISTANCE = 2


def neighbour_pixels(
    segments: np.ndarray, center: np.ndarray, number: int | None
) -> tuple[np.ndarray, bool]:
    """The pixels nearer to another segment than to the object's, and whether one touches it.

    This is the 'überseg' mask of Jarvis et al. (2016). The object's segment is the one with its
    ``number`` or, where the map has none such, the one under its ``center``.
    """
    x, y = _nearest_pixel(center, segments.shape)
    own = number if number and (segments == number).any() else segments[y, x]
    mine = (segments == own) & (segments > 0)
    mine[y, x] = True
    others = (segments > 0) & ~mine
    if not others.any():
        return others, False
    from scipy.ndimage import distance_transform_edt

    to_mine, to_others = distance_transform_edt(~mine), distance_transform_edt(~others)
    return to_others < to_mine, bool(to_others[mine].min() <= _BLEND_DISTANCE)


def reprojected(
    mask: np.ndarray, mask_center: np.ndarray, center: np.ndarray, to_mask: np.ndarray
) -> np.ndarray:
    """The coadd's mask on the pixels of an epoch, given the linear map from those to its own."""
    grid = np.moveaxis(np.indices(mask.shape)[::-1], 0, -1)
    x, y = _nearest_pixel((grid - center) @ to_mask.T + mask_center, mask.shape)
    return mask[y, x]


def _nearest_pixel(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    inside = np.clip(np.rint(np.nan_to_num(points)), 0, np.array(shape[::-1]) - 1)
    return np.moveaxis(inside.astype(int), -1, 0)
