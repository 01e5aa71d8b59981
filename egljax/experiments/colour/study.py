"""The change in m and c from the same scenes with one PSF for all colours, and the same noise."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Table

from egljax.cleaning.matching import close_pairs
from egljax.errors import InputWarning
from egljax.experiments.colour.scenes import STEP, TELESCOPES, ColourScene
from egljax.experiments.harness import Row, Run, catalog_sums, pair_biases
from egljax.experiments.means import jackknife
from egljax.survey import measure_field, measure_shear

SHEAR = 0.05 * np.exp(0.6j)

#: Rows within so many pixels of a galaxy are kept. A cut on their own columns would add noise.
_NEAR = 5
#: Whether a run's scene has chromatic PSFs, and whether it is cleaned. The first is the reference.
_RUNS = ((False, False), (True, False), (True, True))


def biases(run: Run) -> Iterator[Row]:
    """Each telescope and command, before the correction and after it."""
    count, side = run.scenes_and_side(6, 1000, 600)
    for telescope in TELESCOPES:
        for command in ("shear", "field"):
            measure = partial(scene_sums, telescope, command, side // STEP - 1)
            (sums,) = run.scenes(f"colour-{telescope}-{command}", count, measure, side)
            for number, name in ((1, "no"), (2, "yes")):
                m, c1, c2 = jackknife(change, sums[:, number], sums[:, 0])
                rows, lost, failed = sums[:, number, :, 6:].sum((0, 1)).astype(int).tolist()
                labels = {"PSF": telescope, "command": command, "corrected": name}
                counts = {"rows kept": rows, "without weight": lost, "failed runs": failed}
                yield labels | {"m": m, "c1": c1, "c2": c2} | counts


def change(own: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """m, c₁ and c₂ of sums at ±``SHEAR``, less those of the reference."""
    return pair_biases(own, SHEAR) - pair_biases(reference, SHEAR)


def near(rows: Table, xy: np.ndarray) -> Table:
    """The rows that lie at any of (n, 2) positions."""
    return rows[close_pairs(np.column_stack([rows["x"], rows["y"]]), xy, _NEAR)[0]]


def scene_sums(telescope: str, command: str, cells: int, seed: int) -> list[np.ndarray]:
    """(runs, 2, 9): the ``catalog_sums`` of one scene at ±``SHEAR``."""
    scene = ColourScene(TELESCOPES[telescope], cells, seed)

    def catalog(shear: complex, chromatic: bool, clean: bool) -> Table:
        measure = measure_shear if command == "shear" else partial(measure_field, calibrate=True)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            files, psfs = scene.write(scene.draw(shear, chromatic=chromatic), Path(folder))
            rows = measure(files, psf=psfs, sky=0.0, clean=clean).catalog
        return near(rows, scene.places[: scene.galaxies])

    sums = [
        [catalog_sums(partial(catalog, shear, *run))[0] for shear in (SHEAR, -SHEAR)]
        for run in _RUNS
    ]
    return [np.array(sums)]
