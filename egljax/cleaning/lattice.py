"""Whether objects stand in rows, as a simulation's often do. Their light then looks striped."""

import numpy as np

from egljax.cleaning.contrast import Contrast

#: An object's brightest bin has at least so many σ.
_LEAST_PEAK = 5.0
#: Two objects are in a row if they share a cell so many bins wide and long.
_WIDTH, _LENGTH = 2.0, 96.0
#: The pairs that chance gives are counted at these turns, in radians.
_TURNS = (-0.61, -0.37, -0.17, 0.17, 0.37, 0.61)
#: A lattice has so many times those, and so many of their errors more.
_EXCESS, _ERRORS = 1.3, 5.0


def peaks(contrast: Contrast) -> np.ndarray:
    """(n, 2): the bins of the objects' maxima."""
    light, (height, width) = contrast.light, contrast.light.shape
    y, x = np.nonzero((light > _LEAST_PEAK) & ~contrast.free)
    dy, dx = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)
    top = light[np.clip(y + dy, 0, height - 1), np.clip(x + dx, 0, width - 1)].argmax(0) == 4
    return np.stack([x[top], y[top]], -1)


def in_rows(xy: np.ndarray, angle: float) -> bool:
    """Whether (n, 2) places, in bins, line up at this angle far more than by chance."""
    chance = float(np.median([_pairs(xy, angle + turn) for turn in _TURNS]))
    return bool(_pairs(xy, angle) > _EXCESS * chance + _ERRORS * np.sqrt(chance + 1))


def _pairs(xy: np.ndarray, angle: float) -> float:
    cos, sin = np.cos(angle), np.sin(angle)
    along, across = xy @ (cos, sin) / _LENGTH, xy @ (-sin, cos) / _WIDTH
    along = np.floor(along - along.min(initial=np.inf))
    # A row may lie on the cells' edges, but not on those of both grids.
    cells = (np.floor(across + shift) + 1j * along for shift in (0.25, 0.75))
    counts = (np.unique(one, return_counts=True)[1] for one in cells)
    return max(float(np.sum(count * (count - 1))) / 2 for count in counts)
