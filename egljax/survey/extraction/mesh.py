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


def median_filter(mesh: np.ndarray, side: int = 3) -> np.ndarray:
    """The median of each square of cells. The odd reflection keeps a gradient up to the edge."""
    padded = np.pad(mesh, side // 2, "reflect", reflect_type="odd")
    return np.median(sliding_window_view(padded, (side, side)), (-2, -1))
