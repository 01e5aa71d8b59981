"""A first guess of the regions where the PSF's steps are large, by friends of friends.

A polynomial that is fitted across several large steps is so wrong that no single step improves it.
"""

import numpy as np

from egljax.survey.extraction.star_surface import StarSurface, nearest

_NEIGHBOURS, _FEWEST_FRIENDS = 8, 5
#: In ln σ and in shear: a smooth PSF changes by less than this from one star to the next.
_SMOOTH_CHANGE = 0.02
#: In a region, at least this share of the stars' nearest neighbours are of the same group.
_LEAST_PURITY = 0.6


def groups_of_friends(surface: StarSurface) -> tuple[np.ndarray, np.ndarray] | None:
    """Each candidate's region, and whether it is in a group; None unless several keep apart."""
    points, values, bright = surface.points, surface.values, surface.snr > 1
    near, noise = nearest(points, bright, _NEIGHBOURS), surface.snr**-2.0
    square = np.sum((values[near] - values[:, None]) ** 2, -1)
    alike = square < _SMOOTH_CHANGE**2 + 4 * (noise[near] + noise[:, None])
    first, rank = np.nonzero(alike & bright[:, None])
    groups = _linked(len(points), first, near[first, rank])
    grouped = np.bincount(groups)[groups] >= _FEWEST_FRIENDS
    if len(names := np.unique(groups[grouped])) < 2:
        return None
    neighbours = groups[nearest(points, grouped, 1)[:, 0]]
    if any(np.mean(neighbours[groups == name] == name) < _LEAST_PURITY for name in names):
        return None
    return np.where(grouped, groups, neighbours), grouped


def _linked(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The connected components of a graph. SciPy's take longer to import than to run."""
    groups = np.arange(count)
    while np.any(groups[first] != groups[second]):
        np.minimum.at(groups, first, groups[second])
        np.minimum.at(groups, second, groups[first])
    return groups
