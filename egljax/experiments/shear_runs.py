"""``egljax shear`` beside AnaCal, on more and more tiles, and with nothing given but the image."""

import itertools
import math
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

from egljax import mean_shear, sim
from egljax.experiments.bench.processes import run_timed
from egljax.survey import measure_shear

_ROUNDS = 2
_SKY = 100.0
_OVERLAP = 96
#: Large, so that the error of each scene's PSF counts for little in m.
_SHEAR = 0.15
_RESAMPLING = 0.45


def against_anacal(side: int = 4096) -> Table:
    """One deep image, from start to written catalogue, after a run to compile.

    The peer is given the PSF, and finds one sky level and one noise. The runs take turns, and the
    better of two counts.
    """
    scene = sim.scene(1, side, shear=(0.02, 0))
    with tempfile.TemporaryDirectory() as folder:
        image, psf, output = (Path(folder, f"{name}.fits") for name in ("image", "psf", "shear"))
        hdu = scene.hdu()
        hdu.data += _SKY
        hdu.writeto(image)
        fits.writeto(psf, _on_a_pixel(np.asarray(scene.psf)))
        ours = ("-m", "egljax", "shear", image, "-q", "--overwrite")
        commands = {
            "astropy + AnaCal": ("-P", Path(__file__).with_name("shear_peer.py"), image, psf),
            "egljax shear --psf FILE": (*ours, "--psf", psf, "-o"),
            "egljax shear": (*ours, "-o"),
        }

        def timed(name: str) -> tuple[str, int, float, float, float]:
            seconds, cpu_seconds, peak = run_timed(*commands[name], output)
            return name, fits.getval(output, "NAXIS2", 1), seconds, cpu_seconds, peak / 1e9

        timed("egljax shear")
        rounds = [[timed(name) for name in commands] for _ in range(_ROUNDS)]
    best = [min(runs, key=lambda run: run[2]) for runs in zip(*rounds, strict=True)]
    table = Table(rows=best, names=["run", "rows", "seconds", "cpu_seconds", "peak_GB"])
    table["speed_ratio"] = table["seconds"][0] / table["seconds"]
    return _rounded(table)


def on_more_tiles(counts: tuple[int, ...] = (10, 100), side: int = 1024) -> Table:
    """A square of overlapping tiles into a Parquet data set, with the PSF from the stars.

    The time for each tile leaves out the start-up, which a run on two tiles gives. The mean shear
    that the command prints streams over the data set, and is included.
    """
    scene, across = sim.scene(2, side, shear=(0.02, 0), stars=4), math.isqrt(max(counts) - 1) + 1
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        paths, output = [], Path(folder, "shear.parquet")
        for number in range(max(counts)):
            hdu = scene.hdu()
            hdu.data = scene.clean + random.normal(_SKY, 0.5, scene.clean.shape).astype(np.float32)
            for key, place in zip(("CRPIX1", "CRPIX2"), divmod(number, across), strict=True):
                hdu.header[key] -= place * (side - _OVERLAP)
            paths.append(Path(folder, f"tile{number}.fits"))
            hdu.writeto(paths[-1])

        def timed(count: int) -> list[float]:
            return run_timed("-m", "egljax", "shear", *paths[:count], "--overwrite", "-o", output)

        timed(2)
        start_up, rows = timed(2)[0], []
        for count in counts:
            seconds, _, peak = timed(count)
            written = sum(path.stat().st_size for path in output.glob("*.parquet"))
            each = (seconds - start_up) / (count - 2)
            rows.append((count, seconds, each, peak / 1e9, written / 1e6))
    return _rounded(
        Table(rows=rows, names=["tiles", "seconds", "per_tile", "peak_GB", "output_MB"])
    )


def cost_of_finding(pairs: int = 8, side: int = 2048) -> Table:
    """The bias that finding the sky, the noise or the PSF adds to that of ``calibrate_image``.

    Each scene has correlated noise, is drawn at ±g, and is measured with all three given and with
    some found. The results share their galaxies and noise, so their difference needs few scenes.
    """
    differences: dict[str, list[np.ndarray]] = {}
    with tempfile.TemporaryDirectory() as folder:
        image, psf, blank = (Path(folder, f"{name}.fits") for name in ("image", "psf", "noise"))
        for seed, sign in itertools.product(range(pairs), (1, -1)):
            scene = sim.scene(100 + seed, side, shear=(sign * _SHEAR, 0))
            noise = ndimage.gaussian_filter(scene.image - scene.clean, _RESAMPLING)
            hdu = scene.hdu()
            hdu.data = scene.clean + noise + np.float32(_SKY)
            hdu.writeto(image, overwrite=True)
            fits.writeto(psf, scene.psf, overwrite=True)
            fits.writeto(blank, noise[::-1, ::-1], overwrite=True)
            known = {"psf": psf, "sky": _SKY, "noise": float(noise.std()), "noise_image": blank}
            runs: dict[str, dict] = {
                "sky": known | {"sky": None},
                "sky, in boxes of 256": known | {"sky": None, "sky_box": 256},
                "noise": known | {"noise": None, "noise_image": None},
                "PSF": {name: value for name, value in known.items() if name != "psf"},
                "all three": {},
            }
            exact = _shear(image, known)
            for found, keywords in runs.items():
                differences.setdefault(found, []).append(_shear(image, keywords) - exact)
    rows = []
    for found, values in differences.items():
        plus, minus = np.reshape(values, (pairs, 2, 2)).swapaxes(0, 1)
        biases = np.column_stack([(plus - minus)[:, 0] / (2 * _SHEAR), (plus + minus) / 2])
        errors = biases.std(0, ddof=1) / np.sqrt(pairs)
        cells = (
            f"{mean:+.5f} ± {error:.5f}" for mean, error in zip(biases.mean(0), errors, strict=True)
        )
        rows.append((found, *cells))
    return Table(rows=rows, names=["found", "Δm", "Δc1", "Δc2"])


def _shear(image: Path, keywords: dict) -> np.ndarray:
    return mean_shear(measure_shear(image, **keywords).catalog)[0]


def _on_a_pixel(psf: np.ndarray) -> np.ndarray:
    """An even-sided PSF as an odd-sided one, whose middle both programs take to be the same."""
    ky, kx = np.fft.fftfreq(len(psf))[:, None], np.fft.rfftfreq(len(psf))
    return np.fft.irfft2(np.fft.rfft2(psf) * np.exp(1j * np.pi * (kx + ky)))[:-1, :-1]


def _rounded(table: Table) -> Table:
    for column in table.itercols():
        if column.dtype.kind == "f":
            column.format = ".2f"
    return table
