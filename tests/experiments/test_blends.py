"""The study of blended scenes: its noise and its sums."""

import numpy as np
import pytest
from scipy import ndimage

from egljax.calibration.means import Terms
from egljax.experiments.blends import noise
from egljax.experiments.blends.cases import CASES
from egljax.experiments.blends.scenes import SIDE, Conditions
from egljax.experiments.blends.study import PairSums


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
        sums = []
        for turn, sign in np.ndindex(2, 2):
            shape = (-1) ** turn * own + 1.01 * (-1) ** sign * np.array(sky.shear) + [2e-4, -1e-4]
            terms = Terms(3 * shape, np.tile(3 * np.eye(2), (1000, 1, 1)), np.ones(1000, bool))
            sums.append(PairSums.of(terms, xy, terms.kept, sky, (-1) ** sign))
        scenes.append(map(sum, zip(*sums, strict=True)))
    found = PairSums(*map(np.stack, zip(*scenes, strict=True))).figures(sky)
    biases = [found[key].value for key in ("m", "c1", "c2")]
    np.testing.assert_allclose(biases, [0.01, 2e-4, -1e-4], 1e-6)
    assert found["n_eff"].value == pytest.approx(
        1.01**2 * 4 * 1000 / (940 * 0.2 / 60) ** 2, rel=0.02
    )
    assert found["scatter_over_error"].value == pytest.approx(1, abs=0.06)
