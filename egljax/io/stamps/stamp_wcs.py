"""The celestial WCS of each HDU in a file of stamps, where there is one."""

import itertools
import warnings
from typing import TYPE_CHECKING

import numpy as np

from egljax.errors import InputError, InputWarning
from egljax.io.cards import celestial_wcs_key, has_plate_solution
from egljax.io.hdus import HduInfo
from egljax.io.settings import SipChoice
from egljax.io.stamps.stamp_file import StampFile

if TYPE_CHECKING:
    from egljax.io.wcs import SkyMapping


class StampWcs:
    """``frame`` is 'sky' where every stamp has a WCS, unless 'pixel' is asked for."""

    def __init__(self, image: StampFile, frame: str | None, sip: SipChoice | None) -> None:
        self._image = image
        with warnings.catch_warnings(record=True) as caught:
            self._mappings = {plane: _mapping(plane, image, sip) for plane, _, _ in image.spans()}
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            warnings.warn(message, InputWarning, stacklevel=2)
        lacking = [low for plane, low, _ in image.spans() if self._mappings[plane] is None]
        self._any = len(lacking) < len(self._mappings)
        if lacking and frame == "sky":
            raise InputError(f"stamp {lacking[0]} of {image.name} has no WCS: use --frame pixel")
        if lacking and self._any and frame is None:
            message = f"stamp {lacking[0]} of {image.name} has no WCS: all shapes are in pixel axes"
            warnings.warn(message, InputWarning, stacklevel=2)
        self.frame = frame or ("pixel" if lacking else "sky")

    def jacobians(self, start: int, stop: int) -> np.ndarray:
        """Arcseconds west and north per pixel, at the centre of each stamp."""
        jacobians = np.empty((stop - start, 2, 2))
        for plane, low, high in self._image.spans(start, stop):
            if mapping := self._mappings[plane]:
                jacobians[low - start : high - start] = mapping.jacobian(_middle(plane)[None])
        return jacobians

    def places_of(self, other: "StampWcs", start: int, stop: int) -> np.ndarray:
        """Where the middle of each of another file's stamps lies in ours; NaN if far off."""
        places = np.empty((stop - start, 2))
        starts = {low for wcs in (self, other) for _, low, _ in wcs._image.spans(start, stop)}
        for low, high in itertools.pairwise([*sorted(starts), stop]):
            ours, theirs = self._image.plane(low), other._image.plane(low)
            middle, own, given = _middle(theirs), self._mappings[ours], other._mappings[theirs]
            if own and given:
                middle = own.to_pixel(given.to_sky(middle[None]))[0]
            elif ours.hdu.shape[-2:] != theirs.hdu.shape[-2:]:
                middle = np.full(2, np.nan)
            places[low - start : high - start] = middle
        return places

    def locate(self, start: int, centroids: np.ndarray) -> dict[str, np.ndarray]:
        """The position columns. A stamp without a centroid has the ra and dec of its centre."""
        columns = {"x": centroids[:, 0], "y": centroids[:, 1]}
        if not self._any:
            return columns
        radec = np.full(centroids.shape, np.nan)
        for plane, low, high in self._image.spans(start, start + len(centroids)):
            if mapping := self._mappings[plane]:
                rows = slice(low - start, high - start)
                xy = np.where(np.isfinite(centroids[rows]), centroids[rows], _middle(plane))
                radec[rows] = mapping.to_sky(xy)
        return columns | {"ra": radec[:, 0], "dec": radec[:, 1]}


def _middle(plane: HduInfo) -> np.ndarray:
    return (np.array([plane.hdu.shape[-1], plane.hdu.shape[-2]]) - 1) / 2


def _mapping(plane: HduInfo, image: StampFile, sip: SipChoice | None) -> "SkyMapping | None":
    if celestial_wcs_key(plane.hdu.header) is None and not has_plate_solution(plane.hdu.header):
        return None
    # astropy.wcs is slow to import, and most stamps have no use for it.
    from egljax.io.wcs import read_wcs

    return read_wcs(plane.hdu.header, plane.hdu.shape[-2:], image.name, plane.file, sip)
