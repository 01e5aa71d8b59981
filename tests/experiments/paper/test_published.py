"""The committed tables: as the manual shows them and still what the fitter gives."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import egljax
from egljax import sim
from egljax.experiments.paper import deconvolved, native, rings, scene, summary
from egljax.experiments.paper.catalogue import EXPERIMENTS
from egljax.experiments.paper.measure import measure
from egljax.experiments.paper.store import Folder
from egljax.sim.radial import EXPONENTIAL_HALF_LIGHT

DOCS = Path(__file__).parents[3] / "docs"


@pytest.fixture(scope="module")
def folder():
    return Folder(DOCS / "paper", EXPERIMENTS)


def test_the_manual_shows_the_committed_results(folder):
    page = (DOCS / "paper.md").read_text(encoding="utf-8")
    for table in (summary.claims_table, summary.open_settings_table, summary.order_table):
        assert table(folder.rows) in page
    assert all(f"paper/{name}.png" in page for name in EXPERIMENTS)


@pytest.mark.parametrize(
    ("experiment", "settings", "columns"),
    [
        (native.SHAPE, {"nu": 10.0, "size": 2.8, "e": 0.8, "diagonal": True}, "scatter converged"),
        (deconvolved.SHAPE, {"nu": 20.0, "size": 1.8, "e": 0.6}, "leakage error_ratio converged"),
        (rings.ADDITIVE, {"nu": 100.0, "size": 1.2, "e": 0.2}, "m c scatter"),
    ],
)
@pytest.mark.usefixtures("small_paper_stamps")
def test_a_smaller_run_agrees_with_the_committed_one(folder, experiment, settings, columns):
    (point,) = experiment.where(mode="defaults", order=4, **settings)
    old = folder.rows[point]
    new = measure(dataclasses.replace(point, count=16 if point.test == "ring" else 128))
    for name in columns.split():
        error = np.hypot(old[f"{name}_err"], new[f"{name}_err"])
        assert new[name] == pytest.approx(old[name], abs=4 * error), name


def test_gaussian_sizes_of_the_exponential_and_the_airy_pattern():
    profiles = sim.exponential(3 * EXPONENTIAL_HALF_LIGHT), sim.airy(9.0)
    images = np.stack([sim.draw(one, 48, pixel_response=False, bandwidth=0.8) for one in profiles])
    sizes = egljax.fit(images, 1e10).sigma / (3, 9)
    np.testing.assert_allclose(sizes, (scene.EXPONENTIAL_SIGMA, scene.AIRY_SIGMA), rtol=3e-3)
