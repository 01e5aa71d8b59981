"""What a release offered keeps working: its flags, its files and its results."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import egljax
from egljax.cli import main
from egljax.experiments.paper.store import read_rows
from egljax.io.tables.table_reader import read_table
from egljax.lensing.parts import Parts
from tests.release import surface

RELEASE = Path(__file__).parent / "d2aac44"


def pinned(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def test_flags_keep_their_bits():
    assert {name: egljax.Flag[name].value for name in pinned("flags")} == pinned("flags")


@pytest.mark.parametrize("suffix", surface.FORMATS)
@pytest.mark.parametrize("kind", ["plain", "calibrated"])
def test_catalogue_opens_whole(kind, suffix):
    expected = Table.read(RELEASE / f"{kind}.fits", mask_invalid=False)
    table = read_table(str(RELEASE / f"{kind}.{suffix}"))
    assert table.colnames == expected.colnames
    for name in expected.colnames:
        values = np.ma.filled(np.ma.asarray(table[name]).astype(float), np.nan)
        np.testing.assert_allclose(values, np.asarray(expected[name], float), 1e-6, err_msg=name)
    assert {key: table.meta[key] for key in expected.meta} == expected.meta


@pytest.mark.parametrize("name", ["field.fits", *(f"calibrated.{s}" for s in surface.FORMATS)])
def test_mean_shear_of_a_stored_catalogue(name):
    expected = pinned("means")[name.partition(".")[0] + ".fits"]
    found = egljax.mean_shear(RELEASE / name, lambda c: c["snr"] > 10)
    np.testing.assert_allclose(np.ravel(found), expected, 1e-5)


def test_stars_open_whole_and_are_drawn(tmp_path):
    expected, stars = Table.read(RELEASE / "stars.fits"), read_table(str(RELEASE / "stars.fits"))
    assert len(stars) > 10
    for name in expected.colnames:
        np.testing.assert_array_equal(stars[name], expected[name])
    egljax.plot.report(RELEASE / "field.fits", tmp_path / "page.html", psf_stars=stars)
    assert "<img" in (tmp_path / "page.html").read_text("utf-8")


def test_table_of_reproduce_opens_whole_and_is_drawn(tmp_path):
    path = shutil.copy(RELEASE / "optimal-test.ecsv", tmp_path)
    expected, (rows, _) = Table.read(path), read_rows(Path(path))
    assert [row["failed"] for row in rows.values()] == list(expected["failed"])
    assert all(set(expected.colnames) <= row.keys() for row in rows.values())
    assert main(["reproduce", "optimal-test", "--redraw", "-o", str(tmp_path)]) == 0
    assert (tmp_path / "optimal-test.png").exists()


def allowed_change(case, name, then):
    """Rounding, except where the mask's soft edge shows: the release's was hard."""
    if name in ("chi2", "dof"):
        return 0.06 * then[name]
    error = {"e1": "e1_err", "e2": "e2_err", "flux": "flux_err"}
    if case == "pixel" and name in error:
        return 0.1 * then[error[name]]
    if case == "pixel" and name in ("g1", "g2"):
        return 0.05 * then[f"e{name[1]}_err"]
    if case == "pixel" and name in ("flux_err", "nu"):
        return 0.005 * then[name]
    return 2e-4 * max(np.abs(then[name]).max(), 1)


def test_results_are_those_of_the_release():
    now = surface.results()
    for case, columns in pinned("results").items():
        then = {name: np.array(values, float) for name, values in columns.items()}
        for name, values in then.items():
            change = abs(np.array(now[case][name], float) - values)
            assert np.all(change <= allowed_change(case, name, then)), f"{case}: {name}"


@pytest.mark.parametrize("name", ["shear.fits", "set.parquet"])
def test_a_stored_shear_catalogue_gives_its_mean_and_finds_its_stars(name):
    folder = RELEASE.with_name("c719361")
    expected = json.loads((folder / "means.json").read_text())
    np.testing.assert_allclose(egljax.mean_shear(folder / name, "snr > 8")[0], expected, 1e-6)
    assert sum(map(len, Parts(folder / name).stars())) == len(
        Table.read(folder / "shear.stars.fits")
    )
