"""Tiles: the images that share a pixel grid, as bands, and the tiles that each one overlaps."""

import re
from dataclasses import dataclass, replace

import numpy as np

from egljax.io.wcs import SkyMapping
from egljax.survey.inputs import Chip

#: Two images are on one grid if their WCS agree to this many pixels.
_SAME_GRID = 0.02
#: Images that agree to this many pixels were surely meant to be on one.
_NEARLY_SAME_GRID = 2.0
_PROBES = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]])


@dataclass(frozen=True)
class Tile:
    """One pixel grid, with an image for each band."""

    number: int
    chips: tuple[Chip, ...]
    bands: tuple[str, ...]
    neighbours: tuple[tuple[int, SkyMapping], ...] = ()
    """The number and the WCS of each tile that may overlap it."""

    @property
    def wcs(self) -> SkyMapping | None:
        """That of the first band by name, so that the order of the files does not matter."""
        return min(self.chips, key=lambda chip: chip.ccd.band.lower()).ccd.wcs

    @property
    def shape(self) -> tuple[int, int]:
        return self.chips[0].ccd.shape

    @property
    def name(self) -> str:
        return self.chips[0].ccd.name

    @property
    def key(self) -> tuple[int, int]:
        """The image and the HDU of its first band."""
        return self.chips[0].key


def separate_tiles(chips: list[Chip]) -> list[Tile]:
    """Each image as a tile of its own, with no neighbours."""
    return [Tile(k, (chip,), _band_names([chip])) for k, chip in enumerate(chips)]


def find_grids(chips: list[Chip]) -> tuple[list[list[Chip]], list[str]]:
    """The images of each pixel grid, as their headers tell, and notes on what was assumed."""
    near, notes = _near([chip.ccd.wcs for chip in chips]), list[str]()
    groups: dict[int, list[Chip]] = {}
    unmapped: list[int] = []
    for place, chip in enumerate(chips):
        earlier = (k for k in (near[place] if chip.ccd.wcs else unmapped) if k in groups)
        first = next((k for k in earlier if _is_band_of(chip, groups[k], notes)), place)
        groups.setdefault(first, []).append(chip)
        if first == place and chip.ccd.wcs is None:
            unmapped.append(place)
    return list(groups.values()), notes


def make_tiles(groups: list[list[Chip]]) -> tuple[list[Tile], list[str]]:
    """A tile of each group of bands, with its neighbours; and a note if their bands differ."""
    tiles = [Tile(k, tuple(group), _band_names(group)) for k, group in enumerate(groups)]
    maps, order, notes = [tile.wcs for tile in tiles], all_bands(tiles), []
    tiles = [
        replace(tile, neighbours=tuple((k, wcs) for k in near if (wcs := maps[k])))
        for tile, near in zip(tiles, _near(maps), strict=True)
    ]
    if short := next((tile for tile in tiles if len(tile.bands) < len(order)), None):
        lacking = ", ".join(band for band in order if band not in short.bands)
        notes.append(
            f"the tiles differ in their bands: that of {short.name} lacks {lacking}, "
            "whose columns are NaN there. Bands must share one pixel grid"
        )
    return [_in_order(tile, order) for tile in tiles], notes


def all_bands(tiles: list[Tile]) -> tuple[str, ...]:
    """Every band, in the order in which they first come."""
    return tuple(dict.fromkeys(band for tile in tiles for band in tile.bands))


def _near(images: list[SkyMapping | None]) -> list[list[int]]:
    """For each image, the others whose circles on the sky meet its own."""
    near: list[list[int]] = [[] for _ in images]
    maps = {place: wcs for place, wcs in enumerate(images) if wcs}
    if len(maps) > 1:
        from scipy.spatial import KDTree

        places = list(maps)
        centers, radii = map(np.array, zip(*(wcs.circle for wcs in maps.values()), strict=True))
        within = KDTree(centers).query_ball_point(centers, radii + radii.max(), return_sorted=True)
        for k, found in enumerate(within):
            meet = np.linalg.norm(centers[found] - centers[k], axis=1) < radii[found] + radii[k]
            near[places[k]] = [places[n] for n in np.compress(meet, found) if n != k]
    return near


def _is_band_of(chip: Chip, group: list[Chip], notes: list[str]) -> bool:
    ours, theirs = chip.ccd, group[0].ccd
    if ours.shape != theirs.shape:
        return False
    if ours.wcs is None or theirs.wcs is None:
        # With no WCS to tell, a band that comes again, or a mosaic's next CCD, is another tile.
        if ours.band:
            return all(ours.band != other.ccd.band for other in group)
        if any(chip.source.index == other.source.index for other in group):
            return False
        if ours.place != theirs.place:
            return False
        notes.append(
            "images of one size with no WCS and no FILTER are taken as bands of one field: "
            "add --separate if they are different fields"
        )
        return True
    xy = _PROBES * (np.array(ours.shape[::-1]) - 1)
    apart = np.abs(theirs.wcs.to_pixel(ours.wcs.to_sky(xy)) - xy).max()
    if _SAME_GRID < apart < _NEARLY_SAME_GRID:
        notes.append(
            f"{ours.name} is {apart:.2g} pixels off the grid of {theirs.name}, so they are not "
            "bands, and each object is measured in only one: resample them onto one grid"
        )
    return bool(apart <= _SAME_GRID)


def _band_names(chips: list[Chip]) -> tuple[str, ...]:
    """Names fit for columns. One that is missing is a number, and one that comes again gets one."""
    names: list[str] = []
    for place, chip in enumerate(chips):
        name = re.sub(r"[^a-z0-9]+", "_", chip.ccd.band.lower()).strip("_")[:24] or str(place)
        while name in names or re.search(r"(^|_)(err|dg[12])$", name):
            name += f"_{place}"
        names.append(name)
    return tuple(names)


def _in_order(tile: Tile, order: tuple[str, ...]) -> Tile:
    bands = tuple(sorted(tile.bands, key=order.index))
    return replace(tile, bands=bands, chips=tuple(tile.chips[tile.bands.index(b)] for b in bands))
