"""Every name of ``egljax bench`` runs, at a tiny scale. Nothing here depends on a time.

A benchmark whose rows each compile their own kernels is cut down to a row or two.
``coadds`` is run by test_coadds.py.
"""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

from egljax.cli import main
from egljax.experiments import field_studies, large_shear, sky_studies
from egljax.experiments.bench import speed
from egljax.experiments.benchmarks import BENCHMARKS
from egljax.experiments.blends import cases as blend_cases
from egljax.experiments.blends import scenes as blend_scenes
from egljax.experiments.blends import study as blend_study
from egljax.experiments.calibration import cases as stamp_cases
from egljax.experiments.colour import scenes as colour_scenes
from egljax.experiments.peers import piff, psfex
from egljax.experiments.psf_models import study as psf_study


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in BENCHMARKS if name != "coadds"])
def test_a_benchmark_runs(name, bench, monkeypatch, tmp_path):
    check = globals()[f"check_{name.replace('-', '_')}"]
    check(lambda *options, **scale: bench(name, *options, **scale), monkeypatch, tmp_path)


def test_the_help_lists_every_benchmark(capsys):
    assert main(["bench", "--help"]) == 0
    out = capsys.readouterr().out
    assert all(f" {name}:" in out for name in BENCHMARKS)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("sped", 2, "speed"),
        ("speed --scale 0", 1, "--scale must be above 0"),
        ("speed --cases plain", 1, "calibration and blends"),
        ("calibration --cases gaussian", 1, "choose from moffat"),
        ("large-shear --cases none blends", 1, "one benchmark"),
        ("shear-errors -o notes", 1, "needs a folder"),
    ],
)
@pytest.mark.usefixtures("bench")
def test_a_mistake_gets_one_line(line, status, words, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes").write_text("mine")
    assert main(["bench", *line.split()]) == status
    (error,) = capsys.readouterr().err.splitlines()
    assert words in error


def column(rows, name):
    return [cell.strip() if isinstance(cell := row[name], str) else cell for row in rows]


def check_speed(run, *_):
    rows = run()
    assert column(rows, "peer") == ["regauss", "regauss", "fpfs", "fpfs", "adaptive_moments"]
    assert column(rows, "failed") == column(rows, "peer failed") == [0] * 5


def check_mix(run, monkeypatch, _):
    monkeypatch.setattr(speed, "COMPARISONS", speed.COMPARISONS[-1:])
    (row,) = run()
    # Among these 32 stamps are a star, a blend, a blank one and a bad column.
    assert row["objects"] == 32 and row["failed"] <= 2 and 1 <= row["peer failed"] <= 4


def check_orders(run, monkeypatch, _):
    monkeypatch.setattr(speed, "SIDES_AND_ORDERS", speed.SIDES_AND_ORDERS[:1])
    (row,) = run()
    assert (row["side"], row["order"], row["failed"]) == (48, 2, "0, 0 of 32")


def check_profile(run, *_):
    parts, sums = run()
    for engine in speed.ENGINES:
        *kernels, last = (row["part"].strip() for row in parts if row["fit"] == engine)
        assert len(kernels) >= 3 and last == "outside"
    pixel, fourier = column(sums, "Mflop")
    assert pixel > 3 * fourier > 0


def check_gradient(run, monkeypatch, _):
    monkeypatch.setattr(speed, "ENGINES", ("fourier",))
    (row,) = run()
    assert row["failed"] == row["not finite"] == 0


def check_precision(run, monkeypatch, _):
    monkeypatch.setattr(speed, "ENGINES", ("fourier",))
    (row,) = run()
    assert (row["objects"], row["failed"]) == (32, 0)
    assert 0 < float(row["mean difference"]) < 1e-4


def check_start(run, *_):
    stamp, images = run()
    assert column(stamp, "rows") == [1, 1]
    assert column(images, "rows") == pytest.approx([121, 121], abs=12)


def check_accelerator(run, *_):
    few, many, *_ = run()
    assert (few["rows"], many["rows"]) == (16, 1024)
    # An image and a PSF of 48 × 48 pixels in float32, and little else.
    assert few["MB in"] == pytest.approx(16 * 2 * 48**2 * 4 / 1e6, rel=0.3)
    assert 0 < few["launches"] < many["launches"]
    assert many["launches"] < 7000 and many["round trips"] < 50 and many["% lanes"] > 50
    assert 0 < few["% lanes"] <= 100 * 10 / 16


def check_scale(run, *_):
    cores, objects, cubes = run()
    assert len(cores) == 2 and cores[0]["cores"] == 1
    assert (column(objects, "objects"), column(objects, "failed")) == ([5, 51, 512], [0, 0, 0])
    assert column(cubes, "objects") == [32, 32]


def check_field(run, *_):
    # The CCD has a grid of 9 × 19 objects.
    peer, *ours = rows = run()
    assert column(rows, "rows") == pytest.approx([171] * 3, rel=0.1)
    assert min(column(ours, "ok")) > 0.8 * 171 and peer["ok"] > 0.8 * 171


def check_detection(run, *_):
    small, middle, large = column(run(), "objects")
    assert small > 20
    assert (middle / small, large / middle) == pytest.approx((4, 4), rel=0.2)


def check_shear(run, *_):
    peer, given, found = column(run(), "rows")
    assert found == pytest.approx(given, rel=0.05)
    assert 300 < peer < given


def check_shear_tiles(run, *_):
    (row,) = run()
    assert row["tiles"] == row["files"] == 3 and row["output MB"] > 0.1


def check_blends_speed(run, monkeypatch, _):
    monkeypatch.setattr(blend_scenes, "DETECTABLE", (21.0, 24.0))
    timed, (sized,) = run()
    one, masked, varying = column(timed, "rows")
    assert one > 200 and one == varying
    assert (masked, sized["rows"], timed[0]["AnaCal's rows"]) == pytest.approx([one] * 3, rel=0.4)


def check_streaming(run, *_):
    (row,) = run()
    assert (row["tiles"], row["rows"]) == (4, 8640)


def check_calibration(run, monkeypatch, folder):
    """Several exposures with correlated noise, and a larger run that resumes from a smaller."""
    cases = stamp_cases.CASES
    exposures = tuple(view._replace(noise=1.0) for view in cases["dithered"].exposures[::2])
    kernel = cases["correlated"].noise_kernel
    case = stamp_cases.Case("Test", 1280, exposures, noise_kernel=kernel, galaxies=32, snr=20.0)
    monkeypatch.setitem(cases, "test", case)
    first, row = (run("--cases", "test", scale=scale)[-1] for scale in (1, 4))
    assert (first["stamps"], row["stamps"], row["failed"]) == (1280, 5120, 0)
    assert row["m"].error < 0.012
    assert all(abs(row[name].value) < 3.5 * row[name].error for name in ("m", "c1", "c2"))
    written = Table.read(folder / "calibration.ecsv")[-1]
    assert (written["m"], written["m_err"]) == pytest.approx(row["m"], rel=1e-3)
    assert written["cuts"] == "none"


def check_sampling(run, *_):
    rows = run()
    _, coarse, _, fine, *_ = (row["m × 10³"].value for row in rows)
    assert coarse > 1.5 and abs(fine) < 1


def check_blends(run, monkeypatch, _):
    # Fainter galaxies take most of the time to draw, and few are detected.
    monkeypatch.setattr(blend_scenes, "DETECTABLE", (19.0, 26.3))
    plain = replace(blend_cases.CASES["plain"], scenes=range(2), rounds=8)
    monkeypatch.setitem(blend_cases.CASES, "plain", plain)
    row, _ = run("--cases", "plain", scale=1)
    assert row["pairs"] == 16
    assert abs(row["m"].value) < 0.015  # one pair has an error of about 0.015
    # The peers measure the same two scenes, which are not drawn again.
    for name in ("anacal", "field"):
        case = replace(blend_cases.CASES[name], sky=plain.sky)
        monkeypatch.setitem(blend_cases.CASES, name, case)
    for peer in run("--cases", "anacal", "field"):
        assert 0.3 < peer["rows"] / peer["pairs"] / (row["rows"] / row["pairs"]) < 1
    monkeypatch.setattr(blend_study, "_round", None)
    assert run("--cases", "plain", scale=1)[0] == row


def check_large_shear(run, monkeypatch, _):
    monkeypatch.setattr(large_shear, "SHEARS", (0.15,))
    rings, (deep, _) = run()
    for row in rings:
        assert abs(float(row["m"])) < 3e-4 < 0.03 < abs(float(row["linear"]))
    assert column(rings, "failed") == [0, 0] and deep["failed runs"] == 0
    # The full study's error, for an area 2,400 times smaller, is 0.064.
    assert abs(deep["m"].value) < 3 * 0.064 and deep["rows kept"] > 1000


def check_shear_errors(run, *_):
    rows = run()
    assert len(rows) == 9 and not any(column(rows, "failed"))
    # Each ring's figure has 12 degrees of freedom, and several share their galaxies.
    assert np.mean([row["scatter / error"].value for row in rows]) == pytest.approx(1, abs=0.4)


def check_shear_bias(run, *_):
    given, *found = rows = run()
    assert not any(column(rows, "failed runs"))
    # Three times the full study's errors, for an area 125 times smaller.
    assert abs(given["m"].value) < 0.1
    assert all(0 < abs(row["m"].value) < 0.037 for row in found)


def check_artefacts(run, *_):
    rows = {row["added"].strip(): row for row in run()}
    assert column([rows["nothing"], rows["trail of 10σ"]], "found") == ["0 of 2", "2 of 2"]


def check_wrong_noise(run, *_):
    rows = run()
    assert not any(column(rows, "failed runs"))
    # Believed, the wrong σ would add 0.05 to m, and the white weights 0.04 or more.
    changes = [row["m"].value for row in rows if row["against"] == "exact"]
    assert changes == pytest.approx([0, 0, 0], abs=0.02)


def check_foreground(run, monkeypatch, _):
    monkeypatch.setattr(sky_studies, "_FOREGROUNDS", [("elliptical", 19, 128)])
    every, _ = run()
    assert every["g_t as it is"].value < -0.012
    assert abs(every["g_t"].value) < 0.008
    assert every["weight kept"].value > 0.7


def check_cleaning(run, *_):
    every, _ = run()
    assert 0.9 < every["weight kept"].value < 0.995
    # Three times the error of 80 pairs, for an area 100 times smaller.
    assert abs(every["m"].value) < 0.055


def check_photon_noise(run, monkeypatch, _):
    monkeypatch.setattr(sky_studies, "_SKY_ELECTRONS", (2.3,))
    ignored, measured = run()
    assert ignored["m"].value > 0.12
    assert abs(measured["m"].value) < ignored["m"].value / 2


def check_psf_models(run, monkeypatch, _):
    if not shutil.which("psfex"):
        pytest.skip("PSFEx is not installed")
    monkeypatch.setattr(psf_study, "TELESCOPES", {"ground": psf_study.TELESCOPES["ground"]})
    monkeypatch.setattr(psf_study, "_POINTS", np.array([[0.43, 0.61]]))
    monkeypatch.setattr(psf_study, "_STARS", 25)
    monkeypatch.setattr(psf_study, "_SIDE", 700)
    monkeypatch.setattr(psf_study, "_DEGREE", 0)
    monkeypatch.setattr(piff, "_SIDE", 17)
    monkeypatch.setattr(psfex, "_SIDE", 25)
    rows = run()
    assert column(rows, "model") == ["egljax", "PSFEx", "Piff"] and not any(column(rows, "failed"))
    # In units of 10⁻³. A model that was transposed, or half a pixel too wide, would miss by 50.
    assert all(row["rms Δσ/σ"].value < 8 and row["rms Δe"].value < 12 for row in rows)


def check_field_shear(run, monkeypatch, _):
    # Galaxies this bright leave one small field an error of about 0.3% in m.
    monkeypatch.setattr(field_studies, "SNR", (600, 1200))
    rows = run()
    found = {row["quantity"]: row["value"].value for row in rows}
    assert rows[0]["lost"] == 0
    assert max(abs(found["cal_m1"]), abs(found["cal_m2"])) < 0.01
    assert max(abs(found["cal_c1"]), abs(found["cal_c2"])) < 0.004
    assert found["tangential"] == pytest.approx(1, abs=0.1)
    assert abs(found["cross"]) < 0.03


def check_field_blends(run, monkeypatch, _):
    monkeypatch.setattr(field_studies, "CROWDS", field_studies.CROWDS[1:2])
    crowded, apart = run()
    assert crowded["detections"] > 0.85 * apart["detections"] > 700
    assert crowded["% no shape"].value < 5
    assert crowded["median miss × 10³"] < 1.5 * apart["median miss × 10³"]
    assert crowded["slope"].value == pytest.approx(apart["slope"].value, abs=0.08)


def check_psf_colour(run, monkeypatch, _):
    monkeypatch.delitem(colour_scenes.TELESCOPES, "diffraction")
    for before, after in zip(*[iter(run())] * 2, strict=True):
        assert before["c1"].value > 2.5 * abs(after["c1"].value)
        assert before["failed runs"] == after["failed runs"] == 0


def check_null_tests(run, *_):
    recovered, rates = run()
    # One survey gives an amplitude to 5% and to 8%.
    assert [row["over the truth"].value for row in recovered] == pytest.approx([1, 1], abs=0.17)
    assert rates[0]["failed"] == 0 and column(rates[-4:], "failed") == [2, 2, 2, 2]


def check_null_images(run, *_):
    rows = run()
    assert column(rows, "failed") == [0, 0, 1, 1, 1]
    for row, test in zip(rows[2:], ("star_shape", "star_size", "wcs"), strict=True):
        assert test in row["by"]
