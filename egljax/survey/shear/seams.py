"""Each tile's primary region, and the rows, stars, area and HEALPix pixels that lie in it.

Where tiles overlap, a place goes to the one with the most bands there, and of those to the one in
which it lies deepest inside the edges and the blank regions. Only outlines and masks decide, so the
choice needs no response.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from egljax.batch.images.cells import TWINS, agreed_places
from egljax.batch.images.coverage import BLOCK, at
from egljax.errors import import_extra
from egljax.io.wcs import ARCSEC_PER_RADIAN, SkyMapping, unit_vectors
from egljax.survey.pieces import Pieces, hashed_name
from egljax.survey.shear.tiles import Tile

#: In arcseconds of depth: what one more band is worth, and by how much the first of two tiles wins.
_BAND, _PRECEDENCE = 1e6, 1e-3

_AREA_SAMPLES = 8192
#: Steps along x and y whose multiples fill a square evenly, and never line up with a bad column.
_EVEN_STEPS = np.array([0.7548776662466927, 0.5698402909980532])
_PIXELS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Coverage:
    """The sky that a measured tile has data for."""

    number: int
    wcs: SkyMapping
    gaps: np.ndarray
    """(bands, rows, columns): pixels from each block to the nearest large blank region."""
    reach: float
    """Pixels from an edge or a blank region within which rows lose weight."""

    def score(self, xy: np.ndarray) -> np.ndarray:
        """How well the tile sees (n, 2) positions in its pixels, in arcseconds of depth."""
        edges = np.hstack([xy + 0.5, np.array(self.wcs.shape[::-1]) - 0.5 - xy])
        nearest, gaps = edges.min(1), at(self.gaps, xy)
        bands = np.sum(np.minimum(nearest, gaps - BLOCK) >= self.reach, 0)
        # Every distance counts, or tiles that share an edge or a gap would tie.
        nearness = np.sum(1 / np.maximum(edges, 1e-9), 1) + 1 / np.maximum(gaps, 1e-9)
        depth = np.mean(1 / nearness, 0)
        return _BAND * bands + pixel_scale(self.wcs) * np.where(nearest > 0, depth, nearest)


@dataclass(frozen=True)
class PrimaryRegion:
    """The part of a tile that no neighbour sees better. With no neighbour, that is all of it."""

    own: Coverage | None = None
    neighbours: Sequence[Coverage] = ()

    def contains(self, xy: np.ndarray) -> np.ndarray:
        """Whether each of (n, 2) positions in the tile's pixels lies in the region."""
        if self.own is None or not self.neighbours:
            return np.ones(len(xy), bool)
        return self._wins(self.own, xy, self.own.wcs.to_sky(xy))

    def keeps(self, xy: np.ndarray, radec: np.ndarray, theirs: Iterable[np.ndarray]) -> np.ndarray:
        """Which of the tile's rows it keeps, given the sky positions of each neighbour's rows."""
        if self.own is None or not self.neighbours:
            return np.ones(len(xy), bool)
        scale = min(pixel_scale(cover.wcs) for cover in (self.own, *self.neighbours))
        own = unit_vectors(radec)
        agreed = agreed_places(own, map(unit_vectors, theirs), TWINS * scale / ARCSEC_PER_RADIAN)
        moved, xy, radec = np.any(agreed != own, 1), xy.copy(), radec.copy()
        x, y, z = agreed[moved].T
        radec[moved] = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T
        xy[moved] = self.own.wcs.to_pixel(radec[moved])
        return self._wins(self.own, xy, radec)

    def _wins(self, own: Coverage, xy: np.ndarray, radec: np.ndarray) -> np.ndarray:
        best = np.full(len(xy), -np.inf)
        for neighbour in self.neighbours:
            score = neighbour.score(neighbour.wcs.to_pixel(radec))
            best = np.fmax(best, score + _PRECEDENCE * np.sign(own.number - neighbour.number))
        return own.score(xy) > best


def pixel_scale(wcs: SkyMapping) -> float:
    """An image's arcseconds per pixel, at its middle."""
    return float(np.sqrt(abs(np.linalg.det(middle_jacobian(wcs)))))


def middle_jacobian(wcs: SkyMapping) -> np.ndarray:
    """An image's (2, 2) arcseconds west and north per pixel, at its middle."""
    return wcs.jacobian((np.array([wcs.shape[::-1]]) - 1) / 2)[0]


def _area(wcs: SkyMapping | None, region: PrimaryRegion, good: np.ndarray) -> float:
    """The region's unmasked area in square arcminutes, sampled if it has neighbours; or NaN."""
    if wcs is None:
        return np.nan
    area = np.count_nonzero(good) * (pixel_scale(wcs) / 60) ** 2
    if not region.neighbours:
        return area
    xy = np.arange(1, _AREA_SAMPLES)[:, None] * _EVEN_STEPS % 1 * good.shape[::-1] - 0.5
    xy = xy[_on_good_pixel(good, xy)]
    return float(area * np.mean(region.contains(xy))) if len(xy) else 0.0


def _healpix_ranges(
    wcs: SkyMapping | None, region: PrimaryRegion, good: np.ndarray, nside: int | None
) -> np.ndarray:
    """(n, 2) ranges of the nested HEALPix pixels whose centres are the tile's, and unmasked."""
    if wcs is None or nside is None:
        return np.zeros((0, 2), np.int64)
    hpgeom = import_extra("hpgeom", "footprint")
    center, chord = wcs.circle
    near = hpgeom.query_circle_vec(nside, center, 2 * np.arcsin(chord / 2))
    own = []
    for pixels in np.array_split(near, 1 + len(near) // _PIXELS_AT_ONCE):
        xy = wcs.to_pixel(np.stack(hpgeom.pixel_to_angle(nside, pixels), -1))
        inside = _on_good_pixel(good, xy)
        own.append(pixels[inside][region.contains(xy[inside])])
    pixels = np.concatenate(own)
    starts, ends = np.diff(pixels, prepend=-2) > 1, np.diff(pixels, append=2**62) > 1
    return np.stack([pixels[starts], pixels[ends] + 1], -1)


def _on_good_pixel(good: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Whether each position is on a good pixel."""
    inside = np.all((xy > -0.5) & (xy < np.array(good.shape[::-1]) - 0.5), 1)
    x, y = np.rint(xy[inside]).astype(int).T
    inside[inside] = good[y, x]
    return inside


@dataclass(frozen=True)
class MeasuredTile:
    """A tile with the name of its piece, and those of the neighbours that were measured too."""

    tile: Tile
    name: str
    neighbours: dict[int, str]

    @property
    def primary_name(self) -> str:
        """The piece that holds its primary region. It changes with the tile's neighbours."""
        others = [(number < self.tile.number, name) for number, name in self.neighbours.items()]
        return hashed_name("share", self.tile.key, self.name, others)


def save_primary(measured: MeasuredTile, nside: int | None, pieces: Pieces) -> None:
    """Save which rows and stars are the tile's own, its area and its HEALPix pixels."""
    tile, region = measured.tile, _primary_region(measured, pieces)
    saved = pieces.load(measured.name, "xy", "radec", "stars", "good")
    good = np.unpackbits(saved["good"], 1, tile.shape[1]).view(bool)
    theirs = (pieces.load(name, "radec")["radec"] for name in measured.neighbours.values())
    primary = {
        "own_rows": region.keeps(saved["xy"], saved["radec"], theirs),
        "own_stars": region.contains(np.stack([saved["stars"]["x"], saved["stars"]["y"]], -1)),
        "area": np.array(_area(tile.wcs, region, good)),
        "footprint": _healpix_ranges(tile.wcs, region, good, nside),
    }
    pieces.save(measured.primary_name, primary)


def _primary_region(measured: MeasuredTile, pieces: Pieces) -> PrimaryRegion:
    tile, names = measured.tile, measured.neighbours | {measured.tile.number: measured.name}
    if tile.wcs is None:
        return PrimaryRegion()
    covers = []
    for number, wcs in [(tile.number, tile.wcs), *tile.neighbours]:
        if number in names:
            saved = pieces.load(names[number], "gaps", "reach")
            covers.append(Coverage(number, wcs, saved["gaps"].astype(float), float(saved["reach"])))
    return PrimaryRegion(covers[0], covers[1:])
