"""Whole images beside the peers: ``egljax field``, ``egljax shear`` and ``calibrate_image``."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

import egljax
from egljax import sim
from egljax.data.image import Image
from egljax.experiments.bench.timing import in_turns, run_timed
from egljax.experiments.blends.scenes import NOISE, SIDE, Conditions, drawn_pair
from egljax.experiments.field_images import PIXEL_SCALE, THREE_DITHERS, make_scene
from egljax.experiments.harness import Row, Run
from egljax.experiments.peers import anacal
from egljax.survey.extraction import extract
from egljax.survey.settings import SurveySettings

_SKY = 100.0
#: In pixels, between neighbouring tiles.
_OVERLAP = 96
#: One scene, repeated without being held more than once, so that the image takes no memory.
_CHILD = """
import sys, time, numpy as np, egljax
scene, psf, side = np.load(sys.argv[1]), np.load(sys.argv[2]), int(sys.argv[3])
class Repeated:
    shape, dtype = (side, side), scene.dtype
    def __getitem__(self, region):
        y, x = (np.arange(side)[part] % len(scene) for part in region)
        return scene.take(y, 0).take(x, 1)
egljax.calibrate_image(scene, 4.0, psf=psf)
seconds = []
for _ in range(1 + 4000 // side):
    start = time.perf_counter()
    rows = len(egljax.calibrate_image(Repeated(), 4.0, psf=psf))
    seconds.append(time.perf_counter() - start)
np.save(sys.argv[4], [np.median(seconds), rows])
"""


def _timed(name: str, command: Sequence[object], output: Path) -> Row:
    """One process of ``python -m``, whose last argument is the catalogue that it writes."""
    used = run_timed("-m", *command, output)
    table = Table.read(output)
    output.unlink()
    counts = {"rows": len(table)} | (
        {"ok": int(table["ok"].sum())} if "ok" in table.columns else {}
    )
    costs = {"s": used.seconds, "CPU s": used.cpu_seconds, "peak GB": used.peak_gigabytes}
    return {"run": name} | counts | costs


def _fastest(commands: Mapping[str, Sequence[object]], output: Path, tries: int) -> list[Row]:
    """Each command's best run, in turns, after a run of the last one to compile."""
    _timed("", list(commands.values())[-1], output)
    rounds = [[_timed(*named, output) for named in commands.items()] for _ in range(tries)]
    return [min(runs, key=lambda row: row["s"]) for runs in zip(*rounds, strict=True)]


def field_command(run: Run) -> list[Row]:
    """sep and REGAUSS on one CCD, and ``egljax field`` on one and on ten, from file to catalogue.

    A full-size CCD has 5,050 objects of S/N 15 to 200, a tenth of them stars. The peer is given
    the PSF. On one CCD, the best of three runs counts.
    """
    ccds, width = run.scenes_and_side(10, 2048, 400, fewest=1)
    pointing, shape = THREE_DITHERS[0], (2 * width, width)
    scene = make_scene(shape, 1, scatter=14, star_share=0.1, snr=(15, 200))
    clean = scene.draw(pointing)
    star = scene.psf(pointing, np.array(shape[::-1]) / 2).drawImage(nx=32, ny=32, scale=PIXEL_SCALE)
    with tempfile.TemporaryDirectory() as folder:
        images = [Path(folder, f"ccd{number}.fits") for number in range(ccds)]
        psf, output = Path(folder, "psf.fits"), Path(folder, "shapes.fits")
        for number, path in enumerate(images):
            hdu = scene.exposure(pointing, clean, number)
            hdu.header["CRVAL1"] += number
            hdu.writeto(path)
        fits.writeto(psf, star.array)
        ours = ("egljax", "field", "-q")
        commands = {
            "sep + REGAUSS": ("egljax.experiments.peers.sep", images[0], psf),
            "egljax field --psf FILE": (*ours, images[0], "--psf", psf, "-o"),
            "egljax field": (*ours, images[0], "-o"),
        }
        rows = [row | {"CCDs": 1} for row in _fastest(commands, output, run.at_most(3))]
        if ccds > 1:
            rows.append(_timed("egljax field", (*ours, *images, "-o"), output) | {"CCDs": ccds})
    return [row | {"times as fast": rows[0]["s"] * row["CCDs"] / row["s"]} for row in rows]


def detection(run: Run) -> Iterator[Row]:
    """CPU time for the sky and the objects of a deep scene, repeated 2, 4 and 8 times on a side."""
    clean = sim.scene(1, run.side(1025, 129)).clean.astype(np.float32)
    for count in (2, 4, 8):
        counts = np.tile(clean, (count, count))
        counts += np.random.default_rng(count).standard_normal(counts.shape, np.float32) / 2
        image = Image(counts, np.ones(counts.shape, bool), np.zeros(counts.shape, bool))
        start = time.process_time()
        objects = len(extract(image, SurveySettings())[0].objects)
        seconds = time.process_time() - start
        costs = {"CPU s": seconds, "ns a pixel": seconds / counts.size * 1e9}
        yield {"side": len(counts), "objects": objects} | costs


def shear_command(run: Run) -> list[Row]:
    """One deep image, from file to catalogue. The better of two runs counts.

    The peer is given the PSF, and finds one sky level and one noise.
    """
    scene = sim.scene(1, run.side(4096, 896), shear=(0.02, 0))
    with tempfile.TemporaryDirectory() as folder:
        image, psf, output = (Path(folder, f"{name}.fits") for name in ("image", "psf", "shear"))
        hdu = scene.hdu()
        hdu.data += _SKY
        hdu.writeto(image)
        fits.writeto(psf, _on_a_pixel(np.asarray(scene.psf)))
        ours = ("egljax", "shear", image, "-q", "--overwrite")
        commands = {
            "astropy + AnaCal": (anacal.__name__, image, psf),
            "egljax shear --psf FILE": (*ours, "--psf", psf, "-o"),
            "egljax shear": (*ours, "-o"),
        }
        rows = _fastest(commands, output, run.at_most(2))
    return [row | {"times as fast": rows[0]["s"] / row["s"]} for row in rows]


def _on_a_pixel(psf: np.ndarray) -> np.ndarray:
    """An even-sided PSF as an odd-sided one, whose middle both programs take to be the same."""
    ky, kx = np.fft.fftfreq(len(psf))[:, None], np.fft.rfftfreq(len(psf))
    return np.fft.irfft2(np.fft.rfft2(psf) * np.exp(1j * np.pi * (kx + ky)))[:-1, :-1]


def on_more_tiles(run: Run) -> Iterator[Row]:
    """A square of overlapping tiles into a Parquet data set, with the PSF from the stars.

    The time for each tile leaves out the start-up, which a run on two tiles gives. The mean shear
    that the command prints streams over the data set, and is included.
    """
    most, side = run.scenes_and_side(100, 1024, 640, fewest=3)
    scene, across = sim.scene(2, side, shear=(0.02, 0), stars=4), math.isqrt(most - 1) + 1
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"tile{number}.fits") for number in range(most)]
        for number, path in enumerate(paths):
            hdu = scene.hdu()
            hdu.data = scene.clean + random.normal(_SKY, 0.5, scene.clean.shape).astype(np.float32)
            for key, place in zip(("CRPIX1", "CRPIX2"), divmod(number, across), strict=True):
                hdu.header[key] -= place * (side - _OVERLAP)
            hdu.writeto(path)
        output = Path(folder, "shear.parquet")
        command = ("-m", "egljax", "shear", "--overwrite", "-o", output)
        # The first run compiles.
        start_up = [run_timed(*command, *paths[:2]).seconds for _ in range(2)][-1]
        for count in sorted({run.count(10, 3), most}):
            seconds, _, peak = run_timed(*command, *paths[:count])
            sizes = [path.stat().st_size for path in output.glob("*.parquet")]
            costs = {"s": seconds, "s a tile": (seconds - start_up) / (count - 2), "peak GB": peak}
            yield {"tiles": count} | costs | {"files": len(sizes), "output MB": sum(sizes) / 1e6}


def against_anacal(run: Run) -> list[Row]:
    """``calibrate_image`` on a scene of the blends study, warm. AnaCal is given its added noise."""
    image, psf, added = _blended_scene(run)
    weight = np.full((SIDE, SIDE), NOISE**-2, np.float32)
    masked = np.where(np.arange(SIDE) % 128 == 64, 0, weight)
    ours: dict[str, Callable[[], object]] = {
        "one PSF": lambda: egljax.calibrate_image(image, weight, psf=psf),
        "bad columns": lambda: egljax.calibrate_image(image, masked, psf=psf),
        "a varying PSF": lambda: egljax.calibrate_image(image, weight, psf=lambda x, y: psf),
    }
    calls = (lambda: anacal.detect(image, psf, NOISE, added, Conditions().pixel), *ours.values())
    _, rounds, (theirs, *catalogs) = in_turns(run, *calls)
    peer, *own = rounds.T
    return [
        {
            "calibrate_image with": name,
            "rows": len(catalog),
            "AnaCal's rows": len(theirs),
            "ms": 1e3 * np.median(seconds),
            "AnaCal's ms": 1e3 * np.median(peer),
            "times as fast": np.mean(peer / seconds),
            "±": np.std(peer / seconds, ddof=1) / np.sqrt(len(peer)),
        }
        for name, seconds, catalog in zip(ours, own, catalogs, strict=True)
    ]


def against_size(run: Run) -> Iterator[Row]:
    """``calibrate_image`` on larger images, each in a process whose peak includes the catalogue."""
    with tempfile.TemporaryDirectory() as folder:
        image, psf, result = (Path(folder, f"{name}.npy") for name in ("image", "psf", "result"))
        for path, pixels in zip((image, psf), _blended_scene(run), strict=False):
            np.save(path, pixels)
        for side in sorted({run.side(full, 1000) for full in (1000, 3000, 10000)}):
            peak = run_timed("-c", _CHILD, image, psf, side, result).peak_gigabytes
            seconds, rows = np.load(result)
            yield {
                "side": side,
                "rows": int(rows),
                "ns a pixel": 1e9 * seconds / side**2,
                "GB": peak,
            }


def _blended_scene(run: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A noisy image, its PSF, and a second draw of its noise."""
    sky = Conditions()
    noise, added = NOISE * np.random.default_rng(0).standard_normal((2, SIDE, SIDE), np.float32)
    return drawn_pair(run, sky, 0)[0, 0] + noise, sky.psf_image(0), added
