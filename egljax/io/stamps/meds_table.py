"""The tables of a MEDS file: where each cutout lies, its WCS, and whether the first is a coadd.

The layout is that of the ``meds`` package (github.com/esheldon/meds). Every ``*_cutouts`` HDU is
one long vector; rows are y, columns are x, and both count from 0.
"""

import re
from pathlib import Path

import numpy as np
from astropy.io import fits

from egljax.errors import InputError
from egljax.io import cards
from egljax.io.cards import Cards

_REQUIRED = (
    *("ncutout", "box_size", "start_row", "cutout_row", "cutout_col"),
    *("dudrow", "dudcol", "dvdrow", "dvdcol"),
)


def is_meds(hdus: fits.HDUList) -> bool:
    """Whether the file has either of the two HDUs that mark the format."""
    return any(hdu.name.lower() in ("object_data", "image_cutouts") for hdu in hdus[:16])


class MedsTable:
    """``object_data``, with each per-cutout column shaped (objects, most cutouts)."""

    def __init__(self, hdus: fits.HDUList, path: Path) -> None:
        for name in ("object_data", "image_cutouts"):
            if name not in hdus:
                raise InputError(f"{path} is a MEDS file without its {name} extension")
        self._columns = _columns(hdus, "object_data")
        self._images = _columns(hdus, "image_info")
        if missing := [name for name in _REQUIRED if name not in self._columns]:
            raise InputError(f"{path}: object_data lacks the MEDS columns {', '.join(missing)}")
        self.counts = self._columns["ncutout"].astype(int).clip(0)
        if not len(self.counts):
            raise InputError(f"{path} holds no objects")
        self.sides = self._columns["box_size"].astype(int)
        self.ids = self.column("id", np.arange(len(self.counts)))
        self.starts = self.per_cutout("start_row").astype(int)
        if self.counts.max() > self.starts.shape[1]:
            raise InputError(f"{path}: ncutout is larger than the columns that list the cutouts")
        self.exists = np.arange(self.starts.shape[1]) < self.counts[:, None]
        self.magzero = _columns(hdus, "metadata").get("magzp_ref")
        # The format has no place for the band. DES has it in the file's name.
        named = re.search(r"[_-]([ugrizYJH])[_-]meds", path.name)
        self.band = cards.band(Cards(hdus[0].header)) or (named[1] if named else "")

    def column(self, name: str, default: np.ndarray | None = None) -> np.ndarray:
        """A column in native byte order, or the ``default`` if the file lacks it."""
        if default is not None and name not in self._columns:
            return default
        values = self._columns[name]
        return values.astype(values.dtype.newbyteorder("="))

    def per_cutout(self, name: str, rows: slice = slice(None)) -> np.ndarray:
        """A column that holds one value for each object or for each cutout."""
        values, starts = self._columns[name][rows], self._columns["start_row"]
        most = starts.size // len(starts)
        return np.broadcast_to(values.reshape(len(values), -1)[:, :most], (len(values), most))

    def has(self, *names: str) -> bool:
        """Whether ``object_data`` has all these columns."""
        return all(name in self._columns for name in names)

    def points(self, prefix: str, rows: slice) -> np.ndarray:
        """The columns PREFIX_col and PREFIX_row as (x, y)."""
        pair = [self.per_cutout(f"{prefix}_{axis}", rows) for axis in ("col", "row")]
        return np.stack(pair, -1).astype(float)

    def jacobians(self, rows: slice) -> np.ndarray:
        """From (x, y) in pixels to (u, v) in arcseconds, u west and v north."""
        names = ("dudcol", "dudrow", "dvdcol", "dvdrow")
        elements = np.stack([self.per_cutout(name, rows) for name in names], -1).astype(float)
        return elements.reshape(*elements.shape[:2], 2, 2)

    def pixel_scale(self) -> float | None:
        """The side of a typical cutout's pixel, in arcseconds."""
        rows = slice(1000)
        areas = np.abs(np.linalg.det(np.nan_to_num(self.jacobians(rows)[self.exists[rows]])))
        return float(np.sqrt(np.median(areas))) or None if areas.size else None

    def psf_shapes(self) -> np.ndarray | None:
        """(height, width) of each PSF image, under either of the format's two spellings."""
        for names in (("psf_row_size", "psf_col_size"), ("psf_box_size", "psf_box_size")):
            if self.has("psf_start_row", *names):
                return np.stack([self.per_cutout(name) for name in names], -1).astype(int)
        return None

    def from_flagged_image(self) -> np.ndarray:
        """Which cutouts come from an exposure that ``image_info`` marks as bad."""
        # GalSim writes -1, for unknown.
        flagged = np.flatnonzero(self._images.get("image_flags", np.zeros(0)) > 0)
        if not self.has("file_id"):
            return np.zeros_like(self.exists)
        return np.isin(self.per_cutout("file_id"), flagged)

    def names_a_coadd(self) -> bool:
        """Whether the first source image, and no other, has 'coadd' in its path."""
        named = ["coadd" in str(path).lower() for path in self._images.get("image_path", ())]
        return bool(named) and named[0] and not all(named[1:] or [False])


def _columns(hdus: fits.HDUList, name: str) -> dict[str, np.ndarray]:
    data = hdus[name].data if name in hdus and not hdus[name].is_image else None
    return {} if data is None else {key.lower(): np.asarray(data[key]) for key in data.names}
