import numpy as np
import pytest

from egljax import InputError
from egljax.experiments.calibration import run
from egljax.experiments.calibration.cases import CASES, Case
from egljax.experiments.calibration.images import draw, observe
from egljax.experiments.calibration.methods import METHODS
from egljax.experiments.calibration.tally import Tally


@pytest.mark.slow
def test_a_run_on_several_exposures_with_correlated_noise_resumes(tmp_path, monkeypatch):
    exposures, kernel = CASES["dithered"].exposures[::2], CASES["correlated"].noise_kernel
    exposures = tuple(exposure._replace(noise=1.0) for exposure in exposures)
    case = Case("Test", 1280, exposures, noise_kernel=kernel, galaxies=32, snr=20.0)
    monkeypatch.setitem(CASES, "test", case)
    lines = []
    first = run(tmp_path, cases=["test"], report=lines.append)[-1]
    row = run(tmp_path, scale=4, cases=["test"], report=lines.append)[-1]
    assert (first["stamps"], row["stamps"], row["failed"]) == (1280, 5120, 0)
    assert row["m_err"] < 0.012
    for name in ("m", "c1", "c2"):
        assert abs(row[name]) < 3.5 * row[f"{name}_err"]
    assert "0 of 5120 failed" in lines[1]
    assert (tmp_path / "calibration.ecsv").exists()


@pytest.mark.parametrize(("method", "tolerance"), [("AnaCal", 1e-3), ("REGAUSS", 0.1)])
def test_the_peers_are_driven_rightly(method, tolerance):
    """Without noise they must find the shear, REGAUSS to its own several per cent."""
    case = Case("Test", 0, snr=1e5)
    drawn = draw(case, 12)
    tally = Tally.of(METHODS[method](case, drawn, observe(case, drawn, 0)), np.ones(12))
    biases = tally.biases("none", case)
    assert tally.failed == 0
    assert abs(biases["m"]) < tolerance
    assert np.hypot(biases["c1"], biases["c2"]) < tolerance / 20


def test_an_unknown_case_lists_the_known(tmp_path):
    with pytest.raises(InputError, match="choose from moffat"):
        run(tmp_path, cases=["gaussian"])
