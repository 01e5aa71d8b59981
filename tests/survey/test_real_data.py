import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import egljax
from egljax.cli import main
from egljax.io.companions import pair_files
from egljax.io.images import list_ccds
from egljax.io.psf import read_psf
from egljax.survey import measure_field

EDGE_ON, SATURATED = (236.6, 234.8), (462, 422)


def at(table, place):
    distance = np.hypot(table["x"] - place[0], table["y"] - place[1])
    assert np.count_nonzero(distance < 5) == 1
    return table[np.argmin(distance)]


@pytest.mark.parametrize(("frame", "e"), [("pixel", (-0.501, 0.551)), (None, (0.502, -0.531))])
def test_the_ctio_galaxy_has_its_reference_shape(data_dir, frame, e):
    table = measure_field(data_dir / "ctio/tpv.fits.gz", psf=None, order=2, frame=frame).catalog
    galaxy, star = at(table, EDGE_ON), at(table, SATURATED)
    assert galaxy["ok"]
    np.testing.assert_allclose([galaxy["e1"], galaxy["e2"]], e, atol=0.03)
    np.testing.assert_allclose([galaxy["x"], galaxy["y"]], EDGE_ON, atol=0.3)
    if frame is None:
        assert galaxy["sigma"] == pytest.approx(2.06, rel=0.03)
    assert star["flags"] & egljax.Flag.Saturated
    assert not star["ok"]


def test_the_one_line_command_completes_with_few_stars(data_dir, tmp_path, capsys):
    output = tmp_path / "shapes.fits"
    assert main(["field", str(data_dir / "ctio/tpv.fits.gz"), "-o", str(output)]) == 0
    assert "so it is lowered to 0" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [output]
    table = Table.read(output, mask_invalid=False)
    assert table.meta["PSFDEG"] == 0
    galaxy = at(table, EDGE_ON)
    assert galaxy["weight"] == 1
    assert np.hypot(galaxy["e1"], galaxy["e2"]) > np.hypot(0.502, 0.531) + 0.1
    bright_star, cosmic_ray = at(table, (157, 55)), at(table, (285, 213))
    assert bright_star["star"]
    assert bright_star["weight"] == cosmic_ray["weight"] == 0
    assert np.isfinite(table["g1"][table["ok"]]).all()


def test_the_legacy_files_need_only_be_named(data_dir):
    table = measure_field(sorted(data_dir.glob("legacy/*.fits")), frame="pixel").catalog
    galaxy = at(table, (116.6, 191.3))
    np.testing.assert_allclose([galaxy["e1"], galaxy["e2"]], [0.722, -0.431], atol=0.03)
    stars = [at(table, place) for place in ((78.1, 20.3), (127.3, 28.4), (178.9, 27.4))]
    assert [row["weight"] for row in (galaxy, *stars)] == [1, 0, 0, 0]


@pytest.mark.slow
def test_the_euclid_lens_is_one_red_row_in_eight_bands(data_dir):
    table = measure_field(next(data_dir.glob("euclid/*.fits"))).catalog
    # One band's detections break the lens up, but its pieces get no shape.
    (lens,) = table[(np.hypot(table["x"] - 49, table["y"] - 49) < 2.5) & table["ok"]]
    assert (lens["ok"], lens["exposures"]) == (True, 8)
    flux = {table.meta[f"BAND{k}"]: lens[f"band_flux_{k}"] for k in range(8)}
    assert flux["DECAM_g"] < flux["VIS"] < flux["NIR_H"]


def test_the_des_psf_images_fit(data_dir):
    expected = [
        (1.787, 0.062, -0.123),
        (2.121, 0.028, -0.009),
        (2.038, -0.099, -0.107),
        (1.782, -0.037, 0.051),
    ]
    paths = sorted(data_dir.glob("des/HSM_fail_*.fits"))
    ccds = [list_ccds(*pair_files(path, psf=path))[0] for path in paths]
    images = [read_psf(ccd).draw(np.zeros((1, 2)))[0] for ccd in ccds]
    weights = [np.full(fits.getdata(path).shape, 1e10, np.float32) for path in paths]
    fit = egljax.fit(images, weights, order=2)
    assert fit.ok.all()
    np.testing.assert_allclose(np.column_stack([fit.sigma, fit.e]), expected, atol=0.01)
