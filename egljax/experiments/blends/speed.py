"""The time and the memory of ``calibrate_image``, beside AnaCal's and against the image's size."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import egljax
from egljax.experiments.bench.processes import run_timed
from egljax.experiments.blends.cases import CASES
from egljax.experiments.blends.methods import Data, with_anacal
from egljax.experiments.blends.scenes import NOISE, SIDE, drawn_pair

Row = dict[str, str | float]

_TURNS = 7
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


def against_anacal(out: Path) -> Iterator[Row]:
    """From arrays to a catalogue, warm and in turns. AnaCal is handed its added noise."""
    data = _scene(out)
    weight = np.full((SIDE, SIDE), NOISE**-2, np.float32)
    masked = np.where(np.arange(SIDE) % 128 == 64, 0, weight)
    psf = data.psfs[0]
    ours: dict[str, Callable[[], object]] = {
        "one PSF": lambda: egljax.calibrate_image(data.image, weight, psf=psf),
        "bad columns": lambda: egljax.calibrate_image(data.image, masked, psf=psf),
        "a varying PSF": lambda: egljax.calibrate_image(data.image, weight, psf=lambda x, y: psf),
    }
    work = [lambda: with_anacal(CASES["plain"], data), *ours.values()]
    peer, *own = np.array([[_seconds(one) for one in work] for _ in range(1 + _TURNS)])[1:].T
    for name, seconds in zip(ours, own, strict=True):
        ratio = peer / seconds
        yield {
            "calibrate_image with": name,
            "ms": 1e3 * float(np.median(seconds)),
            "AnaCal's ms": 1e3 * float(np.median(peer)),
            "times as fast": float(ratio.mean()),
            "error": float(ratio.std(ddof=1) / np.sqrt(_TURNS)),
        }


def against_size(out: Path, sides: tuple[int, ...] = (1000, 3000, 10000)) -> Iterator[Row]:
    """Each in a process of its own, whose peak memory includes the catalogue."""
    data = _scene(out)
    with tempfile.TemporaryDirectory() as folder:
        image, psf, result = (Path(folder, f"{name}.npy") for name in ("image", "psf", "result"))
        np.save(image, data.image[0])
        np.save(psf, data.psfs[0])
        for side in sides:
            peak = run_timed("-c", _CHILD, image, psf, side, result)[2]
            seconds, rows = np.load(result)
            yield {
                "side": side,
                "rows": rows,
                "ns a pixel": 1e9 * seconds / side**2,
                "GB": peak / 1e9,
            }


def _scene(out: Path) -> Data:
    out.mkdir(parents=True, exist_ok=True)
    sky = CASES["plain"].sky
    noise, draw = np.random.default_rng(0).standard_normal((2, 1, SIDE, SIDE), np.float32)
    return Data(drawn_pair(out, sky, 0)[0] + NOISE * noise, NOISE**-2, draw, [sky.psf_image(0)])


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
