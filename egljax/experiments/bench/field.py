"""``egljax field`` beside a plain script of sep and REGAUSS, from file to catalogue on one core."""

import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.table import Table

from egljax import sim
from egljax.data.image import Image
from egljax.experiments.bench.processes import run_timed
from egljax.experiments.field_images import PIXEL_SCALE, THREE_DITHERS, make_scene
from egljax.survey.extraction import ExtractionSettings, extract

_ROUNDS = 3


class FieldTiming(NamedTuple):
    """One whole process, its start-up included."""

    name: str
    ccds: int
    objects: int
    ok: int
    seconds: float
    cpu_seconds: float
    peak_bytes: float


def time_field(ccds: int = 10, shape: tuple[int, int] = (4096, 2048)) -> list[FieldTiming]:
    """Time the peer on one CCD, and the command on one and on ``ccds``, after a run to compile.

    A full-size CCD has 5,050 objects of S/N 15 to 200, a tenth of them stars. The peer is given
    the PSF. The runs on one CCD take turns, and the best of three counts.
    """
    pointing = THREE_DITHERS[0]
    scene = make_scene(shape, 1, scatter=14, star_share=0.1, snr=(15, 200))
    clean = scene.draw(pointing)
    psf = scene.psf(pointing, np.array(shape[::-1]) / 2).drawImage(nx=32, ny=32, scale=PIXEL_SCALE)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        images = [folder / f"ccd{number}.fits" for number in range(ccds)]
        for number, path in enumerate(images):
            hdu = scene.exposure(pointing, clean, number)
            hdu.header["CRVAL1"] += number
            hdu.writeto(path)
        fits.writeto(folder / "psf.fits", psf.array)
        output = folder / "shapes.fits"

        def timed(name: str, count: int, *arguments: str | Path) -> FieldTiming:
            used = run_timed(*arguments, output)
            ok = Table.read(output)["ok"]
            output.unlink()
            return FieldTiming(name, count, len(ok), int(ok.sum()), *used)

        def ours(count: int, *options: str | Path) -> FieldTiming:
            name = "egljax field --psf FILE" if options else "egljax field"
            command = ("-m", "egljax", "field", *images[:count], *options, "-q", "-o")
            return timed(name, count, *command)

        ours(1)
        script, psf_file = Path(__file__).with_name("field_peer.py"), folder / "psf.fits"
        rounds = [
            (
                timed("sep + REGAUSS", 1, "-P", script, images[0], psf_file),
                ours(1, "--psf", psf_file),
                ours(1),
            )
            for _ in range(_ROUNDS)
        ]
        best = [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]
        return [*best, ours(ccds)] if ccds > 1 else best


def field_report(timings: list[FieldTiming]) -> Table:
    """The timings of ``time_field``, with each one's speed per CCD as a ratio to the peer's."""
    table = Table(rows=timings, names=FieldTiming._fields)
    table["speed_ratio"] = timings[0].seconds * table["ccds"] / table["seconds"]
    table["peak_GB"] = table["peak_bytes"] / 1e9
    table.remove_column("peak_bytes")
    for name in ("seconds", "cpu_seconds", "speed_ratio", "peak_GB"):
        table[name].format = ".2f"
    return table


def detection_report(tiles: tuple[int, ...] = (2, 4, 8)) -> Table:
    """CPU time for the sky and the objects of a deep scene, repeated so many times on a side."""
    clean, rows = sim.scene(1, 1025).clean.astype(np.float32), []
    for count in tiles:
        counts = np.tile(clean, (count, count))
        counts += np.random.default_rng(count).standard_normal(counts.shape, np.float32) / 2
        image = Image(counts, np.ones(counts.shape, bool), np.zeros(counts.shape, bool))
        start = time.process_time()
        objects = len(extract(image, ExtractionSettings())[0].objects)
        seconds = time.process_time() - start
        rows.append((len(counts), objects, round(seconds, 2), round(seconds / counts.size * 1e9)))
    return Table(rows=rows, names=("side", "objects", "seconds", "ns_per_pixel"))
