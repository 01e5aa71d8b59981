"""The PSFs inside Rubin's and HSC's images: one for each cell, or a Piff or PSFEx model."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from astropy.io import fits

from egljax.errors import InputError, import_extra
from egljax.io.cards import Cards
from egljax.io.ccd import Ccd, PsfFile
from egljax.io.psf.piff_file import PiffPsf
from egljax.io.psf.psf_image import cell_centers, grid_of
from egljax.io.psf.psfex import polynomial_psf
from egljax.io.rubin_archive import CellTable, Json, afw_tables, description, referenced
from egljax.psf.model import PsfModel, powers_up_to


def read_rubin_psf(hdus: fits.HDUList, file: PsfFile, ccd: Ccd) -> PsfModel | None:
    """The PSF inside a Rubin or HSC image, in that image's pixels."""
    if file.key is not None:
        return None
    try:
        if table := CellTable.find(hdus, file.path):
            images = table.column("psf", range(len(table.places)))
            return grid_of(images, (table.places + 0.5) * table.cell - 0.5, file, ccd)
        if (tree := description(hdus, file.path)) and (psf := tree.get("psf")):
            origin = np.array(tree["image"]["yx0"][::-1])
            if "array" in psf:
                return _of_cells(psf, origin, hdus, file, ccd)
            return _piff(psf["piff"], origin, hdus, file, ccd) if "piff" in psf else None
        if len(tables := afw_tables(hdus, "PsfexPsf")) == 2:
            return _psfex(tables[0], tables[1], hdus, file)
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{file} has an incomplete PSF ({error}): see --psf") from error
    return None


def _of_cells(
    psf: Json, origin: np.ndarray, hdus: fits.HDUList, file: PsfFile, ccd: Ccd
) -> PsfModel:
    images, bounds = referenced(hdus, psf["array"]["source"]), psf["bounds"]
    start = np.array([bounds["bbox"][axis]["start"] for axis in "xy"])
    cell = bounds["grid"]["cell_shape"]
    cell = np.array([cell["x"], cell["y"]] if isinstance(cell, dict) else cell[::-1])
    xy = start - origin + cell_centers(images.shape[:2], cell)
    return grid_of(images.reshape(-1, *images.shape[2:]), xy, file, ccd)


def _psfex(
    sampling: fits.BinTableHDU, terms: fits.BinTableHDU, hdus: fits.HDUList, file: PsfFile
) -> PsfModel:
    """afw's PSFEx model. It counts from 0 in the whole CCD; WCS A tells where a cutout begins."""
    model, header = terms.data[0], Cards(hdus[1].header)
    origin = [header.number(f"CRVAL{axis}A", above=-np.inf) or 0 for axis in (1, 2)]
    return polynomial_psf(
        np.reshape(model["_comp"], model["_size"][::-1]).astype(float),
        float(sampling.data[0]["_pixstep"]),
        powers_up_to(int(np.ravel(model["degree"])[0])),
        model["_context_first"] - origin,
        np.array(model["_context_second"], float),
        str(file),
    )


def _piff(tree: Json, origin: np.ndarray, hdus: fits.HDUList, file: PsfFile, ccd: Ccd) -> PsfModel:
    piff = import_extra("piff", "piff")
    model = piff.PSF._read(PiffTreeReader(tree, hdus), "piff", piff.config.LoggerWrapper(None))
    if unknown := set(model.interp_property_names) - {"u", "v", "x", "y", "chipnum"}:
        raise InputError(f"the PSF in {file} varies with {min(unknown)}: give --psf stars")
    return PiffPsf(model, 0, {}, origin=(float(origin[0]), float(origin[1]))).sampled_for(ccd)


class PiffTreeReader:
    """Hands Piff the parts of a model that lie in Rubin's JSON, as Piff's own readers do."""

    def __init__(self, tree: Json, hdus: fits.HDUList, name: str = "") -> None:
        self._tree, self._hdus, self._name = tree, hdus, name

    def get_full_name(self, name: str) -> str:
        return f"{self._name}/{name}"

    @contextmanager
    def nested(self, name: str) -> Iterator["PiffTreeReader"]:
        part = self._tree.get("objects", {}).get(name, {})
        yield PiffTreeReader(part, self._hdus, self.get_full_name(name))

    def read_struct(self, name: str) -> Json | None:
        return self._tree.get("structs", {}).get(name)

    def read_table(self, name: str, metadata: Json | None = None) -> np.ndarray | None:
        if (saved := self._tree.get("tables", {}).get(name)) is None:
            return None
        if metadata is not None:
            metadata.update(saved["metadata"])
        return np.array(referenced(self._hdus, saved["table"]["columns"][0]["data"]["source"]))

    def read_wcs_map(self, name: str, logger: object) -> tuple[dict[int, object] | None, None]:
        saved = self._tree.get("wcs", {}).get(name)
        return saved and {0: import_extra("galsim", "piff").PixelScale(saved["scale"])}, None

    def read_bandpass(self, name: str) -> None:
        return None
