"""What a release offered keeps working: its names, its commands, its files and its results."""

import functools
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
NAMED = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")


def pinned(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def broken_calls(old, new):
    """The parameters by which a call that suited ``old`` would now fail or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        if kind == "KEYWORD_ONLY":
            reachable = new_kind in NAMED
        else:
            reachable = new_kind == kind and (kind == "VAR_KEYWORD" or new_place == place)
        if not reachable or default not in (None, new_default):
            yield name
    yield from (name for name, (_, kind, default) in now.items() if kind in NAMED and not default)


def test_a_broken_call_is_seen():
    def calls(new):
        return list(
            broken_calls(surface.parameters(lambda a, b=1, *, c=2: 0), surface.parameters(new))
        )

    assert calls(lambda a=0, b=1, c=2, *, d=3: 0) == []
    assert calls(lambda b=1, a=0, *, c=2: 0) == ["a", "b"]
    assert calls(lambda a, b=2, *, d: 0) == ["b", "c", "d"]


@pytest.mark.parametrize(("path", "old"), pinned("api").items(), ids=pinned("api"))
def test_name_and_arguments(path, old):
    thing = functools.reduce(getattr, path.split(".")[1:], egljax)
    if "parameters" in old:
        assert not list(broken_calls(old["parameters"], surface.parameters(thing)))
        return
    assert surface.field_names(thing)[: len(old["fields"])] == old["fields"]
    if old["fields"]:
        thing(*[None] * len(old["fields"]))  # so any further field has a default
    for name, parameters in old["members"].items():
        member = getattr(thing, name)
        assert parameters is None or not list(broken_calls(parameters, surface.parameters(member)))


def test_flags_keep_their_bits():
    assert {name: egljax.Flag[name].value for name in pinned("flags")} == pinned("flags")


@pytest.mark.parametrize(("command", "old"), pinned("commands").items(), ids=pinned("commands"))
def test_command_and_options(command, old):
    now = surface.options(command)
    assert old.keys() <= now.keys()
    for option, words in old.items():
        assert not now[option] or (words and set(words) <= set(now[option])), option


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
