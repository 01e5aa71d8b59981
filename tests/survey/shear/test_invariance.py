"""The catalogue does not depend on the bands' order, the unit of flux, or the pixels' axes."""

import warnings

import numpy as np
import pytest
from astropy.io import fits

from egljax import InputWarning
from egljax.survey import measure_shear
from tests.survey.shear.conftest import SHAPE, SKY
from tests.survey.shear.test_measure_shear import matched
from tests.survey.shear.test_noise_level import resampled_noise

#: Of each band's pixels, and its zero point.
SIGMAS, ZERO_POINTS = (1.83, 0.71, 0.47), (31.4, 22.5, 27.0)
SHAPES = ["cal_e1", "cal_e2", "cal_r11", "cal_r12", "cal_r22", "cal_weight", "cal_snr", "cal_size"]
OTHERS = ["cal_size_dg1", "cal_mag", "cal_mag_i", "cal_mag_i_dg2", "psf_sigma", "psf_e1", "psf_e2"]


@pytest.fixture
def run(deep, tmp_path):
    """Measures bands of the scene. ``change`` is made to each image's HDU, and to its PSF's."""

    def catalog(bands, *, correlated=True, unit=1.0, change=None, given=(), reserve=0.2, **cards):
        files, psfs = [], []
        for band in bands:
            hdu, psf = deep.hdu(band), fits.PrimaryHDU(deep.psf[band])
            white = np.random.default_rng(band).normal(size=SHAPE)
            noise = SIGMAS[band] * (resampled_noise(band) if correlated else white)
            scale = unit * 10 ** (0.4 * (ZERO_POINTS[band] - hdu.header["MAGZERO"]))
            hdu.data = np.float32(scale * (deep.clean[band] + noise + SKY))
            hdu.header.update(cards, MAGZERO=ZERO_POINTS[band] + 2.5 * np.log10(unit))
            for one, paths, stem in ((hdu, files, "band"), (psf, psfs, "psf")):
                if change:
                    change(one)
                paths.append(tmp_path / f"{stem}{band}.fits")
                one.writeto(paths[-1], overwrite=True)
        known = {"psf": psfs, "sky": scale * SKY, "noise_rms": scale * SIGMAS[band]}
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return measure_shear(files, reserve=reserve, **{k: known[k] for k in given}).catalog

    return catalog


def assert_same(found, expected, names, tolerance):
    """Each column to within a share of its scatter, under the rows' weights."""
    ours, theirs = matched(found, expected, within=0.01)
    weight = np.asarray(theirs["cal_weight"], float)
    assert len(ours) > 250
    # A row may come or go, but only as its weight passes through zero.
    for rows in (found, expected):
        assert np.sum(rows["cal_weight"]) == pytest.approx(weight.sum(), rel=tolerance)
    assert found.meta["AREA"] == pytest.approx(expected.meta["AREA"], rel=tolerance)
    for name in names:
        values = np.asarray(theirs[name], float)
        scatter = max(np.std(values), 0.1 * abs(np.mean(values)))
        assert np.average(abs(ours[name] - values), weights=weight) < tolerance * scatter, name


@pytest.mark.parametrize("order", [(2, 0, 1), (1, 0, 2)])
def test_the_order_of_the_bands_does_not_matter(run, order):
    found, expected = run(order), run((0, 1, 2))
    assert_same(found, expected, [*SHAPES, *OTHERS, "cal_mag_g", "cal_mag_r"], 1e-4)
    assert found.meta["MAGZERO"] == ZERO_POINTS[order[0]]


def test_nor_does_that_of_bands_with_no_names(run):
    found, expected = (run(order, FILTER="") for order in [(2, 0, 1), (0, 1, 2)])
    found["cal_mag_2"] = found["cal_mag_0"]
    assert_same(found, expected, [*SHAPES, "cal_mag", "cal_mag_2"], 1e-4)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("unit", [1.37, 6.1e-19])
def test_the_unit_of_flux_does_not_matter(run, unit, correlated):
    found, expected = (run((0, 1, 2), correlated=correlated, unit=u) for u in (unit, 1))
    found["cal_flux"] /= unit
    assert_same(found, expected, [*SHAPES, *OTHERS, "cal_flux"], 1e-3)


def reoriented(swap, flip_x, flip_y):
    """The same sky on other pixels: x and y swapped, and then either one reversed."""

    def change(hdu):
        data = hdu.data.T if swap else hdu.data
        hdu.data = data[:: -1 if flip_y else 1, :: -1 if flip_x else 1].copy()
        if "CRPIX1" not in hdu.header:
            return
        cd = np.diag([hdu.header.pop("CDELT1"), hdu.header.pop("CDELT2")])
        reference = np.array([hdu.header["CRPIX1"], hdu.header["CRPIX2"]])
        cd, reference = (cd[:, ::-1], reference[::-1]) if swap else (cd, reference)
        for axis, flip in enumerate((flip_x, flip_y)):
            far = data.shape[1 - axis] + 1 - reference[axis]
            hdu.header[f"CRPIX{axis + 1}"] = far if flip else reference[axis]
            for row in (0, 1):
                hdu.header[f"CD{row + 1}_{axis + 1}"] = -cd[row, axis] if flip else cd[row, axis]

    return change


TURNS = {
    "quarter turn": (True, True, False),
    "half turn": (False, True, True),
    "mirror": (False, True, False),
    "diagonal mirror": (True, False, False),
}


@pytest.mark.parametrize("turn", TURNS.values(), ids=TURNS)
def test_turning_or_mirroring_changes_nothing_if_the_sky_noise_and_psf_are_given(run, turn):
    known = {"correlated": False, "given": ("psf", "sky", "noise_rms")}
    found, expected = run([2], change=reoriented(*turn), **known), run([2], **known)
    assert_same(found, expected, SHAPES + OTHERS, 1e-3)


@pytest.mark.parametrize("turn", TURNS.values(), ids=TURNS)
def test_turning_or_mirroring_changes_little_if_they_are_found(run, turn):
    """The sky's boxes follow the pixels' axes. So would the choice of stars to hold back."""
    found, expected = (run((0, 1, 2), change=c, reserve=0) for c in (reoriented(*turn), None))
    ours, theirs = matched(found, expected)
    assert np.sum(ours["cal_weight"]) > 0.98 * np.sum(expected["cal_weight"])
    response = [rows["cal_weight"] @ (rows["cal_r11"] + rows["cal_r22"]) for rows in (ours, theirs)]
    assert response[0] == pytest.approx(response[1], rel=0.02)
    for name in ("cal_e1", "cal_e2"):
        first, second = (rows["cal_weight"] * rows[name] for rows in (ours, theirs))
        assert np.std(first - second) < 0.1 * np.std(second)
        assert abs(np.sum(first - second)) < 0.005 * response[1] / 2
