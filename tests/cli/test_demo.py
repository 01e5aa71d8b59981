import sys

import numpy as np
from astropy.table import Table


def test_the_demo_recovers_its_galaxies_and_draws_them(egljax, tmp_path):
    status, out, _ = egljax("demo --count 300")
    assert status == 0
    assert "Slope of recovered against true" in out
    assert (tmp_path / "egljax-demo.png").stat().st_size > 20_000
    table = Table.read(tmp_path / "egljax-demo.fits")
    assert len(table) == table["ok"].sum() == 300
    pulls = [(table[name] - table[f"true_{name}"]) / table[f"{name}_err"] for name in ("e1", "e2")]
    assert abs(np.mean(pulls)) < 0.15
    assert 0.88 < np.std(pulls) < 1.12


def test_without_matplotlib_it_names_the_extra_and_it_replaces_no_file(
    egljax, monkeypatch, tmp_path
):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "egljax.plot", raising=False)
    monkeypatch.delattr("egljax.plot", raising=False)
    (tmp_path / "egljax-demo.fits").write_text("mine")
    status, out, _ = egljax("demo --count 300")
    assert status == 0
    assert "egljax[plot]" in out
    assert [path.name for path in sorted(tmp_path.iterdir())] == [
        "egljax-demo-2.fits",
        "egljax-demo.fits",
    ]
    assert (tmp_path / "egljax-demo.fits").read_text() == "mine"
    assert "add --overwrite" in egljax("demo -o egljax-demo.fits")[2]
