"""Each setting is written once, and is both a keyword and an option."""

import inspect
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from egljax import InputError
from egljax.cli import main
from egljax.survey import measure_field, measure_shear
from egljax.survey.settings import ShearSettings, SurveySettings

ONLY_IN_PYTHON = {"images", "progress", "check_psf", "dtype", "data_set", "segmentation"}


@pytest.mark.parametrize(
    ("command", "function"), [("field", measure_field), ("shear", measure_shear)]
)
def test_the_keywords_are_the_options(command, function, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    assert main([command, "--help"]) == 0
    shown = capsys.readouterr().out
    options = {name.replace("-", "_") for name in re.findall(r"│[ *]+--([\w-]+)", shown)}
    keywords = inspect.signature(function).parameters
    assert keywords.keys() - options <= ONLY_IN_PYTHON
    assert (keywords["sky_box"].default, keywords["psf_oversampling"].default) == (64, None)
    words = "Side of the boxes in which the sky is measured, in pixels."
    assert f"sky_box: {words}" in function.__doc__
    assert f"{words} [default: 64]" in shown
    for internal in ("needs_psf", "reading", "skybox"):
        with pytest.raises(TypeError, match=f"{function.__name__}.*{internal}"):
            function("a.fits", **{internal: 1})


def test_the_options_are_made_without_numpy():
    script = "import sys, egljax.cli.field, egljax.cli.shear; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, None),
        ({"psf": ["auto"]}, None),
        ({"psf": "stars"}, "stars"),
        ({"psf": None}, "none"),
        ({"psf": ["none"]}, "none"),
    ],
)
def test_only_an_automatic_psf_is_left_to_the_file(tmp_path, given, expected):
    fits.writeto(tmp_path / "a.fits", np.ones((40, 40)))
    (image,) = SurveySettings(**given).image_files(tmp_path / "a.fits")
    assert image.psf == expected


def test_tasks_get_no_tables_and_no_callbacks():
    stars = Table({"x": np.arange(1e4), "y": np.arange(1e4)})
    settings = ShearSettings(
        stars=stars, bright_stars=stars, progress=lambda *_: None, footprint="a.hsp", seed=3
    )
    sent = pickle.dumps(settings.for_tasks())
    assert len(sent) < 2000
    received = pickle.loads(sent)
    assert (received.seed, received.mask_snr, received.footprint_nside) == (3, None, 2**17)


def test_a_footprint_does_not_replace_a_list_of_stars(tmp_path):
    fits.writeto(tmp_path / "a.fits", np.ones((40, 40)))
    Table({"x": [3.0], "y": [4.0]}).write(listed := tmp_path / "stars.fits")
    with pytest.raises(InputError, match="one of the inputs"):
        measure_shear(tmp_path / "a.fits", bright_stars=listed, footprint=listed, overwrite=True)
