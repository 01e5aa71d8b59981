"""The former call, until ``survey`` has switched to ``egljax.io.psf.read_psf``."""

from dataclasses import replace
from pathlib import Path

from egljax.data.psf_model import PsfModel
from egljax.io import psf
from egljax.io.ccd import Ccd, PsfFile
from egljax.io.fits_file import split_hdu


def read_psf(
    spec: str | Path, ccd: Ccd, *, oversampling: float = 1.0, sky: float | None = None
) -> PsfModel | None:
    """The PSF of one CCD."""
    given = None if oversampling == 1 else oversampling
    settings = replace(ccd.settings, psf_oversampling=given, psf_sky=sky)
    return psf.read_psf(replace(ccd, psf=PsfFile(*split_hdu(spec)), settings=settings))
