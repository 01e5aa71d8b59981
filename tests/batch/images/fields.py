"""Small fields drawn by GalSim, and the matching of two catalogues of one field."""

import functools

import galsim
import numpy as np
from scipy.spatial import KDTree

import egljax

SIDE = 176
MIDDLE = (SIDE - 1) / 2
MOFFAT = galsim.Moffat(3, fwhm=4.0).shear(e1=0.05, e2=-0.03)
UNIT = ((1.0, 0.0), (0.0, 1.0))


def drawn(sources, psf=MOFFAT, jacobian=UNIT, side=SIDE):
    wcs = galsim.JacobianWCS(*np.ravel(jacobian))
    seen = galsim.Convolve(sources, psf, gsparams=galsim.GSParams(maxk_threshold=1e-5))
    image = galsim.ImageD(side + 128, side + 128, wcs=wcs)
    return seen.drawImage(image).array[64:-64, 64:-64]


def psf_image(psf=MOFFAT, jacobian=UNIT):
    return drawn(galsim.DeltaFunction(), psf, jacobian, 47)


PSF = psf_image()


@functools.cache
def blends():
    random = np.random.default_rng(0)
    return galsim.Add(
        [
            galsim.Exponential(
                half_light_radius=random.uniform(1, 3), flux=10 ** random.uniform(2, 4)
            )
            .shear(g1=random.uniform(-0.4, 0.4), g2=random.uniform(-0.4, 0.4))
            .shift(*random.uniform(-60, 60, 2))
            for _ in range(45)
        ]
    )


@functools.cache
def noisy():
    """The blends with unit noise, and draws."""
    noise = np.random.default_rng(1).standard_normal((5, SIDE, SIDE))
    return drawn(blends()) + noise[0], noise[1:]


def quietly(image, weight=1.0, **options):
    """With no added noise."""
    image = np.asarray(image)
    draws = np.zeros((*image.shape[:-2], 4, *image.shape[-2:]))
    return egljax.calibrate_image(image, weight, **{"psf": PSF, "draws": draws} | options)


def matched(rows, others, places=None, within=0.5):
    """The rows that both have, in one order. ``places`` are those of the others."""
    distance, which = KDTree(others.centroid if places is None else places).query(rows.centroid)
    return rows[distance < within], others[which[distance < within]]


def assert_same(rows, others, tolerance=1e-3, places=None):
    assert len(rows) == len(others) > 20
    first, second = matched(rows, others, places, tolerance * 10)
    assert len(first) == len(rows)
    np.testing.assert_allclose(first.weight, second.weight, atol=tolerance)
    np.testing.assert_allclose(first.snr, second.snr, tolerance)
    for name, scale in (("e", 1), ("response", 10)):
        left, right = ((getattr(one, name).T * one.weight).T for one in (first, second))
        np.testing.assert_allclose(left, right, atol=scale * tolerance, err_msg=name)
