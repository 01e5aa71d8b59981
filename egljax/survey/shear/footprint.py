"""The part of the sky that a tile answers for: its area, and its HEALPix pixels."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from egljax._version import __version__
from egljax.errors import import_extra
from egljax.io.atomic import atomic_path, check_writable
from egljax.io.wcs import SkyMapping
from egljax.survey.shear.seams import Territory, pixel_scale

FORMAT_VERSION = 1

#: Each block of the map is 1024² of its pixels at most.
_NSIDE_PER_BLOCK, _LEAST_COVERAGE_NSIDE = 1024, 32
_AREA_SAMPLES = 8192
#: Steps along x and y whose multiples fill a square evenly, and never line up with a bad column.
_EVEN_STEPS = np.array([0.7548776662466927, 0.5698402909980532])
_PIXELS_AT_ONCE = 2**18


def own_area(wcs: SkyMapping | None, territory: Territory, good: np.ndarray) -> float:
    """In square arcminutes, or NaN without a WCS. Overlaps are shared out by sampling."""
    if wcs is None:
        return np.nan
    area = np.count_nonzero(good) * (pixel_scale(wcs) / 60) ** 2
    if not territory.rivals:
        return area
    xy = np.arange(1, _AREA_SAMPLES)[:, None] * _EVEN_STEPS % 1 * good.shape[::-1] - 0.5
    xy = xy[_on(good, xy)]
    return float(area * np.mean(territory.holds(xy))) if len(xy) else 0.0


def own_pixels(
    wcs: SkyMapping | None, territory: Territory, good: np.ndarray, nside: int | None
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
        inside = _on(good, xy)
        own.append(pixels[inside][territory.holds(xy[inside])])
    pixels = np.concatenate(own)
    starts, ends = np.diff(pixels, prepend=-2) > 1, np.diff(pixels, append=2**62) > 1
    return np.stack([pixels[starts], pixels[ends] + 1], -1)


def _on(good: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Whether each position is on a good pixel."""
    inside = np.all((xy > -0.5) & (xy < np.array(good.shape[::-1]) - 0.5), 1)
    x, y = np.rint(xy[inside]).astype(int).T
    inside[inside] = good[y, x]
    return inside


@dataclass(frozen=True)
class FootprintFile:
    """Where to write the footprint."""

    path: Path
    overwrite: bool = False

    def check(self, inputs: Iterable[Path] = ()) -> None:
        """Raise now whatever would stop ``write``."""
        import_extra("healsparse", "footprint")
        check_writable(self.path, overwrite=self.overwrite, inputs=inputs)

    def write(self, ranges: Iterable[np.ndarray], nside: int) -> None:
        """The tiles' pixels as a boolean HealSparse map, of one bit for each."""
        coverage = max(nside // _NSIDE_PER_BLOCK, _LEAST_COVERAGE_NSIDE)
        header = {"EGLJAX": __version__, "EGLMAP": FORMAT_VERSION}
        footprint = import_extra("healsparse", "footprint").HealSparseMap.make_empty(
            coverage, nside, np.bool_, bit_packed=True, metadata=header
        )
        for part in filter(len, ranges):
            footprint.update_values_pix(part, True, operation="or")
        with atomic_path(self.path, overwrite=self.overwrite) as partial:
            footprint.write(str(partial))
