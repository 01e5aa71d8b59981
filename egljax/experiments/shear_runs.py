"""``egljax shear`` beside AnaCal, and on more and more tiles."""

import math
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from egljax import sim
from egljax.experiments.bench.processes import run_timed

_ROUNDS = 2
_SKY = 100.0
_OVERLAP = 96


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


def _on_a_pixel(psf: np.ndarray) -> np.ndarray:
    """An even-sided PSF as an odd-sided one, whose middle both programs take to be the same."""
    ky, kx = np.fft.fftfreq(len(psf))[:, None], np.fft.rfftfreq(len(psf))
    return np.fft.irfft2(np.fft.rfft2(psf) * np.exp(1j * np.pi * (kx + ky)))[:-1, :-1]


def _rounded(table: Table) -> Table:
    for column in table.itercols():
        if column.dtype.kind == "f":
            column.format = ".2f"
    return table
