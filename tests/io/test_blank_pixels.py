"""Padding and markers are left out, however they were stored; true pixels never are."""

import shutil
import subprocess

import galsim
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from egljax.io.blank_pixels import blank_stamps, find_blanks
from egljax.io.companions import pair_files
from egljax.io.fits_file import OpenFiles
from egljax.io.images import list_ccds, pixels, read_image
from egljax.io.settings import ReadSettings
from egljax.io.stamps import open_stamps
from tests.io.files import tan, write
from tests.survey.pictures import disc, noise, on_grid, star

LIGHT = on_grid([disc(900), star(30_000), disc(4000, -0.2, 4), star(2000)] * 9)[0]
NOISE = noise(LIGHT.shape)
Y, X = np.indices(LIGHT.shape)
#: A slanted margin, whole rows, a hole and a column.
PADDING = (0.3 * Y + 20 > X) | (Y > 310) | (np.hypot(X - 170, Y - 120) < 13) | (X == 260)
SCATTERED = np.random.default_rng(5).random(LIGHT.shape) < 0.004
RMS = 1.37


def need(program):
    return shutil.which(program) or pytest.skip(f"{program} is not installed")


def stored(path, values, how="plain"):
    """``how`` is 'plain', 'astropy', 'unpacked', or the options of fpack."""
    values = values if values.dtype.kind in "iu" else np.float32(values)
    if how in ("astropy", "unpacked"):
        packed = fits.CompImageHDU(values, quantize_level=4, quantize_method=1, dither_seed=7)
        packed.writeto(path)
        if how == "unpacked":
            fits.writeto(path, fits.getdata(path), overwrite=True)
        return str(path)
    fits.writeto(path, values)
    if how == "plain":
        return str(path)
    subprocess.run([need("fpack"), *how.split(), str(path)], check=True)
    return f"{path}.fz"


def ccd_of(*names, **options):
    (files,) = pair_files(names, **options)
    return list_ccds(files)[0]


def assert_blank(blank, truth, strays=0.05):
    """Padding at the sky's level takes a few pixels with it: ``strays`` for each on its rim."""
    assert blank[truth].all()
    extra = blank & ~truth
    assert extra.sum() <= strays * (ndimage.binary_dilation(truth) & ~truth).sum()


FORMS = ["plain", "astropy", "unpacked", "-q5 4", "-q5 1.5", "-q0 4", "-q5 4 -w", "-q5 4 -t 168,30"]


@pytest.mark.parametrize("how", FORMS)
@pytest.mark.parametrize(
    ("sky", "value"), [(137, 0), (0, 0), (137, -9999), (0, 1e30), (137, 139.1), (137, 9999)]
)
def test_padding_of_any_value(tmp_path, how, sky, value):
    counts = np.where(PADDING, value, sky + RMS * (LIGHT + NOISE))
    image = read_image(ccd_of(stored(tmp_path / "a.fits", counts, how)))
    near_sky = how != "plain" and abs(value - sky) < 5
    assert_blank(~image.good, PADDING, strays=1.5 if near_sky else 0.05)
    assert not image.counts[PADDING].any()


@pytest.mark.parametrize("unit", [1e-20, 1, 3e14])
@pytest.mark.parametrize(("sky", "value"), [(137, 0), (0, 0), (4, 0), (0, -9999), (0, 1e12)])
def test_scattered_markers_in_any_unit(unit, sky, value):
    counts = np.float32(unit * np.where(SCATTERED, value, sky + LIGHT + NOISE))
    assert_blank(find_blanks(counts), SCATTERED)


@pytest.mark.parametrize("how", ["plain", "astropy", "unpacked"])
def test_lone_markers_of_several_kinds(tmp_path, how):
    counts, places = 137 + LIGHT + NOISE, ([3, 50, 99, 200, 201], [7, 9, 300, 41, 250])
    counts[places] = 0, -99, -9999, 1e30, -1e30
    image = read_image(ccd_of(stored(tmp_path / "a.fits", counts, how)))
    np.testing.assert_array_equal(np.nonzero(~image.good), places)


@pytest.mark.parametrize(
    ("sky", "value"), [(0.4, 0), (3, 0), (3, -1), (400, 0), (400, 400), (400, 32767)]
)
def test_padded_integers(tmp_path, sky, value):
    counts = np.random.default_rng(1).poisson(sky + LIGHT.clip(0))
    image = read_image(
        ccd_of(stored(tmp_path / "a.fits", np.int16(np.where(PADDING, value, counts))))
    )
    assert_blank(~image.good, PADDING, strays=0.2 if sky > 1 else 3)
    assert not image.saturated.any()


def test_padding_from_which_a_sky_model_was_subtracted():
    model = 137 + np.sin(X / 150) + Y / 200
    assert_blank(find_blanks(np.where(PADDING, 0, model + LIGHT + NOISE) - model), PADDING)


@pytest.mark.parametrize("smoothing", [0.7, 2])
def test_padding_beside_correlated_noise_and_nan(smoothing):
    counts = np.where(PADDING, 0, LIGHT + ndimage.gaussian_filter(NOISE, smoothing))
    counts[SCATTERED & ~PADDING] = np.nan
    assert_blank(find_blanks(counts), PADDING)


def test_a_small_footprint():
    outside = np.hypot(X - 100, Y - 200) > 30
    assert_blank(find_blanks(np.where(outside, 0, LIGHT + NOISE)), outside)


def photons(mean):
    return np.random.default_rng(1).poisson(mean).astype(float)


TRUE_PIXELS = {
    **{f"{sky} photons": photons(sky + LIGHT.clip(0) / 30) for sky in (0, 0.02, 0.2, 0.5, 1, 5)},
    "photons over an exposure map": photons(2 + 0 * X) / (1 + X / 900 + Y / 777),
    "few photons in one part": photons(np.where(X < 150, 0.03, 4)),
    "rounded": np.rint(100 + 0.4 * NOISE + LIGHT),
    "clipped at zero": (LIGHT + NOISE).clip(0),
    "model": LIGHT,
    "model on a sky": LIGHT + 137.1,
    "model below zero": LIGHT - 5,
    "model of Gaussians": on_grid([star(1e3)] * 9, galsim.Gaussian(sigma=1.7), cell=60)[0],
    "model in stamps": np.pad(on_grid([disc(900)])[0], 60),
    "even noise": LIGHT + np.random.default_rng(1).uniform(-1, 1, X.shape),
    "shallow part": LIGHT + NOISE * np.where(X < 70, 30, 1),
    "deep part": LIGHT + NOISE * np.where(X < 70, 0.05, 1),
    "two amplifiers": LIGHT + NOISE + np.where(X < 99, 300, 1000),
    "saturated": np.where((X == 95) & (Y < 130), 400, LIGHT + NOISE).clip(None, 400),
}


@pytest.mark.parametrize("case", TRUE_PIXELS)
def test_true_pixels_are_kept(case):
    assert not find_blanks(np.float32(TRUE_PIXELS[case])).any()


@pytest.mark.parametrize("how", ["astropy", "unpacked", "-q0 4", "-q5 1"])
@pytest.mark.parametrize("case", ["model", "deep", "plain"])
def test_true_pixels_are_kept_after_compression(tmp_path, case, how):
    depth = {"model": 0, "deep": np.where(X < 70, 0.3, 1), "plain": 1}[case]
    assert read_image(ccd_of(stored(tmp_path / "a.fits", LIGHT + depth * NOISE, how))).good.all()


@pytest.mark.parametrize("case", ["model", "0.02 photons"])
@pytest.mark.parametrize("value", [-9999, 1e30])
def test_markers_without_noise(case, value):
    assert_blank(find_blanks(np.float32(np.where(PADDING, value, TRUE_PIXELS[case]))), PADDING)


@pytest.mark.parametrize("how", ["astropy", "-q5 4", "-qz5 4", "-q5 4 -t 168,30", "unpacked"])
@pytest.mark.parametrize(("kind", "power"), [("weight", 1), ("var", -1), ("rms", -0.5)])
def test_a_map_keeps_its_zeros_and_its_shallow_part(tmp_path, kind, power, how):
    weight = np.where(X > 280, 0.05, 1) * (1 + 0.02 * noise(X.shape, 8)) / RMS**2
    image = stored(tmp_path / "a.fits", LIGHT + NOISE / np.sqrt(weight))
    name = stored(tmp_path / f"a.{kind}.fits", np.where(PADDING, 0, weight**power), how)
    ccd = ccd_of(image, name)
    found = read_image(ccd)
    np.testing.assert_array_equal(found.good, ~PADDING)
    np.testing.assert_array_equal(read_image(ccd, slice(115, 140)).good, ~PADDING[115:140])
    assert np.median(
        found.noise.inverse_rms()[found.good] ** 2 / weight[found.good]
    ) == pytest.approx(1, 0.01)


def test_a_negative_marker_spares_small_weights(tmp_path):
    weight = np.where(PADDING, -1, np.where(X > 330, 0.5, 100.0))
    ccd = ccd_of(stored(tmp_path / "a.fits", NOISE), stored(tmp_path / "a.wht.fits", weight))
    np.testing.assert_array_equal(read_image(ccd).good, ~PADDING)


def test_a_mask_of_floats_keeps_its_zeros(tmp_path):
    mask = stored(tmp_path / "a.mask.fits", 1.0 * (noise(X.shape, 8) > 1), "astropy")
    image = read_image(ccd_of(stored(tmp_path / "a.fits", NOISE), mask))
    np.testing.assert_array_equal(image.good, noise(X.shape, 8) <= 1)


def test_rows_have_the_blanks_of_the_whole_image(tmp_path):
    path = tmp_path / "a.fits"
    ccd = ccd_of(stored(path, np.where(PADDING, 0, LIGHT + NOISE), "astropy"))
    whole = read_image(ccd).good
    for rows in (slice(320, 330), slice(107, 109), slice(0, 200)):
        pixels._blanks.clear()  # as in another worker
        np.testing.assert_array_equal(read_image(ccd, rows).good, whole[rows])
    path.unlink()
    stored(path, LIGHT + NOISE, "astropy")
    assert read_image(ccd, slice(320, 330)).good.all()


@pytest.mark.parametrize("weighted", [False, True])
def test_a_coadd_by_swarp_and_fpack(tmp_path, weighted):
    turned = tan(crpix=(60, 90)) | {"CD1_2": 2e-5, "CD2_1": 2e-5}
    for name, cards in {"a.fits": tan(crpix=(170, 170)), "b.fits": turned}.items():
        write(tmp_path / name, (np.float32(137 + noise(X.shape, ord(name[0]))), cards))
    swarp = shutil.which("SWarp") or need("swarp")
    subprocess.run([swarp, "a.fits", "b.fits"], cwd=tmp_path, check=True, capture_output=True)
    names = [str(tmp_path / name) for name in ("coadd.fits", "coadd.weight.fits")]
    empty = fits.getdata(names[1]) == 0
    subprocess.run([need("fpack"), "-q5", "4", *names], check=True)
    blank = ~read_image(ccd_of(*(f"{name}.fz" for name in names[: 1 + weighted]))).good
    assert empty.mean() > 0.2 and np.mean(~blank[empty]) <= (0 if weighted else 2e-3)
    assert np.mean(blank[~empty]) < 3e-3


STAMPS = np.stack([LIGHT[24:72, 24:72] + noise((48, 48), seed) for seed in range(6)])
CUT = np.zeros(STAMPS.shape, bool)
CUT[0, :, :13] = CUT[1, 37:] = CUT[2, 20:26, 30:35] = CUT[3] = True
CUT[3, 7:41, 7:41] = False


@pytest.mark.parametrize("how", ["plain", "astropy"])
@pytest.mark.parametrize(("sky", "value"), [(137, 0), (0, -9999), (0, 1e30)])
def test_stamps(tmp_path, how, sky, value):
    name = stored(tmp_path / "a.fits", np.where(CUT, value, sky + STAMPS), how)
    weights = stored(
        tmp_path / "w.fits", 1 + 0.02 * STAMPS.clip(-3, 3) * ~CUT[::-1] - CUT[::-1], how
    )
    with OpenFiles() as files:
        source = open_stamps(files, pair_files(name, weight=weights), ReadSettings())
        data = source.read(0, len(CUT)).observations
    used = np.isfinite(np.asarray(data.image)) & (np.asarray(data.weight) != 0)
    np.testing.assert_array_equal(~used[:, 0], CUT | CUT[::-1])


def test_stamps_padded_at_the_level_of_the_sky():
    stamps = np.where(CUT, 0, STAMPS)
    blank_stamps(stamps)
    assert np.isnan(stamps[CUT]).all() and np.isnan(stamps[~CUT]).mean() < 1e-3


def test_real_images_lose_no_true_pixel(data_dir):
    for path in [
        *data_dir.glob("sdss/image*"),
        *data_dir.glob("hst/*images*"),
        *data_dir.glob("hff/*"),
    ]:
        stamp = np.float32(fits.getdata(path))
        blank_stamps(stamp)
        assert not np.isnan(stamp).any(), path
