"""PSF models. A format is one module, with one function that ``FORMATS`` names."""

from collections.abc import Callable

from astropy.io import fits

from egljax.errors import InputError
from egljax.io.ccd import Ccd, PsfFile
from egljax.io.fits_file import open_fits
from egljax.io.psf.euclid import read_euclid_psf
from egljax.io.psf.piff_file import read_piff
from egljax.io.psf.psf_image import read_detector_grid, read_psf_image
from egljax.io.psf.psfex import read_psfex
from egljax.io.psf.rubin import read_rubin_psf
from egljax.psf.model import PsfModel

#: The readers, tried in order. Each gives a CCD's PSF, or None if the file is of another format.
FORMATS: list[Callable[[fits.HDUList, PsfFile, Ccd], PsfModel | None]] = [
    read_piff,
    read_psfex,
    read_rubin_psf,
    read_euclid_psf,
    read_detector_grid,
    read_psf_image,
]


def read_psf(ccd: Ccd) -> PsfModel | None:
    """The PSF that came with a CCD, if one did."""
    if ccd.psf is None:
        return None
    with open_fits(ccd.psf.path) as hdus:
        for read in FORMATS:
            if (model := read(hdus, ccd.psf, ccd)) is not None:
                return model
    raise InputError(f"{ccd.psf} holds no PSFEx model, Piff model or image")
