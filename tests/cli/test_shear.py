"""``egljax shear``: its files, and what survives a run that goes wrong."""

import errno
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table

from egljax import mean_shear, sim
from egljax.survey.shear import data_set, task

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
    module, name = (np, "savez") if full_at == "piece" else (data_set, "write_catalog")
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
