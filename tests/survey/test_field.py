import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage

from egljax import Flag, InputError, InputWarning
from egljax.data.limits import MAX_ORDER, MAX_STAMP_SIDE
from egljax.io.wcs import project
from egljax.survey import inputs, measure_field
from egljax.survey.field import run
from egljax.survey.field.batches import TARGET
from egljax.survey.field.columns import strayed
from tests.survey import pictures
from tests.survey.conftest import NATIVE, assert_same

SCALE = 0.25 / 3600
GAUSSIAN = galsim.Gaussian(sigma=0.6, flux=1e6).shear(e1=0.3, e2=-0.2)


def sky_header(**cards):
    plain = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30.0, "CRVAL2": 40.0}
    plain |= {"CRPIX1": 20.0, "CRPIX2": 100.0, "CD1_1": -SCALE, "CD2_2": SCALE}
    return fits.Header(plain | {"CD1_2": 0.1 * SCALE, "CD2_1": 0.3 * SCALE} | cards)


def gaussian_image(path, header, radec=None, profile=GAUSSIAN):
    """A galaxy drawn through GalSim's own WCS, by default at pixel (70.3, 60.6)."""
    wcs = galsim.GSFitsWCS(header=header)
    xy = (71.3, 61.6) if radec is None else wcs.toImage(*radec, units="deg")
    image = galsim.ImageF(128, 128)
    profile.drawImage(image, wcs=wcs.local(galsim.PositionD(*xy)), center=xy, method="no_pixel")
    fits.writeto(path, image.array + np.random.default_rng(1).normal(100, 1, (128, 128)), header)
    return np.array(wcs.toWorld(*xy, units="deg"))


def brightest(table):
    return table[np.nanargmax(table["flux"])]


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"CD1_1": SCALE},
        {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN"},
        {"CRVAL1": 0.0},
        {"CRVAL2": 89.99},
        {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
        | {"A_2_0": 4e-4, "B_1_1": -5e-4},
    ],
)
def test_the_shape_on_the_sky_is_the_same_in_any_wcs(tmp_path, cards):
    radec = gaussian_image(tmp_path / "a.fits", sky_header(**cards))
    row = brightest(measure_field(tmp_path / "a.fits", **NATIVE).catalog)
    np.testing.assert_allclose([row["e1"], row["e2"], row["sigma"]], [0.3, -0.2, 0.6], atol=1e-3)
    np.testing.assert_allclose([row["x"], row["y"]], [70.3, 60.6], atol=0.01)
    assert np.abs(project(np.array([[row["ra"], row["dec"]]]), radec[None])).max() < 0.003
    assert row["flux"] == pytest.approx(1e6, rel=2e-3)


@pytest.mark.slow
def test_exposures_are_fitted_together_with_their_zero_points(tmp_path):
    paths = [tmp_path / f"{name}.fits" for name in "abc"]
    radec = gaussian_image(paths[0], sky_header(MAGZERO=30))
    flipped = sky_header(CD1_1=1.2 * SCALE, CD2_2=1.2 * SCALE, CRPIX1=110.0, MAGZERO=32.5)
    gaussian_image(paths[1], flipped, radec, GAUSSIAN * 10)
    gaussian_image(paths[2], sky_header(CRPIX1=9.5, MAGZERO=30, SATURATE=2e4), radec)
    table = measure_field(paths, **NATIVE).catalog
    (row,) = table[table["snr"] > 100]
    assert (row["exposures"], row["flags"], table.meta["MAGZERO"]) == (2, 0, 30)
    np.testing.assert_allclose([row["e1"], row["e2"], row["flux"] / 1e6], [0.3, -0.2, 1], atol=1e-3)
    apart = measure_field(paths, separate=True, **NATIVE).catalog
    assert row["e1_err"] < apart["e1_err"][apart["snr"] > 100].min()
    assert np.count_nonzero(apart["flags"] & Flag.Saturated) == 1


def test_a_mosaic_gives_the_rows_of_its_ccds(tmp_path, images):
    hdus = [fits.ImageHDU(fits.getdata(path), fits.getheader(path)) for path in images]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "mosaic.fits.gz")
    mosaic = measure_field(tmp_path / "mosaic.fits.gz", **NATIVE).catalog
    files = measure_field(images, **NATIVE).catalog
    np.testing.assert_array_equal(mosaic["hdu"], files["image"] + 1)
    assert_same(mosaic["id", "ra", "e1", "flux"], files["id", "ra", "e1", "flux"])


def test_listed_rows_keep_their_order_ids_and_columns(images, scene):
    truth = scene.objects[:6]
    ids = 2**62 + np.array([7, 3, 9, 1, 5, 2, 11, 13])
    given = Table(
        {
            "ID": ids,
            "RA": [*truth["ra"][:3], np.nan, 10.0, *truth["ra"][3:]],
            "Dec": [*truth["dec"][:3], 0.0, 10.0, *truth["dec"][3:]],
            "flux": np.arange(8.0),
        }
    )
    with pytest.warns(InputWarning, match="row 4 has no usable RA"):
        table = measure_field(images[0], catalog=given, keep="flux", **NATIVE).catalog
    assert table["id"].tolist() == ids.tolist()
    assert table["flux_input"].tolist() == list(range(8))
    assert table["flags"].tolist() == [0, 0, 0, Flag.NoPosition, Flag.OutOfBounds, 0, 0, 0]
    np.testing.assert_allclose(table["dec"][table["ok"]], truth["dec"], atol=0.05 / 3600)
    clean = measure_field(images[0], catalog=given[table["ok"]], keep="flux", **NATIVE).catalog
    assert_same(table[table["ok"]], clean)


def test_sextractors_pixels_count_from_one(images, scene, exposure):
    x, y = WCS(exposure.header).all_world2pix(scene.objects["ra"], scene.objects["dec"], 1)
    given = Table({"X_IMAGE": x, "Y_IMAGE": y})
    given["A_IMAGE"], given["B_IMAGE"], given["THETA_IMAGE"] = 2.5, 2.0, 30.0
    table = measure_field(images[0], catalog=given, **NATIVE).catalog
    assert table["ok"].all()
    np.testing.assert_allclose([table["x"], table["y"]], [x - 1, y - 1], atol=0.15)


def test_the_edges_of_the_ccd_are_flagged(tmp_path):
    image, galaxy = galsim.ImageF(160, 120, scale=1), galsim.Gaussian(sigma=3, flux=1e6)
    places = np.array([(80, 60), (145, 30), (150, 90), (40, 9), (80, 110), (-2, 60)], float)
    for place in places:
        galaxy.drawImage(image, center=place + 1, add_to_image=True)
    fits.writeto(tmp_path / "a.fits", image.array)
    given = Table(places.clip(1), names=("x", "y"))
    table = measure_field(tmp_path / "a.fits", catalog=given, noise_rms=10, sky=0, **NATIVE).catalog
    assert table["flags"].tolist() == [0, 0, *[Flag.Edge] * 3, Flag.Edge | Flag.OutOfBounds]
    assert table["ok"].tolist() == [True] * 5 + [False]


def test_a_galaxy_that_is_detected_in_pieces_is_blended(tmp_path):
    image = galsim.Gaussian(sigma=5, flux=1e6).drawImage(nx=96, ny=96, scale=1).array
    segments = np.int16(image > 100) * np.where(np.arange(96) < 48, 7, 3)
    for name, pixels in (("a", image), ("segments", segments)):
        fits.writeto(tmp_path / f"{name}.fits", pixels)
    options = {"segmentation": tmp_path / "segments.fits", "noise_rms": 10, "sky": 0}
    table = measure_field(tmp_path / "a.fits", **options, **NATIVE).catalog
    assert len(table) == 2
    assert np.all(table["flags"] & Flag.Blended)


def test_errors_include_the_objects_own_photons(tmp_path):
    one = GAUSSIAN.withFlux(3e4).drawImage(nx=40, ny=40, scale=0.25).array
    electrons = np.random.default_rng(2).poisson(np.pad(np.tile(one, (20, 20)), 20) + 100)
    fits.writeto(tmp_path / "a.fits", np.float32(electrons / 2), fits.Header({"GAIN": 2.0}))
    table = measure_field(tmp_path / "a.fits", **NATIVE).catalog
    table = table[table["snr"] > 50]
    assert len(table) == 400
    for name in ("e1", "e2"):
        assert table[name].std() == pytest.approx(table[f"{name}_err"].mean(), rel=0.12)


def test_errors_allow_for_correlated_noise(tmp_path):
    one = GAUSSIAN.withFlux(1500).drawImage(nx=40, ny=40, scale=0.25).array
    light, kernel = np.pad(np.tile(one, (20, 20)), 20), np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])
    noise = ndimage.convolve(pictures.noise(light.shape), kernel / np.linalg.norm(kernel))
    fits.writeto(tmp_path / "a.fits", light + noise)
    table = measure_field(tmp_path / "a.fits", **NATIVE).catalog
    table = table[table["flux"] > 1000]
    assert table["ok"].tolist() == [True] * 400
    # White noise would give errors less than half as large. The scatter is known to 3.5%.
    for name in ("e1", "e2", "flux"):
        assert table[name].std() == pytest.approx(table[f"{name}_err"].mean(), rel=0.11)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_no_result_depends_on_the_unit_of_flux(tmp_path, images, exposure, unit):
    fits.writeto(tmp_path / "a.fits", exposure.data * np.float32(unit), exposure.header)
    found, plain = (measure_field(p, **NATIVE).catalog for p in (tmp_path / "a.fits", images[0]))
    assert found["flags"].tolist() == plain["flags"].tolist()
    for name, scale in {"e1": 1, "e1_err": 1, "snr": 1, "flux": unit, "flux_err": unit}.items():
        np.testing.assert_allclose(found[name] / scale, plain[name], rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_each_band_has_its_own_flux(tmp_path):
    paths = [tmp_path / f"{name}.fits" for name in "ab"]
    radec = gaussian_image(paths[0], sky_header(FILTER="g", MAGZERO=30))
    gaussian_image(paths[1], sky_header(FILTER="i", MAGZERO=32.5, CRPIX1=9.5), radec, GAUSSIAN * 30)
    table = measure_field(paths, **NATIVE).catalog
    (row,) = table[table["snr"] > 100]
    assert (table.meta["BAND0"], table.meta["BAND1"]) == ("g", "i")
    found = [row["e1"], row["e2"], row["band_flux_0"] / 1e6, row["band_flux_1"] / 1e6]
    np.testing.assert_allclose(found, [0.3, -0.2, 1, 3], atol=2e-3)


def test_an_image_without_a_band_among_bands_is_named(tmp_path):
    for name, cards in {"a": {"FILTER": "g"}, "b": {"FILTER": "i"}, "c": {}}.items():
        gaussian_image(tmp_path / f"{name}.fits", sky_header(**cards))
    with pytest.raises(InputError, match=r"c\.fits names no band"):
        measure_field(sorted(tmp_path.iterdir()), **NATIVE)


def test_a_fit_that_ends_on_a_neighbour_has_no_shape():
    targets, objects = np.zeros(3, TARGET), np.zeros(2, [("xy", float, 2)])
    targets["xy"], targets["label"] = [(0, 0), (10, 0), (50, 0)], [0, 1, 2]
    objects["xy"] = [(10, 0), (54, 0)]
    fitted = np.array([(9.5, 0), (10, 0), (54, 0)])
    assert strayed(targets, fitted, objects).tolist() == [True, False, False]


def test_a_field_without_objects_has_the_usual_columns(tmp_path, images):
    noise = np.random.default_rng(3).normal(0, 1, (100, 100))
    fits.writeto(tmp_path / "a.fits", noise, sky_header())
    table = measure_field(tmp_path / "a.fits", threshold=4, **NATIVE).catalog
    assert len(table) == 0
    assert table.colnames == measure_field(images[0], **NATIVE).catalog.colnames
    with pytest.raises(InputError, match="no star was found"):
        measure_field(tmp_path / "a.fits", threshold=4)


@pytest.fixture
def no_pixels_read(monkeypatch):
    monkeypatch.setattr(run, "first_pass", lambda *_, **__: pytest.fail("a CCD was read"))


@pytest.mark.parametrize(
    ("setting", "limit"), [("order", MAX_ORDER), ("stamp_size", MAX_STAMP_SIDE)]
)
def test_a_setting_past_its_limit_is_refused_at_once(images, no_pixels_read, setting, limit):
    with pytest.raises(InputError, match=f"{setting}.* {limit}"):
        measure_field(images, **{setting: limit + 1})


def test_too_many_exposures_are_refused_at_once(tmp_path, monkeypatch, no_pixels_read):
    monkeypatch.setattr(inputs, "MAX_EXPOSURES", 20)
    hdus = [fits.ImageHDU(np.zeros((8, 8), np.uint8), sky_header()) for _ in range(21)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "a.fits")
    with pytest.raises(InputError, match=r"21 exposures .* the limit is 20"):
        measure_field(tmp_path / "a.fits")
