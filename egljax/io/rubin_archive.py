"""What Rubin's and HSC's files hold beside their image HDUs. Its images and PSFs share this.

There are three layouts: that of the ``lsst.images`` package, which describes itself in JSON; the
table with a row for each cell that ``lsst.cell_coadds`` writes; and afw's archive of tables.
"""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from egljax.errors import InputError
from egljax.io.cards import Cards
from egljax.io.fits_file import has_columns

Json = dict[str, Any]

_READ_VERSION = 1
_AB_OF_NANOJANSKY = 31.4


def description(hdus: fits.HDUList, path: Path) -> Json | None:
    """The JSON of a file from ``lsst.images``."""
    if "JSONADDR" not in hdus[0].header or "JSON" not in hdus:
        return None
    try:
        tree = json.loads(hdus["JSON"].data[0][0].tobytes())
        needed = int(tree.get("min_read_version", 1))
    except (ValueError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"{path} has a damaged JSON extension: {error}") from error
    if needed > _READ_VERSION:
        raise InputError(
            f"{path} needs a reader of version {needed} of Rubin's format, and this is of "
            f"{_READ_VERSION}: upgrade egljax"
        )
    return tree


def referenced(hdus: fits.HDUList, source: str) -> np.ndarray:
    """The data of the HDU that the JSON calls 'fits:NAME', 'fits:NAME,2' or 'fits:NAME[1]'."""
    name, _, version = source.removeprefix("fits:").partition("[")[0].partition(",")
    return hdus[name, int(version or 1)].data


def afw_tables(hdus: fits.HDUList, name: str) -> list[fits.BinTableHDU]:
    """The tables in which afw saved an object of this class."""
    return [hdu for hdu in hdus if not hdu.is_image and hdu.header.get("AR_NAME") == name]


def afw_component(hdus: fits.HDUList, key: str, name: str) -> fits.FITS_rec | None:
    """The rows of the image's own object of a class, which the card ``key``_ID points to.

    A coadd's archive holds those of all its inputs too, in the same table.
    """
    index = next((hdu for hdu in hdus if has_columns(hdu, "id", "cat.archive", "row0")), None)
    if index is None:
        tables = [] if afw_tables(hdus, "CoaddInputs") else afw_tables(hdus, name)
        return tables[0].data if tables else None
    own = Cards(hdus[0].header).number(f"ARCHIVE_ID_{key}", f"{key}_ID")
    for entry in index.data[index.data["id"] == own]:
        place = hdus.index(index) + int(entry["cat.archive"])
        if entry["name"] == name and entry["nrows"] and place < len(hdus):
            return hdus[place].data[entry["row0"] : entry["row0"] + entry["nrows"]]
    return None


def afw_zero_point(hdus: fits.HDUList) -> float | None:
    """The AB magnitude of one count, by the mean of the image's own PhotoCalib."""
    rows = afw_component(hdus, "PHOTOCALIB", "PhotoCalib")
    if rows is None or len(rows) != 1 or "calibrationMean" not in rows.names:
        return None
    nanojansky = float(rows["calibrationMean"][0])
    return _AB_OF_NANOJANSKY - 2.5 * math.log10(nanojansky) if 0 < nanojansky < math.inf else None


def afw_band(hdus: fits.HDUList) -> str:
    """The band in the image's own FilterLabel, or else its physical filter; or ''."""
    rows = afw_component(hdus, "FILTER", "FilterLabel")
    if rows is None or len(rows) != 1:
        return ""
    names = (
        str(rows[column][0]).strip() for column in ("band", "physical") if column in rows.names
    )
    return next(filter(None, names), "")


class CellTable:
    """A coadd with a row for each cell. A cell's images reach beyond its own pixels."""

    def __init__(self, hdu: fits.BinTableHDU, path: Path) -> None:
        self._hdu, header = hdu, Cards(hdu.header)

        def pair(key: str) -> np.ndarray:
            values = [header.number(f"{key}{axis}", above=-np.inf) for axis in (1, 2)]
            if None in values:
                raise InputError(f"{path} is a cell coadd without the cards {key}1 and {key}2")
            return np.array(values, int)

        #: A cell's size, the number of cells, and the first pixel, each as (x, y).
        self.cell, self.counts, self.origin = pair("GRCELL"), pair("GRSHAPE"), pair("GRMIN")
        self.places = self.column("cell_id", range(hdu.header["NAXIS2"])).astype(int)
        if ((self.places < 0) | (self.places >= self.counts)).any():
            raise InputError(f"{path} has a cell_id outside its grid of cells")

    @classmethod
    def find(cls, hdus: fits.HDUList, path: Path) -> "CellTable | None":
        """The file's table of cells, if it has one."""
        found = len(hdus) > 1 and has_columns(hdus[1], "cell_id", "image")
        return cls(hdus[1], path) if found else None

    def column(self, name: str, rows: Iterable[int]) -> np.ndarray:
        """Some rows of a column. astropy would read every column of every row."""
        kind, offset = self._hdu.columns.dtype.fields[name][:2]
        place, width, parts = self._hdu.fileinfo(), self._hdu.header["NAXIS1"], []
        for row in rows:
            place["file"].seek(place["datLoc"] + int(row) * width + offset)
            parts.append(place["file"].read(kind.itemsize))
        values = np.frombuffer(b"".join(parts), kind.base.newbyteorder(">"))
        return values.reshape(-1, *kind.shape).astype(kind.base.newbyteorder("="))
