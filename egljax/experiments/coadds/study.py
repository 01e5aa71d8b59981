"""``egljax bench coadds``: the bias of ``egljax shear`` with no option, on others' coadds."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from egljax.errors import InputError, import_extra
from egljax.experiments.coadds.exposures import FILTERS, Grid, Visit, draw_sky, sky_side, visits
from egljax.experiments.harness import CUTS, DEEP_SHEAR, Row, Run, bias_row, catalog_sums
from egljax.experiments.peers.sep import subtract_sky

#: From one band's exposures and the coadd's WCS, side and path, to the files that are written.
Coadder = Callable[[list[Path], fits.Header, int, Path], list[Path]]

_COPIED = ("FILTER", "MAGZERO")
_PIXFRAC = 0.8


def swarp_program() -> str:
    """The path of SWarp's program. Debian names it SWarp, and conda-forge swarp."""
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
        noise = subtract_sky(counts, mesh=128)
        pixmap = _pixmap(WCS(header), WCS(wcs), len(counts))
        area = abs(np.linalg.det(pixmap[[0, 1], [1, 0]] - pixmap[0, 0]))
        weight = np.full(counts.shape, (area / noise) ** 2, np.float32)
        light = counts / np.float32(area)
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


def biases(run: Run) -> list[Row]:
    """m and c for each program and cut."""
    # A missing program is named before any scene is drawn.
    swarp_program()
    import_extra("drizzle", "bench")
    count, side = run.scenes_and_side(32, 2048, 896)
    (sums,) = run.scenes("coadds", count, lambda n: [_scene(n, side)], side, DEEP_SHEAR, FILTERS)
    programs = dict(zip(COADDERS, sums.swapaxes(0, 1), strict=True)) | {"both": sums.sum(1)}
    return [
        {"coadds of": program, "cuts": cut} | bias_row(each[:, :, place])
        for program, each in programs.items()
        for place, cut in enumerate(CUTS)
    ]


def _scene(number: int, side: int) -> np.ndarray:
    """The ``catalog_sums`` of one scene, by (program, sign of g, cut).

    The galaxies at +g and at −g cancel their shape noise in m. A quarter turn of each sky reverses
    its shear and its shapes, which cancels that in c. The two signs share their pixel noise.
    """
    planned, sums = visits(number, side), np.zeros((len(COADDERS), 2, len(CUTS), 9))
    for sign, g in enumerate((DEEP_SHEAR, -DEEP_SHEAR)):
        sky = draw_sky(number, sky_side(side), len(FILTERS), g)
        for turn in (0, 1):
            seen = [(visit, visit.light(np.rot90(sky, turn, (1, 2)))) for visit in planned]
            for place, program in enumerate(COADDERS):
                with tempfile.TemporaryDirectory() as folder:
                    files = write_coadds(Path(folder), program, seen, side, [number, turn, place])
                    sums[place, sign ^ turn] += catalog_sums(
                        partial(_shear, files), [*CUTS.values()]
                    )
    return sums


def write_coadds(
    folder: Path, program: str, seen: list[tuple[Visit, np.ndarray]], side: int, seed: list[int]
) -> list[Path]:
    """Each band's coadd, from the light of each visit. The seed sets the noise and the pointing."""
    # The noise that egljax adds follows the pointing, so each seed must have its own.
    ra, dec = np.random.default_rng([*seed, 7]).uniform((0, -60), (360, 60)).tolist()
    files = []
    for band, conditions in enumerate(FILTERS):
        exposures = []
        for number, (visit, light) in enumerate(seen):
            if visit.band == band:
                exposures.append(folder / f"exposure{number}.fits")
                visit.write(exposures[-1], light, (ra, dec), [*seed, 8, number])
        grid, path = Grid(side).header((ra, dec)), folder / f"{conditions.name}.fits"
        files += COADDERS[program](exposures, grid, side, path)
    return files


def _shear(files: list[Path]) -> Path:
    """The catalogue that the command makes of these files."""
    output = files[0].with_name("shear.fits")
    command = [sys.executable, "-m", "egljax", "shear", *map(str, files), "-o", str(output)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise InputError(done.stderr)
    return output
