"""Tiles: the images that share a pixel grid, as bands, and the tiles that each one overlaps."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from egljax.batch.images.coverage import blank_blocks, gap_distance
from egljax.data.offset import Offset
from egljax.errors import InputError
from egljax.io.wcs import SkyMapping
from egljax.survey.copies import noise_signs, read_counts, refusal, sharing_noise
from egljax.survey.inputs import Chip, near_on_sky
from egljax.survey.run import Run
from egljax.survey.settings import SurveySettings

#: Two images are on one grid if their WCS agree to this many pixels.
_SAME_GRID = 0.02
#: Images that agree to this many pixels were surely meant to be on one.
_NEARLY_SAME_GRID = 2.0
#: Images of other filters that agree to this many are lined up, and measured together.
_NEAR_GRID = 16.0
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
        """The WCS of the first band by name, so that the order of the files does not matter."""
        return min(self.chips, key=lambda chip: chip.ccd.band.lower()).ccd.wcs

    def stated_offset(self, chip: Chip) -> Offset | None:
        """How far its WCS puts one of the bands from the tile's grid; None if it is on it."""
        own = chip.ccd.wcs
        if (
            own is None
            or self.wcs is None
            or own is self.wcs
            or _apart(own, self.wcs) <= _SAME_GRID
        ):
            return None
        xy = np.mgrid[0:1:7j, 0:1:7j].reshape(2, -1).T * (np.array(self.shape[::-1]) - 1)
        none, moved = Offset(self.shape), (own.to_pixel(self.wcs.to_sky(xy)) - xy) @ [1, 1j]
        if abs(moved - moved.mean()).max() < _SAME_GRID / 4:
            return none.with_terms(moved.mean(keepdims=True))
        return none.with_terms(np.linalg.lstsq(none.terms(xy), moved)[0])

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


def find_tiles(run: Run, chips: list[Chip]) -> list[Tile]:
    """Group images into tiles by their headers; by their pixels too if a grid repeats a filter."""
    if run.settings.separate:
        return [Tile(k, (chip,), _band_names([chip])) for k, chip in enumerate(chips)]
    grids, notes = _find_grids(chips)
    grids, more = _join_near_grids(grids, _NEAR_GRID if run.settings.clean else 0)
    run.log.note(*notes, *more)
    unclear = [
        index
        for index, grid in enumerate(grids)
        if len({chip.ccd.band.lower() for chip in grid}) < len(grid)
    ]
    groups = [[grid] for grid in grids]
    for index, division in run.compare(_divide, [grids[k] for k in unclear]).items():
        assert division is not None
        if division.refusal:
            raise InputError(division.refusal)
        groups[unclear[index]] = division.tiles
    run.refuse_copies(_repeats_without_wcs(chips))
    tiles, notes = _make_tiles([group for own in groups for group in own])
    run.log.note(*notes)
    return tiles


def _repeats_without_wcs(chips: list[Chip]) -> list[list[Chip]]:
    """Groups of images of one size and filter with no WCS, each of which becomes a tile."""
    groups = defaultdict(list)
    for chip in chips:
        if chip.ccd.wcs is None and chip.ccd.band:
            groups[chip.ccd.shape, chip.ccd.band].append(chip)
    return [group for group in groups.values() if len(group) > 1]


def _find_grids(chips: list[Chip]) -> tuple[list[list[Chip]], list[str]]:
    """The images of each pixel grid, as their headers tell, and notes on what was assumed."""
    near, notes = near_on_sky([chip.ccd.wcs for chip in chips]), list[str]()
    groups: dict[int, list[Chip]] = {}
    unmapped: list[int] = []
    for index, chip in enumerate(chips):
        earlier = (k for k in (near[index] if chip.ccd.wcs else unmapped) if k in groups)
        first = next((k for k in earlier if _is_band_of(chip, groups[k], notes)), index)
        groups.setdefault(first, []).append(chip)
        if first == index and chip.ccd.wcs is None:
            unmapped.append(index)
    return list(groups.values()), notes


def _make_tiles(groups: list[list[Chip]]) -> tuple[list[Tile], list[str]]:
    """A tile of each group of bands, with its neighbours; and a note if their bands differ."""
    tiles = [Tile(k, tuple(group), _band_names(group)) for k, group in enumerate(groups)]
    maps, order, notes = [tile.wcs for tile in tiles], all_bands(tiles), []
    tiles = [
        replace(tile, neighbours=tuple((k, wcs) for k in near if (wcs := maps[k])))
        for tile, near in zip(tiles, near_on_sky(maps), strict=True)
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
    return _apart(ours.wcs, theirs.wcs) <= _SAME_GRID


def _apart(ours: SkyMapping | None, theirs: SkyMapping | None) -> float:
    """The most pixels by which two grids differ; infinite if they cannot be compared."""
    if ours is None or theirs is None or ours.shape != theirs.shape:
        return np.inf
    xy = _PROBES * (np.array(ours.shape[::-1]) - 1)
    return float(np.nan_to_num(abs(theirs.to_pixel(ours.to_sky(xy)) - xy), nan=np.inf).max())


def _join_near_grids(grids: list[list[Chip]], reach: float) -> tuple[list[list[Chip]], list[str]]:
    """Join the grids that differ by under ``reach`` pixels and share no filter, nearest first."""
    maps, notes = [grid[0].ccd.wcs for grid in grids], []
    pairs = [(j, k) for k, near in enumerate(near_on_sky(maps)) for j in near if j < k]
    joined, home = dict(enumerate(grids)), list(range(len(grids)))
    for apart, j, k in sorted((_apart(maps[k], maps[j]), j, k) for j, k in pairs):
        first, second = sorted((home[j], home[k]))
        if first == second or apart > max(reach, _NEARLY_SAME_GRID):
            continue
        ours, theirs = ({chip.ccd.band.lower() for chip in joined[n]} for n in (first, second))
        if apart < reach and not ours & theirs:
            joined[first] = sorted(joined[first] + joined.pop(second), key=lambda chip: chip.key)
            home = [first if n == second else n for n in home]
        elif apart < _NEARLY_SAME_GRID:
            notes.append(
                f"{grids[k][0].ccd.name} is {apart:.2g} pixels off the grid of "
                f"{grids[j][0].ccd.name}, so they are not bands, and each object is measured in "
                "only one: resample them onto one grid"
            )
    return list(joined.values()), notes


def _band_names(chips: list[Chip]) -> tuple[str, ...]:
    """The bands' names as parts of column names. A missing or repeated one gets its index."""
    names: list[str] = []
    for index, chip in enumerate(chips):
        name = re.sub(r"[^a-z0-9]+", "_", chip.ccd.band.lower()).strip("_")[:24] or str(index)
        while name in names or re.search(r"(^|_)(err|dg[12])$", name):
            name += f"_{index}"
        names.append(name)
    return tuple(names)


def _in_order(tile: Tile, order: tuple[str, ...]) -> Tile:
    bands = tuple(sorted(tile.bands, key=order.index))
    return replace(tile, bands=bands, chips=tuple(tile.chips[tile.bands.index(b)] for b in bands))


class _Division(NamedTuple):
    """The images of one grid, divided into tiles."""

    tiles: list[list[Chip]]
    refusal: str | None = None
    """Why they cannot be used together, if two are copies."""


def _divide(chips: list[Chip], settings: SurveySettings) -> _Division:
    """Read the images of one grid. Each tile gets the images of each filter that cover it best."""
    signs, covered = [], []
    for chip in chips:
        counts, good = read_counts(chip)
        signs.append(noise_signs(counts, good))
        covered.append(~blank_blocks(good.__getitem__, good.shape))
    # An image with no filter is a band of its own, unless its noise shows it to be part of another.
    filters: list[str | int] = [chip.ccd.band.lower() or k for k, chip in enumerate(chips)]
    for a, b in sharing_noise(chips, signs, settings):
        one_filter = chips[a].ccd.band.lower() == chips[b].ccd.band.lower()
        if not (one_filter and chips[a].ccd.wcs) or _same_coverage(covered[a], covered[b]):
            return _Division([], refusal(chips[a], chips[b]))
        filters = [filters[a] if name == filters[b] else name for name in filters]

    parts: dict[str | int, list[list[int]]] = defaultdict(list)
    for index, name in enumerate(filters):
        same = next((p for p in parts[name] if _same_coverage(covered[p[0]], covered[index])), None)
        if same is None:
            parts[name].append([index])
        else:
            same.append(index)

    def tile_of(seed: list[int]) -> tuple[int, ...]:
        def match(part: list[int]) -> tuple[bool, float]:
            ours, theirs = covered[seed[0]], covered[part[0]]
            return part is seed, np.sum(ours & theirs) / max(np.sum(ours | theirs), 1)

        return tuple(sorted(index for own in parts.values() for index in max(own, key=match)))

    tiles = sorted({tile_of(part) for own in parts.values() for part in own})
    return _Division([[chips[index] for index in tile] for tile in tiles])


def _same_coverage(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether neither of two images has data in a large gap of the other."""
    return bool(np.isinf(gap_distance(first ^ second)).all())
