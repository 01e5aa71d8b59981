import pytest

pytest.importorskip("treecorr")

from egljax.experiments.field_shear import field_shear


def test_a_dithered_field_gives_its_shear_with_its_own_stars():
    found = field_shear(0, 680, calibrate=False)
    assert found["lost"] == 0
    assert max(abs(found["m1"]), abs(found["m2"])) < 0.01
    assert max(abs(found["c1"]), abs(found["c2"])) < 0.004
    assert found["tangential"] == pytest.approx(1, abs=0.1)
    assert abs(found["cross"]) < 0.1
