"""The celestial WCS of each HDU in a file of stamps, where there is one."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from egljax.errors import InputError, InputWarning
from egljax.io.stamps.stamp_file import StampFile

if TYPE_CHECKING:
    from egljax.io.wcs import SkyMapping


class StampWcs:
    """``frame`` is 'sky' where every stamp has a WCS, unless 'pixel' is asked for."""

    def __init__(self, image: StampFile, frame: str | None) -> None:
        self._image = image
        with warnings.catch_warnings(record=True) as caught:
            self._mappings = {id(hdu): _mapping(hdu, image) for hdu, _, _ in image.spans()}
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            warnings.warn(message, InputWarning, stacklevel=2)
        lacking = [low for hdu, low, _ in image.spans() if self._mappings[id(hdu)] is None]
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
        for hdu, low, high in self._image.spans(start, stop):
            if mapping := self._mappings[id(hdu)]:
                jacobians[low - start : high - start] = mapping.jacobian(_middle(hdu)[None])
        return jacobians

    def locate(self, start: int, centroids: np.ndarray) -> dict[str, np.ndarray]:
        """The position columns. A stamp without a centroid has the ra and dec of its centre."""
        columns = {"x": centroids[:, 0], "y": centroids[:, 1]}
        if not self._any:
            return columns
        radec = np.full(centroids.shape, np.nan)
        for hdu, low, high in self._image.spans(start, start + len(centroids)):
            if mapping := self._mappings[id(hdu)]:
                rows = slice(low - start, high - start)
                xy = np.where(np.isfinite(centroids[rows]), centroids[rows], _middle(hdu))
                radec[rows] = mapping.to_sky(xy)
        return columns | {"ra": radec[:, 0], "dec": radec[:, 1]}


def _middle(hdu: Any) -> np.ndarray:
    return (np.array([hdu.shape[-1], hdu.shape[-2]]) - 1) / 2


def _mapping(hdu: Any, image: StampFile) -> "SkyMapping | None":
    if "-" not in str(hdu.header.get("CTYPE1", "")):
        return None
    # astropy.wcs is slow to import, and most stamps have no use for it.
    from egljax.io.wcs import read_wcs

    return read_wcs(hdu.header, hdu.shape[-2:], image.name)
