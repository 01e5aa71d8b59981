"""The pixels of a stamp that belong to its object's neighbours, from a segmentation map."""

import numpy as np

#: A neighbour whose segment comes within so many pixels of the object's makes a blend.
_BLEND_DISTANCE = 2


def neighbour_mask(
    segments: np.ndarray, center: np.ndarray, own: int | None
) -> tuple[np.ndarray, bool]:
    """The pixels nearer to another segment than to the object's, and whether one touches it.

    The object's segment is the one labelled ``own`` or, where the map has none such, the one
    under its ``center``.
    """
    x, y = _nearest_pixel(center, segments.shape)
    middle = int(y), int(x)
    label = own if own and (segments == own).any() else segments[middle]
    mine = (segments == label) & (segments > 0)
    mine[middle] = True
    others = (segments > 0) & ~mine
    if not others.any():
        return others, False
    return nearer_to_others(mine, others), bool(touching(mine, others))


def nearer_to_others(mine: np.ndarray, others: np.ndarray, reach: int | None = None) -> np.ndarray:
    """The 'überseg' mask of Jarvis et al. (2016), out to ``reach`` pixels from the others.

    With a reach, there may be leading axes of stamps.
    """
    return _squared_distances(others, reach) < _squared_distances(mine, reach)


def touching(mine: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether two sets of pixels make a blend, in each of the stamps along any leading axes."""
    near = _squared_distances(others, _BLEND_DISTANCE) <= _BLEND_DISTANCE**2
    return np.any(mine & near, (-2, -1))


def reprojected(
    mask: np.ndarray, mask_center: np.ndarray, center: np.ndarray, to_mask: np.ndarray
) -> np.ndarray:
    """A coadd's mask on the pixels of an epoch, given the linear map from those to its own."""
    grid = np.moveaxis(np.indices(mask.shape)[::-1], 0, -1)
    x, y = _nearest_pixel((grid - center) @ to_mask.T + mask_center, mask.shape)
    return mask[y, x]


def _nearest_pixel(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    inside = np.clip(np.rint(np.nan_to_num(points)), 0, np.array(shape[::-1]) - 1)
    return np.moveaxis(inside.astype(int), -1, 0)


def _squared_distances(pixels: np.ndarray, reach: int | None) -> np.ndarray:
    """Squared distances to the nearest of the ``pixels``, with one value beyond ``reach``."""
    if reach is None:
        from scipy.ndimage import distance_transform_edt

        return distance_transform_edt(~pixels) ** 2
    # A few shifts of all the stamps take far less time than a transform of each.
    squares = ~pixels * np.uint8(reach**2 + 1)
    for axis in (-2, -1):
        before = squares.swapaxes(axis, 0)
        squares = squares.copy()
        after = squares.swapaxes(axis, 0)
        for step in range(1, reach + 1):
            further = before + np.uint8(step**2)
            np.minimum(after[step:], further[:-step], out=after[step:])
            np.minimum(after[:-step], further[step:], out=after[:-step])
    return squares
