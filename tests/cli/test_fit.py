import subprocess
import sys
from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from egljax import Flag, __version__, calibrate, mean_shear
from egljax.io.tables.table_reader import read_table
from tests.cli.stamp_files import SHAPES, write, write_hdus
from tests.io import meds_files

UNWEIGHTED = "fit galaxies.fits --psf psfs.fits"
FIT = f"{UNWEIGHTED} --weight weights.fits"
COLUMNS = "id x y e1 e2 e1_err e2_err g1 g2 sigma flux flux_err nu snr order flags ok"


def shapes(table):
    return np.stack([table["e1"], table["e2"]], -1)


@pytest.fixture
def fitted(egljax):
    def fitted(line, warnings=0):
        run = egljax(f"{line} -o out.fits --overwrite")
        assert run.status == 0 and len(run.said("warning")) == warnings, run.err
        return Table.read("out.fits", mask_invalid=False), run

    return fitted


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv", "parquet"])
def test_a_cube_becomes_a_catalogue(egljax, stamps, suffix):
    write("galaxies.fits", stamps[0], fits.Header({"BUNIT": "ELECTRONS/S"}))
    run = egljax(f"{FIT} -o shapes.{suffix}")
    assert run.status == 0 and "Fitting: 6 of 6" in run.err and "6 of 6 objects" in run.out
    table = read_table(f"shapes.{suffix}")
    assert table.colnames[:17] == COLUMNS.split() and table["id"].tolist() == [*range(6)]
    np.testing.assert_allclose(shapes(table), SHAPES, atol=0.01)
    np.testing.assert_allclose([table["x"] - 24.5, table["y"] - 21.5], 0, atol=0.02)
    assert table["sigma"].unit == "pix" and str(table["flux"].unit) == "ELECTRONS/S"
    expected = {"EGLJAX": __version__, "ORDER": 4, "FRAME": "pixel", "PSF": "psfs.fits"}
    assert expected.items() <= table.meta.items()


def test_the_layout_and_the_chunks_change_nothing(fitted, stamps, monkeypatch):
    whole, _ = fitted(FIT)
    write_hdus("galaxies.fits", stamps[0])
    monkeypatch.setattr("egljax.io.stamps.source._OBJECTS_AT_ONCE", 4)
    chunked, _ = fitted(FIT)
    assert chunked["id"].tolist() == whole["id"].tolist()
    np.testing.assert_allclose(shapes(chunked), shapes(whole), atol=1e-5)


def test_a_weight_map_may_hold_variances_or_errors(fitted, stamps):
    images, _, weights = stamps
    expected, _ = fitted(FIT)
    write("variance.fits", 1 / weights)
    given, _ = fitted(f"{UNWEIGHTED} --weight variance.fits --weight-type variance")
    hdus = [fits.ImageHDU(images, name="SCI"), fits.ImageHDU(weights**-0.5, name="ERR")]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("both.fits")
    named, _ = fitted("fit both.fits[SCI] --psf psfs.fits --weight both.fits")
    for table in (given, named):
        np.testing.assert_allclose(table["e1_err"], expected["e1_err"], rtol=1e-4)


def test_pedestals_are_removed_and_named(fitted, stamps):
    write("galaxies.fits", stamps[0] + 500)
    write("psfs.fits", stamps[1] * 3e4 + 1000)
    table, run = fitted(FIT, warnings=2)
    of_stamps, of_psfs = run.said("warning")
    assert "500" in of_stamps and "--sky" in of_stamps and "--psf-sky" in of_psfs
    np.testing.assert_allclose(shapes(table), SHAPES, atol=0.01)
    table, _ = fitted(f"{FIT} --sky 500 --psf-sky 1000")
    np.testing.assert_allclose(shapes(table), SHAPES, atol=0.01)


def test_shapes_are_on_the_sky_where_there_is_a_wcs(fitted, stamps):
    turned = galsim.AffineTransform(0.12, 0.16, 0.16, -0.12, origin=galsim.PositionD(24, 24))
    wcs = galsim.TanWCS(turned, galsim.CelestialCoord(0 * galsim.degrees, 50 * galsim.degrees))
    header = galsim.FitsHeader()
    wcs.writeToFitsHeader(header, galsim.BoundsI(1, 48, 1, 48))
    write("galaxies.fits", stamps[0], header.header)
    (sky, _), (pixel, _) = fitted(FIT), fitted(f"{FIT} --frame pixel")
    np.testing.assert_allclose(shapes(pixel), SHAPES, atol=0.01)
    on_sky = [turned.local().shearToWorld(galsim.Shear(e1=e1, e2=e2)) for e1, e2 in SHAPES]
    np.testing.assert_allclose(shapes(sky), [(s.e1, s.e2) for s in on_sky], atol=0.01)
    np.testing.assert_allclose(sky["sigma"], 0.2 * pixel["sigma"], rtol=1e-2)
    np.testing.assert_allclose(sky["flux"], pixel["flux"], rtol=1e-2)
    place = wcs.toWorld(galsim.PositionD(25.5, 22.5))
    np.testing.assert_allclose(
        [sky["ra"] - place.ra.deg % 360, sky["dec"] - place.dec.deg], 0, atol=2e-6
    )
    assert sky["sigma"].unit == "arcsec" and sky.meta["FRAME"] == "sky"


def test_a_bad_object_is_named_and_changes_no_other(fitted, stamps, monkeypatch):
    monkeypatch.setattr("egljax.io.stamps.source._OBJECTS_AT_ONCE", 3)
    clean, _ = fitted(FIT)
    _, psfs, weights = stamps
    psfs[[1, 5]], weights[4, 3, 3] = 0, -1
    write("psfs.fits", psfs)
    write("weights.fits", weights)
    table, run = fitted(f"{FIT}", warnings=2)
    assert "2 of 6 objects (1, 5) flagged BadInput for an empty PSF" in run.err
    assert "1 of 6 objects (4) flagged BadInput for a negative weight" in run.err
    assert Flag.BadInput.meaning in run.out and "3 of 6 objects" in run.out
    assert np.flatnonzero(table["ok"]).tolist() == [0, 2, 3]
    np.testing.assert_array_equal(shapes(table)[table["ok"]], shapes(clean)[table["ok"]])
    assert np.isnan(shapes(table)[~table["ok"]]).all()


def test_wrong_weights_are_put_right_unless_the_user_insists(fitted, stamps):
    expected, _ = fitted(FIT)
    write("weights.fits", 1 / stamps[2])
    table, run = fitted(FIT, warnings=1)
    assert "times what the weights say" in run.err and table.meta["WGTFIXED"]
    np.testing.assert_allclose(table["e1_err"], expected["e1_err"], rtol=0.03)
    table, _ = fitted(f"{FIT} --no-noise-check")
    np.testing.assert_allclose(table["e1_err"], 100 * expected["e1_err"], rtol=1e-3)


def test_correlated_noise_is_measured_and_allowed_for(fitted, stamps):
    white = np.random.default_rng(1).normal(size=(1000, 49, 49))
    noise = (white[:, 1:, 1:] + white[:, 1:, :-1] + white[:, :-1, 1:] + white[:, :-1, :-1]) / 2
    write("galaxies.fits", np.float32(stamps[0][0] + noise))
    write("psfs.fits", stamps[1][0])
    write("weights.fits", np.ones((48, 48), np.float32))
    # A SlowPathWarning would be a second warning, or an error.
    table, run = fitted(f"{FIT} --calibrate", warnings=1)
    assert "the noise is correlated" in run.err and table["ok"].all()
    assert np.std(table["cal_snr"]) == pytest.approx(1.25**0.5, rel=0.1)  # with the added noise
    assert np.std(table["e2"]) == pytest.approx(np.mean(table["e2_err"]), rel=0.08)


def test_a_saturated_stamp_has_no_shape_and_no_weight(fitted, stamps):
    level = np.sort(stamps[0].max((1, 2)))[-2:].mean()
    table, _ = fitted(f"{FIT} --calibrate --saturation {level}")
    lost = stamps[0].max((1, 2)) > level
    assert np.all(table["ok"] == ~lost) and np.all((table["cal_weight"] > 0) == ~lost)
    assert np.isnan(table["e1"][lost]).all() and np.all(table["flags"][lost] & Flag.Saturated)


@pytest.mark.slow
def test_a_meds_file(fitted):
    meds_files.meds_hdus().writeto("meds.fits")
    table, run = fitted("fit meds.fits")
    assert "every cutout but the first" in run.err
    assert table["id"].tolist() == [2**60 + row for row in range(4)]
    assert table["flags"][2] == Flag.BadInput and table["flags"][1] & Flag.Blended
    good, true = table[[0, 1, 3]], meds_files.SHAPE
    assert good["ok"].all()
    np.testing.assert_allclose(shapes(good[[0, 2]]), [(true.e1, true.e2)] * 2, atol=3e-3)
    np.testing.assert_allclose(shapes(good[[1]]), [(true.e1, true.e2)], atol=0.02)
    np.testing.assert_allclose(good["flux"][[0, 2]], 1000, rtol=0.02)
    north = (good["dec"] + 60) * 3600
    np.testing.assert_allclose(north, meds_files.TRUE_OFFSET[1], atol=0.005)


def test_calibration_is_that_of_the_library(fitted, stamps, monkeypatch):
    monkeypatch.setattr("egljax.io.stamps.source._OBJECTS_AT_ONCE", 3)
    table, run = fitted(f"{FIT} --calibrate --seed 3 --window 2.5")
    images, psfs, weights = stamps
    expected = calibrate(images, weights, psf=psfs, seed=3, window=2.5)
    assert table["cal_ok"].all() and table.meta["SEED"] == 3
    np.testing.assert_allclose(shapes(table), SHAPES, atol=0.01)
    np.testing.assert_allclose(table["cal_e1"], expected.e[:, 0], atol=1e-6)
    np.testing.assert_allclose(mean_shear("out.fits"), expected.mean_shear(), atol=1e-6)
    assert f"g2 = {mean_shear('out.fits')[0][1]:+.5f}" in run.out


BAD_FILES = {
    "two.fits": lambda images: images[:2],
    "narrow.fits": lambda images: np.ones_like(images[:, :40]),
    "zeros.fits": np.zeros_like,
    "negative.fits": lambda images: -np.ones_like(images),
    "wide.fits": lambda _: np.zeros((4, 5000), np.int16),
}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit absent.fits", "absent.fits: No such file"),
        ("fit cut.fits", "cut.fits is truncated"),
        ("fit galaxies.fits --psf cut.fits", "cut.fits is truncated"),
        ("fit notes.txt", "not a FITS file"),
        ("fit galaxies.fits[3]", "has no HDU 3"),
        ("fit wide.fits", "the limit is 1024"),
        ("fit galaxies.fits --psf two.fits", "holds 2 PSFs but galaxies.fits holds 6 stamps"),
        ("fit galaxies.fits --weight narrow.fits", "has the shape (40, 48)"),
        ("fit galaxies.fits --psf zeros.fits --weight weights.fits", "an empty PSF"),
        (f"{UNWEIGHTED} --weight negative.fits", "a negative weight"),
        (f"{FIT} --noise-rms 1", "not both"),
        (f"{UNWEIGHTED} --noise-rms -1", "above zero"),
        (f"{FIT} --order 99", "from 2 to 20"),
        (f"{FIT} --order 2.5", "a whole number"),
        ("fit galaxies.fits two.fits", "galaxies.fits and two.fits are both images"),
        (f"{FIT} --frame sky", "has no WCS"),
        (f"{FIT} --coadd use", "for MEDS files"),
        (f"{FIT} --report page.pdf", "must end in .html"),
        ("fit galaxies.fits --psf-order 8", "needs a PSF"),
        ("fit galaxies.fits --calibrate", "needs a PSF"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(egljax, stamps, line, words):
    for name in BAD_FILES.keys() & line.split():
        write(name, BAD_FILES[name](stamps[0]))
    Path("cut.fits").write_bytes(Path("galaxies.fits").read_bytes()[:20_000])
    Path("notes.txt").write_text("x y")
    before = set(Path().iterdir())
    run = egljax(f"{line} -q -o out.fits")
    assert run.status in (1, 2) and run.said("error") == run.err.splitlines()
    assert len(run.said("error")) == 1 and words in run.err
    assert set(Path().iterdir()) == before


def test_no_file_is_replaced_unasked(egljax, stamps):
    Path("out.csv").write_text("mine")
    assert "add --overwrite" in egljax(f"{FIT} -o out.csv").err
    assert Path("out.csv").read_text() == "mine"
    assert "is one of the inputs" in egljax(f"{FIT} -o psfs.fits --overwrite").err
    assert "must end in" in egljax(f"{FIT} -o out.txt").err


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from egljax.cli import COMMANDS, main\n"
        "statuses = [main([*words, '--help']) for words in [[], *([name] for name in COMMANDS)]]\n"
        "sys.exit(' '.join({'jax', 'astropy', 'matplotlib'} & set(sys.modules)) or max(statuses))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0 and "--psf-order" in run.stdout, run.stderr


def test_starting_the_command_does_not_import_numpy():
    script = "import sys, egljax.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
