from pathlib import Path

import pytest

from egljax.io.tables.catalog_writer import write_catalog
from tests.plot.conftest import made_up_catalog, made_up_stars


@pytest.fixture
def catalogs(tmp_path):
    write_catalog(made_up_catalog(100), tmp_path / "shapes.csv")
    write_catalog(made_up_stars(), tmp_path / "stars.fits")


@pytest.mark.parametrize(
    ("line", "start"),
    [
        ("shapes.csv -o out.png", b"\x89PNG"),
        ("shapes.csv -o out.html", b"<!DOCTYPE"),
        ("stars.fits --show stars -o out.pdf", b"%PDF"),
        ("--show basis --order 2 -o out.png", b"\x89PNG"),
    ],
)
def test_a_picture_is_written(egljax, catalogs, line, start):
    assert egljax(f"plot {line}").status == 0
    assert Path(line.split()[-1]).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("-o out.png", "or else --show basis"),
        ("shapes.csv -o out.txt", "must end in"),
        ("shapes.csv --id 3 -o out.png", "give the stamps"),
        ("shapes.csv --show stars -o out.png", "has no column sigma"),
        ("galaxies.fits --id 6 -o out.png", "they run from 0 to 5"),
    ],
)
def test_a_wrong_request_gets_one_line(egljax, catalogs, stamps, line, words):
    run = egljax(f"plot {line}")
    (error,) = run.said("error")
    assert run.status == 1 and words in error and not list(Path().glob("out*"))
