"""``egljax shear`` on real cutouts, with no option but the files."""

import numpy as np
from astropy.io import fits
from astropy.table import Table

from egljax import Flag
from egljax.io.images import read_image
from tests.io.files import write
from tests.io.test_surveys import listed
from tests.survey.pictures import nearest


def sheared(egljax, *files):
    run = egljax(f"shear {' '.join(map(str, files))} -o out.fits --overwrite")
    assert run.status == 0, run.err
    return Table.read("out.fits", mask_invalid=False), run


def row_at(table, xy, within):
    rows, distance = nearest(np.stack([table["x"], table["y"]], -1), np.array([xy], float))
    assert distance[0] < within
    return table[rows[0]]


def test_the_legacy_viewers_cutout(egljax, data_dir):
    psfs, cutout = sorted((data_dir / "legacy_viewer").iterdir())
    for place, image in enumerate(map(read_image, listed(cutout, psfs))):
        assert (image.band, image.zero_point) == ("grz"[place], 22.5)
        weight, psf = fits.getdata(cutout, 2 * place + 2), fits.getdata(psfs, place)
        np.testing.assert_allclose(image.noise.inverse_rms() ** 2, weight, rtol=1e-6)
        np.testing.assert_array_equal(image.good, weight > 0)
        np.testing.assert_allclose(image.psf.draw(np.zeros((1, 2)))[0], psf / psf.sum(), atol=1e-8)
    table, run = sheared(egljax, cutout, "--psf", psfs)
    assert not run.said("warning") and table.meta["MAGZERO"] == 22.5
    # Less the glare of its three brightest objects.
    assert 0.95 < table.meta["AREA"] / (256 * 0.262 / 60) ** 2 < 1
    # The cutout is centred within an arcsecond of a galaxy, and its name gives the place.
    galaxy = row_at(table, (127.5, 127.5), 4)
    np.testing.assert_allclose([galaxy["ra"], galaxy["dec"]], [59.1067, -30.4848], atol=1 / 3600)
    assert galaxy["cal_weight"] > 0


def test_the_euclid_cutout(egljax, data_dir):
    table, _ = sheared(egljax, *(data_dir / "euclid").iterdir())
    assert len([key for key in table.meta if key.startswith("BAND")]) == 8
    assert row_at(table, (49.2, 49.9), 3)["cal_snr"] > 30


def test_the_hsc_blend_however_it_is_written(egljax, data_dir, tmp_path):
    blend = np.load(data_dir / "hsc" / "hsc_cosmos_35.npz")
    planes = {"IMAGE": "images", "VARIANCE": "variance", "MASK": "mask", "PSF": "psfs"}
    for k, band in enumerate("grizy"):
        hdus = ((blend[key][k], name) for name, key in planes.items())
        write(tmp_path / f"{band}.fits", *hdus, FILTER=band)
    write(tmp_path / "cubes.fits", *((blend[key], name) for name, key in planes.items()))
    write(
        tmp_path / "named.fits",
        *((blend[key], name) for name, key in planes.items()),
        BANDS="grizy",
    )
    table, run = sheared(egljax, *(f"{band}.fits" for band in "grizy"))
    assert "HSC and Rubin" in run.err
    rows = [row_at(table, xy, 1.5) for xy in blend["catalog"][:3].tolist()]
    assert all(row["cal_weight"] > 0 or row["cal_flags"] & Flag.Foreground for row in rows)
    assert sum(row["cal_weight"] > 0 for row in rows) >= 2
    for files in ("cubes.fits --band g r i z y", "named.fits"):
        np.testing.assert_allclose(sheared(egljax, files)[0]["cal_e1"], table["cal_e1"], atol=1e-5)
