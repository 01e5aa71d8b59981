"""Whether a WCS is mirrored.

A wrong WCS mirrors positions and shapes alike, which leaves lensing's E modes as they were. So
only the tiles' handedness, or stars whose positions are known, can show it.
"""

from collections import defaultdict

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtr

from egljax.errors import InputError
from egljax.lensing.galaxies import Selected, tile_labels
from egljax.lensing.overview import Overview
from egljax.lensing.pairs import groups
from egljax.lensing.parts import Catalog, Part
from egljax.lensing.sphere import ARCMIN, PositionFrame
from egljax.lensing.verdicts import NullTest, Statistic

#: A known star is in a tile if it is this near to one of its rows, and found if this near.
_NEAR, _FOUND = ARCMIN / 3, ARCMIN / 60
#: Bright stars are masked, so only this share must be found. By chance, a few in a hundred are.
_LEAST_FOUND = 0.3
_FEWEST_ROWS, _FEWEST_STARS = 10, 10


class ReferenceStars:
    """For each tile, how many known stars lie in it, and how many have a row at their position."""

    def __init__(self, catalog: Catalog) -> None:
        reference = Part.of(catalog)
        if not reference.has("ra", "dec"):
            raise InputError("the reference stars need the columns ra and dec, in degrees")
        directions = PositionFrame("sky").directions(reference)
        self._stars = KDTree(directions[np.isfinite(directions).all(1)])
        self._counts: dict[tuple[object, ...], np.ndarray] = defaultdict(lambda: np.zeros(2, int))

    def add(self, rows: Selected) -> None:
        """Match the known stars with all of a part's rows, selected or not."""
        labels, index = tile_labels(rows.part)
        for tile, own in groups(np.where(np.isfinite(rows.directions).all(1), index, -1)):
            if tile >= 0:
                pairs = self._stars.sparse_distance_matrix(
                    KDTree(rows.directions[own]), _NEAR, output_type="ndarray"
                )
                found = pairs["i"][pairs["v"] < _FOUND]
                self._counts[labels[tile]] += len(np.unique(pairs["i"])), len(np.unique(found))

    def test(self) -> NullTest:
        """The null test that each tile has rows at enough of its known stars."""
        statistics = []
        for label, (near, found) in self._counts.items():
            if near >= _FEWEST_STARS:
                share, p = found / near, float(bdtr(found, near, _LEAST_FOUND))
                name = f"share of known stars missed{_named(label)}"
                error = np.sqrt(max(share * (1 - share), 1 / near) / near)
                statistics.append(Statistic(name, 1 - share, error, p, 1 - _LEAST_FOUND))
        note = f"No tile has {_FEWEST_STARS} of the reference stars in it." * (not statistics)
        return NullTest("wcs", tuple(statistics), note=note)


def handedness_test(overview: Overview, *, coadds: bool) -> NullTest:
    """The null test that coadds have east to the left, and that a CCD keeps one handedness."""
    east_right: dict[tuple[object, ...], dict[tuple[object, ...], bool]] = defaultdict(dict)
    for label, tile in overview.tiles.items():
        if tile.rows >= _FEWEST_ROWS:
            east_right[label[1:]][label] = bool(np.linalg.det(tile.axes) > 0)
    compared = [ccd for ccd in east_right.values() if coadds or len(ccd) > 1]
    if not compared:
        return NullTest("wcs", note="Only known stars can test this WCS: give --reference.")
    odd = []
    for ccd in compared:
        usual = not coadds and 2 * sum(ccd.values()) > len(ccd)
        odd += [label for label, right in ccd.items() if right != usual]
    name = f"mirrored tiles{f' (the first is{_named(odd[0])[3:]})' if odd and odd[0] else ''}"
    statistic = Statistic(name, len(odd), 0.0, float(not odd))
    return NullTest("wcs", (statistic,), note="Only its handedness was tested.")


def _named(label: tuple[object, ...]) -> str:
    names = ("tile",) if len(label) == 1 else ("image", "hdu")
    words = ", ".join(f"{name} {value}" for name, value in zip(names, label, strict=False))
    return words and f" in {words}"
