from html.parser import HTMLParser
from pathlib import Path

import pytest
from astropy.table import Table

from egljax.experiments.mock_survey import MockSurvey
from egljax.experiments.null_rates import IMAGE_CASES, write_cases
from egljax.io.tables.catalog_writer import write_catalog
from egljax.lensing.advice import WORDS

RELEASED = Path(__file__).parents[1] / "release/d2aac44"
TEXT = "<script>a & $b$</script>"


@pytest.fixture
def survey(tmp_path):
    catalog, stars = MockSurvey(psf_size_ratio=1.02).draw(0)
    catalog.meta["IM0"] = TEXT
    write_catalog(catalog, tmp_path / "<i>.fits")
    write_catalog(stars, tmp_path / "stars.ecsv")


def test_a_failure_is_printed_tabled_drawn_and_sets_the_status(egljax, survey):
    line = "check '<i>.fits' --stars stars.ecsv --cut 'snr > 8 and size<9'"
    run = egljax(f"{line} --strict --report page.html --numbers numbers.fits")
    assert run.status == 3 and not run.err and "failed: star_size." in run.out
    numbers = Table.read("numbers.fits")
    assert numbers.meta["EGLCHECK"] == 1 and numbers.meta["PASSED"] is False
    assert set(numbers["test"][numbers["verdict"] == "failed"]) == {"star_size"}
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_data, parser.handle_starttag = texts.append, lambda tag, _: tags.append(tag)
    parser.feed(Path("page.html").read_text("utf-8"))
    assert tags.count("img") == len(WORDS) and not {"script", "i"} & set(tags)
    assert {TEXT, "<i>.fits"} <= set(texts)
    assert all(words in "".join(texts) for words in ("size<9", WORDS["star_size"].advice))

    run = egljax(f"{line} -q")
    assert (run.status, run.out) == (0, "") and "star_size" in run.said("warning")[0]
    assert egljax(f"{line} --strict --skip star_size").status == 0


def test_a_released_field_catalogue_has_too_little_data(egljax):
    run = egljax(f"check {RELEASED}/field.fits --stars {RELEASED}/stars.fits --report a.html")
    assert run.status == 0 and "too little data for any" in run.out and Path("a.html").exists()
    run = egljax(f"check {RELEASED}/field.fits --strict -q")
    assert run.status == 0 and "too little data" in run.said("warning")[0]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{RELEASED}/plain.fits", "no shear responses"),
        ("lost.fits", "lost.fits"),
        ("'<i>.fits' --numbers '<i>.fits' --overwrite", "input"),
        ("'<i>.fits' --numbers stars.ecsv", "--overwrite"),
        ("'<i>.fits' --report a.pdf", ".html"),
        ("'<i>.fits' --cut 'snr >'", "cannot read the cut"),
        ("'<i>.fits' --skip alpha", "psf_shape"),
    ],
)
def test_mistakes_get_one_line(egljax, survey, line, words):
    run = egljax(f"check {line}")
    assert run.status == 1 and words in run.said("error")[0] and not run.out


def test_a_shear_catalogue_is_drawn(egljax, survey):
    for line in ("--show mass -o mass.png", "--show sizes -o sizes.png"):
        assert egljax(f"plot '<i>.fits' {line}").status == 0


@pytest.mark.slow
def test_faults_in_images_are_caught_by_the_shear_command(egljax, tmp_path):
    write_cases(tmp_path, 0, side=1024)
    caught = ([], [], ["star_shape"], ["star_size"], ["wcs"])
    for (image, psf), tests in zip(IMAGE_CASES.values(), caught, strict=True):
        options = f"--psf {psf or 'stars'} --strict --numbers numbers.ecsv --overwrite"
        run = egljax(f"shear {image} -o shear.fits {options}")
        numbers = Table.read("numbers.ecsv")
        failed = set(numbers["test"][numbers["verdict"] == "failed"])
        assert run.status == (3 if tests else 0) and set(tests) <= failed, run.out
