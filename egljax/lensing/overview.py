"""The first pass over a catalogue: its size, its tiles, and a sample that sets bins and patches."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
from scipy.spatial import KDTree

from egljax.calibration.neighbours import joined_tables
from egljax.lensing.galaxies import Galaxies, Selected, ShearScale, tile_labels
from egljax.lensing.pairs import Patches, groups
from egljax.lensing.parts import Part
from egljax.lensing.sphere import ARCMIN, normalized

_SAMPLE = 20_000
#: From this many tiles up, no tile is split between patches.
_WHOLE_TILES = 20
_NEIGHBOURS = 8
#: Masks and clustering put the area that the spacing implies within this factor of the true one.
_AREA_AGREES = 1.4
#: Without a table of stars, objects this bright and this small are taken for stars.
_STAR_SNR, _STAR_SIZE = 40.0, 0.1
MOST_STARS = 50_000
#: With fewer tiles, a real lens near a tile's centre is not averaged out.
FEWEST_TILES = 4


class Subsample:
    """At most so many rows, picked by a hash of their positions, so in any order the same."""

    def __init__(self, most: int) -> None:
        self._most, self._keys = most, np.zeros(0, np.uint64)
        self.columns: dict[str, np.ndarray] = {"directions": np.zeros((0, 3))}

    def add(self, rows: np.ndarray, columns: Mapping[str, np.ndarray]) -> None:
        """Sample among the true ``rows``. One of the columns must be ``directions``."""
        keys = np.zeros(np.count_nonzero(rows), np.uint64)
        for bits in np.ascontiguousarray(columns["directions"][rows].T).view(np.uint64):
            keys = (keys ^ bits) * np.uint64(0x9E3779B97F4A7C15)
            keys ^= keys >> np.uint64(29)
        keys = np.concatenate([self._keys, keys])
        kept = np.argsort(keys, kind="stable")[: self._most]
        self._keys = keys[kept]
        self.columns = {
            name: np.concatenate([self.columns.get(name, new[:0]), new[rows]])[kept]
            for name, new in columns.items()
        }

    def __len__(self) -> int:
        return len(self._keys)


@dataclass
class TileExtent:
    """Where a tile's rows lie, in its pixels and on the sky."""

    low: np.ndarray = field(default_factory=lambda: np.full(2, np.inf))
    high: np.ndarray = field(default_factory=lambda: np.full(2, -np.inf))
    #: The normal equations of position = (1, x, y) @ affine: its matrix, then its right side.
    normal: np.ndarray = field(default_factory=lambda: np.zeros((3, 6)))

    def add(self, xy: np.ndarray, directions: np.ndarray) -> None:
        """Add rows, as (n, 2) pixel positions and (n, 3) unit vectors."""
        self.low, self.high = np.minimum(self.low, xy.min(0)), np.maximum(self.high, xy.max(0))
        terms = np.column_stack([np.ones(len(xy)), xy])
        self.normal += terms.T @ np.hstack([terms, directions])

    @property
    def rows(self) -> int:
        """The number of rows in the tile."""
        return round(self.normal[0, 0])

    @cached_property
    def axes(self) -> np.ndarray:
        """The tile's centre, and its whole width along x and along y, as three vectors."""
        mean = self.normal[0] / self.rows
        centered = self.normal[1:, 1:] / self.rows - np.outer(mean[1:3], mean[1:])
        slopes = np.linalg.lstsq(centered[:, :2], centered[:, 2:])[0]
        center = mean[3:] + ((self.low + self.high) / 2 - mean[1:3]) @ slopes
        return np.vstack([normalized(center), (self.high - self.low)[:, None] * slopes])

    def across(self, xy: np.ndarray) -> np.ndarray:
        """Positions from 0 at one edge to 1 at the other."""
        return (xy - self.low) / np.maximum(self.high - self.low, 1)


class Overview:
    """A catalogue's mean response, tiles, area and patches, which the null tests need first."""

    def __init__(self, galaxies: Galaxies, sampled: tuple[str, ...]) -> None:
        self.frame, self.scale = galaxies.frame, ShearScale()
        self.sample, self.point_sources = Subsample(_SAMPLE), Subsample(MOST_STARS)
        self.tiles: dict[tuple[object, ...], TileExtent] = {}
        self._stated_area = 0.0
        names = [name for name in sampled if galaxies.parts.first.has(name)]
        for rows in galaxies:
            part, directions = rows.part, {"directions": rows.directions}
            self.scale.add(rows)
            self.sample.add(
                rows.weight > 0, directions | {name: part.numbers(name) for name in names}
            )
            self.point_sources.add(
                _star_like(part) & np.isfinite(rows.directions).all(1), directions
            )
            area = part.meta.get("AREA")
            # A table that was stacked from several keeps the header of only one.
            stated = isinstance(area, int | float) and joined_tables(part.columns) is None
            self._stated_area += cast(float, area) if stated else np.nan
            if self.frame.kind != "none" and part.has("x", "y"):
                self._add_tiles(rows)

    def _add_tiles(self, rows: Selected) -> None:
        labels, index = tile_labels(rows.part)
        xy = np.column_stack([rows.part.numbers("x"), rows.part.numbers("y")])
        usable = np.isfinite(np.hstack([xy, rows.directions])).all(1) & rows.part.true("cal_ok")
        for tile, own in groups(np.where(usable, index, -1)):
            if tile >= 0:
                self.tiles.setdefault(labels[tile], TileExtent()).add(xy[own], rows.directions[own])

    @property
    def has_one_frame(self) -> bool:
        """Whether the distance between any two rows is known."""
        return self.frame.kind == "sky" or (self.frame.kind == "pixel" and len(self.tiles) <= 1)

    @cached_property
    def solid_angle(self) -> float:
        """The steradians over which the galaxies lie, from the distances between neighbours."""
        directions = np.unique(self.sample.columns["directions"], axis=0)
        count = min(_NEIGHBOURS, len(directions) - 1)
        distance = KDTree(directions).query(directions, [count + 1])[0]
        # The median is little moved by edges. That of a gamma distribution is near k − 1/3.
        return float(len(directions) * np.pi * np.median(distance) ** 2 / (count - 1 / 3))

    @property
    def stated_area(self) -> float:
        """The headers' area, in arcmin². NaN if any lacks it, or it is not these rows'."""
        if self._stated_area > 0 and self.frame.kind == "sky":
            ratio = self.solid_angle / ARCMIN**2 / self._stated_area
            return self._stated_area if 1 / _AREA_AGREES < ratio < _AREA_AGREES else np.nan
        return self._stated_area

    @property
    def area(self) -> float:
        """The survey's area in square arcminutes, stated or estimated; NaN off the sky."""
        if self.stated_area > 0:
            return self.stated_area
        return self.solid_angle / ARCMIN**2 if self.frame.kind == "sky" else np.nan

    @property
    def whole_tiles(self) -> bool:
        """Whether there are so many tiles that each goes whole into one patch."""
        return self.frame.kind == "sky" and len(self.tiles) >= _WHOLE_TILES

    @cached_property
    def patches(self) -> Patches:
        """The jackknife's patches, of whole tiles if there are many."""
        if self.whole_tiles:
            return Patches.of(np.array([tile.axes[0] for tile in self.tiles.values()]))
        return Patches.of(self.sample.columns["directions"])

    @property
    def patch_width(self) -> float:
        """A patch's width in radians. The jackknife's errors do not hold on larger scales."""
        return float(np.sqrt(self.solid_angle / len(self.patches)))

    def locate(self, rows: Selected) -> tuple[np.ndarray, np.ndarray]:
        """Each row's patch, and its position across its tile."""
        across, directions = np.full((len(rows.part), 2), np.nan), rows.directions.copy()
        if self.tiles:
            labels, index = tile_labels(rows.part)
            xy = np.column_stack([rows.part.numbers("x"), rows.part.numbers("y")])
            for label, own in groups(index):
                if tile := self.tiles.get(labels[label]):
                    across[own] = tile.across(xy[own])
                    directions[own] = tile.axes[0] if self.whole_tiles else directions[own]
        return self.patches.index(directions), across


def _star_like(part: Part) -> np.ndarray:
    stars = part.true("star")
    if part.has("cal_snr", "cal_size"):
        stars |= (part.numbers("cal_snr") > _STAR_SNR) & (
            abs(part.numbers("cal_size")) < _STAR_SIZE
        )
    return stars
