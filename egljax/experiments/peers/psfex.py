"""PSFEx, on the catalogue that Source Extractor makes of an image. Both are Debian's programs."""

import shutil
import subprocess
from pathlib import Path

from egljax.errors import InputError

#: The side in pixels of the stars' stamps, and of the model. The default of 25 cuts off the wings.
_SIDE = 49
_COLUMNS = (
    *("XWIN_IMAGE", "YWIN_IMAGE", "X_IMAGE", "Y_IMAGE", "FLUX_APER(1)", "FLUXERR_APER(1)"),
    *("FLUX_RADIUS", "ELONGATION", "FLAGS", "SNR_WIN"),
)
_FILTER = "CONV NORM\n1 2 1\n2 4 2\n1 2 1\n"


def programs() -> tuple[str, str]:
    """The paths of Source Extractor and of PSFEx."""
    extractor, psfex = (
        shutil.which("source-extractor") or shutil.which("sex"),
        shutil.which("psfex"),
    )
    if not (extractor and psfex):
        raise InputError("this needs PSFEx: install Debian's psfex and source-extractor")
    return extractor, psfex


def fit(image: Path, degree: int, oversampling: int) -> Path:
    """Write the model of an image beside it, and return its path."""
    (extractor, psfex), folder = programs(), image.parent
    (folder / "columns").write_text("\n".join([*_COLUMNS, f"VIGNET({_SIDE},{_SIDE})"]))
    (folder / "filter").write_text(_FILTER)
    _run(
        [extractor, image.name],
        folder,
        CATALOG_NAME="stars.cat",
        CATALOG_TYPE="FITS_LDAC",
        PARAMETERS_NAME="columns",
        FILTER_NAME="filter",
        PHOT_APERTURES=15,
        BACK_SIZE=256,
        DEBLEND_MINCONT=0.05,
        SATUR_LEVEL=1e9,
    )
    _run(
        [psfex, "stars.cat"],
        folder,
        BASIS_TYPE="PIXEL_AUTO",
        PSF_SAMPLING=1 / oversampling,
        PSF_SIZE=(_SIDE - 1) * oversampling + 1,
        CENTER_KEYS="XWIN_IMAGE,YWIN_IMAGE",
        PSFVAR_DEGREES=degree,
        SAMPLE_FWHMRANGE="1,10",
        CHECKPLOT_TYPE="NONE",
        CHECKIMAGE_TYPE="NONE",
        WRITE_XML="N",
    )
    return folder / "stars.psf"


def _run(command: list[str], folder: Path, **options: object) -> None:
    options |= {"NTHREADS": 1, "VERBOSE_TYPE": "QUIET"}
    words = [word for key, value in options.items() for word in (f"-{key}", str(value))]
    done = subprocess.run(command + words, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise InputError(f"{Path(command[0]).name} failed: {done.stderr.strip()}")
