"""Trails and stripes, through the library and the commands."""

import numpy as np
import pytest
from astropy.io import fits

import egljax
from egljax.cleaning.artefacts import Artefacts
from egljax.survey import measure_field, measure_shear
from egljax.survey.exposure import _SAVED_CLASSES
from egljax.survey.pieces import from_arrays, to_arrays
from tests.cleaning.marks import RMS, SHAPE, axes, found_on, scene, stripes, trail
from tests.survey.conftest import NATIVE
from tests.survey.pictures import extracted, image_of

TRAIL = trail(8.3, 9)


def from_trail(xy):
    x, y = np.rint(xy).astype(int).T
    return abs(axes(8.3)[1][y.clip(0, SHAPE[0] - 1), x.clip(0, SHAPE[1] - 1)])


def written(path, light):
    hdu = scene().hdu()
    hdu.data += np.float32(83 + RMS * light)
    hdu.writeto(path)
    return path


def shear(light, **more):
    return egljax.calibrate_image(scene().image + RMS * light, RMS**-2, psf=scene().psf, **more)


def test_a_trail_and_stripes_leave_the_shear_as_it_was():
    light = TRAIL + stripes(0.37)
    with pytest.warns(egljax.InputWarning, match="masked 1 trail and subtracted stripes"):
        rows = shear(light)
    assert not rows.weight[from_trail(rows.centroid) < 8].any()
    plain = shear(0.0)
    plain = plain[from_trail(plain.centroid) > 20].mean_shear()[0]
    assert shear(light, clean=False, exact_noise=True).mean_shear()[0][0] - plain[0] > 0.05
    np.testing.assert_allclose(rows.mean_shear()[0], plain, atol=0.01)


def test_the_command_takes_a_trail_out_of_the_area(tmp_path):
    fits.writeto(tmp_path / "psf.fits", scene().psf)
    known = {"psf": tmp_path / "psf.fits", "bright_stars": None}
    plain = measure_shear([written(tmp_path / "a.fits", 0.0)], **known).catalog
    with pytest.warns(egljax.InputWarning, match="b.fits.*: masked 1 trail$"):
        rows = measure_shear([written(tmp_path / "b.fits", TRAIL)], **known).catalog
    assert not rows["cal_weight"][from_trail(np.stack([rows["x"], rows["y"]], -1)) < 8].any()
    width = (plain.meta["AREA"] - rows.meta["AREA"]) * (60 / 0.2) ** 2 / SHAPE[1]
    assert 10 < width < 24


def test_field_gives_no_weight_to_what_lies_under_a_trail(tmp_path):
    with pytest.warns(egljax.InputWarning, match="masked 1 trail and subtracted stripes"):
        rows = measure_field([written(tmp_path / "a.fits", TRAIL + stripes(0.2))], **NATIVE).catalog
    distance = from_trail(np.stack([rows["x"], rows["y"]], -1))
    assert not rows["ok"][distance < 5].any()
    assert rows["ok"][distance > 20].sum() > 150


def test_rows_that_are_read_again_are_those_of_the_first_pass():
    counts = 83 + scene().image + RMS * (TRAIL + stripes(0.37, 23.7) + stripes(0.3, seed=9))
    found, whole, _ = extracted(counts)
    assert found.artefacts.stripes.others is not None
    assert np.median(whole.inverse_rms) == pytest.approx(1 / RMS, rel=0.03)
    saved = from_arrays(to_arrays(found, "found"), "found", _SAVED_CLASSES)
    part = saved.frame(image_of(counts[203:311], first_row=203))
    np.testing.assert_allclose(part.image, whole.image[203:311], atol=1e-4)
    np.testing.assert_array_equal(part.good, whole.good[203:311])
    assert not part.good.all()


def test_a_trail_in_one_band_is_kept_out_of_the_rows():
    other = scene().clean + RMS * np.random.default_rng(3).standard_normal(SHAPE)
    bands = np.stack([other, scene().image + RMS * TRAIL])
    with pytest.warns(egljax.InputWarning, match="band 1: masked 1 trail"):
        rows = egljax.calibrate_image(bands, RMS**-2, psf=scene().psf)
    under = (from_trail(rows.centroid) < 6) & (rows.weight > 0)
    assert np.isnan(rows.band_flux[under, 1]).all()


def test_an_image_with_no_noise_has_no_artefacts():
    assert found_on((scene().clean - scene().image) / RMS) == Artefacts()
