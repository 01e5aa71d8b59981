import csv
import errno

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import egljax
from egljax.io.outputs import atomic_path, check_writable
from egljax.io.tables.catalog_writer import write_catalog
from egljax.io.tables.source_catalog import read_sources
from egljax.io.tables.table_reader import read_table

SUFFIXES = ["fits", "fits.gz", "ecsv", "csv", "parquet"]
NAMES = ["=1+1", "Ωμέγα, «b»", "#3"]


@pytest.fixture
def table():
    columns = {
        "id": [2**62 + 1, 0, -5],
        "x": [0.1, np.nan, 1e-300],
        "y": [1.0, 2.0, 3.0],
        "e1": np.float32([0.1, -0.7, 1e-9]),
        "ok": [True, False, True],
        "name": NAMES,
        "aperture": np.arange(6.0).reshape(3, 2),
    }
    meta = {"ORDER": 4, "F_PSF": 1.2, "FALLBACK": True, "IMAGE": "it's a " + "long " * 30 + "name"}
    return Table(columns, units={"x": "pix"}, meta=meta)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_catalogue_comes_back_as_it_was_written(table, tmp_path, suffix):
    write_catalog(table, tmp_path / f"shapes.{suffix}")
    read = read_table(tmp_path / f"shapes.{suffix}")
    assert read.colnames == table.colnames
    for name in table.colnames:
        np.testing.assert_array_equal(np.asarray(read[name], table[name].dtype), table[name])
    assert read["x"].unit == "pix"
    assert dict(read.meta) == {"EGLJAX": egljax.__version__, "EGLFMT": 1, **table.meta}
    assert [path.name for path in tmp_path.iterdir()] == [f"shapes.{suffix}"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_text_ids_and_empty_catalogues_come_back(tmp_path, suffix):
    table = Table({"id": ["007", "-5", "1.0"], "x": [1.0, 2, 3], "y": [1.0, 2, 3]})
    for rows in (3, 0):
        write_catalog(table[:rows], tmp_path / f"{rows}.{suffix}")
        assert read_sources(tmp_path / f"{rows}.{suffix}").ids.tolist() == list(table["id"][:rows])


def test_csv_is_plain_and_holds_no_formula(table, tmp_path):
    write_catalog(table, tmp_path / "shapes.csv")
    with (tmp_path / "shapes.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["'=1+1", *NAMES[1:]]
    assert [row["id"] for row in rows] == [str(2**62 + 1), "0", "-5"]


def test_any_file_name_fits_in_a_fits_header(table, tmp_path):
    table.meta["IMAGE"] = "données\nEND"
    write_catalog(table, tmp_path / "shapes.fits")
    assert fits.getval(tmp_path / "shapes.fits", "IMAGE", 1) == r"donn\xe9es\nEND"


def test_a_later_format_is_refused(table, tmp_path):
    table.meta["EGLFMT"] = 2
    write_catalog(table, tmp_path / "shapes.ecsv")
    with pytest.raises(egljax.InputError, match=r"format 2.*upgrade"):
        read_table(tmp_path / "shapes.ecsv")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "shapes.csv"
    path.write_text("old")
    with pytest.raises(OSError, match=r"shapes\.csv"), atomic_path(path, overwrite=True) as partial:
        partial.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("shapes.csv", "old")]


def test_a_file_that_appears_during_the_write_is_kept(tmp_path):
    path = tmp_path / "shapes.csv"
    with pytest.raises(egljax.InputError, match="--overwrite"), atomic_path(path) as partial:
        partial.write_text("ours")
        path.write_text("theirs")
    assert path.read_text() == "theirs"


def test_an_input_is_never_replaced(tmp_path):
    (tmp_path / "image.fits").touch()
    (tmp_path / "link.fits").symlink_to(tmp_path / "image.fits")
    with pytest.raises(egljax.InputError, match="one of the inputs"):
        check_writable(tmp_path / "link.fits", overwrite=True, inputs=[tmp_path / "image.fits"])
