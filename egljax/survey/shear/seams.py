"""Where tiles overlap, each place goes to the tile that sees it best.

That is the one with the most bands there, and of those the one in which it lies deepest inside the
edges and the blank regions. Only outlines and masks decide, so the choice needs no response.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from egljax.batch.images.coverage import BLOCK, at
from egljax.batch.images.tiling import TWINS, agreed_places
from egljax.io.wcs import ARCSEC_PER_RADIAN, SkyMapping, unit_vectors

#: In arcseconds of depth: what one more band is worth, and by how much the first of two tiles wins.
_BAND, _PRECEDENCE = 1e6, 1e-3


@dataclass(frozen=True)
class Cover:
    """The sky that a measured tile has data for."""

    number: int
    wcs: SkyMapping
    gaps: np.ndarray
    """(bands, rows, columns): pixels from each block to the nearest large blank region."""
    reach: float
    """Pixels from an edge or a blank region within which rows lose weight."""

    def score(self, xy: np.ndarray) -> np.ndarray:
        """How well it sees (n, 2) places in its own pixels; NaN for NaN."""
        edges = np.hstack([xy + 0.5, np.array(self.wcs.shape[::-1]) - 0.5 - xy])
        nearest, gaps = edges.min(1), at(self.gaps, xy)
        bands = np.sum(np.minimum(nearest, gaps - BLOCK) >= self.reach, 0)
        # Every distance counts, or tiles that share an edge or a gap would tie.
        nearness = np.sum(1 / np.maximum(edges, 1e-9), 1) + 1 / np.maximum(gaps, 1e-9)
        depth = np.mean(1 / nearness, 0)
        return _BAND * bands + pixel_scale(self.wcs) * np.where(nearest > 0, depth, nearest)


@dataclass(frozen=True)
class Territory:
    """The places that one tile answers for. With no rival, that is all of them."""

    own: Cover | None = None
    rivals: Sequence[Cover] = ()

    def holds(self, xy: np.ndarray) -> np.ndarray:
        """Whether each of (n, 2) places in the tile's pixels is its own."""
        if self.own is None or not self.rivals:
            return np.ones(len(xy), bool)
        return self._wins(self.own, xy, self.own.wcs.to_sky(xy))

    def keeps(self, xy: np.ndarray, radec: np.ndarray, theirs: Iterable[np.ndarray]) -> np.ndarray:
        """Which of the tile's rows it keeps, given the sky positions of each rival's rows."""
        if self.own is None or not self.rivals:
            return np.ones(len(xy), bool)
        scale = min(pixel_scale(cover.wcs) for cover in (self.own, *self.rivals))
        own = unit_vectors(radec)
        agreed = agreed_places(own, map(unit_vectors, theirs), TWINS * scale / ARCSEC_PER_RADIAN)
        moved, xy, radec = np.any(agreed != own, 1), xy.copy(), radec.copy()
        x, y, z = agreed[moved].T
        radec[moved] = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T
        xy[moved] = self.own.wcs.to_pixel(radec[moved])
        return self._wins(self.own, xy, radec)

    def _wins(self, own: Cover, xy: np.ndarray, radec: np.ndarray) -> np.ndarray:
        best = np.full(len(xy), -np.inf)
        for rival in self.rivals:
            score = rival.score(rival.wcs.to_pixel(radec))
            best = np.fmax(best, score + _PRECEDENCE * np.sign(own.number - rival.number))
        return own.score(xy) > best


def pixel_scale(wcs: SkyMapping) -> float:
    """Arcseconds for each pixel, at the middle."""
    return float(np.sqrt(abs(np.linalg.det(middle_jacobian(wcs)))))


def middle_jacobian(wcs: SkyMapping) -> np.ndarray:
    """Arcseconds west and north for each pixel, at the middle."""
    return wcs.jacobian((np.array([wcs.shape[::-1]]) - 1) / 2)[0]
