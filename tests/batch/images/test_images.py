"""``calibrate_image`` on what real images have: seams, masks, units, and every form of PSF."""

from unittest import mock

import galsim
import numpy as np
import pytest
from astropy.io import fits

import egljax
from egljax import Flag, InputError, InputWarning, calibrate_image
from egljax.batch.images.cells import each_once
from egljax.calibration.image import layout
from egljax.psf.size import psf_sigma
from tests.batch.images.fields import (
    MIDDLE,
    MOFFAT,
    PSF,
    SIDE,
    assert_same,
    drawn,
    matched,
    noisy,
    psf_image,
    quietly,
)


@pytest.fixture(scope="module")
def image():
    return noisy()[0]


@pytest.fixture(scope="module")
def rows(image):
    return calibrate_image(image, 1.0, psf=PSF)


def test_any_tiling_gives_the_same_rows(image, rows):
    assert_same(rows, calibrate_image(image, 1.0, psf=np.broadcast_to(PSF, (5, 7, *PSF.shape))))
    assert_same(rows, calibrate_image(image, 1.0, psf=lambda x, y: PSF))


@pytest.mark.slow
def test_so_does_any_size_of_cell_and_an_overfull_one(image, rows):
    assert_same(rows, calibrate_image(image, 1.0, psf=PSF, cell=120))
    crowded = np.tile(image[16:-16, 16:-16], (2, 2))[:SIDE, :SIDE] + 2
    roomy = calibrate_image(crowded, 1.0, psf=PSF, clean=False)
    with mock.patch.object(layout, "_AREA_FOR_A_PEAK", 1000):
        assert len(roomy) > layout.PAGE
        assert_same(roomy, tight := calibrate_image(crowded, 1.0, psf=PSF, clean=False))
    assert not np.any(tight.flags & Flag.Overfull)


def test_a_tile_agrees_with_the_whole_given_its_origin(image):
    rows = calibrate_image(image, 1.0, psf=PSF, clean=False)
    part = calibrate_image(image[20:, 11:], 1.0, psf=PSF, origin=(11, 20), clean=False)
    inner, whole = matched(part[part.edge_distance > 35], rows, rows.centroid - [11, 20], 0.01)
    assert len(inner) == np.sum(part.edge_distance > 35) > 10
    np.testing.assert_allclose(inner.e, whole.e, atol=2e-3)
    other = matched(rows, calibrate_image(image, 1.0, psf=PSF, seed=1, clean=False))
    assert np.std(other[0].snr - other[1].snr) > 0.1


def test_twins_across_a_seam_give_one_row():
    xy = np.array([[99.4, 5], [99.6, 5.1], [99.6, 30], [99.45, 30], [99.8, 60], [50, 50]])
    kept = each_once(xy, np.array([0.1, 0.12, -0.1, -0.05, -0.3, 40]), np.array([0, 1, 0, 1, 0, 0]))
    assert kept.tolist() == [False, True, False, True, False, True]


def test_a_psf_that_varies_is_taken_from_each_cell():
    psfs = [MOFFAT.shear(e1=0.2), MOFFAT.shear(e2=0.2).dilate(1.1)]
    stars = [galsim.DeltaFunction(flux=1e5).shift(x, 3) for x in (-44, 44)]
    image = sum(map(drawn, stars, psfs))
    grid = np.array([[psf_image(psf) for psf in psfs]])
    found = quietly(image, psf=grid)
    found = found[found.snr > 100]
    assert len(found) == 2
    np.testing.assert_allclose(np.c_[found.e, found.size], 0, atol=5e-3)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_of_flux_does_not_matter(image, rows, unit):
    scaled = calibrate_image(image * unit, np.full(image.shape, unit**-2), psf=PSF / unit)
    assert_same(rows, scaled)
    np.testing.assert_allclose(scaled.band_flux, rows.band_flux * unit, 1e-3)


def test_every_way_to_give_the_same_data_agrees(image, rows):
    fine = galsim.Convolve(MOFFAT, galsim.Pixel(1)).drawImage(
        nx=64, ny=63, scale=0.75, method="no_pixel"
    )
    assert_same(rows, calibrate_image(image.astype(">f4")[None], [1.0], psf=PSF[None]))
    assert_same(rows, calibrate_image(image, psf=PSF, noise_power=np.ones((8, 8))))
    assert_same(rows, calibrate_image(image, 1.0, psf=np.pad(PSF, [(0, 0), (3, 3)])))
    assert_same(rows, calibrate_image(galsim.Image(image, scale=1), 1.0, psf=fine), 0.01)
    estimated = matched(rows, calibrate_image(image, psf=PSF))
    np.testing.assert_allclose(estimated[0].snr, estimated[1].snr, 0.04)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e30])
def test_a_bad_pixel_is_a_pixel_with_no_weight(image, bad):
    masked = np.zeros(image.shape, bool)
    masked[:, 70] = masked[100:120, 90:110] = masked[40, 40] = True
    expected = calibrate_image(image, 1.0 * ~masked, psf=PSF)
    assert_same(expected, found := calibrate_image(np.where(masked, bad, image), 1.0, psf=PSF))
    assert all(np.isfinite(column).all() for column in found.to_table().itercols())


def test_rows_tell_of_the_masks_and_edges_near_them():
    places = [(-50, -50), (0.2, -50), (50, -50), (-50, 20), (82, 20)]
    image = drawn(galsim.Add([galsim.Gaussian(sigma=2, flux=1e4).shift(*at) for at in places]))
    weight = np.ones(image.shape)
    weight[:70, [92, 137]] = weight[100:115, 42:60] = 0
    clean = quietly(image)
    clean, found = matched(clean[clean.snr > 100], quietly(image, weight), within=1)
    free, beside, under, hole, edge = (
        np.argmin(np.hypot(*(found.centroid - MIDDLE - at).T)) for at in places
    )
    assert found.flags[free] == 0 == found.masked_fraction[free]
    sigma = layout.DEFAULT_WINDOW * layout.RATIOS[1] * psf_sigma(PSF)
    share = np.exp(-((4.3 / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))
    assert found.masked_fraction[beside] == pytest.approx(share, rel=0.05)
    assert found.flags[beside] == Flag.Masked and found.ok[beside]
    np.testing.assert_allclose(found.e[beside], clean.e[beside], atol=0.01)
    for lost in (under, hole, edge):
        assert found.weight[lost] == 0 and not found.ok[lost]
        assert found.flags[lost] & Flag.Uncalibrated
    assert (found.flags & Flag.Edge).nonzero()[0].tolist() == [edge]
    assert found.edge_distance[edge] == pytest.approx(6, abs=0.3)


def test_depth_is_local_and_no_bright_object_dominates(image, rows):
    weight = np.where(np.arange(SIDE) < MIDDLE, 1.0, 4.0) * np.ones((SIDE, 1))
    clean = drawn(galsim.Add([galsim.Gaussian(sigma=2, flux=1e3).shift(x, 0) for x in (-40, 40)]))
    left, right = sorted(quietly(clean, weight), key=lambda row: row.centroid[0])
    assert right.snr / left.snr == pytest.approx(2, 1e-3)

    giant = drawn(galsim.DeVaucouleurs(half_light_radius=6, flux=1e7, trunc=60).shear(g1=0.4))
    found = calibrate_image(image + giant, 1.0, psf=PSF)
    assert abs(found.e.T * found.weight).max() < 2 and found.weight.max() < 2


def test_nothing_to_find_is_an_empty_catalogue():
    for image, weight in ((np.zeros((9, 170)), 1.0), (np.ones((50, 50)), np.zeros((50, 50)))):
        found = calibrate_image(image, weight, psf=PSF)
        assert len(found) == len(found.to_table()) == 0


def test_what_would_bias_the_shear_is_named(image):
    with pytest.warns(InputWarning, match="finely sampled"):
        sharp = calibrate_image(image, 1.0, psf=psf_image(galsim.Gaussian(fwhm=1.5)))
    assert np.all(sharp.flags & Flag.Undersampled)
    grid = np.array([[PSF, PSF * np.nan]])
    with pytest.warns(InputWarning, match="1 of 2 cells have no usable PSF"):
        assert calibrate_image(image, 1.0, psf=grid).centroid[:, 0].max() < MIDDLE


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"image": np.zeros(5)}, "must have 2 axes"),
        ({"image": [np.zeros((9, 9)), np.zeros((9, 8))]}, "one pixel grid"),
        ({"image": np.zeros((99, 9, 9))}, "limit is 64"),
        ({"image": np.zeros((9, 9), complex)}, "real numbers"),
        ({"weight": np.ones((3, 4))}, "weight has the shape"),
        ({"weight": [1, 2]}, "given for 2 bands"),
        ({"weight": -1.0}, "above zero"),
        ({"weight": None}, "no noise to estimate"),
        ({"weight": None, "exact_noise": True}, "exact_noise needs"),
        ({"psf": None}, "needs a PSF"),
        ({"psf": -PSF}, "positive sum"),
        ({"psf": np.roll(PSF, 23, (0, 1))}, "near its middle"),
        ({"psf": PSF[0]}, "axes"),
        ({"psf_oversampling": 0}, "psf_oversampling"),
        ({"jacobian": np.ones((2, 2))}, "inverted"),
        ({"jacobian": np.diag([1, 3])}, "resample"),
        ({"noise_image": np.ones((30, 30))}, "variance"),
        ({"noise_image": np.ones((30, 30)), "noise_power": np.ones((4, 4))}, "not both"),
        ({"noise_power": -np.ones((4, 4))}, "negative"),
        ({"draws": np.zeros((9, 9))}, r"\(4, 9, 9\)"),
        ({"window": 0.1}, "window"),
        ({"seed": -1}, "seed"),
        ({"cell": 32}, "cell"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(InputError, match=words):
        calibrate_image(**{"image": np.zeros((9, 9)), "weight": 1.0, "psf": PSF} | change)


def hsc(data_dir):
    arrays = np.load(data_dir / "hsc/hsc_cosmos_35.npz")
    return arrays["images"][1:4], 1 / arrays["variance"][1:4], arrays["psfs"][1:4]


def legacy(data_dir):
    stem = str(data_dir / "legacy/c4d_170316_062107_oo{}_z_ls9.N2.fits")
    image, weight, mask = (fits.getdata(stem.format(kind)).astype(float) for kind in "iwd")
    return (image - np.median(image))[None], (weight * (mask == 0))[None], PSF[None]


@pytest.mark.filterwarnings("ignore::egljax.InputWarning")
@pytest.mark.parametrize("survey", [hsc, legacy])
def test_turning_or_mirroring_a_real_image_does_the_same_to_its_shapes(data_dir, survey):
    image, weight, psf = survey(data_dir)
    draws = np.random.default_rng(0).standard_normal((len(image), 4, *image.shape[1:]))

    def measured(move):
        return calibrate_image(
            move(image), move(weight), psf=move(psf), draws=move(draws), cell=256, clean=False
        )

    rows = measured(lambda values: values)
    assert rows.ok.sum() >= 3
    last = image.shape[-1] - 1
    for move, back, signs in (
        (lambda a: np.rot90(a, axes=(-2, -1)), lambda x, y: (last - y, x), [-1, -1]),
        (lambda a: a[..., ::-1], lambda x, y: (last - x, y), [1, -1]),
    ):
        moved = measured(move)
        first, second = matched(rows, moved, np.transpose(back(*moved.centroid.T)), 0.01)
        assert len(first) == len(rows) == len(moved)
        np.testing.assert_allclose(second.e * signs, first.e, atol=2e-3)
        np.testing.assert_allclose(second.weight, first.weight, atol=1e-3)
        np.testing.assert_allclose(
            second.band_flux, first.band_flux, 1e-3, first.band_flux_err.max() / 100
        )


def test_the_table_has_its_version_and_gives_the_same_shear(rows, tmp_path):
    rows.to_table().write(path := tmp_path / "rows.fits")
    assert fits.getheader(path, 1)["EGLFMT"] == 1
    np.testing.assert_allclose(egljax.mean_shear(path), rows.mean_shear(), 1e-5)
