"""The commands on images that are apart, beside the same sky in line."""

import warnings

import numpy as np
import pytest

from egljax import InputWarning
from egljax.survey import measure_field, measure_shear
from tests import misaligned as sky
from tests.misaligned import LOPSIDED, MOFFAT, assert_same_shapes, drawn, moved, psf_image, write

pytestmark = pytest.mark.usefixtures("no_spikes")

SHIFT = (3.37, -5.71)
#: How the second image lies: its objects, its WCS and its PSF's image.
APART = {
    "pixels": {"offset": moved(SHIFT)},
    "pixels and WCS": {"offset": moved(SHIFT), "reference": SHIFT},
    "WCS": {"reference": (0.87, 0.29)},
    "PSF": {"off": (-4.5, 2.5)},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Measures two images. Their noise is a tenth of what is stated, to compare single rows."""
    folder = tmp_path_factory.mktemp("apart")

    def result(measure, bands, offset=None, reference=(0, 0), off=(0, 0), flip=1, **keywords):
        images = drawn(level=0.07), drawn(LOPSIDED, offset, noise=2, level=0.07)[::flip, ::flip]
        files = [
            write(folder / "a.fits", images[0], bands[0]),
            write(folder / "b.fits", images[1], bands[1], reference),
        ]
        psfs = [
            write(folder / "psf-a.fits", psf_image(MOFFAT)),
            write(folder / "psf-b.fits", psf_image(LOPSIDED, off)),
        ]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            found = measure(files, **({"psf": psfs, "sky": 0.0, "noise_rms": sky.NOISE} | keywords))
        return found, " ".join(str(warning.message) for warning in caught)

    return result


def shear(files, **keywords):
    return measure_shear(files, bright_stars=None, **keywords)


@pytest.fixture(scope="module")
def bands_in_line(run):
    return run(shear, "gr")[0].catalog


@pytest.mark.parametrize("apart", [*APART.values()], ids=APART)
def test_shear_measures_the_bands_together(run, bands_in_line, apart):
    found = run(shear, "gr", **apart)[0].catalog
    assert_same_shapes(found, bands_in_line)
    assert not found["tile"].any()


def test_shear_with_the_psfs_of_the_stars(run):
    found, expected = (
        run(shear, "gr", o, psf="stars", psf_degree=0)[0].catalog for o in (moved(SHIFT), None)
    )
    assert_same_shapes(found, expected)


def test_shear_leaves_out_a_band_of_another_sky(run):
    result, _ = run(shear, "gr", flip=-1)
    (failure,) = result.failures
    lost = "r" if "b.fits" in failure else "g"
    assert "cannot be lined up" in failure
    assert np.isnan(result.catalog[f"cal_band_flux_{lost}"]).all()


def field(files, **keywords):
    return measure_field(files, calibrate=True, **keywords)


@pytest.fixture(scope="module")
def exposures_in_line(run):
    return run(field, "rr")[0].catalog


@pytest.mark.parametrize(
    "apart",
    [*APART.values(), {"offset": moved(SHIFT, turn=2.3e-3, shear=-0.006)}],
    ids=[*APART, "turned"],
)
def test_field_fits_the_exposures_in_line(run, exposures_in_line, apart):
    found = run(field, "rr", **apart)[0].catalog
    assert len(found) == len(exposures_in_line)
    assert_same_shapes(found, exposures_in_line, ("e1", "e2"))
    assert np.all(found["exposures"] == 2)


def test_field_measures_exposures_of_two_skies_apart(run):
    result, notes = run(measure_field, "rr", flip=-1)
    assert "a.fits" in notes and "b.fits" in notes and "cannot be lined up" in notes
    assert np.all(result.catalog["exposures"] == 1)
