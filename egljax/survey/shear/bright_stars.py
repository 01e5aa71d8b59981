"""Round masks over bright stars, whose wings no PSF model follows."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table

from egljax.errors import InputError
from egljax.io.tables.column_names import split_unit
from egljax.io.tables.source_catalog import column_numbers, column_unit, read_sources
from egljax.io.wcs import SkyMapping, project
from egljax.survey.extraction import CleanImage
from egljax.survey.shear.seams import middle_jacobian, pixel_scale
from egljax.survey.shear.tiles import Tile

#: A star is at most this much wider than the PSF's ``seeing``, which its wings widen already.
_POINT_LIKE = 1.05
#: A mask ends where the star's light is this share of a pixel's noise.
_WING_LEVEL = 1.0
#: The smallest radius, in units of the PSF's σ, and the reaches in pixels of the search for one.
_LEAST_RADIUS, _REACHES = 3.0, (32, 128, 512)


@dataclass(frozen=True)
class StarList:
    """The user's bright stars, in order of their second coordinate."""

    positions: np.ndarray
    on_sky: bool
    """Whether the positions are (ra, dec) in degrees, or else pixels of the one tile."""
    radius: np.ndarray
    """Each mask's radius, in arcseconds or pixels; NaN where it is to be measured."""
    in_arcsec: bool

    @classmethod
    def read(cls, given: str | Path | Table, tiles: list[Tile], **keywords: Any) -> "StarList":
        """Read positions, and any column ``radius``, with these keywords of ``read_sources``."""
        name = "the list of bright stars" if isinstance(given, Table) else str(given)
        sources = read_sources(given, keep="all", **keywords)
        mapped = all(tile.wcs for tile in tiles)
        on_sky = mapped and sources.radec is not None
        positions = sources.radec if on_sky else sources.xy
        if positions is None:
            raise InputError(f"{name} has only sky positions, but not every image has a WCS")
        if not on_sky and len(tiles) > 1:
            raise InputError(f"{name} has pixel positions, which fit one tile: give ra and dec")
        radius, in_arcsec = _radii(sources.extra, len(positions), name, on_sky)
        if in_arcsec and not mapped:
            raise InputError(f"{name} has radii on the sky, but the image has no WCS")
        # The reader has named the rows with no position, which sort last.
        order = np.argsort(positions[:, 1], kind="stable")[: np.isfinite(positions[:, 1]).sum()]
        return cls(positions[order], on_sky, radius[order], in_arcsec)

    def circles(self, tile: Tile) -> np.ndarray:
        """(n, 3): x, y and the radius in pixels, for the stars on or near a tile."""
        xy, radius = self.positions, self.radius
        if tile.wcs is None:
            return np.column_stack([xy, radius])
        scale = pixel_scale(tile.wcs)
        if self.on_sky:
            center, chord = tile.wcs.circle
            reach = np.degrees(chord) + self._widest * (1 if self.in_arcsec else scale) / 3600
            dec = np.degrees(np.arcsin(np.clip(center[2], -1, 1)))
            stripe = slice(*np.searchsorted(self.positions[:, 1], [dec - reach, dec + reach]))
            xy, radius = _pixels(tile.wcs, self.positions[stripe]), radius[stripe]
        circles = np.column_stack([xy, radius / scale if self.in_arcsec else radius])
        beyond = np.maximum(-xy, xy + 1 - tile.shape[::-1]).max(1, initial=-np.inf)
        return circles[beyond < np.nan_to_num(circles[:, 2], nan=_REACHES[1])]

    @cached_property
    def _widest(self) -> float:
        return float(np.nan_to_num(self.radius, nan=_REACHES[1]).max(initial=0))


def _pixels(wcs: SkyMapping, radec: np.ndarray) -> np.ndarray:
    """Pixel positions, by the tangent plane where a wide mask is centred far off the image."""
    middle = (np.array([wcs.shape[::-1]]) - 1) / 2
    plain = middle + project(radec, wcs.to_sky(middle)) @ np.linalg.inv(middle_jacobian(wcs)).T
    exact = wcs.to_pixel(radec)
    return np.where(np.isnan(exact), plain, exact)


def _radii(extra: Table, count: int, name: str, on_sky: bool) -> tuple[np.ndarray, bool]:
    """The radii, and whether they are in arcseconds. With no unit, they follow the positions."""
    for column in extra.itercols():
        if split_unit(column.name)[0] != "radius":
            continue
        radius, unit = column_numbers(column, name), column_unit(column)
        if np.any((radius < 0) | np.isinf(radius)):
            raise InputError(f"{name}: a radius is negative or infinite")
        if unit is None and str(column.unit or ""):
            raise InputError(f"{name}: the radii are in {column.unit}, not in pixels or an angle")
        if unit in (None, "pix"):
            return radius, on_sky and unit is None
        return radius * units.Unit(unit).to(units.arcsec), True
    return np.full(count, np.nan), False


def found_stars(objects: np.ndarray, seeing: float, least_snr: float) -> np.ndarray:
    """Circles with no radius yet, on the OBJECT rows that are saturated, or bright and small."""
    sigma = np.abs(np.linalg.det(objects["covariance"])) ** 0.25
    star = (objects["snr"] > least_snr) & (sigma < _POINT_LIKE * seeing)
    xy = objects["xy"][star | objects["saturated"]]
    return np.column_stack([xy, np.full(len(xy), np.nan)])


def with_radii(circles: np.ndarray, frame: CleanImage, seeing: float) -> np.ndarray:
    """The circles, with each missing radius measured on this band."""
    circles = circles.copy()
    for circle in circles:
        if np.isnan(circle[2]):
            circle[2] = max(_wing_radius(frame, circle[0], circle[1]), _LEAST_RADIUS * seeing)
    return circles


def _wing_radius(frame: CleanImage, x: float, y: float) -> float:
    """The radius in pixels of the first ring that is mostly sky, whatever neighbours it crosses."""
    for reach in _REACHES:
        box, distance = _around(frame.image.shape, x, y, reach)
        usable = frame.good[box] & (distance < reach)
        ring = distance[usable].astype(int)
        lit = (frame.image[box] * frame.inverse_rms[box])[usable] > _WING_LEVEL
        dark = np.flatnonzero(2 * np.bincount(ring, lit) < np.bincount(ring))
        if len(dark):
            return float(dark[0])
    return _REACHES[-1] if len(ring) else 0.0


def mask_circles(good: np.ndarray, circles: np.ndarray) -> None:
    """Clear ``good`` within each circle."""
    for x, y, radius in circles:
        box, distance = _around(good.shape, x, y, radius)
        good[box] &= distance > radius


def _around(
    shape: tuple[int, ...], x: float, y: float, reach: float
) -> tuple[tuple[slice, slice], np.ndarray]:
    """The part of an image that holds a circle, and its pixels' distances from the centre."""
    rows, columns = (
        slice(*np.clip([np.ceil(at - reach), np.floor(at + reach) + 1], 0, side).astype(int))
        for at, side in zip((y, x), shape, strict=True)
    )
    down, across = np.ogrid[rows, columns]
    return (rows, columns), np.hypot(np.float32(down - y), np.float32(across - x))
