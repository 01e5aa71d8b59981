import sys
from pathlib import Path

import pytest
from astropy.table import Table

from egljax.experiments.paper import store
from egljax.experiments.paper.catalogue import EXPERIMENTS

COMMITTED = Path(__file__).parents[2] / "docs" / "paper"
QUICK = "reproduce native-sampling --quick -o out"


@pytest.mark.usefixtures("small_paper_stamps")
def test_an_interrupted_run_carries_on_and_gives_the_same_table(egljax, monkeypatch, tmp_path):
    measured, measure = [], store.measure

    def interrupted_once(point):
        measured.append(point)
        if len(measured) == 4:
            raise KeyboardInterrupt
        return measure(point)

    monkeypatch.setattr(store, "measure", interrupted_once)
    path = tmp_path / "out" / "native-sampling.ecsv"
    assert egljax(QUICK)[0] == 130
    assert len(Table.read(path)) == 3
    assert egljax(QUICK)[0] == 0
    assert len(measured) == len(EXPERIMENTS["native-sampling"].points) + 1
    assert path.with_suffix(".png").exists()
    assert "not run" in (tmp_path / "out" / "claims.md").read_text(encoding="utf-8")
    resumed = path.read_text(encoding="utf-8")
    assert egljax(f"{QUICK} --overwrite")[0] == 0
    assert path.read_text(encoding="utf-8") == resumed

    table = Table.read(path)
    flat = table[(table["e"] == 0.8) & (table["size"] == 2.8)]
    assert dict(zip(flat["psf"], flat["bias"], strict=True)) == {
        "none": pytest.approx(0, abs=0.01),
        "pixel": pytest.approx(-0.045, abs=0.015),
    }


def test_committed_tables_are_redrawn_with_nothing_measured(egljax, monkeypatch, tmp_path):
    monkeypatch.setattr(store, "measure", None)
    name = "deconvolved-convergence.ecsv"
    (tmp_path / name).write_bytes((COMMITTED / name).read_bytes())
    assert egljax("reproduce --redraw -o .")[0] == 0
    assert [path.name for path in tmp_path.glob("*.png")] == ["deconvolved-convergence.png"]


def test_missing_extras_are_named_and_the_rest_goes_on(egljax, monkeypatch, tmp_path):
    for module in ("galsim", "matplotlib"):
        monkeypatch.setitem(sys.modules, module, None)
    table = Table.read(COMMITTED / "additive-bias.ecsv")
    table[table["mode"] != "regauss"].write(tmp_path / "additive-bias.ecsv")
    status, out, _ = egljax("reproduce additive-bias -o .")
    assert status == 0
    assert "[bench]" in out
    assert "[plot]" in out


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("reproduce nothing", "there is no experiment 'nothing'"),
        ("reproduce --redraw -o empty", "no table to redraw"),
        ("reproduce --redraw --quick", "cannot go with"),
        ("reproduce order -o order.ecsv", "needs a folder"),
        ("reproduce order -o .", "is not a table that"),
    ],
)
def test_bad_calls_get_one_line_and_lose_nothing(egljax, tmp_path, command, words):
    (tmp_path / "order.ecsv").write_text("my own notes")
    status, _, err = egljax(command)
    assert (status, len(err.splitlines())) == (1, 1)
    assert words in err
    assert (tmp_path / "order.ecsv").read_text() == "my own notes"
