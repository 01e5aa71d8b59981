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
from astropy.table import Table
from astropy.wcs import WCS

from egljax.errors import InputError, import_extra
from egljax.experiments.coadds.blemishes import add_foreground
from egljax.experiments.coadds.exposures import (
    FILTERS,
    PIXEL,
    STEP,
    Grid,
    SkyModes,
    Visit,
    draw_sky,
    sky_side,
    visits,
)
from egljax.experiments.harness import CUTS, DEEP_SHEAR, Row, Run, bias_row, catalog_sums
from egljax.experiments.means import mean
from egljax.experiments.peers.sep import subtract_sky
from egljax.lensing.mean_shear import mean_shear

#: From one band's exposures and the coadd's WCS, side and path, to the files that are written.
Coadder = Callable[[list[Path], fits.Header, int, Path], list[Path]]

_Seen = list[tuple[Visit, np.ndarray]]

#: So many scenes give m an error of 10⁻³.
_SCENES = 160
#: So many are also measured with no blemish.
_CLEAN_SCENES = 4
#: A row within so many pixels of a foreground galaxy's centre is that galaxy's.
_OWN_ROW = 4.0
_SHAPE_NOISE = 0.26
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
        pixmap = _pixmap(WCS(header), WCS(wcs), counts.shape[1])[: len(counts)]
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
    """m and c for each program and cut, on a sky with all its blemishes."""
    # A missing program is named before any scene is drawn.
    swarp_program()
    import_extra("drizzle", "bench")
    sums = _scenes(run)[0]
    programs = dict(zip(COADDERS, sums.swapaxes(0, 1), strict=True)) | {"both": sums.sum(1)}
    return [
        {"coadds of": program, "cuts": cut} | bias_row(each[:, :, place])
        for program, each in programs.items()
        for place, cut in enumerate(CUTS)
    ]


def costs(run: Run) -> list[Row]:
    """The unmasked share of SWarp's coadds and their n_eff, with the blemishes and without."""
    rows = []
    clean, blemished = _scenes(run)[1].swapaxes(0, 1)
    for sky, each in (("clean", clean[:_CLEAN_SCENES]), ("blemished", blemished)):
        done = each[np.isfinite(each).all(1)]
        area, n_eff = mean(done[:, None]).estimates()
        rows.append(
            {"sky": sky, "unmasked": area, "n_eff": n_eff, "failed runs": len(each) - len(done)}
        )
    return rows


def _scenes(run: Run) -> list[np.ndarray]:
    count, side = run.scenes_and_side(_SCENES, 2048, 896)
    return run.scenes(
        "coadds", count, lambda n: _scene(n, side), side, DEEP_SHEAR, FILTERS, "blemished"
    )


def _scene(number: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """One scene's ``catalog_sums`` by (program, sign of g, cut); and its ``_yield``, clean or not.

    The galaxies at +g and at −g cancel their shape noise in m. A quarter turn of each sky reverses
    its shear and its shapes, which cancels that in c. The two signs share their pixel noise.
    """
    sums, yields = np.zeros((len(COADDERS), 2, len(CUTS), 9)), np.full((2, 2), np.nan)

    def measured(
        program: str, seen: _Seen, seed: list[int], unlensed: np.ndarray, note: int | None
    ) -> Table:
        with tempfile.TemporaryDirectory() as folder:
            files = write_coadds(Path(folder), program, seen, side, [number, *seed])
            rows = _behind(Table.read(_shear(files), mask_invalid=False), unlensed)
        if note is not None:
            yields[note] = _yield(rows, side)
        return rows

    for sign, g in enumerate((DEEP_SHEAR, -DEEP_SHEAR)):
        sky = draw_sky(number, sky_side(side), len(FILTERS), g, chromatic=True)
        if sign == 0 and number < _CLEAN_SCENES:
            clean = _exposed(visits(number, side), sky)
            catalog_sums(partial(measured, "SWarp", clean, [0, 0], np.zeros(0), 0))
        places = (add_foreground(sky, STEP, number) - (sky.shape[-1] - 1) / 2) @ [1, 1j]
        for turn in (0, 1):
            seen = _exposed(visits(number, side, blemished=True), np.rot90(sky, turn, (1, 2)))
            unlensed = places * (-1j) ** turn * STEP / PIXEL + (side - 1) / 2 * (1 + 1j)
            for place, program in enumerate(COADDERS):
                note = None if sign or turn or place else 1
                measure = partial(measured, program, seen, [turn, place], unlensed, note)
                sums[place, sign ^ turn] += catalog_sums(measure, [*CUTS.values()])
    return sums, yields


def _exposed(planned: list[Visit], sky: np.ndarray) -> _Seen:
    modes = SkyModes.of(sky)
    return [(visit, visit.light(modes)) for visit in planned]


def _behind(rows: Table, unlensed: np.ndarray) -> Table:
    """Without the foreground's own rows, at x + iy, as a cut on the redshift would leave it."""
    apart = abs(np.asarray(rows["x"] + 1j * rows["y"])[:, None] - unlensed)
    return rows[apart.min(1, initial=np.inf) > _OWN_ROW]


def _yield(rows: Table, side: int) -> tuple[float, float]:
    """The share of the coadd that is unmasked, and n_eff over the whole of it."""
    area, error = (side * PIXEL / 60) ** 2, mean_shear(rows)[1]
    return rows.meta["AREA"] / area, _SHAPE_NOISE**2 / (np.mean(error**2) * area)


def write_coadds(folder: Path, program: str, seen: _Seen, side: int, seed: list[int]) -> list[Path]:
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
