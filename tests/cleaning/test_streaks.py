"""Trails, spikes and bleed trails are masked, and nothing that could be lensed is."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from egljax.cleaning.artefacts import find_artefacts
from egljax.cleaning.radon import line_sums
from egljax.cleaning.streaks import Kind
from egljax.data.image import Image
from egljax.noise.model import Noise
from tests.cleaning.marks import PSF, RMS, SHAPE, X, Y, axes, drawn, found_on, masked, scene, trail
from tests.survey.pictures import disc, noise, on_grid

TRAILS = {
    "faint": {"peak": 0.7},
    "bright": {"peak": 13},
    "thin": {"peak": 2.3, "sigma": 0.7},
    "wide": {"peak": 1.7, "sigma": 6.4},
    "ending": {"peak": 6, "lit": lambda t: (t > -130) & (t < 95)},
    "dashed": {"peak": 7, "lit": lambda t: t % 67 < 35},
    "tumbling": {"peak": 11, "lit": lambda t: np.sin(t / 23) ** 2},
    "bowed": {"peak": 4, "bow": 17},
}


def test_the_line_sums_are_those_along_the_lines():
    rows = np.random.default_rng(1).integers(-9, 9, (13, 21), np.int16)
    *_, (sums,) = line_sums(rows)
    np.testing.assert_array_equal(sums[0, 16:], rows.sum(0))
    np.testing.assert_array_equal(sums[15], [rows.trace(k) for k in range(-16, 21)])
    np.testing.assert_array_equal(sums.sum(1), rows.sum())


@pytest.mark.parametrize("degrees", [0, 37, 88.5, 134])
@pytest.mark.parametrize("case", TRAILS.values(), ids=TRAILS)
def test_a_trail_is_masked_and_little_else(case, degrees):
    light = trail(degrees, offset=23, **case)
    found = found_on(light)
    assert masked(found)[light > case["peak"] / 3].mean() > 0.97
    assert masked(found).sum() < 800 * (12 + 6 * case.get("sigma", 1.8))
    assert found.stripes is None


def test_a_saturated_trail_is_masked_out_to_its_faint_wings():
    light = np.minimum(3e4 / (1 + (axes(61)[1] / 3.4) ** 2) ** 2.5, 4100)
    mask = masked(found_on(light))
    assert light[~mask].max() < 0.5
    assert light[mask].min() > 0.01


def test_several_trails_are_masked_across_a_blank_and_bad_columns():
    light = trail(21, 5) + trail(21, 3, offset=-52) + trail(27, 40, offset=90) + trail(115, 1.2)
    holes = (np.hypot(X - 60, Y - 20) < 45) | (np.arange(SHAPE[1]) % 97 < 2)
    found = found_on(np.where(holes, np.nan, light))
    assert masked(found)[(light > 0.7) & ~holes].mean() > 0.99
    assert found.note == "masked 4 trails"


def test_a_trail_is_found_in_correlated_noise_of_no_stated_level():
    pixels = ndimage.gaussian_filter(noise(SHAPE), 0.8)
    counts = scene().clean / RMS + pixels / pixels.std()
    light = trail(152, 1.6)
    plain, found = (find_artefacts(Image.of(37 * (counts + k * light), Noise()))[0] for k in (0, 1))
    assert not plain.corrections
    assert masked(found)[light > 0.5].all()


@pytest.mark.parametrize(("struts", "degrees", "arms"), [(4, 17, 4), (3, 71, 6)])
def test_a_telescopes_spikes_are_masked_and_its_star_is_left(struts, degrees, arms):
    optics = galsim.OpticalPSF(
        lam_over_diam=0.9,
        nstruts=struts,
        strut_thick=0.02,
        strut_angle=degrees * galsim.degrees,
        pad_factor=6,
        oversampling=1.0,
    )
    seeing = galsim.Convolve(optics, galsim.Gaussian(fwhm=3.3))
    light = drawn(seeing.withFlux(2e6))
    found = found_on(light)
    y, x = np.indices(SHAPE) - (np.array(SHAPE)[:, None, None] - 1) / 2
    radius = np.hypot(x, y)
    halo = ndimage.median(light, radius.astype(int), np.arange(400))[radius.astype(int)]
    spikes = (light - halo > 1) & (radius > 25)
    assert found.streaks.count(Kind.DIFFRACTION_SPIKE) == arms
    assert spikes.sum() > 200
    assert masked(found)[spikes].mean() > 0.95
    assert not masked(found)[radius < 8].any()


@pytest.mark.parametrize("x", [-20.4, -318.0], ids=["eight arms", "off the image"])
def test_arms_are_masked_wherever_their_star_is(x):
    place, light = (X - x) + 1j * (Y - 31), np.zeros(SHAPE)
    for angle in 0.21 + np.arange(8) * np.pi / 4:
        arm = place * np.exp(-1j * angle)
        light += 60 / (1 + (arm.real / 45) ** 2) * np.exp(-((arm.imag / 2.4) ** 2)) * (arm.real > 0)
    mask = masked(found_on(light + 1e5 / (1 + abs(place / 3) ** 2) ** 2.5))
    assert mask[(light > 2) & (abs(place) > 25)].mean() > 0.9
    assert mask.mean() < 0.2


@pytest.mark.parametrize("length", [27, 140])
def test_a_bleed_trail_is_masked(length):
    bar = (abs(X) < 2) & (-length < Y) & (0.7 * length > Y)
    found = found_on(np.maximum(np.minimum(1e5 / (1 + (X**2 + Y**2) / 9) ** 2.5, 2900), 2900 * bar))
    assert found.streaks.count(Kind.BLEED_TRAIL)
    assert masked(found)[bar].all()
    assert masked(found).sum() < 12 * bar.sum()


@pytest.mark.parametrize("degrees", [0, 52])
@pytest.mark.parametrize(("radius", "flux"), [(11, 2e4), (27, 2e3), (27, 6e5), (41, 4e4)])
def test_an_edge_on_galaxy_is_left(radius, flux, degrees):
    galaxy = galsim.InclinedExponential(88 * galsim.degrees, scale_radius=radius, flux=flux)
    light = drawn(galsim.Convolve(galaxy.rotate(degrees * galsim.degrees), PSF))
    assert not found_on(light).corrections


@pytest.mark.parametrize(
    ("radius", "length", "peak"), [(70, 130, 6), (160, 240, 21), (390, 160, 5)]
)
def test_an_arc_is_left(radius, length, peak):
    place = (X + 1j * Y) * np.exp(0.7j) + radius
    along, across = np.angle(place) * radius, abs(place) - radius
    assert not found_on(
        peak * np.exp(-((across / 2.9) ** 2) - (2 * along / length) ** 4)
    ).corrections


@pytest.mark.parametrize("profile", [disc(90), disc(4e3, e1=0.7), disc(2e5, e1=0.9, radius=5)])
def test_galaxies_that_line_up_are_left(profile):
    light = np.tile(on_grid([profile] * 9, cell=70)[0][70:210, 70:210], (4, 4))
    assert not find_artefacts(Image.of(light + noise(light.shape), Noise()))[0].corrections


def test_bright_objects_whose_wings_join_in_rows_have_no_spikes():
    light = np.tile(on_grid([disc(9.7e5, radius=2.4)] * 9)[0][48:144, 48:144], (5, 5))
    assert not find_artefacts(Image.of(light + noise(light.shape), Noise()))[0].corrections


def test_a_step_in_the_sky_is_no_trail():
    assert found_on(0.8 * (axes(33)[1] > 12)).streaks is None


def test_a_mask_is_the_same_in_any_region():
    found = found_on(trail(37, 5))
    region = np.s_[101:390:8, 7:555:3]
    _, rms = found.removed_from(Image.of(scene().image, Noise())).pixels(region, 1.0)
    assert (rms == 0).any()
    np.testing.assert_array_equal(rms == 0, masked(found)[region])


@pytest.mark.parametrize(
    ("name", "hdu", "note"),
    [
        ("ctio/tpv.fits.gz", 0, "masked 1 bleed trail"),
        ("hff/abell_2744_dwarf_galaxy_f105w.fits.gz", 0, ""),
        ("legacy/c4d_170316_062107_ooi_z_ls9.N2.fits", 1, ""),
        ("euclid/102018665_NEG570040238507752998.fits", 1, ""),
    ],
)
def test_real_images_lose_only_a_bleed_trail(data_dir, name, hdu, note):
    counts = np.float32(fits.getdata(data_dir / name, hdu))
    assert find_artefacts(Image.of(counts - np.median(counts), Noise()))[0].note == note
