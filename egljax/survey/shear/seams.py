"""Where tiles overlap, each object goes to the tile in which it lies deepest.

Only positions decide. Two tiles place one object a little apart, so the rows near a seam are
matched between them: otherwise one that lies on the seam could be kept twice, or not at all.
"""

import numpy as np

from egljax.io.wcs import ARCSEC_PER_RADIAN, SkyMapping, unit_vectors
from egljax.survey.shear.tiles import Tile

#: A row near a seam. ``row`` is its place among its tile's saved rows.
SEAM = np.dtype([("row", np.int64), ("radec", float, 2), ("lead", float), ("radius", float)])

#: In pixels: a row this far on the wrong side of a seam may yet be the one that is kept.
SEAM_WIDTH = 4.0
_MATCH_PIXELS = 2.0
#: Between two tiles of the same outline, the first wins by this much.
_PRECEDENCE = 0.01


def lead(tile: Tile, xy: np.ndarray) -> np.ndarray:
    """How many pixels deeper each point lies in this tile than in any other."""
    best = np.full(len(xy), -np.inf)
    if tile.wcs is None or not tile.neighbours:
        return -best
    radec, scale = tile.wcs.to_sky(xy), pixel_scale(tile.wcs)
    for number, other in tile.neighbours:
        depth = _depth(other.shape, other.to_pixel(radec)) * (pixel_scale(other) / scale)
        best = np.fmax(best, depth + _PRECEDENCE * np.sign(tile.number - number))
    return _depth(tile.shape, xy) - best


def pixel_scale(wcs: SkyMapping) -> float:
    """Arcseconds for each pixel, at the middle."""
    return float(np.sqrt(abs(np.linalg.det(middle_jacobian(wcs)))))


def middle_jacobian(wcs: SkyMapping) -> np.ndarray:
    """Arcseconds west and north for each pixel, at the middle."""
    return wcs.jacobian((np.array([wcs.shape[::-1]]) - 1) / 2)[0]


def _depth(shape: tuple[int, int], xy: np.ndarray) -> np.ndarray:
    """The distance inside the edges. All four count, or tiles that share an edge would tie."""
    edges = np.hstack([xy + 0.5, np.array(shape[::-1]) - 0.5 - xy])
    nearest = edges.min(1)
    return np.where(nearest > 0, 1 / np.sum(1 / np.maximum(edges, 1e-9), 1), nearest)


def seam_rows(tile: Tile, xy: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """The SEAM rows of a tile, from the positions and leads of all that it saves."""
    rows = np.flatnonzero(leads < 2 * SEAM_WIDTH)
    seam = np.zeros(len(rows), SEAM)
    if tile.wcs is not None and len(rows):
        seam["row"], seam["lead"], seam["radec"] = rows, leads[rows], tile.wcs.to_sky(xy[rows])
        seam["radius"] = _MATCH_PIXELS * pixel_scale(tile.wcs) / ARCSEC_PER_RADIAN
    return seam


def ceded(number: int, seam: np.ndarray, neighbours: dict[int, np.ndarray]) -> np.ndarray:
    """The rows that tile ``number`` leaves to its neighbours, given everyone's SEAM rows."""
    matched, beaten = np.zeros((2, len(seam)), bool)
    for other, theirs in neighbours.items():
        if not (len(seam) and len(theirs)):
            continue
        from scipy.spatial import KDTree

        distance, nearest = KDTree(unit_vectors(theirs["radec"])).query(unit_vectors(seam["radec"]))
        rival = theirs[nearest]
        same = distance < np.maximum(seam["radius"], rival["radius"])
        better = np.where(
            rival["lead"] == seam["lead"], other < number, rival["lead"] > seam["lead"]
        )
        matched |= same
        beaten |= same & better
    return seam["row"][np.where(matched, beaten, seam["lead"] < 0)]
