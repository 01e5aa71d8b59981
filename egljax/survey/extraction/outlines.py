"""The simple outlines that a region of a coadd may have, and the search for the best of them.

An outline is a range of one coordinate: the distance along a direction, for edges and strips, or
that from a point, for discs, boxes and corners. With the stars in order along each coordinate,
running sums try every range at once.
"""

import itertools
from typing import NamedTuple

import numpy as np

_ANGLES = np.linspace(0, np.pi, 48, endpoint=False)
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_CENTRES = np.array(list(itertools.product(np.linspace(-0.84, 0.84, 6), repeat=2)))
_CORNERS = np.array(list(itertools.product((-1, 1), repeat=2)))
_ASPECTS = np.geomspace(1 / 4, 4, 7)
#: There are far more strips than other outlines, so one must gain this much more in ln L.
_STRIP_PENALTY = 4.0


class Strip(NamedTuple):
    """The places whose distance along a direction lies between two limits."""

    direction: np.ndarray
    low: float
    high: float

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which of (n, 2) points lie in it."""
        along = points @ self.direction
        return (along > self.low) & (along < self.high)


class Outline(NamedTuple):
    """The stars in an outline, and what it gains in ln L."""

    inside: np.ndarray
    gain: float
    strips: tuple[Strip, ...] = ()
    """If it is straight: the most that it may cover, and so the far side of a single edge."""
    penalty: float = 0.0
    """What was taken from the gain, since its kind has so many."""


class Outlines:
    """The outlines over stars at (n, 2) ``points``, which run from -1 to 1."""

    def __init__(self, points: np.ndarray) -> None:
        self._points = points
        x, y = abs(points - _CENTRES[:, None]).astype(np.float32).transpose(2, 0, 1)
        across, up = abs(points - _CORNERS[:, None]).transpose(2, 0, 1)
        corners = [np.maximum(across, aspect * up) for aspect in _ASPECTS]
        coordinates = [_DIRECTIONS @ points.T, x * x + y * y, np.maximum(x, y), *corners]
        self._orders = np.argsort(np.vstack(coordinates))

    def best(self, gains: np.ndarray) -> Outline:
        """The outline whose stars' ``gains`` have the largest sum."""
        # A small region lies about its best stars, wherever those are.
        best = self._points[np.argsort(-gains)[:4], None]
        orders = np.vstack([self._orders, np.argsort(np.sum((self._points - best) ** 2, -1))])
        sums = np.cumsum(gains[orders], 1)
        sides = np.stack([sums, sums[:, -1:] - sums])[..., :-1]
        side, row, last = np.unravel_index(sides.argmax(), sides.shape)
        inside, gain = self._first(orders[row], last) ^ bool(side), float(sides.max())

        sums = sums[: len(_DIRECTIONS)]
        rises = sums - np.minimum.accumulate(sums, 1) - _STRIP_PENALTY
        if rises.max() > max(gain, 0):
            row, last = np.unravel_index(rises.argmax(), rises.shape)
            inside = self._first(orders[row], last)
            inside &= ~self._first(orders[row], sums[row, : last + 1].argmin())
            strip = self._widest(_DIRECTIONS[row], inside, gains < -1)
            return Outline(inside, float(rises.max()), (strip,), _STRIP_PENALTY)
        if row >= len(_DIRECTIONS):
            return Outline(inside, gain)
        both = (inside, gains < -1), (~inside, gains > 1)
        return Outline(inside, gain, tuple(self._widest(_DIRECTIONS[row], *one) for one in both))

    def _widest(self, direction: np.ndarray, inside: np.ndarray, against: np.ndarray) -> Strip:
        """The widest strip about the stars ``inside`` that takes in none ``against`` it."""
        along, against = self._points @ direction, against & ~inside
        low = along[against & (along <= along[inside].min())].max(initial=-np.inf)
        high = along[against & (along >= along[inside].max())].min(initial=np.inf)
        return Strip(direction, low, high)

    def best_step(self, terms: np.ndarray, values: np.ndarray, root_weight: np.ndarray) -> Outline:
        """The outline in which a step best improves the least-squares fit of (n, k) ``terms``.

        This sees a step that the fit has bent to follow, and so has left little of.
        """
        basis, strength, _ = np.linalg.svd(terms * root_weight[:, None], full_matrices=False)
        basis, scaled = basis[:, strength > 1e-8 * strength[0]], values * root_weight[:, None]
        residual = scaled - basis @ (basis.T @ scaled)

        def squared_sums(columns: np.ndarray) -> np.ndarray:
            weighted = (columns.T * root_weight).astype(np.float32)
            return sum((np.cumsum(one[self._orders], 1) ** 2 for one in weighted), np.zeros(()))

        weight = np.cumsum((root_weight**2)[self._orders], 1)
        gains = squared_sums(residual) / (weight - squared_sums(basis) + 1e-4 * weight[0, -1]) / 2
        row, last = np.unravel_index(gains.argmax(), gains.shape)
        return Outline(self._first(self._orders[row], last), float(gains.max()))

    def _first(self, order: np.ndarray, last: np.integer) -> np.ndarray:
        inside = np.zeros(len(order), bool)
        inside[order[: last + 1]] = True
        return inside
