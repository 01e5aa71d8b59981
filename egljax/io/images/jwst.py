"""JWST's exposures. Their true WCS is in an ASDF extension, which the header only approximates."""

import io
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from egljax.errors import InputWarning, import_extra
from egljax.io.cards import Cards
from egljax.io.ccd import Ccd
from egljax.io.fits_file import HduKey, OpenFiles
from egljax.io.images.fits_planes import list_fits_images
from egljax.io.settings import ReadSettings
from egljax.io.wcs import SkyMapping, fitted_mapping

#: The pipeline's two WCSs agree far better than this many pixels, unless one was changed since.
_OUT_OF_STEP = 0.5


def list_jwst_images(
    files: OpenFiles, path: Path, key: HduKey | None, settings: ReadSettings
) -> list[Ccd]:
    """The image, with the pipeline's own WCS. A mosaic's header is exact, and --sip asks for it."""
    hdus = files.hdus(path)
    if Cards(hdus[0].header).text("TELESCOP") != "JWST" or "ASDF" not in hdus:
        return []
    ccds = list_fits_images(files, path, key, settings)
    ccd = ccds[0]
    if len(ccds) > 1 or (ccd.wcs and (ccd.resampled or settings.sip)):
        return ccds
    try:
        wcs = _own_wcs(hdus["ASDF"], ccd)
    except MemoryError:
        raise
    # YAML, the schemas and the transforms each raise exceptions of their own.
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        outcome = "the header's approximation is used" if ccd.wcs else "the image has none"
        _warn(f"{ccd.name}: the WCS in its ASDF extension cannot be read, so {outcome}: {cause}")
        return ccds
    if wcs is None:
        return ccds
    middle = np.array([ccd.shape[::-1]]) / 2
    if ccd.wcs and not np.hypot(*(ccd.wcs.to_pixel(wcs.to_sky(middle)) - middle)[0]) < _OUT_OF_STEP:
        _warn(
            f"{ccd.name}: the WCS in its header differs from that in its ASDF extension, which is "
            "used. If it is the header that was corrected, give --sip apply"
        )
    return [replace(ccd, wcs=wcs, pixel_scale=wcs.pixel_scale)]


def _own_wcs(extension: fits.BinTableHDU, ccd: Ccd) -> SkyMapping | None:
    """The WCS in the ASDF extension; None if it has none, or describes a larger image."""
    asdf = import_extra("asdf", "roman")
    import_extra("gwcs", "roman")
    stored = io.BytesIO(extension.data.tobytes())
    with (
        warnings.catch_warnings(action="ignore", category=asdf.exceptions.AsdfWarning),
        asdf.open(stored, ignore_unrecognized_tag=True, lazy_tree=True) as file,
    ):
        wcs = file.tree.get("meta", {}).get("wcs")
        if wcs is None or tuple(getattr(file.tree.get("data"), "shape", ccd.shape)) != ccd.shape:
            return None
        return fitted_mapping(wcs, ccd.shape, ccd.name)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
