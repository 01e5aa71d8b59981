"""Other libraries' images give the results of the plain arrays that they stand for."""

from dataclasses import make_dataclass
from functools import cache

import astropy.units as u
import galsim
import jax
import numpy as np
import pytest
from astropy import nddata
from astropy.utils.masked import Masked

import egljax
from egljax.solver import stamp
from tests.galaxies import noisy, typical

CLEAN, PSF = typical()
PIXELS = noisy(CLEAN, 60, 2)
SIGMA = np.broadcast_to(np.linspace(0.9, 1.1, 48), PIXELS.shape)
WEIGHT = SIGMA**-2
MASK = np.zeros(PIXELS.shape, bool)
MASK[:, 25, 21] = True
#: A hot pixel under the mask, which would change the shape if it were used.
SPOILED = np.where(MASK, 1e4, PIXELS).astype(np.float32)
HOLED = np.where(MASK, np.nan, PIXELS).astype(np.float32)


def ccd(k, uncertainty):
    return nddata.CCDData(SPOILED[k], unit="m", mask=MASK[k], uncertainty=uncertainty)


#: From the index of one stamp or of several, the image and the weight to give.
KINDS = {
    "masked array": lambda k: (np.ma.masked_array(SPOILED[k], MASK[k]), WEIGHT[k]),
    "astropy Masked": lambda k: (Masked(SPOILED[k], MASK[k]), WEIGHT[k]),
    "masked weight": lambda k: (SPOILED[k], np.ma.masked_array(WEIGHT[k], MASK[k])),
    "galsim": lambda k: (galsim.Image(SPOILED[k]), galsim.Image(WEIGHT[k] * ~MASK[k])),
    "NDData": lambda k: (nddata.NDData(SPOILED[k], mask=MASK[k] * 4), nddata.NDData(WEIGHT[k])),
    "deviation": lambda k: (ccd(k, nddata.StdDevUncertainty(SIGMA[k])), None),
    "variance": lambda k: (ccd(k, nddata.VarianceUncertainty(SIGMA[k] ** 2)), None),
    "inverse variance": lambda k: (ccd(k, nddata.InverseVariance(WEIGHT[k])), None),
    "other unit": lambda k: (ccd(k, nddata.StdDevUncertainty(100 * SIGMA[k] * u.cm)), None),
    "overruled": lambda k: (ccd(k, nddata.StdDevUncertainty(9 * SIGMA[k])), WEIGHT[k]),
}


def in_list(kind):
    images, weights = map(list, zip(KINDS[kind](0), KINDS[kind](1), strict=True))
    return images, None if weights[0] is None else weights


def measure(name, image, weight, psf, which=slice(None)):
    own = {"ids": np.arange(1, 3)[which]} if name == "calibrate" else {}
    return getattr(egljax, name)(image, weight, psf=psf, **own)


@cache
def plain(name):
    result = measure(name, HOLED, WEIGHT, PSF)
    assert result.ok.all()
    return result


def assert_same(result, expected):
    np.testing.assert_allclose(result.e, expected.e, atol=1e-4)
    np.testing.assert_allclose(result.snr, expected.snr, rtol=1e-4)


@pytest.mark.parametrize("name", ["fit", "calibrate"])
@pytest.mark.parametrize("kind", KINDS)
def test_one_image_and_a_list(name, kind):
    psf = galsim.Image(PSF) if kind == "galsim" else nddata.NDData(PSF)
    assert_same(measure(name, *KINDS[kind](0), psf, 0), plain(name)[0])
    assert_same(measure(name, *in_list(kind), psf), plain(name))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "galsim"])
def test_a_cube(kind):
    assert_same(egljax.fit(*KINDS[kind](slice(None)), psf=PSF), plain("fit"))


@pytest.mark.parametrize("kind", KINDS)
def test_fit_stamp_hands_the_solver_the_same_pixels(kind, monkeypatch):
    # Its input is compared, since the solver itself would be one more slow compilation.
    handed = make_dataclass("Handed", ["given", "bands"])
    monkeypatch.setattr(stamp, "fit_one", lambda _, given: handed(jax.device_get(given), ()))
    for given, k in ((KINDS[kind](0), slice(1)), (in_list(kind), slice(2))):
        seen = egljax.fit_stamp(*given, psf=galsim.Image(PSF)).given
        image, weight = seen.pixels.image, seen.noise.inverse_variance
        used = np.isfinite(image) & (weight > 0)
        np.testing.assert_array_equal(used, ~MASK[k])
        np.testing.assert_array_equal(image[used], PIXELS[k][used])
        np.testing.assert_allclose(weight[used], WEIGHT[k][used], rtol=1e-6)
        np.testing.assert_allclose(seen.psf.image[0], PSF, rtol=1e-6)


def test_an_ambiguous_uncertainty_is_refused():
    with pytest.raises(egljax.InputError, match="only some of the images"):
        egljax.fit([KINDS["variance"](0)[0], PIXELS[1]])
    with pytest.raises(egljax.InputError, match="unknown kind"):
        egljax.fit(nddata.NDData(PIXELS[0], uncertainty=nddata.UnknownUncertainty(SIGMA[0])))


def test_a_negative_uncertainty_is_bad_input():
    images = [ccd(k, nddata.StdDevUncertainty(sign * SIGMA[k])) for k, sign in enumerate((1, -1))]
    with pytest.warns(egljax.InputWarning, match="negative weight"):
        assert egljax.fit(images, psf=PSF).ok.tolist() == [True, False]
