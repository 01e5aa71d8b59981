"""The study of blended scenes: its noise, its sums, and that it goes on from where it stopped."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from egljax.calibration.means import Terms
from egljax.experiments.blends import noise, study
from egljax.experiments.blends.cases import CASES
from egljax.experiments.blends.scenes import SIDE, Conditions
from egljax.experiments.blends.tally import PairSums


def test_carried_noise_stays_white_and_follows_the_sky():
    lens = CASES["jacobian"].sky.lens(1)
    white = np.random.default_rng(0).standard_normal((SIDE, SIDE), np.float32)
    moved = noise.carried(white, lens)
    assert np.sum(moved**2) == pytest.approx(np.sum(white**2), rel=1e-4)
    assert abs(np.mean(moved[1:] * moved[:-1])) < 4 / SIDE
    before = np.random.default_rng(1).uniform(-450, 450, (2, 2000))
    seen = [
        ndimage.map_coordinates(ndimage.gaussian_filter(image, 2), places[::-1] + (SIDE - 1) / 2)
        for image, places in ((white, before), (moved, lens @ before))
    ]
    assert np.corrcoef(seen)[0, 1] > 0.99


def test_the_figures_are_those_put_in():
    sky, random, scenes = Conditions(), np.random.default_rng(0), []
    for _ in range(200):
        own, xy = random.normal(0, 0.13, (1000, 2)), random.uniform(100, 900, (1000, 2))
        sums = None
        for turn, sign in np.ndindex(2, 2):
            shape = (-1) ** turn * own + 1.01 * (-1) ** sign * np.array(sky.shear) + [2e-4, -1e-4]
            terms = Terms(3 * shape, np.tile(3 * np.eye(2), (1000, 1, 1)), np.ones(1000, bool))
            sums = PairSums.of(terms, xy, terms.kept, sky, (-1) ** sign).plus(sums)
        scenes.append(sums)
    found = PairSums(*map(np.stack, zip(*scenes, strict=True))).figures(sky)
    np.testing.assert_allclose([found[key] for key in ("m", "c1", "c2")], [0.01, 2e-4, -1e-4], 1e-6)
    assert found["n_eff"] == pytest.approx(1.01**2 * 4 * 1000 / (940 * 0.2 / 60) ** 2, rel=0.02)
    assert found["scatter_over_error"] == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_a_small_study_is_unbiased_and_goes_on_from_its_sums(tmp_path, monkeypatch):
    monkeypatch.setitem(CASES, "plain", replace(CASES["plain"], scenes=range(2), rounds=8))
    (row, _) = study.run(tmp_path, cases=["plain"], report=lambda line: None)
    assert row["pairs"] == 16
    assert abs(row["m"]) < 0.015  # one pair has an error of about 0.015
    monkeypatch.setattr(study, "_round", None)
    assert study.run(tmp_path, cases=["plain"], report=lambda line: None)["m"][0] == row["m"]
