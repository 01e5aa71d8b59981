"""``egljax shear``: its files, and what survives a run that goes wrong."""

import errno
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table

from egljax import mean_shear, sim
from egljax.io.tables.catalog_writer import write_catalog
from egljax.io.tables.table_reader import read_table
from egljax.plot import check_page
from egljax.survey.shear import outputs, task
from egljax.survey.shear.preview import MASKED

TILES = "0.fits 1.fits 2.fits --psf psf.fits"
#: Kills its process, with no chance to tidy up, the first time that any comes to the last tile.
KILLER = """
import os, signal, sys
from egljax.cli import main
from egljax.survey.shear import task

read = task.read_coadd

def read_or_die(tile, *rest):
    if tile.number == 2 and not os.path.exists("died"):
        open("died", "w").close()
        os.kill(os.getpid(), signal.SIGKILL)
    return read(tile, *rest)

task.read_coadd = read_or_die
if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture(scope="module")
def scene():
    return sim.scene(4, (300, 700), shear=(0.03, 0), stars=8)


@pytest.fixture
def expected(egljax, scene, tmp_path):
    """Writes three overlapping tiles, and gives the catalogue of a run that goes well."""
    fits.writeto(tmp_path / "psf.fits", scene.psf)
    for number in range(3):
        part = slice(200 * number, 200 * number + 300)
        scene.hdu(columns=part).writeto(tmp_path / f"{number}.fits")
    run = egljax(f"shear {TILES} -o whole.fits")
    assert run.status == 0, run.err
    return Table.read(tmp_path / "whole.fits", mask_invalid=False)


@pytest.fixture
def measured(expected, monkeypatch):
    """The numbers of the tiles that are measured from now on."""
    numbers, read = [], task.read_coadd

    def noting(tile, *rest):
        numbers.append(tile.number)
        return read(tile, *rest)

    monkeypatch.setattr(task, "read_coadd", noting)
    return numbers


def assert_holds(folder, expected):
    found = pd.read_parquet(folder)
    assert list(found) == expected.colnames
    for name in found:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)
    assert not list(folder.parent.glob(".partial*"))
    assert not list(folder.parent.glob("*.pieces"))


def test_a_data_set_holds_the_catalogue_and_its_report_is_written(egljax, expected, tmp_path):
    run = egljax(f"shear {TILES} -o set.parquet --report set.html")
    assert run.status == 0, run.err
    assert len(list((tmp_path / "set.parquet").glob("*.parquet"))) == 3
    assert_holds(tmp_path / "set.parquet", expected)
    np.testing.assert_allclose(mean_shear("set.parquet"), mean_shear("whole.fits"), rtol=1e-6)
    assert "set.parquet" in (tmp_path / "set.html").read_text()
    assert Table.read(expected.meta["STARFILE"])["reserved"].all()

    assert "--overwrite" in egljax(f"shear {TILES} -o set.parquet").err
    assert egljax("shear 0.fits --psf psf.fits -o set.parquet --overwrite").status == 0
    assert set(pd.read_parquet("set.parquet")["tile"]) == {0}
    (tmp_path / "set.parquet/notes.txt").write_text("mine")
    assert "notes.txt" in egljax(f"shear {TILES} -o set.parquet --overwrite").err


@pytest.mark.parametrize("full_at", ["piece", "data set"])
def test_a_full_disk_loses_nothing(egljax, expected, measured, monkeypatch, tmp_path, full_at):
    module, name = (np, "savez") if full_at == "piece" else (outputs, "write_catalog")
    write = getattr(module, name)

    def filling(*arguments, **keywords):
        write(*arguments, **keywords)
        if 2 in measured:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(module, name, filling)
        run = egljax(f"shear {TILES} -o set.parquet")
    assert run.status == 1
    assert "No space left" in run.err
    assert "resume" in run.err
    assert not (tmp_path / "set.parquet").exists()
    measured.clear()
    assert egljax(f"shear {TILES} -o set.parquet").status == 0
    assert measured == ([2] if full_at == "piece" else [])
    assert_holds(tmp_path / "set.parquet", expected)


def test_a_damaged_tile_is_named_and_can_be_added_later(egljax, expected, measured, tmp_path):
    whole = (tmp_path / "2.fits").read_bytes()
    (tmp_path / "2.fits").write_bytes(whole[:1000])
    run = egljax(f"shear {TILES} -o set.parquet")
    assert run.status == 1
    assert "2.fits" in run.err
    assert set(pd.read_parquet("set.parquet")["tile"]) == {0, 1}
    (tmp_path / "2.fits").write_bytes(whole)
    measured.clear()
    assert egljax(f"shear {TILES} -o set.parquet --overwrite").status == 0
    assert 2 in measured
    assert_holds(tmp_path / "set.parquet", expected)


@pytest.mark.parametrize(
    "second",
    [
        "shear 1.fits --psf psf.fits -o out.fits",
        "shear 1.fits --psf psf.fits -o out.fits --pieces elsewhere --overwrite",
        "field 1.fits --psf psf.fits -o other.fits --pieces out.fits.pieces --restart",
    ],
)
def test_a_second_run_is_kept_from_the_output_and_the_pieces(egljax, expected, monkeypatch, second):
    read, refusals = task.read_coadd, []

    def meanwhile(tile, *rest):
        if tile.number == 1:
            refusals.extend(egljax(second).said("error"))
        return read(tile, *rest)

    monkeypatch.setattr(task, "read_coadd", meanwhile)
    assert egljax(f"shear {TILES} -o out.fits -q").status == 0
    assert ["another run" in line for line in refusals] == [True]
    np.testing.assert_array_equal(Table.read("out.fits")["cal_e1"], expected["cal_e1"])
    assert not [name for name in os.listdir() if name.endswith((".lock", ".pieces"))]


def test_no_catalogue_replaces_the_stars_of_another(egljax, expected, tmp_path):
    def stars_of(output, image="0.fits"):
        assert egljax(f"shear {image} --psf psf.fits -o {output} --overwrite").status == 0
        return read_table(output).meta["STARFILE"]

    kept = (tmp_path / "whole.stars.fits").read_bytes()
    assert stars_of("whole.csv") == "whole.csv.stars.fits"
    assert stars_of("whole.fits.gz") == "whole.fits.gz.stars.fits"
    os.rename("whole.fits", "earlier.fits")
    assert stars_of("whole.fits") == stars_of("whole.fits", "1.fits") == "whole.2.stars.fits"
    os.remove("earlier.fits")
    for name in ("earlier.csv", "earlier.ecsv", "earlier.parquet"):
        write_catalog(expected[:3], name)
        assert stars_of("whole.fits") == "whole.2.stars.fits"
        os.remove(name)
    assert (tmp_path / "whole.stars.fits").read_bytes() == kept
    assert stars_of("whole.fits") == "whole.stars.fits"

    Table({"x": [3.0], "y": [4.0]}).write("mine.stars.fits")
    assert stars_of("mine.fits") == "mine.2.stars.fits"


@pytest.fixture
def previews(monkeypatch):
    """What the reports open with from now on."""
    shown, draw = [], check_page.image_and_rows
    monkeypatch.setattr(check_page, "image_and_rows", lambda one: shown.append(one) or draw(one))
    return shown


def test_the_report_opens_with_the_odd_tile_in_a_resumed_run_too(
    egljax, expected, previews, monkeypatch, tmp_path
):
    with fits.open("1.fits", "update") as hdus:
        hdus[0].data[120:, :190] = np.nan
    with monkeypatch.context() as patch:
        patch.setattr(outputs.DataSet, "write", lambda *_: os.stat("no such disk"))
        assert egljax(f"shear {TILES} -o set.parquet").status == 1
    monkeypatch.setattr(task, "read_coadd", None)
    assert egljax(f"shear {TILES} -o set.parquet --report set.html").status == 0
    assert re.search(r"</h1>\s*<figure><img", (tmp_path / "set.html").read_text("utf-8"))

    (preview,), rows = previews, pd.read_parquet("set.parquet")
    assert (preview.number, preview.tiles) == (1, 3)
    own = rows[rows["tile"] == 1]
    np.testing.assert_array_equal(preview.weighted, own[own["cal_weight"] > 0][["x", "y"]])
    np.testing.assert_array_equal(preview.unweighted, own[own["cal_weight"] == 0][["x", "y"]])
    # The first tile fills the blank as far as it reaches.
    x, y = preview.of_other_tiles.T
    assert np.sum((x > 50) & (x < 95) & (y > 130)) > 3
    masked, blank = preview.detail.state == MASKED, np.isnan(fits.getdata("1.fits"))
    assert masked[blank].all() and 0 < masked[~blank].mean() < 0.07
    x, y = np.rint(preview.weighted).astype(int).T
    assert np.median(preview.detail.shade[y, x]) > np.quantile(preview.detail.shade, 0.9)


@pytest.mark.parametrize(("shape", "flux"), [((24, 31), 0), ((57, 40), 900), ((7, 500), 0)])
def test_a_tiny_cutout_has_a_report(egljax, scene, previews, tmp_path, shape, flux):
    y, x = np.indices(shape)
    galaxy = flux / 57 * np.exp(-((x - 19.3) ** 2 + (y - 27.1) ** 2) / 18)
    fits.writeto("a.fits", galaxy + np.random.default_rng(3).normal(0, 0.83, shape))
    fits.writeto("psf.fits", scene.psf)
    run = egljax("shear a.fits --psf psf.fits -o out.fits --report out.html")
    assert run.status == 0, run.err
    assert "<img" in (tmp_path / "out.html").read_text("utf-8")
    assert len(previews[0].weighted) == (flux > 0)
    assert previews[0].whole.extent == (-0.5, shape[1] - 0.5, -0.5, shape[0] - 0.5)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("shear", "shear"),
        ("field --calibrate", "--calibrate"),
        ("field --star-output s.fits", "--star-output"),
    ],
)
def test_no_message_advises_an_option_that_the_command_refuses(egljax, command, cause):
    fits.writeto("a.fits", np.random.default_rng(3).normal(0, 0.83, (200, 200)))
    (advice,) = egljax(f"{command} a.fits -o out.fits").said("error")
    assert advice.endswith("give --psf FILE or --stars FILE")
    (refusal,) = egljax(f"{command} a.fits --psf none -o out.fits").said("error")
    assert f"{cause} needs a PSF" in refusal


def test_the_options_that_messages_name_are_taken(egljax, expected):
    Table({"a": [150.2], "b": [149.6], "radius": [40]}).write("list.csv")
    line = "shear 0.fits --psf psf.fits --bright-stars list.csv -o out.fits"
    assert "--position-columns" in egljax(line).said("error")[0]
    assert egljax(f"{line} --position-columns a b --threshold 3").status == 0
    assert Table.read("out.fits").meta["NMASKED"] == 1


def run_with_killer(line, folder):
    (folder / "killer.py").write_text(KILLER)
    status = subprocess.run([sys.executable, "killer.py", *line.split()], cwd=folder).returncode
    assert (folder / "died").exists()
    return status


def test_a_killed_run_resumes(egljax, expected, measured, tmp_path):
    assert run_with_killer(f"shear {TILES} -o set.parquet", tmp_path) == -signal.SIGKILL
    assert "seed" in egljax(f"shear {TILES} -o set.parquet --seed 1").err
    assert egljax(f"shear {TILES} -o set.parquet").status == 0
    assert measured == [2]
    assert_holds(tmp_path / "set.parquet", expected)


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(expected, tmp_path):
    assert run_with_killer(f"shear {TILES} -o set.parquet --workers 1", tmp_path) == 0
    assert_holds(tmp_path / "set.parquet", expected)
