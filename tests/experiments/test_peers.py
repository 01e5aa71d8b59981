"""Each peer is driven rightly."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from egljax.experiments.bench import speed, stamps
from egljax.experiments.calibration.cases import Case, draw, observe
from egljax.experiments.calibration.methods import METHODS
from egljax.experiments.calibration.study import GalaxySums
from egljax.experiments.harness import Run


@pytest.mark.parametrize("peer", [speed.adaptive_moments, speed.regauss, speed.fpfs])
def test_a_peer_fails_on_empty_stamps_alone(peer):
    plain = stamps.plain(5)
    plain.image[:2] = 0
    assert peer(plain)() == 2
    assert peer(plain._replace(image=plain.image[1:2], psf=plain.psf[:1]))() == 1


def test_the_mix_has_every_size_and_a_bad_column():
    mixed = stamps.mixed(40)
    assert {len(image) for image in mixed.image} == {32, 48, 64, 96}
    assert sum(np.isnan(image).any() for image in mixed.image) == 1


def test_a_comparison_counts_the_failures_of_both_sides():
    plain = stamps.plain(6)
    plain.image[0] = 0
    row = speed.compared(Run(0.003, Path()), speed.COMPARISONS[-1], plain, 4)
    assert (row["failed"], row["peer failed"], row["objects"]) == (1, 1, 6)


@pytest.mark.parametrize(("method", "tolerance"), [("AnaCal", 1e-3), ("REGAUSS", 0.1)])
def test_a_peer_finds_the_shear(method, tolerance):
    """Without noise they must find the shear, REGAUSS to its own several per cent."""
    case = Case("Test", 0, snr=1e5)
    drawn = draw(case, 12)
    sums = GalaxySums.of(METHODS[method](case, drawn, observe(case, drawn, 0)), np.ones(12))
    biases = sums.figures("none", case)
    assert sums.failed == 0
    assert abs(biases["m"].value) < tolerance
    assert np.hypot(biases["c1"].value, biases["c2"].value) < tolerance / 20


def test_a_peers_process_does_not_import_jax():
    code = "from egljax.experiments.peers import anacal, sep; print('jax' in sep.sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
