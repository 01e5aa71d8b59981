import pytest

pytest.importorskip("treecorr")

from egljax.experiments.field_shear import field_shear


@pytest.mark.slow
def test_a_dithered_field_gives_its_shear_with_its_own_stars():
    # Galaxies this bright leave one small field an error of about 0.3% in m.
    found = field_shear(0, 680, snr=(600, 1200))
    assert found["lost"] == 0
    assert max(abs(found["cal_m1"]), abs(found["cal_m2"])) < 0.01
    assert max(abs(found["cal_c1"]), abs(found["cal_c2"])) < 0.004
    assert found["tangential"] == pytest.approx(1, abs=0.1)
    assert abs(found["cross"]) < 0.03
