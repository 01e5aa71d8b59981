"""Saving and resuming, the jackknife, and m and c."""

import numpy as np
import pytest

from egljax import InputError
from egljax.experiments.harness import DEEP_SHEAR, Run, bias_row, catalog_sums
from egljax.experiments.means import Estimate, jackknife


def test_scenes_are_measured_once_for_the_same_settings(tmp_path):
    run, measured = Run(1, tmp_path / "new"), []

    def measure(number):
        measured.append(number)
        return [np.full(2, number), 7 * number]

    run.scenes("study", 2, measure, "one way")
    pairs, sevens = run.scenes("study", 3, measure, "one way")
    assert pairs.tolist() == [[0, 0], [1, 1], [2, 2]] and sevens.tolist() == [0, 7, 14]
    run.scenes("study", 1, measure, "another way")
    assert measured == [0, 1, 2, 0]


def test_an_interrupted_total_keeps_its_rounds(tmp_path):
    run = Run(1, tmp_path)
    with pytest.raises(KeyboardInterrupt), run.running_total("study") as total:
        total.add([np.array([1.5, 2]), 3])
        total.add([np.array([1.5, 2]), 4])
        raise KeyboardInterrupt
    with run.running_total("study") as total:
        total.add([np.array([1, 1]), 5])
    assert (total.rounds, total.sums[0].tolist(), total.sums[1]) == (3, [4, 5], 12)


def test_the_jackknife_of_a_mean_is_its_standard_error():
    values = np.random.default_rng(0).normal(size=(9, 2))
    expected = np.transpose([values.mean(0), values.std(0, ddof=1) / 3])
    np.testing.assert_allclose(jackknife(np.divide, values, np.ones(9)), expected)
    assert str(Estimate(-0.012345, 0.00123)) == "-0.0123 ± 0.0012"


def round_sources(g):
    """A catalogue of three, whose shape is g and whose response across g is 1 + |g|²."""
    across = 1j * g / abs(g)
    u = np.array([across.real, across.imag])
    response = (1 - abs(g) ** 2) * np.eye(2) + 2 * abs(g) ** 2 * np.outer(u, u)
    columns = {"weight": 1, "e1": g.real, "e2": g.imag}
    columns |= {f"r{i + 1}{j + 1}": response[i, j] for i, j in np.ndindex(2, 2)}
    return {f"cal_{name}": np.full(4, value) for name, value in columns.items()} | {
        "cal_ok": np.arange(4) > 0
    }


def test_planted_biases_come_back_and_a_failed_run_is_counted():
    def scenes(m, c):
        shears = ((1 + m) * sign * DEEP_SHEAR + c for sign in (1, -1))
        return np.array([[catalog_sums(lambda g=g: round_sources(g))[0] for g in shears]] * 3)

    def fails():
        raise InputError("too few stars")

    sums, reference = scenes(0.013, 0.002 - 0.001j), scenes(0.003, 0.0005)
    sums[0, 1] = catalog_sums(fails)[0]
    row, change = bias_row(sums), bias_row(sums, reference)
    assert [row[k].value for k in ("m", "c1", "c2")] == pytest.approx([0.013, 2e-3, -1e-3], 1e-3)
    assert [change[k].value for k in ("m", "c1")] == pytest.approx([0.01, 0.0015], 1e-3)
    assert (row["rows kept"], row["without weight"], row["failed runs"]) == (15, 5, 1)
