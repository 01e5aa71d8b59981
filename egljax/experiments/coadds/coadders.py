"""Other people's programs, each from one band's exposures to the files of its coadd."""

import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import numpy as np
import sep
from astropy.io import fits
from astropy.wcs import WCS

from egljax.errors import InputError, import_extra

#: Given the exposures, the coadd's WCS, its side and its path, it returns the files that it wrote.
Coadder = Callable[[list[Path], fits.Header, int, Path], list[Path]]

_COPIED = ("FILTER", "MAGZERO")
_PIXFRAC = 0.8


def swarp_program() -> str:
    """Debian names it SWarp, and conda-forge swarp."""
    if program := shutil.which("SWarp") or shutil.which("swarp"):
        return program
    raise InputError("this needs SWarp: install Debian's swarp, or conda-forge's astromatic-swarp")


def with_swarp(exposures: list[Path], wcs: fits.Header, side: int, path: Path) -> list[Path]:
    """A weighted mean, with SWarp's own sky subtraction and its Lanczos-3 kernel."""
    grid = fits.Header({"NAXIS": 2, "NAXIS1": side, "NAXIS2": side}) + wcs
    head, weight = path.with_suffix(".head"), path.with_suffix(".weight.fits")
    grid.totextfile(head, endcard=True, overwrite=True)
    options = {
        "IMAGEOUT_NAME": path.name,
        "WEIGHTOUT_NAME": weight.name,
        "COMBINE_TYPE": "WEIGHTED",
        "COPY_KEYWORDS": ",".join(_COPIED),
        "NTHREADS": "1",
        "WRITE_XML": "N",
        "VERBOSE_TYPE": "QUIET",
    }
    words = [word for key, value in options.items() for word in (f"-{key}", value)]
    command = [swarp_program(), *(exposure.name for exposure in exposures), *words]
    subprocess.run(command, cwd=path.parent, check=True, capture_output=True)
    head.unlink()
    return [path, weight]


def with_drizzle(exposures: list[Path], wcs: fits.Header, side: int, path: Path) -> list[Path]:
    """Square drops, after sep has taken out each exposure's sky and measured its noise."""
    coadd = import_extra("drizzle.resample", "bench").Drizzle(
        out_shape=(side, side), disable_ctx=True
    )
    for exposure in exposures:
        counts, header = fits.getdata(exposure, header=True)
        counts = counts.astype(np.float32)
        sky = sep.Background(counts, bw=128, bh=128)
        pixmap = _pixmap(WCS(header), WCS(wcs), len(counts))
        area = abs(np.linalg.det(pixmap[[0, 1], [1, 0]] - pixmap[0, 0]))
        weight = np.full(counts.shape, (area / sky.globalrms) ** 2, np.float32)
        light = (counts - sky) / np.float32(area)
        coadd.add_image(light, 1.0, pixmap, weight_map=weight, pixfrac=_PIXFRAC)
    primary = fits.PrimaryHDU(header=fits.Header({key: header[key] for key in _COPIED}))
    planes = {"SCI": coadd.out_img, "WHT": coadd.out_wht}
    hdus = [fits.ImageHDU(plane, wcs, name) for name, plane in planes.items()]
    fits.HDUList([primary, *hdus]).writeto(path, overwrite=True)
    return [path]


def _pixmap(source: WCS, target: WCS, side: int) -> np.ndarray:
    """Where each pixel falls on the coadd. The two share a tangent plane, so three points tell."""
    points = [[0, 0], [side, 0], [0, side]]
    origin, across, down = target.all_world2pix(source.all_pix2world(points, 0), 0)
    steps = np.arange(side)[:, None] / side
    return origin + steps * (across - origin) + (steps * (down - origin))[:, None]


COADDERS: dict[str, Coadder] = {"SWarp": with_swarp, "drizzle": with_drizzle}
