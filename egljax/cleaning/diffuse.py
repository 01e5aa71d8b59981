"""Light that is smooth over many galaxies, such as a cluster's, on a mesh of cells of bins."""

import numpy as np

#: The side of a cell, in bins.
CELL = 8
#: The σ of the kernel, in cells.
_SMOOTHING = 1.3
_LEAST_SHARE = 0.25
#: The lower quartile of Gaussian noise, in its σ.
_QUARTILE = -0.674


def cell_levels(light: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each cell's level between its objects; NaN where the map is mostly NaN."""
    padding = [(0, -side % CELL) for side in light.shape]
    values = np.pad(light - _QUARTILE * np.sqrt(variance), padding, constant_values=np.nan)
    rows, columns = values.shape[0] // CELL, values.shape[1] // CELL
    values = values.reshape(rows, CELL, columns, CELL).swapaxes(1, 2).reshape(rows, columns, -1)
    count = np.sum(values == values, -1, keepdims=True)
    levels = np.take_along_axis(np.sort(values, -1), count // 4, -1)
    return np.where(count >= _LEAST_SHARE * CELL**2, levels, np.nan)[..., 0]


def smooth_levels(levels: np.ndarray, outlier: float) -> np.ndarray:
    """A smooth surface through the cells. None counts for more than a miss of ``outlier``.

    A plane is fitted about each cell, so that a gradient is kept up to an edge or a hole.
    """
    known = np.isfinite(levels)
    apart = [np.subtract.outer(*[np.arange(side)] * 2) / _SMOOTHING for side in levels.shape]
    # Arithmetic on denormal numbers is slow.
    down, across = ([np.exp(-(u**2) / 2) * (abs(u) < 8) * u**n for n in range(3)] for u in apart)
    powers = ((0, 0), (1, 0), (0, 1))
    moments = [[down[a + c] @ known @ across[b + d].T for c, d in powers] for a, b in powers]
    normal = np.moveaxis(np.array(moments), (0, 1), (-2, -1))
    normal += normal[..., :1, :1] * np.diag([0, 0.03, 0.03]) + 1e-12 * np.eye(3)
    first = np.linalg.inv(normal)[..., 0, :]

    def fitted(values: np.ndarray) -> np.ndarray:
        values = np.where(known, values, 0)
        sums = (down[a] @ values @ across[b].T for a, b in powers)
        return sum((first[..., k] * part for k, part in enumerate(sums)), np.zeros(levels.shape))

    # One smoothing flattens a peak, and smoothing what it missed brings that back.
    surface = fitted(levels)
    for _ in range(2):
        surface += fitted(np.clip(levels - surface, -3 * outlier, outlier))
    # A plane from a large hole's rim must not run on across it.
    return np.clip(surface, np.nanmin(levels) - outlier, np.nanmax(levels) + outlier)
