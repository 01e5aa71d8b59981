"""Carrying the neighbours' mask of a MEDS coadd to its epochs."""

import numpy as np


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
