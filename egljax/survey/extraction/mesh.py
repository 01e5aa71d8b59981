"""Values at the centres of equal cells of an image, interpolated linearly.

A whole image is two small matrix products, where SciPy's interpolators visit each pixel.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def cell_centers(cells: int, side: int) -> np.ndarray:
    """The cells' centres along one axis, in pixels."""
    return (np.arange(cells) + 0.5) * side / cells - 0.5


def interpolation(cells: int, side: int) -> np.ndarray:
    """(side, cells): linear between the cells' centres, and beyond the outer ones."""
    if cells == 1:
        return np.ones((side, 1), np.float32)
    place = (np.arange(side) + 0.5) * cells / side - 0.5
    left = np.clip(np.floor(place).astype(int), 0, cells - 2)
    matrix = np.zeros((side, cells), np.float32)
    matrix[np.arange(side), left] = 1 - (place - left)
    matrix[np.arange(side), left + 1] = place - left
    return matrix


def median_filter(mesh: np.ndarray) -> np.ndarray:
    """The median of each 3×3 cells. The odd reflection keeps a gradient up to the edge."""
    padded = np.pad(mesh, 1, "reflect", reflect_type="odd")
    return np.median(sliding_window_view(padded, (3, 3)), (-2, -1))


def broad_part(mesh: np.ndarray, side: int) -> np.ndarray:
    """A plane, and the median of the rest over each square of so many cells."""
    design = np.column_stack([np.ones(mesh.size), *np.indices(mesh.shape).reshape(2, -1)])
    plane = (design @ np.linalg.lstsq(design, mesh.ravel())[0]).reshape(mesh.shape)
    padded = np.pad(mesh - plane, side // 2, "symmetric")
    return plane + np.median(sliding_window_view(padded, (side, side)), (-2, -1))
