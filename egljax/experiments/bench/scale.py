"""Whole processes: start-up, more cores, more objects, and a file read from disk."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from egljax import fit
from egljax.experiments.bench.speed import ours
from egljax.experiments.bench.stamps import plain
from egljax.experiments.bench.timing import in_turns, run_timed
from egljax.experiments.field_images import PIXEL_SCALE, THREE_DITHERS, make_scene
from egljax.experiments.harness import Row, Run


def _import_seconds(run: Run) -> float:
    tries = [run_timed("-c", "import jax, astropy.table").seconds for _ in range(run.at_most(3))]
    return float(np.median(tries))


def start_up(run: Run) -> Iterator[Row]:
    """``egljax fit`` on one stamp, beside importing jax and astropy.table."""
    stamps = plain(1)
    with tempfile.TemporaryDirectory() as name:
        image, psf, out, cache = (Path(name, part) for part in ("a.fits", "p.fits", "o.fits", "c"))
        fits.writeto(image, stamps.image[0])
        fits.writeto(psf, stamps.psf[0])
        command = ("-m", "egljax", "fit", image, "--psf", psf, "-o", out, "--overwrite", "-q")
        for state, target in (("cold", 10), ("warm", 3)):
            imports = _import_seconds(run)
            seconds = run_timed(*command, environment={"EGLJAX_CACHE": str(cache)}).seconds
            times = {"s": seconds, "import s": imports, "ratio": seconds / imports, "most": target}
            yield {"cache": state} | times | {"rows": fits.getval(out, "NAXIS2", 1)}


def first_images(run: Run) -> Iterator[Row]:
    """``egljax field --calibrate`` on a small image, then on one with other stamp and PSF sizes."""
    pointing = THREE_DITHERS[0]
    imports = _import_seconds(run)
    with tempfile.TemporaryDirectory() as name:
        image, psf, out, cache = (Path(name, part) for part in ("a.fits", "p.fits", "o.fits", "c"))
        for which, target, side, psf_side in (("first", 14, 48, 25), ("second", 6, 96, 41)):
            scene = make_scene((500, 500), side)
            scene.exposure(pointing, scene.draw(pointing), 0).writeto(image, overwrite=True)
            star = scene.psf(pointing, np.array([250, 250]))
            drawn = star.drawImage(nx=psf_side, ny=psf_side, scale=PIXEL_SCALE)
            fits.writeto(psf, drawn.array, overwrite=True)
            options = ("--psf", psf, "--stamp-size", side, "--calibrate", "--overwrite", "-q")
            command = ("-m", "egljax", "field", image, *options, "-o", out)
            seconds = run_timed(*command, environment={"EGLJAX_CACHE": str(cache)}).seconds
            times = {"s": seconds, "ratio": seconds / imports, "most": target}
            yield {"image": which} | times | {"rows": fits.getval(out, "NAXIS2", 1)}


def seconds_per_object(scale: float) -> float:
    """The time of the default fit, on all the cores that this process has."""
    run = Run(scale, Path())
    stamps = plain(drawn := run.at_most(256, 32)).repeated(max(1, run.count(8192) // drawn))
    return float(np.median(in_turns(run, ours(stamps))[1])) / len(stamps.psf)


def on_more_cores(run: Run) -> Iterator[Row]:
    """The default fit on one core, and on all."""
    base = None
    for own in (run.cores[:1], run.cores):
        pin = f"import os; os.sched_setaffinity(0, {own})\n" * hasattr(os, "sched_setaffinity")
        code = f"{pin}import {__name__} as scale; print(scale.seconds_per_object({run.scale}))"
        seconds = float(subprocess.check_output([sys.executable, "-c", code]))
        base = base or seconds
        yield {"cores": len(own), "µs": seconds * 1e6, "speed-up": base / seconds}


class _Repeated:
    """An array that repeats another, and takes no memory."""

    def __init__(self, stamps: Any, count: int) -> None:
        self.stamps, self.shape, self.dtype = stamps, (count, *stamps.shape[1:]), stamps.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.stamps.take(range(*rows.indices(self.shape[0])), 0, mode="wrap")


def on_more_objects(run: Run) -> Iterator[Row]:
    """The Fourier engine at order 2, the fit in which all other costs weigh most."""
    stamps, most = plain(run.at_most(512, 32)), run.count(1_000_000, 512)
    for number, count in enumerate((512, most // 100, most // 10, most)):
        image, psf = (_Repeated(part, count) for part in stamps)
        start = time.perf_counter()
        failed = np.sum(~fit(image, 1.0, psf=psf, order=2, engine="fourier").ok)
        if number:  # the first compiles
            microseconds = (time.perf_counter() - start) / count * 1e6
            yield {"objects": count, "µs": microseconds, "failed": int(failed)}


def from_disk(run: Run) -> Iterator[Row]:
    """The peak memory of ``egljax fit`` on a cube of 4 GB, and on one a tenth of its size."""
    stamps, gigabytes = plain(run.at_most(512, 32)), 4 * run.scale
    block = np.asarray(stamps.image)
    for blocks in (max(1, int(share * gigabytes * 1e9 / block.nbytes)) for share in (0.1, 1)):
        with tempfile.TemporaryDirectory() as name:
            cube, psf, out = (Path(name, part) for part in ("cube.fits", "psf.fits", "out.fits"))
            header = fits.PrimaryHDU(block).header
            header["NAXIS3"] = blocks * len(block)
            with fits.StreamingHDU(cube, header) as stream:
                for _ in range(blocks):
                    stream.write(block)
            fits.writeto(psf, stamps.psf[0])
            options = ("--psf", psf, "--noise-rms", 1, "--order", 2, "--engine", "fourier", "-q")
            seconds, _, peak = run_timed("-m", "egljax", "fit", cube, *options, "-o", out)
            size = cube.stat().st_size / 1e9
        yield {"file GB": size, "objects": header["NAXIS3"], "s": seconds, "peak GB": peak}
