"""The images of Rubin and HSC: exposures, coadds, and coadds made of cells."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from egljax.errors import InputError
from egljax.io import cards
from egljax.io.cards import Cards
from egljax.io.ccd import Ccd, Plane, PsfFile
from egljax.io.fits_file import HduKey, OpenFiles, has_columns
from egljax.io.hdus import Name
from egljax.io.images.fits_planes import described, list_fits_images
from egljax.io.mask_bits import AFW_DEFAULT, MaskBits, mask_convention
from egljax.io.rubin_archive import (
    CellTable,
    afw_band,
    afw_component,
    afw_tables,
    afw_zero_point,
    description,
)
from egljax.io.settings import ReadSettings
from egljax.io.wcs import read_wcs


def list_rubin_images(
    files: OpenFiles, path: Path, key: HduKey | None, settings: ReadSettings
) -> list[Ccd]:
    """Plain image HDUs, with the band, zero point and PSF that the file keeps apart from them."""
    hdus = files.hdus(path)
    tree = description(hdus, path)
    if tree is None and not any("AR_NAME" in hdu.header for hdu in hdus):
        return []
    ccds = list_fits_images(files, path, key, settings)
    if tree is None:
        return [_with_afw_tables(ccd, hdus) for ccd in ccds]
    readable = (tree.get("psf") or {}).keys() & {"array", "piff"}
    psf = PsfFile(path.absolute()) if readable else None
    return [replace(ccd, band=tree.get("band") or ccd.band, psf=psf) for ccd in ccds]


def _with_afw_tables(ccd: Ccd, hdus: fits.HDUList) -> Ccd:
    if afw_component(hdus, "PSF", "PsfexPsf") is not None and not afw_tables(hdus, "CoaddPsf"):
        ccd = replace(ccd, psf=PsfFile(ccd.image.path))
    if (zero_point := afw_zero_point(hdus)) is not None:
        ccd = replace(ccd, zero_point=zero_point, zero_point_source="its PhotoCalib")
    return replace(ccd, band=afw_band(hdus) or ccd.band)


def _cell_mask_bits(hdus: fits.HDUList, header: Cards) -> MaskBits:
    """A cell coadd's mask bits, from MASKDEF. Older files have cards, or afw's default bits."""
    if "MASKDEF" in hdus and has_columns(hdus["MASKDEF"], "mask_name", "bit_value"):
        rows = hdus["MASKDEF"].data
        names = {row["MASK_NAME"].strip().upper(): int(row["BIT_VALUE"]) for row in rows}
        places = {name: place for name, place in names.items() if 0 <= place < 64}
        return MaskBits.named("named in its MASKDEF", places, coadd=True)
    bits = mask_convention(header, "", "", "")
    bits = bits if bits.source else AFW_DEFAULT
    return MaskBits.named(bits.source, bits.names, coadd=True)


@dataclass(frozen=True, kw_only=True)
class CellPlane(Plane):
    """A column of a table of cells, with each cell's own pixels put in their place."""

    column: str

    def __str__(self) -> str:
        return f"the column {self.column}"

    def read(self, files: OpenFiles, rows: slice) -> np.ndarray:
        table = CellTable(files.hdus(self.path)[self.hdu], self.path)
        (width, height), (across, up) = table.cell, table.counts
        low, high, _ = rows.indices(height * up)
        first, stop = low // height, -(-high // height)
        wanted = np.flatnonzero((table.places[:, 1] >= first) & (table.places[:, 1] < stop))
        kind = table.column(self.column, ()).dtype
        shape = (max(stop - first, 0) * height, across * width)
        pixels = np.full(shape, np.nan if kind.kind == "f" else 0, kind)
        for row, (x, y) in zip(
            wanted, (table.places[wanted] - (0, first)) * table.cell, strict=True
        ):
            outer = table.column(self.column, [int(row)])[0]
            if outer.ndim != 2 or outer.shape[0] < height or outer.shape[1] < width:
                raise InputError(f"{self.path}: the column {self.column} does not fill its cells")
            top, left = (outer.shape[0] - height) // 2, (outer.shape[1] - width) // 2
            pixels[y : y + height, x : x + width] = outer[top : top + height, left : left + width]
        return pixels[low - first * height : high - first * height]


def list_cell_coadds(
    files: OpenFiles, path: Path, key: HduKey | None, settings: ReadSettings
) -> list[Ccd]:
    """A table of cells, as one image."""
    hdus = files.hdus(path)
    if (table := CellTable.find(hdus, path)) is None:
        return []
    width, height = map(int, table.cell * table.counts)
    header, names = Cards(hdus[1].header, hdus[0].header), hdus[1].columns.names

    def plane(kind: str) -> CellPlane | None:
        column = next((name for name in names if Name.of(name).kind == kind), None)
        return None if column is None else CellPlane(path.absolute(), 1, column=column)

    # The WCS is that of the whole tract.
    shifted = hdus[0].header.copy()
    for axis, start in enumerate(table.origin, 1):
        shifted[f"CRPIX{axis}"] = shifted.get(f"CRPIX{axis}", 0) - int(start)
    ccd = described(
        header, str(path), (height, width), CellPlane(path.absolute(), 1, column="image")
    )
    unit = str(hdus[1].columns["image"].unit or "")
    if ccd.zero_point is None and (zero_point := cards.unit_zero_point(unit, None, None)):
        ccd = replace(ccd, zero_point=zero_point, zero_point_source="its unit")
    return [
        replace(
            ccd,
            unit=unit,
            wcs=read_wcs(shifted, ccd.shape, ccd.name, sip=settings.sip),
            weight=plane("variance"),
            weight_type="variance",
            mask=plane("mask"),
            mask_bits=_cell_mask_bits(hdus, header),
            noise=plane("noise"),
            psf=PsfFile(path.absolute()) if plane("psf") else None,
        )
    ]
