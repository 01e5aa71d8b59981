import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from egljax import mean_shear
from egljax.experiments.field_images import THREE_DITHERS, make_scene
from egljax.io.tables.table_reader import read_table

NATIVE = "--psf none --order 2"


@pytest.fixture(scope="module")
def exposure():
    scene, pointing = make_scene((240, 280), 1), THREE_DITHERS[0]
    return scene.exposure(pointing, scene.draw(pointing), 1)


@pytest.fixture
def files(tmp_path, exposure):
    for number, name in enumerate("ab"):
        hdu = exposure.copy()
        hdu.header["CRVAL1"] += number
        hdu.writeto(tmp_path / f"{name}.fits")


@pytest.mark.parametrize("suffix", ["ecsv", "csv", "parquet"])
def test_every_format_holds_the_same_catalogue(egljax, files, suffix):
    for name in ("out.fits", f"out.{suffix}"):
        assert egljax(f"field a.fits {NATIVE} -o {name}").status == 0
    expected, found = read_table("out.fits"), read_table(f"out.{suffix}")
    assert found.meta["FRAME"] == "sky"
    for name in ("id", "ra", "g1", "weight"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7)


def test_an_unreadable_file_is_reported_and_can_be_mended(egljax, files, tmp_path):
    whole = (tmp_path / "b.fits").read_bytes()
    (tmp_path / "b.fits").write_bytes(whole[:9000])
    run = egljax(f"field b.fits a.fits {NATIVE} -o out.fits")
    assert run.status == 1
    assert "b.fits is truncated" in run.said("warning")[0]
    assert "out.fits is incomplete" in run.said("error")[0]
    assert set(Table.read("out.fits")["image"]) == {1}

    changed = egljax(f"field b.fits a.fits {NATIVE} --threshold 2 -o out.fits --overwrite")
    assert "the setting threshold changed" in changed.said("error")[0]
    (tmp_path / "b.fits").write_bytes(whole)
    run = egljax(f"field b.fits a.fits {NATIVE} -o out.fits --overwrite")
    assert run.status == 0
    assert "resuming with 1 of 2 done" in run.err
    assert set(Table.read("out.fits")["image"]) == {0, 1}
    assert not (tmp_path / "out.fits.pieces").exists()


def test_weights_and_masks_are_found_by_pattern(egljax, files, exposure):
    egljax(f"field a.fits {NATIVE} --noise-rms 10 -o clean.fits")
    clean = Table.read("clean.fits")
    clean = clean[clean["snr"] > 30]
    x, y = round(clean["x"][0]) + 2, round(clean["y"][0])
    with fits.open("a.fits", "update") as hdus:
        hdus[0].data[y, x] = 1e6
    mask = np.full(exposure.shape, 32, np.int16)
    mask[y, x] = 36
    fits.writeto("a.bad.fits", mask)
    fits.writeto("a.rms.fits", np.full(exposure.shape, 10.0))
    options = "--weight {stem}.rms.fits --weight-type rms --mask {stem}.bad.fits --mask-bits 0x1f"
    assert egljax(f"field a.fits {NATIVE} {options} -o out.fits").status == 0
    found = Table.read("out.fits")
    found = found[found["snr"] > 30]
    np.testing.assert_allclose(found["e1"], clean["e1"], atol=0.01)
    np.testing.assert_allclose(found["e1_err"][1:], clean["e1_err"][1:], rtol=1e-3)


def test_a_psf_image_is_deconvolved_and_the_shear_calibrated(egljax):
    psf = galsim.Moffat(3.5, fwhm=3.4).shear(e1=0.08)
    galaxy = galsim.Convolve(galsim.Gaussian(sigma=2, flux=2e5).shear(g1=0.03, g2=-0.02), psf)
    image = np.tile(galaxy.drawImage(nx=50, ny=50, scale=1, offset=(0.2, 0.3)).array, (4, 4))
    fits.writeto("a.fits", image + np.random.default_rng(1).normal(0, 1, image.shape))
    fits.writeto("psf.fits", psf.drawImage(nx=48, ny=48, scale=1).array)
    with open("list.csv", "w") as listed:
        listed.write("x,y\n" + "".join(f"{25 + 50 * n},75\n" for n in range(6)))
    run = egljax("field a.fits --psf psf.fits --catalog list.csv --sky 0 --calibrate -o out.fits")
    assert run.status == 0
    table = Table.read("out.fits", mask_invalid=False)
    assert table["ok"].tolist() == table["cal_ok"].tolist() == [True] * 4 + [False] * 2
    assert table["cal_weight"][4:].tolist() == [0, 0]
    assert "ra" not in table.colnames
    np.testing.assert_allclose(
        [table["g1"][:4].mean(), table["g2"][:4].mean()], [0.03, -0.02], atol=3e-4
    )
    np.testing.assert_allclose(mean_shear("out.fits")[0], [0.03, -0.02], atol=3e-4)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("field -o out.fits", "no image was given"),
        ("field c.fits -o out.fits", "c.fits: No such file"),
        ("field a.fits -o a.fits --overwrite", "is one of the inputs"),
        ("field a.fits a.fits -o out.fits", "listed twice"),
        ("field a.fits --order 21 -o out.fits", "from 2 to 20"),
        ("field a.fits --psf none --calibrate -o out.fits", "needs a PSF"),
        ("field a.fits --psf b.fits b.fits -o out.fits", "2 PSFs for 1 image"),
    ],
)
def test_a_wrong_call_is_one_line_and_leaves_nothing(egljax, files, tmp_path, line, cause):
    run = egljax(line)
    assert run.status != 0
    assert cause in run.said("error")[0]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.fits", "b.fits"]
